"""`lower=` for the families that start at zero."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from ...numerics.backend import Array
from .distribution import ByMoments, Family, Native, Rule, positive

MEAN_ABOVE_LOWER: Rule = ("mean", "lower"), lambda mean, lower: mean > lower, "mean must be above lower"


@dataclasses.dataclass(frozen=True)
class Shifted(Family):
    """lower + X. The mean and the cov that the user gives are those of the sum."""

    unshifted: Any

    def _native(self, lower: Array, **given: Array) -> Native:
        if "cov" in given:
            given["std"] = jnp.abs(given["mean"]) * given.pop("cov")
        if "mean" in given:
            given["mean"] = given["mean"] - lower
        return lower, *self.unshifted._native(**given)

    def _from_normal(self, z: Array, lower: Array, *native: Array) -> Array:
        return lower + self.unshifted._from_normal(z, *native)

    def _moments(self, lower: Array, *native: Array) -> tuple[Array, Array]:
        mean, std = self.unshifted._moments(*native)
        return lower + mean, std


def lower_if_given(lower: Any) -> dict[str, Any]:
    """A variable without a shift has no such parameter, since the parameters decide its place among the draws."""
    return {} if lower is None else {"lower": lower}


class FromZero(ByMoments):
    """A family that starts at zero, or at `lower`."""

    _rules_from_zero: ClassVar[tuple[Rule, ...]] = (positive("mean"),)
    _rules_from_lower: ClassVar[tuple[Rule, ...]] = (MEAN_ABOVE_LOWER,)

    def __init__(self, mean: Any, std: Any = None, *, cov: Any = None, lower: Any = None) -> None:
        self._declare(mean=mean, **self._spread(std, cov), **lower_if_given(lower))

    def _all_rules(self) -> tuple[Rule, ...]:
        return *self._rules, *(self._rules_from_lower if "lower" in self.parameters else self._rules_from_zero)

    def _family(self) -> Any:
        return Shifted(type(self)) if "lower" in self.parameters else type(self)
