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
    """A pf with its 95% interval, status and cost.

    Each field but the two counts has the rows along its first axis, unless it is the estimate of one row.
    """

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
        """Zeros for every row, to be replaced."""
        zeros = np.zeros(g.rows.size)
        return cls(
            pf=zeros,
            low=zeros,
            high=zeros,
            cov=zeros,
            code=np.zeros(g.rows.size, np.int64),
            nan_share=zeros,
            nan_point=np.zeros((g.rows.size, g.dimension)),
            evaluations=np.int64(0),
            gradient_evaluations=np.int64(0),
            sampler=np.zeros(g.rows.size, np.int64),
        )

    def by(self, sampler: int) -> "Estimate":
        """With every row credited to this sampler."""
        return dataclasses.replace(self, sampler=0 * self.code + sampler)

    def marked(self, rows: Array, code: int = Code.IMPRECISE) -> "Estimate":
        """With the code on those of the rows that had an answer."""
        has_answer = (self.code == Code.CONVERGED) | (self.code == Code.UNCONFIRMED)
        return dataclasses.replace(self, code=backend(self, rows).where(rows & has_answer, code, self.code))

    def is_refuted_by(self, other: "Estimate") -> Array:
        """Whether the other estimate shows that this pf is too low, by about four of its standard errors.

        Crude samples assume nothing, so one failure where it was all but ruled out is enough.
        """
        return self.high < other.low / backend(self, other).exp(2 * other.cov)

    def having_spent(self, evaluations: Array, gradients: Array) -> "Estimate":
        """With these evaluations added to its counts."""
        return dataclasses.replace(
            self, evaluations=self.evaluations + evaluations, gradient_evaluations=self.gradient_evaluations + gradients
        )

    def replaced(self, rows: Array, other: "Estimate") -> "Estimate":
        """With the other's answer in these rows, and the cost of both."""
        xp = backend(self, rows, other)
        fields = {name: value for name, value in vars(other).items() if not name.endswith("evaluations")}
        masks = {name: xp.asarray(rows)[..., None] if name == "nan_point" else rows for name in fields}
        chosen = {name: xp.where(masks[name], value, getattr(self, name)) for name, value in fields.items()}
        return dataclasses.replace(self, **chosen).having_spent(other.evaluations, other.gradient_evaluations)


def row_estimate(
    pf: Array, cov: Array, evaluations: Array, bound: Array, nan_share: Array, nan_point: Array
) -> Estimate:
    """One row's estimate, with a lognormal interval. If no failure was seen, the interval is from 0 to `bound`."""
    xp = backend(pf, cov, evaluations)
    sigma = xp.sqrt(xp.log1p(xp.minimum(cov, 1e6) ** 2))
    low = xp.minimum(pf * xp.exp(-Z95 * sigma), 1 - 3 / xp.maximum(evaluations, 4))  # the rule of three, near 1
    high = xp.minimum(pf * xp.exp(Z95 * sigma) * xp.exp(sigma**2 / 2), 1.0)
    if_seen = low, high, cov, Code.CONVERGED
    if_unseen = 0.0, bound, np.inf, Code.NOT_REACHED
    low, high, cov, code = select(pf > 0, if_seen, if_unseen)
    return Estimate(xp.clip(pf, 0.0, 1.0), low, high, cov, code, nan_share, nan_point, evaluations, 0 * evaluations)


def nan_example(inputs: Array, is_nan: Array) -> Array:
    """An input at which the response was NaN, to show in a message. The samples run along the first axis of both.

    It is the first such input, or the most probable if `is_nan` holds weights. Further axes of `is_nan` get an
    example each. Where there is no NaN, the example is the first input and means nothing.
    """
    return inputs[is_nan.argmax(axis=0)]


def failing_values(g: LimitStates, row: Array, u: Array) -> Array:
    """One row at many points, inside a kernel. A NaN becomes minus infinity, so that it counts as a failure."""
    values = map_in_batches(lambda u: g.value(row, u), u, g.batch)
    return jnp.where(jnp.isnan(values), -np.inf, jnp.maximum(values, -1e300))
