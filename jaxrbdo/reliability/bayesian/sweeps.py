"""Sampling the limit states at every observation. A *sweep* takes one draw for each; sweeps are independent."""

import dataclasses
import math

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, take
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import sampling_kernel
from ...numerics.programs.program import trace
from ..sampling.normal_draws import standard_normals

_COSTLY = 2000  # operations, from which a model is worth sharing a draw for


@dataclasses.dataclass(frozen=True)
class Sweeps:
    """Observations share a draw where that saves most of the work, as when they are the loads of one stiffness."""

    observations: int
    sharing: int  # observations to a draw
    size: int  # sweeps in one piece
    work: int  # in one sweep

    @classmethod
    def of(cls, g: LimitStates) -> "Sweeps":
        count, sharing, own = g.observations, 1, g.work
        if g.work > _COSTLY and g.dimension and not g.cost.is_external:
            own = max(_work(g, 3) - _work(g, 2), 1)
            sharing = math.ceil(count / math.ceil(count / max(1, 2 * g.work // own)))
        groups = math.ceil(count / sharing)
        work = groups * max(g.work - own, 0) + count * own
        numbers = max(count * max(g.rows.size, g.dimension, 8), 3 * groups * g.width)  # a piece is to fit the cache
        return cls(count, sharing, max(min(2**26 // work, 2**20 // numbers), 1) if g.dimension else 1, work)

    @property
    def groups(self) -> int:
        return math.ceil(self.observations / self.sharing)

    def draws(self, g: LimitStates, key: Array, piece: Array) -> Array:
        """Shape (sweeps, groups, dimension). Observation k is in group k // sharing."""
        shape = self.size, self.groups, g.dimension
        return standard_normals(substream(key, piece), *shape) if g.dimension else np.zeros(shape)

    def responses(self, g: LimitStates, draws: Array) -> Array:
        """Inside a kernel: shape (sweeps, observations, rows)."""
        members = np.minimum(np.arange(self.groups * self.sharing), self.observations - 1)
        items = (
            draws.reshape(self.size * self.groups, g.dimension).astype(float),
            take(g.observed, np.tile(members.reshape(self.groups, self.sharing), (self.size, 1))),
        )
        batch = max(1, g.batch // max(1, self.sharing * g.rows.size // g.width))
        values = map_in_batches(lambda item: _at_observations(g, *item), items, min(batch, 2**14))
        return values.reshape(self.size, -1, g.rows.size)[:, : self.observations]


def _at_observations(g: LimitStates, u: Array, observed: dict[str, Array]) -> Array:
    """`vmap` runs once whatever does not depend on the observation."""
    return jax.vmap(lambda observation: g.given(observation)(u))(observed)


def _work(g: LimitStates, observations: int) -> int:
    observed = take(g.observed, np.zeros(observations, int))
    return trace(_at_observations, g, np.zeros(g.dimension), observed)[0].structure.work


@sampling_kernel
def responses_at(g: LimitStates, draws: Array, *, sweeps: Sweeps) -> Array:
    return sweeps.responses(g, draws)
