"""The joint distribution at one design, as a map from independent standard normals u to the variables x.

It has two steps. The dependence takes u to the normal scores z, and the marginals take z to x.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from ..errors import ProblemError, listing
from ..numerics.backend import Array, backend, is_traced, pytree, static
from ..numerics.draws import MOST_VARIABLES
from .dependence.arrangement import Key
from .dependence.copula import Copula
from .dependence.correlation import correlation_matrix
from .dependence.gaussian import GaussianCopula
from .dependence.interface import Dependence, Independent
from .dependence.tree import CopulaTree
from .layout import Layout
from .marginals.distribution import MOST_TABULATED, Distribution
from .marginals.vector import Block, Marginals


@pytree
class Joint:
    layout: Layout = static()
    marginals: Marginals
    dependence: Dependence

    def __call__(self, u: Array) -> Array:
        return self.marginals.from_scores(self.dependence.normal_scores(u))

    def of_columns(self, u: Array) -> Array:
        """The same for many random draws, which are the columns of u."""
        return self.marginals.from_columns_of_scores(self.dependence.columns_of_scores(u))

    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations; NaN where a tail is too heavy for one."""
        return self.marginals.moments()

    def require_moments(self, method: str) -> None:
        """Refuse a variable without a variance. Under a transformation the method's numbers are NaN instead."""
        if not is_traced(self) and (lacking := np.flatnonzero(np.isnan(_stds(self)))).size:
            names = listing(repr(self.layout.labels[i]) for i in lacking)
            raise ProblemError(f"{method} needs a finite variance, which {names} lacks; use FORM or a sampler.")

    def fitted(self) -> "Joint":
        """With the dependence fitted to the marginals, which it must be before it is called."""
        return dataclasses.replace(self, dependence=self.dependence.fitted_to(self.marginals))

    def of_only(self, names: Collection[str]) -> "Joint":
        """The joint distribution of these variables alone, and of any through which copulas join them."""
        is_kept = self.layout.join({name: name in names for name in self.layout.names}).astype(bool)
        is_needed = self.dependence.needed_with(is_kept)
        if (is_needed != is_kept).any():
            return self.of_only([name for name, span in self.layout.span.items() if is_needed[span].any()])
        shapes = {name: self.layout.shape[name] for name in self.layout.order if name in names}
        return Joint(Layout.of(shapes), self.marginals.of_only(is_kept), self.dependence.of_only(is_kept))

    def is_valid(self) -> Array:
        """False if a parameter was out of range or the dependence cannot be had."""
        leaves = jax.tree.leaves((self.marginals, self.dependence.numbers_to_check()))
        xp = backend(leaves)
        return ~xp.isnan(xp.concatenate([xp.zeros(0), *(xp.asarray(leaf).ravel() for leaf in leaves)])).any()

    def explain_invalid(self) -> ProblemError:
        are_invalid = self.marginals.are_invalid()
        if not are_invalid.any():
            return self.dependence.explain_invalid(self.marginals, self.layout.labels)
        label = self.layout.labels[are_invalid.argmax()]
        return ProblemError(f"Variable {label!r}: no distribution of its family has these parameters.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. A FORM result of version 0.1.0 holds the blocks and the correlation side by side."""
        if "blocks" in state:
            matrices = state["pearson"], state["spearman"], state["factor"]
            dependence = GaussianCopula(state["correlated"], *matrices) if state["correlated"] else Independent()
            state = {"layout": state["layout"], "marginals": Marginals(state["blocks"]), "dependence": dependence}
        self.__dict__.update(state)


_stds = jax.jit(lambda joint: joint.moments()[1])


def joint_of(
    distributions: Mapping[str, Distribution],
    correlation: Any,
    correlation_kind: str = "pearson",
    copulas: Mapping[Key, Copula] | None = None,
) -> Joint:
    def kind(name: str) -> tuple[str, ...]:
        return type(distributions[name]).__name__, *distributions[name].parameters

    # Sorted, so that the order of declaration changes no draw, and a family is transformed in one go.
    order = sorted(distributions, key=lambda name: (kind(name), name))
    layout = Layout.of({name: d.shape for name, d in distributions.items()}, order)
    _require_size(distributions, layout)
    groups = itertools.groupby(order, lambda name: (kind(name), distributions[name]._family()))
    marginals = Marginals(tuple(Block.of([distributions[name] for name in names]) for _, names in groups))

    labels = {name: distribution._labels for name, distribution in distributions.items()}
    dependent, matrix = correlation_matrix(correlation, layout, labels)
    dependence = GaussianCopula.of(dependent, matrix, correlation_kind, marginals) if dependent else Independent()
    marginals.check_correlated(dependent, correlation_kind, layout)
    if copulas:
        return Joint(layout, marginals, CopulaTree.of(copulas, dependence, layout, labels))
    return Joint(layout, marginals, dependence)


def _require_size(distributions: Mapping[str, Distribution], layout: Layout) -> None:
    if layout.size > MOST_VARIABLES:
        raise ProblemError(f"variables holds {layout.size:,} random variables; the limit is {MOST_VARIABLES:,}.")
    tabulated = sum(math.prod(d.shape) for d in distributions.values() if d._tabulated)
    if tabulated > MOST_TABULATED:
        raise ProblemError(
            f"variables holds {tabulated:,} Gamma, Beta, StudentT and SciPy variables; the limit is {MOST_TABULATED:,}."
        )
