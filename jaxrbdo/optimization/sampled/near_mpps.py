"""A small importance sample around the MPPs of one limit state, on the same random numbers at every design."""

import numpy as np

from ...numerics.special import ndtr, norm
from ...reliability.sampling.mixture import mixture_around
from ..core.run import Run, Screen
from ..first_order.mpps import MPPs

_SCREEN_SAMPLES = 512
_SCREEN_ERRORS = 4  # standard errors by which pf must exceed its target for a design to be ruled out


def sample_near_mpps(
    run: Run, inverse_mpps: MPPs, forward_u: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """Samples of u and their weights, around one row's inverse MPPs and its forward MPPs `forward_u`."""
    target = inverse_mpps.beta[0]
    radius = abs(target)

    # A centre gets more samples the nearer its failure region lies.
    beyond_worst = np.nan_to_num(inverse_mpps.margin - inverse_mpps.margin.min())
    distances = np.concatenate([radius + beyond_worst, norm(forward_u)])
    importance = np.sqrt(ndtr(-np.maximum(distances, radius)))
    mixture = mixture_around(np.concatenate([inverse_mpps.u, forward_u]), importance, radius)

    rng = np.random.default_rng([inverse_mpps.rows[0], *run.key.tolist()])
    strata = (np.arange(samples) + 0.5) / samples
    u = mixture.place(rng.standard_normal((samples, run.dimension)), strata)
    weights = np.exp(mixture.log_weights(u)) / samples
    if target < 1:  # a large probability is estimated better by weights that sum to one
        weights = weights / weights.sum()
    return u, weights


def sampled_screen(run: Run, inverse_mpps: MPPs) -> Screen:
    """A test that rules out the designs at which a few samples around one row's MPPs show far too high a pf."""
    u, weights = sample_near_mpps(run, inverse_mpps, np.zeros((0, run.dimension)), _SCREEN_SAMPLES)

    def screen(designs: np.ndarray) -> np.ndarray:
        failed = run.failures(designs, inverse_mpps.rows[0], u)
        pf = failed @ weights
        standard_error = np.sqrt(failed @ weights**2)
        return pf - _SCREEN_ERRORS * standard_error > ndtr(-inverse_mpps.beta[0])

    return screen
