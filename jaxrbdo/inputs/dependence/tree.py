"""Copulas that share variables as the edges of a tree do, beside the `correlation` of other variables.

Given the variable that two copulas share, their other variables are independent. So Rosenblatt's transformation takes
one copula after another, each from the one score that is already known.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError, listing
from ...numerics.backend import Array, pytree
from ...numerics.kernels import computed_once
from ..labels import Labels
from ..layout import Layout
from ..marginals.vector import Marginals
from .arrangement import Key, entry_name, rosenblatt_order
from .copula import ELLIPTICAL, Copula
from .correlation import positions_of
from .factorization import factor_of
from .gaussian import pearson_of_scores
from .groups import Group
from .interface import Dependence

LaterScores = Callable[[Group, Array, Array], Array]


@pytree
class CopulaTree(Dependence):
    groups: tuple[Group, ...]  # in Rosenblatt's order
    others: Dependence  # of the variables that no copula names
    pearson: Array = None  # of the dependent variables, from `fitted_to`, if every copula is Gaussian

    @classmethod
    def of(
        cls, copulas: Mapping[Key, Copula], others: Dependence, layout: Layout, labels: Mapping[str, Labels]
    ) -> Dependence:
        names = list(dict.fromkeys(name for key in copulas for name in key))
        position = dict(zip(names, positions_of("copulas", names, layout, labels).tolist(), strict=True))
        correlated = set(others.dependent)
        if both := [repr(name) for name in names if position[name] in correlated]:
            raise ProblemError(
                f"Both correlation and copulas name {listing(both)}. Leave it out of correlation, by giving that as a "
                "dict of pairs, and join it to the others with rb.Copula('gaussian', rho=...)."
            )
        groups = [
            Group.of(copulas[key], key, [position[name] for name in key], order)
            for key, order in rosenblatt_order(copulas)
        ]
        return cls._of_groups(groups, others)

    @classmethod
    def _of_groups(cls, groups: list[Group], others: Dependence) -> Dependence:
        dependent = sorted({*others.dependent, *(member for group in groups for member in group.members)})
        return cls(tuple(dependent), tuple(groups), others) if groups else others

    def normal_scores(self, u: Array) -> Array:
        def of_point(group: Group, first: Array, own: Array) -> Array:
            if len(self._not_gaussian) < 2:
                return group.later_scores(first, own)
            # XLA would otherwise copy each formula into those that follow it, and compile for minutes.
            return computed_once(functools.partial(group.later_scores, first, own))

        return self._through_groups(self.others.normal_scores(u)[:, None], of_point)[:, 0]

    def columns_of_scores(self, u: Array) -> Array:
        def of_draws(group: Group, first: Array, own: Array) -> Array:
            # Single precision would lose the tails.
            group, first, own = jax.tree.map(lambda part: part.astype(float), (group, first, own))
            return computed_once(functools.partial(group.later_scores_of_draws, first, own)).astype(u.dtype)

        return self._through_groups(self.others.columns_of_scores(u), of_draws)

    def _through_groups(self, z: Array, later_scores: LaterScores) -> Array:
        """z, in which the rows of each group's later variables go from their u to their scores."""
        z = jnp.asarray(z)
        for is_archimedean, neighbours in itertools.groupby(self.groups, lambda group: group.family not in ELLIPTICAL):
            groups = list(neighbours)
            if is_archimedean and len(groups) > 1:
                z = _through_pairs(z, groups, later_scores)
            else:
                for group in groups:
                    z = _through_group(z, group, later_scores)
        return z

    @property
    def nonlinear(self) -> tuple[int, ...]:
        members = {member for group in self.groups for member in group.members}
        return tuple(sorted(members)) if self._not_gaussian else ()

    @property
    def _not_gaussian(self) -> list[Group]:
        return [group for group in self.groups if group.family != "gaussian"]

    @property
    def price(self) -> int:
        return sum(group.price for group in self.groups)

    def fitted_to(self, marginals: Marginals) -> "CopulaTree":
        fitted = dataclasses.replace(self, others=self.others.fitted_to(marginals))
        if self._not_gaussian:
            return fitted
        factor = fitted.score_factor()
        return dataclasses.replace(fitted, pearson=pearson_of_scores(marginals, self.dependent, factor @ factor.T))

    def _pruned(self, is_kept: np.ndarray) -> list[Group]:
        """The groups, less each variable that is neither kept nor on the way between two that are."""
        members = {group: list(group.members) for group in self.groups}
        while True:
            counts = collections.Counter(member for own in members.values() for member in own)
            needed = {group: [k for k in own if is_kept[k] or counts[k] > 1] for group, own in members.items()}
            needed = {group: own for group, own in needed.items() if len(own) > 1}
            if needed == members:
                return [group.of_only(own) for group, own in members.items()]
            members = needed

    def needed_with(self, is_kept: np.ndarray) -> np.ndarray:
        members = [member for group in self._pruned(is_kept) for member in group.members]
        return is_kept | np.isin(np.arange(len(is_kept)), members)

    def of_only(self, is_kept: np.ndarray) -> Dependence:
        new_positions = np.cumsum(is_kept) - 1
        groups = [
            dataclasses.replace(group, members=tuple(new_positions[list(group.members)].tolist()))
            for group in self._pruned(is_kept)
        ]
        return self._of_groups(groups, self.others.of_only(is_kept))

    def numbers_to_check(self) -> Array:
        return [group.parameter for group in self.groups], self.others.numbers_to_check()

    def explain_invalid(self, marginals: Marginals, labels: list[str]) -> ProblemError:
        for group in self.groups:
            if np.isnan(group.parameter).any():
                return ProblemError(
                    f"{entry_name(group.key)}: no {group.family!r} copula has its parameters at this design. Keep each "
                    "design variable within its bounds, and a matrix of rho positive definite."
                )
        return self.others.explain_invalid(marginals, labels)

    def pearson_factor(self) -> Array:
        self._require_gaussian("FOSM and FirstOrder need a Pearson correlation matrix")
        return factor_of(self.pearson, may_be_singular=True)

    def score_factor(self) -> Array:
        self._require_gaussian("EDR needs jointly normal scores")
        index = np.array(self.dependent)
        return self.slopes_of_scores(self.dependent[-1] + 1)[np.ix_(index, index)]

    def _require_gaussian(self, need: str) -> None:
        for group in self._not_gaussian:
            raise ProblemError(
                f"{need}, which the {group.family!r} copula of {listing(map(repr, group.key))} does not give; "
                "use FORM or sample."
            )


def _through_group(z: Array, group: Group, later_scores: LaterScores) -> Array:
    first, *later = group.members
    if later != list(range(later[0], later[-1] + 1)):
        return z.at[np.array(later)].set(later_scores(group, z[first], z[np.array(later)]))
    scores = later_scores(group, z[first], z[later[0] : later[-1] + 1])  # quicker than a gather and a scatter
    return jax.lax.dynamic_update_slice_in_dim(z, scores, later[0], axis=0)


def _through_pairs(z: Array, pairs: list[Group], later_scores: LaterScores) -> Array:
    """The same for Archimedean pairs in a loop, so that each family is compiled once."""
    families = sorted({pair.family for pair in pairs})

    def of_family(family: str, theta: Array, signs: Array, first: Array, u: Array) -> Array:
        return later_scores(Group(family, (), (), theta, signs), first, u)

    def step(z: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        family, (first, second), theta, signs = pair
        branches = [functools.partial(of_family, name) for name in families]
        scores = jax.lax.switch(family, branches, theta, signs, z[first], z[second][None])
        return jax.lax.dynamic_update_slice_in_dim(z, scores, second, axis=0), None

    stacked = (
        np.array([families.index(pair.family) for pair in pairs]),
        np.array([pair.members for pair in pairs]),
        jnp.stack([pair.parameter for pair in pairs]),
        jnp.stack([pair.signs for pair in pairs]),
    )
    return jax.lax.scan(step, z, stacked)[0]
