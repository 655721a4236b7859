"""Showing the user an input at which a limit state was NaN."""

from collections.abc import Mapping

import jax
import numpy as np

from ...errors import listing
from ...inputs.joint import Joint
from ...inputs.values import short_text
from ...numerics.backend import Array, is_traced, select, to_host
from .rows import RowAnalysis

_MOST_VARIABLES_SHOWN = 30

in_own_units = jax.jit(lambda joint, u: jax.vmap(joint)(u))


def nan_points_in_own_units(joint: Joint, u: Array, nan_share: Array) -> Array:
    """x at each row's example `u`; NaN for a row that has none."""
    met_nan = nan_share > 0
    if not is_traced(joint, u, met_nan) and not met_nan.any():  # which spares a compilation
        return np.full(u.shape, np.nan)
    return select(met_nan, to_host(in_own_units(joint, u)), np.nan)


def nan_example_text(share: float, point: Mapping[str, Array]) -> str:
    values = (f"{name}={short_text(np.asarray(x))}" for name, x in point.items())
    return f"{100 * share:.2g}% were NaN, as at {listing(values, _MOST_VARIABLES_SHOWN)}"


def nan_details(found: RowAnalysis) -> dict[int, str]:
    """That text for each row that met a NaN."""
    rows = np.flatnonzero(found.nan_share > 0).tolist()
    return {row: nan_example_text(found.nan_share[row], found.nan_point(row)) for row in rows}
