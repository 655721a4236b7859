"""A check on the lines, by samples of the failure region that were drawn without them.

The scatter of the lines says nothing of a region that none of them has met. A line through a sample in such a region
holds far more probability than the usual one, and that shows how much variance the region adds.
"""

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree
from ...numerics.stratified import SobolSets
from .batches import batch_size, lines_through
from .cones import Cones

_UNUSUAL = 8.0  # times the mean of the lines of its cone
_HITS_TO_SHOW = 5.0  # the lines that must meet a region, for their scatter to allow for it
_LEAST_JUMP = 0.02  # of pf: a region is missed if one line through it would add more than this, and than its share


@pytree
class Check:
    """An entry for each sample."""

    mass: Array  # the part of pf that it stands for; zero if it only fills a batch
    cone: Array
    probability: Array  # on the line through it, times that line's weight
    frequency: Array  # the share of its cone's lines that hold about as much, or more

    @classmethod
    def of(cls, mass: Array, cone: Array, probability: Array) -> "Check":
        xp = backend(mass, cone, probability)
        is_alike = (cone[:, None] == cone) & (probability[:, None] <= 2 * probability)
        return cls(mass, cone, probability, is_alike @ xp.where(probability > 0, mass / probability, 0.0))

    def variances(self, pf_by_cone: Array, lines: Array) -> tuple[Array, Array]:
        """By cone, the squared CoV of pf that so many lines cannot show; and the share of pf that they miss."""
        xp = backend(self, pf_by_cone, lines)
        pf = pf_by_cone.sum()
        share = self.mass / pf
        own_lines = xp.maximum(lines, 1)[self.cone]
        jump = self.probability / pf / own_lines  # in the estimate, from one such line
        is_unusual = self.probability > _UNUSUAL * pf_by_cone[self.cone]
        is_unseen = is_unusual & (self.frequency * own_lines < _HITS_TO_SHOW)
        is_missed = is_unseen & (jump > xp.maximum(share, _LEAST_JUMP))
        missed = xp.where(is_missed, share, 0.0).sum()
        variances = xp.where(is_unseen, share * xp.where(is_missed, missed, jump), 0.0)
        return variances @ (self.cone[:, None] == np.arange(len(lines))), missed


def check_by(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, u: Array, mass: Array) -> tuple[Check, Array]:
    """The check by the failure samples `u`, and the evaluations that it took."""
    xp = backend(g, row, cones, u, mass)
    size = batch_size()
    filling = -len(u) % size
    u = xp.pad(u, ((0, filling), (0, 0))).reshape(-1, size, g.dimension)
    mass = xp.pad(mass, (0, filling))

    def of_batch(u: Array) -> tuple[Array, Array, Array]:
        lines = lines_through(g, row, cones, sobol, u)
        return lines.cone, lines.weight * lines.crossings.probability, lines.crossings.evaluations

    if is_traced(g, row, cones, u, mass):
        cone, probability, evaluations = jax.lax.map(of_batch, u)
    else:
        skipped = np.zeros(size, np.int64), np.zeros(size), np.int64(0)
        is_needed = mass.reshape(-1, size).any(axis=1)
        parts = [of_batch(batch) if needed else skipped for batch, needed in zip(u, is_needed, strict=True)]
        cone, probability, evaluations = map(np.stack, zip(*parts, strict=True))
    return Check.of(mass, cone.ravel(), probability.ravel()), evaluations.sum()
