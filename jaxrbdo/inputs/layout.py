"""Named arrays laid end to end in one vector."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from ..numerics.backend import Array, backend, is_traced
from ..tables import element_label


@dataclasses.dataclass(frozen=True)
class Layout:
    """`order` is the order in the vector and `names` the user's, in which results are shown."""

    order: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, shapes: Mapping[str, tuple[int, ...]], order: Collection[str] | None = None) -> "Layout":
        order = tuple(shapes if order is None else order)
        return cls(order, tuple(shapes[name] for name in order), tuple(shapes))

    @functools.cached_property
    def shape(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.order, self.shapes, strict=True))

    @functools.cached_property
    def span(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.order)}

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def labels(self) -> list[str]:
        """A name for each element of the vector, such as "x" or "y[3]"."""
        return [element_label(name, i) for name in self.order for i in np.ndindex(self.shape[name])]

    @functools.cached_property
    def declared(self) -> list[int]:
        """The positions in the vector, in the user's order."""
        return [k for name in self.names for k in range(self.size)[self.span[name]]]

    def join(self, values: Mapping[str, Array]) -> Array:
        xp = backend([values[name] for name in self.order])
        parts = [xp.broadcast_to(values[name], self.shape[name]).ravel() for name in self.order]
        return xp.concatenate(parts) if parts else np.zeros(0)

    def join_pairs(self, pairs: Mapping[str, tuple[Array, Array]]) -> tuple[Array, Array]:
        first, second = (self.join({name: pair[side] for name, pair in pairs.items()}) for side in (0, 1))
        return first, second

    def split(self, vector: Array) -> dict[str, Any]:
        """Name the first axis. Further axes are kept."""
        parts = {name: vector[self.span[name]] for name in self.names}
        parts = {name: part.reshape(self.shape[name] + part.shape[1:]) for name, part in parts.items()}
        return parts if is_traced(vector) else {name: part[()] for name, part in parts.items()}

    def split_last(self, values: Array) -> dict[str, Array]:
        """Name the last axis. Each name's own axes take its place."""
        leading = values.shape[:-1]
        return {name: values[..., self.span[name]].reshape(leading + self.shape[name])[()] for name in self.names}

    def pick(self, vector: Array, names: Collection[str]) -> dict[str, Array]:
        """Like `split`, for some names inside a kernel: the gradient of one `lax.split` compiles quickly."""
        spans = {name: self.span[name] for name in names}
        cuts = sorted({0, self.size, *(end for span in spans.values() for end in (span.start, span.stop))})
        pieces = dict(zip(cuts, jax.lax.split(vector, np.diff(cuts).tolist()), strict=False)) if spans else {}
        return {name: pieces[span.start].reshape(self.shape[name]) for name, span in spans.items()}
