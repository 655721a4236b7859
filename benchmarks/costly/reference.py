"""The true pf by importance sampling, with none of the libraries that are compared."""

import numpy as np
from scipy import special

CHUNK, CHUNKS = 100_000, 40


def _from_standard_normal(variable, u):
    if variable.family == "Normal":
        return variable.mean + variable.std * u
    if variable.family == "Lognormal":
        sigma = np.sqrt(np.log1p((variable.std / variable.mean) ** 2))
        return variable.mean * np.exp(sigma * u - sigma**2 / 2)
    location, scale = variable.gumbel_location_and_scale()
    return location - scale * np.log(-special.log_ndtr(u))


def reference_pf(problem):
    """The pf and its CoV. The proposal is a normal around the failures of a crude pilot, never narrower than one."""
    rng = np.random.default_rng(0)
    variables = problem.variables

    def fails(u):
        x = map(_from_standard_normal, variables.values(), u.T)
        return problem.margin(**dict(zip(variables, x, strict=True))) <= 0

    pilot = rng.standard_normal((4 * CHUNK, len(variables)))
    failures = pilot[fails(pilot)]
    centre = failures.mean(axis=0)
    width = np.maximum(failures.std(axis=0), 1)

    estimates = []
    for _ in range(CHUNKS):
        z = rng.standard_normal((CHUNK, len(variables)))
        u = centre + width * z
        weights = width.prod() * np.exp((z**2 - u**2).sum(axis=1) / 2)
        estimates.append(np.mean(weights * fails(u)))
    pf = np.mean(estimates)
    return pf, np.std(estimates, ddof=1) / np.sqrt(CHUNKS) / pf
