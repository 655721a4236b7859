"""FORM for a lognormal resistance less a Gumbel load, at many means of the resistance."""

import functools
import json
import subprocess

import jax
import numpy as np
import openturns as ot

import jaxrbdo as rb

from ..environments import PYSTRA, ROOT, python_with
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


def _pystra(python):
    """Its time and its betas. It needs a newer Python than we do, so it has an environment of its own."""
    command = [python, "-m", "benchmarks.peers.pystra_form", *map(str, MEANS[::SHARED])]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def many():
    solvers = {f"OpenTURNS, {s.__name__}": functools.partial(_openturns, s) for s in (ot.AbdoRackwitz, ot.SQP)}
    best = fastest(solvers)
    ours = {"default search": _ours(rb.FORM()), "HL-RF": _ours(rb.FORM(search="hlrf"))}
    cold = {name: timed(function)[0] for name, function in ours.items()}
    results = race(ours | {best: solvers[best]}, rounds=3)
    python, version = python_with(PYSTRA)
    results[f"Pystra {version}"] = _pystra(python)
    for name in ours:
        for peer in (best, f"Pystra {version}"):
            (seconds, betas), (theirs, their_betas) = results[name], results[peer]
            assert np.allclose(betas[::SHARED], their_betas, atol=1e-3), peer
            show(f"One of 10,000 FORMs, {name}", seconds / len(MEANS), cold[name], peer, theirs * SHARED / len(MEANS))
