"""Samples of each row's failure region from draws in every direction, which assume nothing about where it lies.

A quarter of the draws are standard normal. The others are wide enough to reach beta, and are weighted for that.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree
from ...numerics.batching import map_in_batches
from ...numerics.kernels import quick_kernel
from ...numerics.special import dot
from .normal_draws import standard_normals

KEPT = 128  # failures of one row
_LANES = 512
_STANDARD_LANES = _LANES // 4
_MOST_NUMBERS = 2**23
_NEGLIGIBLE = 36.0  # added to a squared distance, it makes the density 1e-8 times as great


@pytree
class FailureSamples:
    """The draws are dealt to lanes, and each lane keeps the most probable failure of each row."""

    normals: Array  # shape (turns, lanes, dimension)
    scales: Array  # of each lane's draws
    turn: Array  # of the failure that is kept; shape (lanes, rows)
    mass: Array  # the part of pf in each lane; the same shape

    @property
    def evaluations(self) -> int:
        return len(self.normals) * _LANES

    def of_row(self, row: Array) -> tuple[Array, Array, Array]:
        """KEPT failures that stand for equal parts of pf; that pf; and as how many independent ones they count."""
        xp = backend(self, row)
        mass = xp.asarray(self.mass)[:, row]
        pf = mass.sum()
        shares = mass / xp.where(pf > 0, pf, 1.0)
        strata = (np.arange(KEPT) + 0.5) / KEPT
        lanes = xp.minimum((xp.cumsum(shares) < strata[:, None]).sum(axis=1), _LANES - 1)
        u = xp.asarray(self.scales)[lanes, None] * xp.asarray(self.normals)[xp.asarray(self.turn)[lanes, row], lanes]
        return u, pf, xp.where(pf > 0, 1 / xp.maximum(shares @ shares, 1 / _LANES), 0.0)


@quick_kernel
def _keep_failures(g: LimitStates, normals: Array, scales: Array, limit: Array) -> tuple[Array, Array]:
    standard_share = _STANDARD_LANES / _LANES
    wide = scales[-1]

    def look(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, greatest, total = state
        u = scales[:, None] * normals[turn]
        wide_over_standard = jnp.exp(dot(u, u) * (1 - wide**-2) / 2 - g.dimension * jnp.log(wide))
        weight = 1 / (standard_share + (1 - standard_share) * wide_over_standard)
        values = map_in_batches(g, u.clip(-limit, limit) if g.may_not_return else u, g.batch)
        failing = jnp.where(values > 0, 0.0, weight[:, None])
        return jnp.where(failing > greatest, turn, kept), jnp.maximum(failing, greatest), total + failing

    zeros = jnp.zeros((_LANES, g.rows.size))
    kept, _, total = jax.lax.fori_loop(0, len(normals), look, (zeros.astype(int), zeros, zeros))
    return kept, total / (len(normals) * _LANES)


def failure_samples(g: LimitStates, key: Array, draws: int, beta: Array) -> FailureSamples:
    """The failures among about so many draws."""
    turns = max(1, min(draws, _MOST_NUMBERS // g.dimension) // _LANES)
    normals = standard_normals(key, turns, _LANES, g.dimension)
    scales = backend(beta).where(np.arange(_LANES) < _STANDARD_LANES, 1.0, (1 + beta**2 / g.dimension) ** 0.5)
    return FailureSamples(normals, scales, *_keep_failures(g, normals, scales, (beta**2 + _NEGLIGIBLE) ** 0.5))
