"""The marginals of all random variables together, as a map from their normal scores z to their values x."""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError, listing, warn
from ...numerics.backend import Array, pytree, static, take
from ...numerics.special import quick_log_minus_log_ndtr
from ..layout import Layout
from .closed_form import Normal
from .distribution import Distribution, Native


@pytree
class Block:
    """Neighbouring variables that were declared alike, with their parameters joined along the first axis."""

    family: Any = static()
    native: Native

    @property
    def size(self) -> int:
        return len(self.native[0])

    @classmethod
    def of(cls, members: list[Distribution]) -> "Block":
        """The marginals of these distributions. Parameters that are out of their range become NaN."""
        if members[0]._family() is members[0]:  # a mixture or the like, which shares its block with no other
            (member,) = members
            return cls(*member._lowered())
        layout = Layout.of({str(i): member.shape for i, member in enumerate(members)})
        parameters = {
            name: jnp.asarray(layout.join({str(i): member.parameters[name] for i, member in enumerate(members)}))
            for name in members[0].parameters
        }
        joined = members[0]._with(**parameters)
        data = {name: np.concatenate([member._data[name] for member in members]) for name in joined._data}
        if data or joined._family() is not type(joined):
            return cls(joined._family(), _checked_native(joined, parameters, data))
        return cls(type(joined), _native_of_family(type(joined), parameters))


def _checked_native(distribution: Distribution, parameters: dict[str, Array], data: dict[str, Array]) -> Native:
    native = distribution._family()._native(**parameters, **data)
    is_valid = distribution._is_valid()
    return tuple(jnp.where(is_valid, part.T, jnp.nan).T for part in native)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _native_of_family(family: type[Distribution], parameters: dict[str, Array]) -> Native:
    """The same where the class says all. It is traced once, and not again for each new problem."""
    distribution = family.__new__(family)
    distribution._set(parameters=parameters)
    return _checked_native(distribution, parameters, {})


@pytree
class Marginals:
    """The normal score of a variable is z = Phi^-1(F(x)). It is standard normal, whatever the dependence."""

    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def _by_block(self, z: Array) -> list[tuple[Block, Array]]:
        return list(zip(self.blocks, jax.lax.split(z, [block.size for block in self.blocks]), strict=True))

    def from_scores(self, z: Array) -> Array:
        """x = F^-1(Phi(z)), variable by variable."""
        if not self.blocks:
            return z
        return jnp.concatenate([block.family._from_normal(part, *block.native) for block, part in self._by_block(z)])

    def from_columns_of_scores(self, z: Array) -> Array:
        """The same for many random draws, which are the columns of z.

        Mapping over the variables last keeps the points side by side in memory, as vector instructions need them.
        """

        def of_variable(family: Any, row: Array, native: Native) -> Array:
            quantile = family._from_normal
            if "log_log" in inspect.signature(quantile).parameters:
                quantile = functools.partial(quantile, log_log=quick_log_minus_log_ndtr)
            return jax.vmap(lambda z: quantile(z[None], *(part[None] for part in native))[0])(row)

        def of_block(block: Block, rows: Array) -> Array:
            return jax.vmap(functools.partial(of_variable, block.family))(rows, block.native)

        return jnp.concatenate([of_block(block, rows) for block, rows in self._by_block(z)])

    def moments(self) -> tuple[Array, Array]:
        """The means and the standard deviations; NaN where a tail is too heavy for one."""
        if not self.blocks:
            return jnp.zeros(0), jnp.zeros(0)
        means, stds = zip(*(block.family._moments(*block.native) for block in self.blocks), strict=True)
        return jnp.concatenate(means), jnp.concatenate(stds)

    @property
    def have_jumps(self) -> np.ndarray:
        """For each variable, whether it may have atoms or gaps."""
        return np.repeat([getattr(b.family, "_has_jumps", False) for b in self.blocks], self._sizes).astype(bool)

    @property
    def are_mixed(self) -> np.ndarray:
        """For each variable, whether it may have those, or a mode that no slope leads to."""
        return np.repeat([getattr(b.family, "_is_mixed", False) for b in self.blocks], self._sizes).astype(bool)

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([block.size for block in self.blocks], int)

    def check_correlated(self, positions: tuple[int, ...], kind: str, layout: Layout) -> None:
        """Nataf's series, and the formula for ranks, both take a variable to be continuous."""
        with_jumps = np.intersect1d(np.flatnonzero(self.have_jumps), positions).astype(int) if positions else ()
        if not len(with_jumps):
            return
        names = listing(repr(layout.labels[k]) for k in with_jumps)
        if kind == "pearson":
            raise ProblemError(
                f"{names} may have atoms or gaps, for which Nataf's model gives no accurate Pearson correlation; "
                "give rank correlations, with correlation_kind='spearman'."
            )
        warn(
            f"Atoms of {names} would tie ranks: the Spearman correlation holds for the normal scores, and that of "
            "the values can be weaker. rb.sample shows it."
        )

    def are_normal(self, positions: tuple[int, ...]) -> bool:
        is_normal = np.concatenate([np.full(block.size, block.family is Normal) for block in self.blocks])
        return bool(is_normal[np.array(positions)].all())

    def of_only(self, is_kept: np.ndarray) -> "Marginals":
        masks = np.split(is_kept, np.cumsum([block.size for block in self.blocks])[:-1])
        return Marginals(tuple(take(block, mask) for block, mask in zip(self.blocks, masks, strict=True) if mask.any()))

    def are_invalid(self) -> np.ndarray:
        """For each variable, whether a parameter is out of its range. Out of a trace only."""
        nans = ([np.isnan(part).reshape(block.size, -1).any(axis=1) for part in block.native] for block in self.blocks)
        return np.concatenate([np.any(parts, axis=0) for parts in nans])
