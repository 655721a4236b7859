"""FORM for a lognormal resistance less a Gumbel load, at many means of the resistance."""

import functools

import jax
import numpy as np
import openturns as ot
import pystra

import jaxrbdo as rb

from .timing import fastest, race, show, timed

MEANS = np.linspace(150, 300, 10_000)
SHARED = 50  # the peers take every 50th


def _ours(method):
    def beta(mean):
        problem = rb.Problem({"R": rb.Lognormal(mean, cov=0.1), "S": rb.Gumbel(100, 20)}, lambda R, S: R - S)
        return rb.analyze(problem, method).beta["g"]

    batched = jax.jit(jax.vmap(beta))
    return lambda: np.asarray(batched(MEANS))


def _openturns(solver):
    function, load = ot.SymbolicFunction(["R", "S"], ["R - S"]), ot.GumbelMuSigma(100, 20).getDistribution()

    def beta(mean):
        joint = ot.JointDistribution([ot.LogNormalMuSigma(mean, 0.1 * mean).getDistribution(), load])
        search = solver()
        search.setStartingPoint([mean, 100])
        form = ot.FORM(
            search, ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0)
        )
        form.run()
        return form.getResult().getHasoferReliabilityIndex()

    return [beta(mean) for mean in MEANS[::SHARED]]


def _pystra():
    def beta(mean):
        model = pystra.StochasticModel()
        model.addVariable(pystra.Lognormal("R", mean, 0.1 * mean))
        model.addVariable(pystra.Gumbel("S", 100, 20))
        form = pystra.Form(model, pystra.LimitState(lambda R, S: R - S))
        form.run()
        return form.getBeta()

    return [beta(mean) for mean in MEANS[::SHARED]]


def many():
    solvers = {f"OpenTURNS, {s.__name__}": functools.partial(_openturns, s) for s in (ot.AbdoRackwitz, ot.SQP)}
    best = fastest(solvers)
    ours = {"default search": _ours(rb.FORM()), "HL-RF": _ours(rb.FORM(search="hlrf"))}
    cold = {name: timed(function)[0] for name, function in ours.items()}
    results = race(ours | {best: solvers[best], "Pystra": _pystra}, rounds=3)
    for name in ours:
        for peer in (best, "Pystra"):
            (seconds, betas), (theirs, their_betas) = results[name], results[peer]
            assert np.allclose(betas[::SHARED], their_betas, atol=1e-3), peer
            show(f"One of 10,000 FORMs, {name}", seconds / len(MEANS), cold[name], peer, theirs * SHARED / len(MEANS))
