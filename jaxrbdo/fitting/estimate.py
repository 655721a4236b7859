"""The maximum-likelihood estimate of one family, and its standard errors."""

import dataclasses
import functools

import numpy as np
from scipy import optimize, stats

from ..errors import ProblemError
from .families import ANY, Family
from .likelihood import log_likelihood, slopes
from .observations import Observations
from .starts import starts


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """`factor` is the Cholesky factor of theta's covariance, or None if the maximum is not a smooth peak."""

    family: Family
    data: Observations
    theta: np.ndarray
    log_likelihood: float
    factor: np.ndarray | None

    def standard_errors(self) -> dict[str, float]:
        """Of the named parameters, by the delta method."""
        names = list(self.family.parameters(self.theta))
        if self.factor is None:
            return dict.fromkeys(names, np.nan)

        def values(theta: np.ndarray) -> np.ndarray:
            return np.array(list(self.family.parameters(theta).values()))

        step = 1e-3
        changes = [values(self.theta + move) - values(self.theta - move) for move in step * self.factor.T]
        return dict(zip(names, (np.linalg.norm(changes, axis=0) / (2 * step)).tolist(), strict=True))


def _check_suits(family: Family, data: Observations) -> None:
    located = len(data.located)
    if located <= family.size:
        which = " that are exact or intervals" if located < data.count else ""
        raise ProblemError(f"too few values: {family.name} needs at least {family.size + 1}{which}, not {located}.")
    least, most = family.support
    lower, upper = data.bounds
    is_outside = (upper <= least) | (lower >= most)
    if family.scipy is stats.expon:  # whose density at zero is finite
        is_outside[: len(data.exact)] = data.exact < least
    if is_outside.any():
        k = int(np.argmax(is_outside))
        value = upper[k] if upper[k] <= least else lower[k]
        place = "" if data.censored else f" (row {k + 1} of the data)"
        allowed = "positive values" if most == np.inf else f"values between {least:g} and {most:g}"
        raise ProblemError(f"{family.name} takes only {allowed}, and {value:g}{place} is out of that range.")


def _units(theta: np.ndarray) -> np.ndarray:
    """A change of each element of theta that matters."""
    return np.array([1.0, np.exp(theta[0]), *np.maximum(1, abs(theta[2:]))])[: len(theta)]


def _climbed(family: Family, data: Observations, start: np.ndarray) -> np.ndarray:
    """The maximum nearest the start, by Nelder and Mead's simplex, which can step back from impossible parameters."""
    size = family.size
    units = _units(start)
    simplex = np.vstack([np.zeros(size), 0.1 * np.eye(size)])
    found = optimize.minimize(
        lambda move: -log_likelihood(family, data, start + units * move),
        np.zeros(size),
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 1e-8, "fatol": np.inf, "maxfev": 300 * size},
    )
    return start + units * found.x


def _has_spike(family: Family, data: Observations, theta: np.ndarray) -> bool:
    """Whether the density shoots up at one value. A free bound can do that, and make the likelihood infinite."""
    if family.support != ANY or family.size <= 2:
        return False
    arguments = family.arguments(*theta)
    nearby = 1e-5 * stats.iqr(np.unique(data.rough))
    at, left, right = (family.scipy.logpdf(data.exact + shift, *arguments) for shift in (0, -nearby, nearby))
    return bool(np.any(at - np.maximum(left, right) > 0.05))


def _covariance_factor(family: Family, data: Observations, theta: np.ndarray, step: float) -> np.ndarray | None:
    """From the observed information. Each pass takes its differences along the standard errors of the one before."""
    height = functools.partial(log_likelihood, family, data)
    factor = np.diag(_units(theta)) * 0.01 / np.sqrt(data.count)
    for own_step in (0.02, step, 3 * step):
        gradient, hessian = slopes(height, theta, factor, own_step)
        if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).max() < 0):
            return None
        try:
            factor = factor @ np.linalg.cholesky(np.linalg.inv(-hessian))
        except np.linalg.LinAlgError:
            return None
    is_smooth = abs(hessian + np.eye(family.size)).max() < 0.1  # at a kink the curvature depends on the step
    return factor if is_smooth and abs(gradient).max() < 0.05 else None


def estimate(family: Family, data: Observations) -> Estimate:
    """The highest maximum from several starts. A `ProblemError` says why the family does not suit the data."""
    _check_suits(family, data)
    with np.errstate(all="ignore"):
        maxima = [_climbed(family, data, start) for start in starts(family, data)]
        if not maxima:
            raise ProblemError(f"no parameters of {family.name} were found under which all the values are possible.")
        maxima = [theta for theta in maxima if not _has_spike(family, data, theta)]
        if not maxima:
            raise ProblemError(
                f"the likelihood of {family.name} has no maximum: it grows without limit as the density piles up on "
                "one value. Use a family with fewer parameters."
            )
        theta = max(maxima, key=lambda theta: float(log_likelihood(family, data, theta)))
        if family.size > 2:  # a simplex can stall in a narrow valley
            again = _climbed(family, data, theta)
            theta = theta if _has_spike(family, data, again) else again
        height = float(log_likelihood(family, data, theta))
        factor = _covariance_factor(family, data, theta, 0.01)
        if factor is None:  # a curved ridge needs shorter differences, which carry more rounding
            factor = _covariance_factor(family, data, theta, 0.0005)
        return Estimate(family, data, theta, height, factor)
