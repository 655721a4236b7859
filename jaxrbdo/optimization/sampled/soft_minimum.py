"""The local model of beta that a layer of samples gives, for `boundary` and `bayesian_tails` alike.

The samples lie where g is about zero. When a change of design lifts sample k by dz_k, in units of beta, the
probability beyond it falls by the factor exp(-rate * dz_k), where the rate is the normal hazard. So

    beta(d) = beta(d0) - log(mean(exp(-rate * dz_k))) / rate

This is a soft minimum of the dz_k: the samples that fall come to rule the tail.
"""

import numpy as np

from ...numerics.special import hazard
from ..optimizers.nlp import Linearized

LAYER_HALF_WIDTH = 0.15  # in beta
_LEAST_RATE = 0.3  # the hazard vanishes far below beta 0
_NAN_DISTANCE = -3.0  # in beta: a sample at which g is NaN counts as failed by this much
FAR_AWAY = 1e6  # in beta, in place of infinity


def tail_rate(beta: float) -> float:
    """-d log(pf) / d beta, with a floor."""
    return max(hazard(beta), _LEAST_RATE)


def finite_distance(z: np.ndarray) -> np.ndarray:
    """Distances in beta, with numbers that an optimizer can use in place of NaN and infinity."""
    return np.nan_to_num(z, nan=_NAN_DISTANCE, posinf=FAR_AWAY, neginf=-FAR_AWAY)


def finite_or_zero(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(array, posinf=0.0, neginf=0.0)


def soft_minimum(
    margin: float, dz: Linearized, rate: float, *, weights: np.ndarray | None = None, stretch: float = 1.0
) -> Linearized:
    """The margin by the model above, and its gradient in the design, given the `margin` at d0.

    The samples' `weights` sum to one, and are equal by default. `stretch` is d beta / dz.
    """
    change = stretch * finite_distance(dz.value)
    least = change.min()
    terms = np.exp(-rate * (change - least))
    if weights is None:
        mean = terms.mean()
    else:
        terms = weights * terms
        mean = terms.sum()
    value = margin + least - np.log(mean) / rate
    gradient = stretch * terms[None] @ finite_or_zero(dz.jacobian) / terms.sum()
    return Linearized(np.array([value]), gradient)
