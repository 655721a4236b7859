"""The logarithm of each pair copula's density c(Phi(z1), Phi(z2)), for likelihoods. NumPy only.

It is zero under independence: the normal densities of the scores are no part of it.
"""

import numpy as np
from scipy import special

_LEAST_THETA = 1e-10  # Clayton's and Frank's formulas divide by theta


def gaussian(z1: np.ndarray, z2: np.ndarray, rho: float) -> np.ndarray:
    unexplained = (1 - rho) * (1 + rho)
    return (z2**2 - (z2 - rho * z1) ** 2 / unexplained - np.log(unexplained)) / 2


def student(z1: np.ndarray, z2: np.ndarray, rho: float, dof: float) -> np.ndarray:
    t1, t2 = (-np.sign(z) * special.stdtrit(dof, special.ndtr(-abs(z))) for z in (z1, z2))
    unexplained = (1 - rho) * (1 + rho)
    constant = np.log(dof / (2 * np.pi)) + 2 * special.betaln(dof / 2, 0.5) - np.log(unexplained) / 2
    joint = np.log1p((t1**2 + (t2 - rho * t1) ** 2 / unexplained) / dof)
    marginal = np.log1p(t1**2 / dof) + np.log1p(t2**2 / dof)
    return constant - (dof + 2) / 2 * joint + (dof + 1) / 2 * marginal


def clayton(z1: np.ndarray, z2: np.ndarray, theta: float) -> np.ndarray:
    theta = max(theta, _LEAST_THETA)
    x = -special.log_ndtr(z1)
    y = -special.log_ndtr(z2)
    greater = theta * np.maximum(x, y)
    lesser = theta * np.minimum(x, y)
    log_sum = greater + np.log1p(-np.exp(lesser - greater) * np.expm1(-lesser))
    return np.log1p(theta) + (1 + theta) * (x + y) - (2 + 1 / theta) * log_sum


def frank(z1: np.ndarray, z2: np.ndarray, theta: float) -> np.ndarray:
    p1 = special.ndtr(-z1 if theta < 0 else z1)
    p2 = special.ndtr(z2)
    theta = max(abs(theta), _LEAST_THETA)
    log_sum = np.logaddexp(
        np.log(-np.expm1(-theta * p2)) - theta * p1, np.log(-np.expm1(-theta * special.ndtr(-z2))) - theta * p2
    )
    return np.log(-theta * np.expm1(-theta)) - theta * (p1 + p2) - 2 * log_sum


def gumbel(z1: np.ndarray, z2: np.ndarray, theta: float) -> np.ndarray:
    x = -special.log_ndtr(z1)
    y = -special.log_ndtr(z2)
    log_norm = np.logaddexp(theta * np.log(x), theta * np.log(y)) / theta
    norm = np.exp(log_norm)
    powers = (theta - 1) * (np.log(x) + np.log(y)) + (1 - 2 * theta) * log_norm
    return x + y - norm + powers + np.log(norm + (theta - 1))


def joe(z1: np.ndarray, z2: np.ndarray, theta: float) -> np.ndarray:
    x = -special.log_ndtr(-z1)
    y = -special.log_ndtr(-z2)
    log_sum = np.logaddexp(-theta * x, np.log(-np.expm1(-theta * x)) - theta * y)
    return (1 / theta - 2) * log_sum - (theta - 1) * (x + y) + np.log(np.exp(log_sum) + (theta - 1))
