"""The variables under one copula, as a map from the first one's normal score and the others' u to their scores."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, pytree, static
from .archimedean import CONDITIONAL_QUANTILES
from .arithmetic import EXACT, QUICK
from .copula import ELLIPTICAL, Copula
from .student import StudentTables

_REACH = 20.0  # of a normal score; further out, derivatives of the formulas overflow
# For each later variable of a draw, in the units of `LimitStates.price`.
_PRICES = {"gaussian": 0, "student": 150, "clayton": 200, "frank": 300, "gumbel": 300, "joe": 600}


@pytree
class Group:
    """Arrays of scores have a row for each variable, in Rosenblatt's order, and a column for each point."""

    family: str = static()
    members: tuple[int, ...] = static()  # positions in the vector of random variables
    key: tuple[str, ...] = static()  # as the user wrote it
    parameter: Array  # theta, or Cholesky's factor of rho; NaN if the copula cannot be had
    signs: Array = None  # of an Archimedean pair: -1 for a variable that the rotation mirrors
    tables: StudentTables | None = None

    @classmethod
    def of(cls, copula: Copula, key: tuple[str, ...], positions: list[int], order: list[int]) -> "Group":
        """`positions` go with the key, and `order` says in which order its variables are taken."""
        members = tuple(positions[k] for k in order)
        is_valid = copula._is_valid()
        if copula.family not in ELLIPTICAL:
            signs = np.array(copula._signs, float)[order]  # unrotated, these families are exchangeable
            return cls(copula.family, members, key, jnp.where(is_valid, copula.theta, np.nan), signs)
        matrix = jnp.where(np.eye(len(key), dtype=bool), 1.0, copula.rho)[np.ix_(order, order)]
        factor = jnp.where(is_valid, jnp.linalg.cholesky(matrix), np.nan)
        tables = StudentTables.of(copula.dof, len(key)) if copula.family == "student" else None
        return cls(copula.family, members, key, factor, tables=tables)

    @property
    def price(self) -> int:
        return _PRICES[self.family] * (len(self.members) - 1)

    def later_scores(self, first: Array, u: Array) -> Array:
        """The scores of all but the first variable, with every digit and with derivatives."""
        if self.family == "gaussian":
            return self._linear(first, u)
        return _later_scores(self._anywhere(), first, u)

    def later_scores_of_draws(self, first: Array, u: Array) -> Array:
        """The same for random draws, sooner."""
        if self.family == "gaussian":
            return self._linear(first, u)
        if self.tables is not None:
            return self.tables.later_scores_of_draws(first, u, self.parameter)
        return _of_pair(self._anywhere(), first, u, quick=True)

    def _linear(self, first: Array, u: Array) -> Array:
        return self.parameter[1:, :1] * first[None] + self.parameter[1:, 1:] @ u

    def _anywhere(self) -> "Group":
        """Without its place in the problem, so that groups of one family share a trace."""
        return dataclasses.replace(self, members=(), key=())

    def of_only(self, members: list[int]) -> "Group":
        """The copula of two or more of its members. That of an elliptical family keeps their rows and columns."""
        if len(members) == len(self.members):
            return self
        rows = self.parameter[np.array([self.members.index(member) for member in members])]
        return dataclasses.replace(self, members=tuple(members), parameter=jnp.linalg.cholesky(rows @ rows.T))


@functools.partial(jax.jit, static_argnames="quick")
def _of_pair(group: Group, first: Array, u: Array, quick: bool) -> Array:
    quantile = CONDITIONAL_QUANTILES[group.family]
    first_sign, second_sign = group.signs
    z = quantile(QUICK if quick else EXACT, first_sign * first, second_sign * u[0], group.parameter)
    return second_sign * z[None]


@jax.jit
def _later_scores(group: Group, first: Array, u: Array) -> Array:
    # Far out, the map tends to grow in proportion along each ray. So a search that strays there still finds a slope.
    farthest = jnp.maximum(abs(first), abs(u).max(axis=0))
    scale = jnp.where(farthest > _REACH, farthest / _REACH, 1.0)
    first = first / scale
    u = u / scale[None]
    if group.tables is not None:
        return scale[None] * group.tables.later_scores(first, u, group.parameter)
    return scale[None] * _of_pair(group, first, u, quick=False)
