"""For the callers in `optimization/` that hold a named result in place of its rows."""

import dataclasses
from typing import Any

import jax

from ..model.limit_states import LimitStates
from ..numerics.backend import Array, pytree
from .results.nan_examples import nan_details
from .results.rows import RowAnalysis


@pytree
class _Unnamed(RowAnalysis):
    result: Any = dataclasses.field(kw_only=True)

    def nan_point(self, row: int) -> dict[str, Array]:
        rows = self.g.rows
        name = next(name for name, span in rows.span.items() if span.start <= row < span.stop)
        axes, offset = len(rows.shape[name]), row - rows.span[name].start
        points = self.result.nan_point[name]
        return {k: jax.tree.map(lambda x: x.reshape(-1, *x.shape[axes:])[offset], x) for k, x in points.items()}

    def details(self) -> dict[int, str]:
        return nan_details(self)


def rows_of(result: Any, g: LimitStates) -> RowAnalysis:
    beta, pf, reliability, code, nan_share = map(result._flat, ("beta", "pf", "reliability", "status", "nan_share"))
    return _Unnamed(result.method, g, beta, pf, reliability, code, 0, 0, nan_share=nan_share, result=result)
