"""Showing the user an input at which a limit state was NaN."""

from collections.abc import Mapping

import jax
import numpy as np

from ...errors import listing
from ...inputs.values import short_text
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, is_traced, select, to_host
from .rows import RowAnalysis

_MOST_VARIABLES_SHOWN = 30

in_own_units = jax.jit(lambda joint, u: jax.vmap(joint)(u))
_as_stated = jax.jit(lambda g, u: jax.vmap(lambda u: g.as_stated(g.joint(u)))(u))


def nan_points_in_own_units(g: LimitStates, u: Array, nan_share: Array) -> Array:
    """The stated variables at each row's example `u`; NaN for a row that has none."""
    met_nan = nan_share > 0
    if not is_traced(g.joint, u, met_nan) and not met_nan.any():  # which spares a compilation
        return np.full((len(u), g.stated_layout.size), np.nan)
    return select(met_nan, to_host(_as_stated(g, u)), np.nan)


def nan_example_text(share: float, point: Mapping[str, Array]) -> str:
    values = (f"{name}={short_text(np.asarray(x))}" for name, x in point.items())
    return f"{100 * share:.2g}% were NaN, as at {listing(values, _MOST_VARIABLES_SHOWN)}"


def nan_details(found: RowAnalysis) -> dict[int, str]:
    """That text for each row that met a NaN."""
    rows = np.flatnonzero(found.nan_share > 0).tolist()
    return {row: nan_example_text(found.nan_share[row], found.nan_point(row)) for row in rows}
