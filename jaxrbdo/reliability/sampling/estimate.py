"""A sampled probability with its interval."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree, select
from ...numerics.batching import map_in_batches
from ...numerics.special import Z95
from ...status import Code, Sampler


@pytree
class Estimate:
    """Each field but the two counts has the rows along its first axis, unless it is the estimate of one row."""

    pf: Array
    low: Array
    high: Array
    cov: Array  # standard error / pf
    code: Array
    nan_share: Array  # the probability of a NaN response
    nan_point: Array  # one u at which the response was NaN
    evaluations: Array
    gradient_evaluations: Array
    sampler: Array = Sampler.CRUDE

    @classmethod
    def blank(cls, g: LimitStates) -> "Estimate":
        zero, code, count = np.zeros(g.rows.size), np.zeros(g.rows.size, np.int64), np.int64(0)
        return cls(zero, zero, zero, zero, code, zero, np.zeros((g.rows.size, g.dimension)), count, count, code)

    def by(self, sampler: int) -> "Estimate":
        return dataclasses.replace(self, sampler=0 * self.code + sampler)

    def marked(self, rows: Array, code: int = Code.IMPRECISE) -> "Estimate":
        """The code goes on those of the rows that had an answer."""
        has_answer = (self.code == Code.CONVERGED) | (self.code == Code.UNCONFIRMED)
        return dataclasses.replace(self, code=backend(self, rows).where(rows & has_answer, code, self.code))

    def is_refuted_by(self, crude: "Estimate") -> Array:
        """Crude samples assume nothing, so one failure where it was all but ruled out is enough."""
        return self.high < crude.low / backend(self, crude).exp(2 * crude.cov)

    def having_spent(self, evaluations: Array, gradients: Array) -> "Estimate":
        spent = self.evaluations + evaluations, self.gradient_evaluations + gradients
        return dataclasses.replace(self, evaluations=spent[0], gradient_evaluations=spent[1])

    def replaced(self, rows: Array, other: "Estimate") -> "Estimate":
        """With the other's answer in these rows, and the cost of both."""
        xp = backend(self, rows, other)
        fields = {name: value for name, value in vars(other).items() if not name.endswith("evaluations")}
        masks = {name: xp.asarray(rows)[..., None] if name == "nan_point" else rows for name in fields}
        chosen = {name: xp.where(masks[name], value, getattr(self, name)) for name, value in fields.items()}
        return dataclasses.replace(self, **chosen).having_spent(other.evaluations, other.gradient_evaluations)


def row_estimate(
    pf: Array, cov: Array, evaluations: Array, unseen: tuple[int, Array], nan_share: Array, nan_point: Array
) -> Estimate:
    """With a lognormal interval. `unseen` is the code and the upper bound to give if no failure was seen."""
    xp = backend(pf, cov, evaluations)
    is_seen, sigma = pf > 0, xp.sqrt(xp.log1p(xp.minimum(cov, 1e6) ** 2))
    low, high = (pf * xp.exp(side * Z95 * sigma) for side in (-1, 1))
    low, high = xp.minimum(low, 1 - 3 / xp.maximum(evaluations, 4)), xp.minimum(high * xp.exp(sigma**2 / 2), 1.0)
    low, high, cov, code = select(is_seen, (low, high, cov, Code.CONVERGED), (0.0, unseen[1], np.inf, unseen[0]))
    return Estimate(xp.clip(pf, 0.0, 1.0), low, high, cov, code, nan_share, nan_point, evaluations, 0 * evaluations)


def failing_values(g: LimitStates, row: Array, u: Array) -> Array:
    """Inside a kernel: one row at many points, with minus infinity for NaN."""
    values = map_in_batches(lambda u: g.value(row, u), u, g.batch)
    return jnp.where(jnp.isnan(values), -np.inf, jnp.maximum(values, -1e300))
