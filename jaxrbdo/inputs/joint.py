"""The joint distribution at one design, as a map from independent standard normals u to the variables x."""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, listing
from ..numerics.backend import Array, is_traced, pytree, static, take
from ..numerics.draws import MOST_VARIABLES
from ..numerics.implicit import nan_derivative_where, tied_to
from ..numerics.special import quick_log_minus_log_ndtr
from .dependence import nataf
from .dependence.correlation import correlation_matrix
from .dependence.factorization import factor_of, is_near_singular, is_of_singular, is_semidefinite
from .layout import Layout
from .marginals.closed_form import Normal
from .marginals.distribution import MOST_TABULATED, Distribution, Native

MOST_CORRELATED = 2000


@pytree
class Block:
    """Neighbouring variables that were declared alike, with their parameters joined along the first axis."""

    family: Any = static()
    native: Native


@pytree
class Joint:
    layout: Layout = static()
    blocks: tuple[Block, ...]
    correlated: tuple[int, ...] = static()
    pearson: Array  # over the correlated variables; None if there are none
    factor: Array = None  # of their correlation in normal space; see `with_factor`
    spearman: Array = None  # if the correlation was given so; `with_factor` then works out `pearson`
    may_be_singular: bool = static(default=False)

    @property
    def is_singular(self) -> Array:
        """Whether some variables are fixed by the others."""
        return self.may_be_singular and is_of_singular(self.factor)

    def correlate(self, u: Array) -> Array:
        if not self.correlated:
            return u
        if len(self.correlated) == self.layout.size:
            return self.factor @ u
        index = np.array(self.correlated)
        source = np.arange(self.layout.size)
        source[index] = self.layout.size + np.arange(len(index))
        return jnp.concatenate([u, self.factor @ u[index]])[source]

    def from_correlated(self, z: Array) -> Array:
        parts = jax.lax.split(z, [len(block.native[0]) for block in self.blocks]) if self.blocks else []
        values = [b.family._from_normal(part, *b.native) for b, part in zip(self.blocks, parts, strict=True)]
        return jnp.concatenate(values) if values else z

    def __call__(self, u: Array) -> Array:
        return self.from_correlated(self.correlate(u))

    def of_columns(self, u: Array) -> Array:
        """For many random draws as the columns of u. Mapping over the variables last keeps the points side by side in
        memory, as vector instructions need them."""
        z = jax.vmap(self.correlate, 1, 1)(u)
        parts = jax.lax.split(z, [len(block.native[0]) for block in self.blocks])

        def of_variable(family: Any, row: Array, native: Native) -> Array:
            quantile = family._from_normal
            if "log_log" in inspect.signature(quantile).parameters:
                quantile = functools.partial(quantile, log_log=quick_log_minus_log_ndtr)
            return jax.vmap(lambda z: quantile(z[None], *(part[None] for part in native))[0])(row)

        mapped = (jax.vmap(functools.partial(of_variable, block.family)) for block in self.blocks)
        return jnp.concatenate([f(part, b.native) for f, part, b in zip(mapped, parts, self.blocks, strict=True)])

    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations; NaN where a tail is too heavy for one."""
        if not self.blocks:
            return jnp.zeros(0), jnp.zeros(0)
        means, stds = zip(*(block.family._moments(*block.native) for block in self.blocks), strict=True)
        return jnp.concatenate(means), jnp.concatenate(stds)

    def require_moments(self, method: str) -> None:
        """For methods built on means and variances. Under a transformation their numbers are NaN instead."""
        if not is_traced(self) and (lacking := np.flatnonzero(np.isnan(_stds(self)))).size:
            names = listing(repr(self.layout.labels[i]) for i in lacking)
            raise ProblemError(f"{method} needs a finite variance, which {names} lacks; use FORM or a sampler.")

    @jax.jit
    def _hermite_coefficients(self) -> Array:
        values = jax.vmap(lambda z: self.from_correlated(jnp.full(self.layout.size, z)))(nataf.quadrature()[0])
        index = np.array(self.correlated)
        return nataf.hermite_coefficients(values[:, index], jax.lax.stop_gradient(self.moments()[1])[index])

    @jax.jit
    def normal_correlation(self) -> Array:
        if self.spearman is not None:  # ranks do not depend on the marginals
            return jnp.where(np.eye(len(self.correlated), dtype=bool), 1.0, 2 * jnp.sin(np.pi / 6 * self.spearman))
        if _are_normal(self.blocks, self.correlated):
            return self.pearson
        return nataf.normal_correlation(self._hermite_coefficients(), self.pearson)

    def with_factor(self) -> "Joint":
        if not self.correlated:
            return self
        normal, pearson = self.normal_correlation(), self.pearson
        factor = factor_of(normal, self.may_be_singular)
        if self.may_be_singular:
            factor = self._vetted(factor)
            normal = factor @ factor.T
        if self.spearman is not None:
            pearson = nataf.pearson_correlation(self._hermite_coefficients(), normal)
        return dataclasses.replace(self, pearson=pearson, factor=factor)

    def _vetted(self, factor: Array) -> Array:
        """NaN if the matrix as given is indefinite. A singular one lies on the edge of the valid matrices, so a
        derivative in its entries is NaN."""
        given, is_singular = self.pearson if self.spearman is None else self.spearman, is_of_singular(factor)
        factor += jnp.where(is_singular, nan_derivative_where(is_singular, tied_to(given)), 0.0)
        return jnp.where(is_semidefinite(given), factor, jnp.nan)

    def pearson_factor(self) -> Array:
        """Of the variables' own correlation, for methods that know only two moments."""
        factor = factor_of(self.pearson, self.may_be_singular)
        return self._vetted(factor) if self.may_be_singular else factor

    def of_only(self, names: Collection[str]) -> "Joint":
        """The marginal distribution of these variables."""
        shapes = {name: self.layout.shape[name] for name in self.layout.order if name in names}
        is_kept = self.layout.join({name: name in names for name in self.layout.names}).astype(bool)
        masks = np.split(is_kept, np.cumsum([len(block.native[0]) for block in self.blocks])[:-1])
        blocks = tuple(take(block, mask) for block, mask in zip(self.blocks, masks, strict=True) if mask.any())
        among = np.flatnonzero(is_kept[list(self.correlated)])
        if len(among) < 2:
            return Joint(Layout.of(shapes), blocks, (), None)
        correlated = tuple((np.cumsum(is_kept) - 1)[np.array(self.correlated)[among]].tolist())
        factor = factor_of(self.factor[among] @ self.factor[among].T, self.may_be_singular)
        pearson = self.pearson[among][:, among]
        return Joint(Layout.of(shapes), blocks, correlated, pearson, factor, may_be_singular=self.may_be_singular)

    def is_valid(self) -> Array:
        """False if a parameter was out of range or the correlation cannot be had."""
        leaves = jax.tree.leaves((self.blocks, self.factor))
        return ~jnp.any(jnp.isnan(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])))

    def explain_invalid(self) -> ProblemError:
        nans = ([np.isnan(part).reshape(len(part), -1).any(axis=1) for part in b.native] for b in self.blocks)
        broken = np.concatenate([np.any(parts, axis=0) for parts in nans])
        if broken.any():
            label = self.layout.labels[broken.argmax()]
            return ProblemError(f"Variable {label!r}: no distribution of its family has these parameters.")
        pearson, labels = np.asarray(self.pearson), [self.layout.labels[i] for i in self.correlated]
        given = pearson if self.spearman is None else self.spearman
        if not is_semidefinite(given):
            return ProblemError(
                "The correlation matrix as given is not positive definite, nor semi-definite: it has the eigenvalue "
                f"{np.linalg.eigvalsh(given)[0]:.2g}, so its entries contradict each other. If they were rounded, "
                "give more digits."
            )
        if self.spearman is None:
            for i in np.flatnonzero(np.isnan(self._hermite_coefficients()[:, 0])):
                return ProblemError(
                    f"Variable {labels[i]!r} has no finite variance, or too extreme a shape, for a Pearson "
                    "correlation; give rank correlations, with correlation_kind='spearman'."
                )
        for i, j in np.argwhere(np.isnan(self.normal_correlation())):
            extreme = jnp.full(pearson.shape, np.sign(pearson[i, j]))
            limit = nataf.pearson_correlation(self._hermite_coefficients(), extreme)[i, j]
            return ProblemError(
                f"The correlation {pearson[i, j]:g} of {labels[i]!r} and {labels[j]!r} is out of reach of "
                f"their distributions, whose limit is {limit:.7f}."
            )
        return ProblemError(
            "The correlation matrix is valid as given, but not positive definite after the Nataf step to "
            "normal space: these marginals cannot have it. Weaken the strongest correlations."
        )


_stds = jax.jit(lambda joint: joint.moments()[1])


def _are_normal(blocks: tuple[Block, ...], positions: tuple[int, ...]) -> bool:
    is_normal = np.concatenate([np.full(len(block.native[0]), block.family is Normal) for block in blocks])
    return bool(is_normal[np.array(positions)].all())


def joint_of(distributions: Mapping[str, Distribution], correlation: Any, correlation_kind: str = "pearson") -> Joint:
    def kind(name: str) -> tuple[str, ...]:
        return type(distributions[name]).__name__, *distributions[name].parameters

    # Sorted, so that the order of declaration changes no draw, and a family is transformed in one go.
    order = sorted(distributions, key=lambda name: (kind(name), name))
    layout = Layout.of({name: d.shape for name, d in distributions.items()}, order)
    if layout.size > MOST_VARIABLES:
        raise ProblemError(f"variables holds {layout.size:,} random variables; the limit is {MOST_VARIABLES:,}.")
    tabulated = sum(math.prod(d.shape) for d in distributions.values() if d._tabulated)
    if tabulated > MOST_TABULATED:
        raise ProblemError(
            f"variables holds {tabulated:,} Gamma, Beta, StudentT and SciPy variables; the limit is {MOST_TABULATED:,}."
        )
    groups = itertools.groupby(order, lambda name: (kind(name), distributions[name]._family()))
    blocks = tuple(_block([distributions[name] for name in names]) for _, names in groups)
    labels = {name: distribution._labels for name, distribution in distributions.items()}
    correlated, matrix = correlation_matrix(correlation, layout, labels)
    if len(correlated) > MOST_CORRELATED:
        raise ProblemError(f"correlation ties {len(correlated):,} variables; the limit is {MOST_CORRELATED:,}.")
    if not correlated:
        return Joint(layout, blocks, (), None)
    # The step to normal space moves the eigenvalues, unless the variables are there already.
    margin = 1e-9 if correlation_kind == "pearson" and _are_normal(blocks, correlated) else 1e-3
    may_be_singular = is_near_singular(matrix, margin)
    if correlation_kind == "spearman":
        return Joint(layout, blocks, correlated, None, spearman=matrix, may_be_singular=may_be_singular)
    return Joint(layout, blocks, correlated, matrix, may_be_singular=may_be_singular)


def _block(members: list[Distribution]) -> Block:
    layout = Layout.of({str(i): member.shape for i, member in enumerate(members)})
    parameters = {
        name: jnp.asarray(layout.join({str(i): member.parameters[name] for i, member in enumerate(members)}))
        for name in members[0].parameters
    }
    joined = members[0]._with(**parameters)
    data = {name: np.concatenate([member._data[name] for member in members]) for name in joined._data}
    native = joined._family()._native(**parameters, **data)
    return Block(joined._family(), tuple(jnp.where(joined._is_valid(), part.T, jnp.nan).T for part in native))
