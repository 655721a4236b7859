"""Sampling the limit states at every observation. A *sweep* takes one draw for each.

Sweeps are independent, unless the model is so costly that scrambled Sobol points pay. Sweep i then belongs to replicate
i % REPLICATES.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, take
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel, sampling_kernel
from ...numerics.programs.program import trace
from ...numerics.special import ndtri
from ...numerics.stratified import REPLICATES, SobolSets
from ..sampling.normal_draws import standard_normals

_COSTLY = 2000  # operations, from which a model is worth sharing a draw for
_PIECE_WORK = 2**26
_PIECE_NUMBERS = 2**20  # so that a piece fits the cache
_MOST_DRAWS_AT_ONCE = 2**14
_MOST_SOBOL_VARIABLES = 100


@dataclasses.dataclass(frozen=True)
class Sweeps:
    """Observations share a draw where that saves most of the work, as when they are the loads of one stiffness."""

    observations: int
    sharing: int  # observations to a draw
    size: int  # sweeps in one piece
    work: int  # in one sweep
    is_sobol: bool = False

    @classmethod
    def of(cls, g: LimitStates) -> "Sweeps":
        observations = g.observations
        sharing = 1
        own_work = g.work  # the part of an evaluation that each observation needs for itself
        if g.work > _COSTLY and g.dimension and not g.cost.is_external:
            own_work = max(_work(g, 3) - _work(g, 2), 1)
            most_sharing = max(1, 2 * g.work // own_work)  # beyond it, little more work is saved
            sharing = math.ceil(observations / math.ceil(observations / most_sharing))  # in groups of even size
        groups = math.ceil(observations / sharing)
        work = groups * max(g.work - own_work, 0) + observations * own_work
        numbers = max(observations * max(g.rows.size, g.dimension, 8), 3 * groups * g.width)  # in one sweep
        size = max(min(_PIECE_WORK // work, _PIECE_NUMBERS // numbers), 1) if g.dimension else 1
        is_sobol = sharing > 1 and groups * g.dimension <= _MOST_SOBOL_VARIABLES
        if is_sobol:
            size = max(1 << (size - 1).bit_length(), REPLICATES)
        return cls(observations=observations, sharing=sharing, size=size, work=work, is_sobol=is_sobol)

    @property
    def groups(self) -> int:
        return math.ceil(self.observations / self.sharing)

    def draws(self, g: LimitStates, key: Array, piece: Array) -> Array:
        """The u of one piece, of shape (sweeps, groups, dimension). Observation k is in group k // sharing."""
        shape = self.size, self.groups, g.dimension
        if self.is_sobol:
            sobol = SobolSets.of(key, self.groups * g.dimension)
            return _sobol_normals(sobol, piece * np.int64(self.size), count=self.size).reshape(shape)
        return standard_normals(substream(key, piece), *shape) if g.dimension else np.zeros(shape)

    def responses(self, g: LimitStates, draws: Array) -> Array:
        """Inside a kernel: the limit states at those draws, of shape (sweeps, observations, rows)."""
        # The last observation is repeated to fill the last group.
        members = np.minimum(np.arange(self.groups * self.sharing), self.observations - 1)
        u = draws.reshape(self.size * self.groups, g.dimension).astype(float)
        observed = take(g.observed, np.tile(members.reshape(self.groups, self.sharing), (self.size, 1)))
        batch = max(1, g.batch // max(1, self.sharing * g.rows.size // g.width))
        values = map_in_batches(lambda item: _at_observations(g, *item), (u, observed), min(batch, _MOST_DRAWS_AT_ONCE))
        return values.reshape(self.size, -1, g.rows.size)[:, : self.observations]


@quick_kernel
def _sobol_normals(sobol: SobolSets, first: Array, *, count: int) -> Array:
    return ndtri(sobol.uniforms(*jnp.divmod(first, sobol.length), count))


def _at_observations(g: LimitStates, u: Array, observed: dict[str, Array]) -> Array:
    """The limit states at one u. `vmap` runs once whatever does not depend on the observation."""
    return jax.vmap(lambda observation: g.given(observation)(u))(observed)


def _work(g: LimitStates, observations: int) -> int:
    """The operations that so many observations take at one shared draw."""
    observed = take(g.observed, np.zeros(observations, int))
    return trace(_at_observations, g, np.zeros(g.dimension), observed)[0].structure.work


@sampling_kernel
def responses_at(g: LimitStates, draws: Array, *, sweeps: Sweeps) -> Array:
    return sweeps.responses(g, draws)
