"""A pf near 1e-7 to a CoV of 2%: the side impact's lower viscous criterion, with wider scatter."""

import functools

import numpy as np
import openturns as ot

import jaxrbdo as rb

from .side_impact import FORMULAS, MEANS, NAMES, STDS, problem
from .timing import fastest, race, show, timed

COV, NAME = 0.02, "vc_l"
WIDER = np.where(np.arange(11) < 7, 0.05, STDS)


def _openturns(kind, block):
    ot.RandomGenerator.SetSeed(0)
    inputs = ot.RandomVector(ot.Normal(MEANS, WIDER))
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(ot.SymbolicFunction(NAMES, [FORMULAS[NAME]]), inputs), ot.Less(), 0
    )
    search = ot.AbdoRackwitz()
    search.setStartingPoint(MEANS)
    form = ot.FORM(search, event)
    form.run()
    sampler = kind(form.getResult())
    sampler.setBlockSize(block)
    sampler.setMaximumOuterSampling(10**6)
    sampler.setMaximumCoefficientOfVariation(COV)
    sampler.run()
    assert 0 <= sampler.getResult().getCoefficientOfVariation() <= COV
    return sampler.getResult().getProbabilityEstimate()


def default():
    """Its subset and directional samplers need twenty times longer or more here than sampling around FORM's point."""
    variables = dict(zip(NAMES, map(rb.Normal, MEANS, WIDER), strict=True))
    posed = rb.Problem(variables, {NAME: problem.limit_states[NAME]})
    peers = {
        block: functools.partial(_openturns, ot.PostAnalyticalImportanceSampling, block) for block in (100, 1000, 4000)
    }
    ours = {
        "default": lambda: rb.analyze(posed).pf[NAME],
        "`LineSampling`": lambda: rb.analyze(posed, rb.LineSampling()).pf[NAME],
    }
    cold = {name: timed(function)[0] for name, function in ours.items()}
    results = race(ours | {"peer": peers[fastest(peers)]})
    theirs, their_pf = results["peer"]
    for name in ours:
        seconds, pf = results[name]
        assert abs(pf / their_pf - 1) < 6 * COV, f"{their_pf}, not {pf}"
        show(f"pf {pf:.1e} to 2%, {name}", seconds, cold[name], "OpenTURNS, FORM and importance sampling", theirs)
