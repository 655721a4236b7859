"""Crude Monte Carlo of the side impact's ten limit states, at our default settings."""

import functools

import numpy as np
import openturns as ot
from scipy import optimize, special

import jaxrbdo as rb

from .side_impact import FORMULAS, MEANS, NAMES, STDS, margins, problem
from .timing import fastest, race, show, timed

OURS, NUMPY, OPENTURNS = 2**25, 2**22, 2**20


def _with_numpy(transform, samples, chunk):
    rng, failures = np.random.default_rng(0), 0
    for _ in range(samples // chunk):
        x = transform(rng.standard_normal((len(NAMES), chunk)))
        failures += np.array([np.count_nonzero(g <= 0) for g in margins(**dict(zip(NAMES, x, strict=True))).values()])
    return failures / samples


def _with_openturns(distribution, function, samples, chunk):
    ot.RandomGenerator.SetSeed(0)
    blocks = (np.asarray(function(distribution.getSample(chunk))) for _ in range(samples // chunk))
    return sum(np.count_nonzero(block <= 0, axis=0) for block in blocks) / samples


def _compare(work, variables, peers, **fields):
    """Each peer is a function of the samples and the chunk, and gets its best chunk."""
    posed = problem.replace(variables=dict(zip(NAMES, variables, strict=True)), **fields)
    cold, _ = timed(lambda: rb.analyze(posed, rb.MonteCarlo(1)))
    rivals = {"ours": lambda: np.array(list(rb.analyze(posed, rb.MonteCarlo(OURS)).pf.values()))}
    for name, (run, samples) in peers.items():
        chunk = fastest({2**k: functools.partial(run, samples // 8, 2**k) for k in range(11, 18, 2)})
        rivals[name] = functools.partial(run, samples, chunk)
    results = race(rivals)
    ours, pf = results.pop("ours")
    for name, (seconds, theirs) in results.items():
        samples = peers[name][1]
        assert (abs(pf - theirs) <= 5 * np.sqrt((pf + 1 / samples) / samples)).all(), f"{name}: {theirs}, not {pf}"
        show(work, ours / OURS, cold, name, seconds / samples)


def normal():
    def scaled(z):
        z *= STDS[:, None]
        z += MEANS[:, None]
        return z

    model = ot.Normal(MEANS, STDS), ot.SymbolicFunction(NAMES, list(FORMULAS.values()))
    peers = {
        "NumPy in chunks": (functools.partial(_with_numpy, scaled), NUMPY),
        "OpenTURNS, symbolic": (functools.partial(_with_openturns, *model), OPENTURNS),
    }
    _compare("Monte Carlo, a sample", map(rb.Normal, MEANS, STDS), peers)


def correlated():
    """Seven lognormal thicknesses, two Weibull strengths and two Gumbel offsets, all with a rank correlation of 0.3."""
    ranks, covs = 0.3 + 0.7 * np.eye(11), STDS[:9] / MEANS[:9]
    factor, sigma = np.linalg.cholesky(2 * np.sin(np.pi / 6 * ranks)), np.sqrt(np.log1p(covs[:7, None] ** 2))

    def excess(power, cov):
        return special.gamma(1 + 2 * power) / special.gamma(1 + power) ** 2 - 1 - cov**2

    powers = np.array([[optimize.brentq(excess, 1e-4, 1, (cov,))] for cov in covs[7:]])
    mu, scales = np.log(MEANS[:7, None]) - sigma**2 / 2, MEANS[7:9, None] / special.gamma(1 + powers)
    spread = 10 * np.sqrt(6) / np.pi

    def transform(u):
        z = factor @ u
        z[:7] = np.exp(mu + sigma * z[:7])
        z[7:9] = scales * (-np.log(special.ndtr(-z[7:9]))) ** powers
        z[9:] = -spread * (np.euler_gamma + np.log(-np.log(special.ndtr(z[9:]))))
        return z

    families = [rb.Lognormal] * 7 + [rb.Weibull] * 2 + [rb.Gumbel] * 2
    variables = [family(mean, std) for family, mean, std in zip(families, MEANS, STDS, strict=True)]
    peers = {"NumPy in chunks": (functools.partial(_with_numpy, transform), NUMPY // 2)}
    _compare("The same, not normal and correlated", variables, peers, correlation=ranks, correlation_kind="spearman")
