"""A sampled probability with its interval, and the result that shows it."""

import dataclasses

import jax
import numpy as np

from ...errors import ProblemError, listing
from ...model.limit_states import LimitStates
from ...model.values import short_text
from ...numerics.implicit import with_derivative
from ...numerics.special import ndtri
from ...numerics.tracing import Array, backend, is_traced, pytree, to_host
from ...status import Code
from ..result import Analysis, Namer


@pytree
class Estimate:
    """Each field but the two counts has the rows along its first axis."""

    pf: Array
    low: Array
    high: Array
    cov: Array  # standard error / pf
    code: Array
    nan_share: Array  # of the evaluations
    nan_point: Array  # one u at which the response was NaN
    evaluations: Array
    gradient_evaluations: Array


@pytree
class SampledAnalysis(Analysis):
    """Attributes:
    interval: The 95% interval (low, high) of pf.
    cov: The standard error of pf, over pf.
    nan_share: The share of the responses that were NaN. They count as failures.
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
    code = backend(estimate, is_short).where(is_short & (estimate.code == 0), Code.IMPRECISE, estimate.code)
    return dataclasses.replace(estimate, code=code)
