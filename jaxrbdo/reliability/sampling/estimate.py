"""A sampled probability with its interval, and the result that shows it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError, listing
from ...model.limit_states import LimitStates
from ...model.values import short_text
from ...numerics.batching import map_in_batches
from ...numerics.implicit import with_derivative
from ...numerics.special import Z95, ndtri
from ...numerics.tracing import Array, backend, is_traced, pytree, select, to_host
from ...status import Code, Sampler
from ..result import Analysis, Namer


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

    def marked(self, rows: Array, code: int) -> "Estimate":
        """The code goes on those of the rows that had an answer."""
        has_answer = (self.code == Code.CONVERGED) | (self.code == Code.UNCONFIRMED)
        return dataclasses.replace(self, code=backend(self, rows).where(rows & has_answer, code, self.code))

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


@pytree
class SampledAnalysis(Analysis):
    """Attributes:
    interval: The 95% interval (low, high) of pf.
    cov: The standard error of pf, over pf.
    nan_share: The probability of a NaN response. Those count as failures.
    nan_point: `[limit state][variable]`, one input that gave NaN; NaN if there was none.
    """

    interval: dict[str, tuple[Array, Array]]
    cov: dict[str, Array]
    nan_share: dict[str, Array]
    nan_point: dict[str, dict[str, Array]]

    def _bounds(self) -> tuple[Array, Array]:
        low, high = (self._rows.join({k: pair[end] for k, pair in self.interval.items()}) for end in (0, 1))
        return low, high

    def _columns(self) -> dict[str, list[str]]:
        intervals = [f"{low:.4g} to {high:.4g}" for low, high in zip(*self._bounds(), strict=True)]
        columns = super()._columns()
        reliability = columns.pop("reliability")
        return columns | {"95% interval of pf": intervals, "reliability": reliability}

    def _doubts(self) -> dict[int, str]:
        doubts = {}
        for name, span in self._rows.span.items():
            shares = np.asarray(self.nan_share[name])
            for offset, index in enumerate(np.ndindex(shares.shape)):
                if shares[index] > 0:
                    point = (f"{k}={short_text(np.asarray(x[index]))}" for k, x in self.nan_point[name].items())
                    doubts[span.start + offset] = f"{100 * shares[index]:.2g}% were NaN, as at {listing(point, 30)}"
        return doubts


_in_own_units = jax.jit(lambda g, u: jax.vmap(g.joint)(u))


def _refuse_derivative(*_: object) -> Array:
    raise ProblemError("A sampled pf has no derivative in this version; differentiate rb.FORM() instead.")


def sampled_analysis(method: str, g: LimitStates, estimate: Estimate) -> SampledAnalysis:
    xp, met_nan = backend(estimate), estimate.nan_share > 0
    nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED
    name = Namer(g, xp.where(met_nan, xp.maximum(estimate.code, nan_code), estimate.code))
    x = to_host(_in_own_units(g, estimate.nan_point)) if name.traced or met_nan.any() else estimate.nan_point
    if is_traced(g):
        estimate = dataclasses.replace(estimate, pf=with_derivative(estimate.pf, g, _refuse_derivative))
    low, high = name(estimate.low), name(estimate.high)
    beta = -ndtri(estimate.pf)
    return SampledAnalysis(
        **name.common(method, beta, estimate.evaluations, estimate.gradient_evaluations, estimate.pf),
        interval={key: (low[key], high[key]) for key in low},
        cov=name(estimate.cov),
        nan_share=g.rows.split(estimate.nan_share),
        nan_point=name.by_variable(backend(x).where(met_nan[:, None], x, np.nan), g.joint.layout),
    )


def marked_imprecise(estimate: Estimate, is_short: Array) -> Estimate:
    return estimate.marked(is_short, Code.IMPRECISE)
