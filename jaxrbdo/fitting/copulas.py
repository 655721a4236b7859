"""Copulas fitted to the ranks of two columns, so that a wrong marginal cannot distort them."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from ..errors import ProblemError, warn
from ..inputs.dependence.copula import Copula
from ..numerics.special import normal_density
from .ranking import CLOSE_AIC, TAIL_FACTOR

LEAST_PAIRS = 10
_MOST_TAU = 0.98
_LOG_DOF_RANGE = math.log(2), math.log(50)
_CORNER = 1e-3  # the probability of each variable's tail, where the copulas are compared


@dataclasses.dataclass(frozen=True, eq=False)
class CopulaCandidate:
    """One family of copulas. Its `log_likelihood` and `aic` are those of the ranks, and `tau` is Kendall's."""

    family: str
    rotation: int
    parameters: dict[str, float]
    tau: float
    log_likelihood: float
    aic: float

    @property
    def copula(self) -> Copula:
        """As a value of `Problem(copulas=...)`."""
        return Copula(self.family, rotation=self.rotation, **self.parameters)

    @property
    def _name(self) -> str:
        return f"{self.family}, rotated {self.rotation}" if self.rotation else self.family


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Phi^-1 of each value's rank over n + 1. Equal values share their mean rank."""
    return special.ndtri(stats.rankdata(values) / (len(values) + 1))


def _most_likely(copula_at: Callable[[float], Copula], bounds: tuple[float, float], scores: np.ndarray) -> Copula:
    def cost(x: float) -> float:
        return -copula_at(x)._log_density(*scores).sum()

    return copula_at(optimize.minimize_scalar(cost, bounds=bounds, method="bounded").x)


def _one_parameter(family: str, rotation: int, scores: np.ndarray) -> Copula:
    bounds = (-_MOST_TAU, 0.0) if rotation in (90, 270) else (0.0, _MOST_TAU)
    if family in ("gaussian", "frank"):
        bounds = -_MOST_TAU, _MOST_TAU
    return _most_likely(lambda tau: Copula(family, tau=tau, rotation=rotation), bounds, scores)


def _student(tau: float, scores: np.ndarray) -> Copula:
    """dof and tau in turn, from the sample's tau. They hardly affect each other, so two rounds are enough."""

    def best_dof(tau: float) -> float:
        return _most_likely(lambda x: Copula("student", tau=tau, dof=np.exp(x)), _LOG_DOF_RANGE, scores).dof

    def best_tau(dof: float) -> float:
        return _most_likely(lambda x: Copula("student", tau=x, dof=dof), (-_MOST_TAU, _MOST_TAU), scores).tau

    for _ in range(2):
        dof = best_dof(tau)
        tau = best_tau(dof)
    return Copula("student", tau=tau, dof=dof)


def _candidate(copula: Copula, scores: np.ndarray) -> CopulaCandidate:
    given = {"rho": copula.rho, "theta": copula.theta, "dof": copula.dof}
    parameters = {name: float(value) for name, value in given.items() if value is not None}
    height = float(copula._log_density(*scores).sum())
    aic = 2 * len(parameters) - 2 * height
    return CopulaCandidate(copula.family, copula.rotation, parameters, float(copula.tau), height, aic)


def _corner_probability(copula: Copula, signs: tuple[int, int]) -> float:
    """The probability that both variables are in a tail: the upper for a sign of 1. By the midpoint rule."""
    step = 0.025
    z = -special.ndtri(_CORNER) + step * (np.arange(140) + 0.5)
    first, second = np.meshgrid(signs[0] * z, signs[1] * z)
    weights = step * normal_density(z)
    return float(weights @ np.exp(copula._log_density(first, second)) @ weights)


def _warn_if_tails_disagree(names: tuple[str, str], ranked: list[CopulaCandidate], sign: int) -> None:
    close = [own for own in ranked if own.aic <= ranked[0].aic + CLOSE_AIC]
    found = []
    for signs in ((1, sign), (-1, -sign)):
        chances = [_corner_probability(own.copula, signs) for own in close]
        weaker = [k for k, chance in enumerate(chances) if chance < max(chances) / TAIL_FACTOR]
        for k in weaker[:1]:  # the best of them
            first, second = ("highest" if own > 0 else "lowest" for own in signs)
            found.append(
                f"the {first} {_CORNER:.1%} of {names[0]!r} and the {second} of {names[1]!r} coincide with a "
                f"probability of {max(chances):.0e} under {close[np.argmax(chances)]._name} "
                f"and {chances[k]:.0e} under {close[k]._name}"
            )
    if found:
        warn(
            f"fit: copulas that fit about equally well disagree in the tail: {'; '.join(found)}. "
            "The data cannot settle this. Choose the copula on physical grounds, or check the design with each."
        )


def ranked_copulas(names: tuple[str, str], scores: np.ndarray) -> tuple[CopulaCandidate, ...]:
    """Every family, in the rotations that have the sign of the data's tau, by rising AIC."""
    tau = float(stats.kendalltau(*scores).statistic)
    if abs(tau) > _MOST_TAU:
        raise ProblemError(
            f"fit: {names[1]!r} is all but a function of {names[0]!r} (Kendall's tau is {tau:.3f}). "
            "Fit one of them, and compute the other from it."
        )
    rotations = (0, 180) if tau >= 0 else (90, 270)
    copulas = [_one_parameter("gaussian", 0, scores), _student(tau, scores), _one_parameter("frank", 0, scores)]
    copulas += [_one_parameter(family, turn, scores) for family in ("clayton", "gumbel", "joe") for turn in rotations]
    ranked = sorted((_candidate(copula, scores) for copula in copulas), key=lambda own: own.aic)
    _warn_if_tails_disagree(names, ranked, 1 if tau >= 0 else -1)
    return tuple(ranked)
