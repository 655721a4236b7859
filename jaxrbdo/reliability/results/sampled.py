"""What a sampler returns, and its derivative."""

from typing import Any

import jax
import numpy as np

from ...errors import ProblemError
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, stop_gradient, to_host
from ...numerics.draws import substream
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtri, normal_density
from ...status import Code, Severity
from ..sampling.estimate import Estimate
from ..sampling.pf_gradient import REPLICATES, change_along, pf_gradients
from .analysis import Analysis, Namer, nan_details


@pytree
class SampledAnalysis(Analysis):
    """What a sampler finds.

    Attributes:
        interval: The 95% interval (low, high) of pf.
        cov: The standard error of pf, over pf.
        nan_share: The probability of a NaN response. Those count as failures.
        nan_point: `[limit state][variable]`, one input that gave NaN; NaN if there was none.
    """

    interval: dict[str, tuple[Array, Array]]
    cov: dict[str, Array]
    nan_share: dict[str, Array]
    nan_point: dict[str, dict[str, Array]]
    _replicates: dict[str, Array]

    @property
    def replicates(self) -> dict[str, Array]:
        """Eight copies of pf along a last axis. Their derivatives are independent, and pf's is their mean."""
        return self._replicates

    def _columns(self) -> dict[str, list[str]]:
        intervals = [f"{low:.4g} to {high:.4g}" for low, high in zip(*self._bounds(), strict=True)]
        columns = super()._columns()
        reliability = columns.pop("reliability")
        return columns | {"95% interval of pf": intervals, "reliability": reliability}

    def _details(self) -> dict[int, str]:
        return nan_details(self._rows, self.nan_share, self.nan_point)


in_own_units = jax.jit(lambda joint, u: jax.vmap(joint)(u))


def _refuse_derivative(*_: object) -> Array:
    raise ProblemError("A sampled pf has a first derivative only; for a Hessian use rb.FORM(), rb.SORM() or rb.EDR().")


def _shifts(g: LimitStates, key: Array, estimate: Estimate, code: Array) -> dict[str, Array]:
    """Zeros, whose derivatives are independent estimates of that of pf."""

    def rule(_: Array, parameters: tuple, change_in: Tangent) -> dict[str, Array]:
        g, key, pf, cov, code = to_host(stop_gradient(parameters))
        slopes, is_sound = pf_gradients(g, substream(key, 0xFFFF_FFFF), pf, cov, code < Severity.ERROR)
        slopes = with_derivative(slopes, parameters[0], _refuse_derivative)
        changes = g.rows.split(change_in(lambda p: change_along(slopes, p[0], 2)))
        # Name by name, so that in reverse mode a NaN stays out of the other limit states' gradients.
        factors = g.rows.split(backend(is_sound, code).where(is_sound & (code < Severity.ERROR), 1.0, np.nan))
        return {name: change * factors[name][..., None] for name, change in changes.items()}

    zeros = g.rows.split(np.zeros((g.rows.size, REPLICATES)))
    return with_derivative(zeros, (g, key, estimate.pf, estimate.cov, code), rule) if is_traced(g) else zeros


def sampled_analysis(method: str, g: LimitStates, key: Array, estimate: Estimate) -> SampledAnalysis:
    xp, met_nan = backend(estimate), estimate.nan_share > 0
    nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED
    name = Namer(g, xp.where(met_nan, xp.maximum(estimate.code, nan_code), estimate.code))
    x = to_host(in_own_units(g.joint, estimate.nan_point)) if name.traced or met_nan.any() else estimate.nan_point
    beta, shifts = -ndtri(estimate.pf), _shifts(g, key, estimate, name.code)
    fields = name.common(method, beta, estimate.evaluations, estimate.gradient_evaluations, estimate.pf)

    def moving(named: dict[str, Array], rate: Array) -> dict[str, Array]:
        rates = g.rows.split(rate + np.zeros(g.rows.size))
        return {k: value + rates[k] * shifts[k].mean(axis=-1) for k, value in named.items()}

    density = normal_density(beta)
    rates = {"pf": 1.0, "reliability": -1.0, "beta": -1 / xp.where(density > 0, density, np.inf)}
    low, high = moving(name(estimate.low), 1.0), moving(name(estimate.high), 1.0)
    moved: dict[str, Any] = fields | {field: moving(fields[field], rate) for field, rate in rates.items()}
    return SampledAnalysis(
        **moved,
        interval={k: (low[k], high[k]) for k in low},
        cov=name(estimate.cov),
        nan_share=g.rows.split(estimate.nan_share),
        nan_point=name.by_variable(backend(x).where(met_nan[:, None], x, np.nan), g.joint.layout),
        _replicates={k: pf[..., None] + shifts[k] for k, pf in fields["pf"].items()},
    )
