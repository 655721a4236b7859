"""What a Bayesian analysis returns."""

from typing import Any

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree, select, static, stop_gradient, take, to_host
from ...numerics.special import Z95, ndtri
from ...status import Severity
from ...tables import probability_text
from ..results.analysis import Analysis, Namer, nan_details
from ..results.sampled import in_own_units
from .conditional import Conditionals
from .posterior import Prior


@pytree
class BayesianAnalysis(Analysis):
    """`reliability` is the Bayesian one: the median of the smallest of N draws from the posterior.

    Attributes:
        observations: N, with those of an earlier batch.
        conditional: `[limit state][k]`, the reliability given observation k.
        posterior: The (a, b) of the Beta distribution of each reliability.
        mean_reliability: The mean of the posterior.
        mean_beta: Its index, Phi^-1(mean_reliability), whose derivative is Youn and Wang's eq. 27.
        max_reliability: What `reliability` would be if no observation could fail.
        interval: The 95% interval (low, high) that sampling leaves on pf; None if nothing was sampled.
        nan_share: The probability of a NaN response, where failures were counted; else None.
        nan_point: `[limit state][variable]`, one input that gave NaN; NaN if there was none.
    """

    observations: int = static()
    conditional: dict[str, Array]
    posterior: dict[str, tuple[Array, Array]]
    mean_reliability: dict[str, Array]
    mean_beta: dict[str, Array]
    max_reliability: dict[str, Array]
    interval: dict[str, tuple[Array, Array]] | None
    nan_share: dict[str, Array] | None
    nan_point: dict[str, dict[str, Array]] | None
    _culprit: Array

    def extreme_cdf(self, reliability: Any) -> dict[str, Array]:
        """The probability that the smallest of N reliabilities is at most these values, which take the last axes."""
        from scipy.special import betainc

        def cdf(a: Array, b: Array) -> Array:
            axes = (..., *(None,) * np.ndim(reliability))
            return 1 - (1 - betainc(np.asarray(a)[axes], np.asarray(b)[axes], reliability)) ** self.observations

        return {name: cdf(*shapes)[()] for name, shapes in self.posterior.items()}

    def _columns(self) -> dict[str, list[str]]:
        shapes = zip(*self._rows.join_pairs(self.posterior), strict=True)
        return super()._columns() | {
            "most reachable": [probability_text(r) for r in self._flat("max_reliability")],
            "posterior": [f"Beta({a:.6g}, {b:.6g})" for a, b in shapes],
        }

    def _details(self) -> dict[int, str]:
        rows = np.flatnonzero(self._flat("status") >= Severity.WARNING).tolist()
        if self.nan_share is not None and self.nan_point is not None:
            return nan_details(self._rows, self.nan_share, self.nan_point)
        return {row: f"as at the observation of index {self._culprit[row]}" for row in rows}


def _nan_points(g: LimitStates, found: Conditionals, name: Namer) -> dict[str, dict[str, Array]]:
    met_nan = found.nan_share > 0
    x = (
        to_host(in_own_units(stop_gradient(g.joint), found.nan_point))
        if name.traced or met_nan.any()
        else found.nan_point
    )
    points = name.by_variable(select(met_nan, x, np.nan), g.joint.layout)
    observed = {k: g.rows.split(select(met_nan, take(v, found.culprit), np.nan)) for k, v in g.observed.items()}
    return {row: point | {k: values[row] for k, values in observed.items()} for row, point in points.items()}


def bayesian_analysis(method: str, g: LimitStates, prior: Prior, found: Conditionals) -> BayesianAnalysis:
    xp, count, name = backend(found, prior), g.observations, Namer(g, found.code, prior)
    failures, error = found.pf.sum(axis=0), 0.0 if found.error is None else stop_gradient(found.error)
    ends = xp.where(
        xp.isnan(failures), 0.0, xp.clip(stop_gradient(failures + np.array([[-Z95], [Z95]]) * error), 0, count)
    )
    pf, low, high, least = prior.pf(count, xp.concatenate([failures[None], ends, xp.zeros((1, g.rows.size))]))
    a, b = prior.posterior(count, failures)
    shift = pf - stop_gradient(pf)  # so that the interval moves with pf

    def pairs(first: Array, second: Array) -> dict[str, tuple[Array, Array]]:
        return {row: (value, name(second)[row]) for row, value in name(first).items()}

    return BayesianAnalysis(
        **name.common(method, -ndtri(pf), found.evaluations, found.gradient_evaluations, pf),
        observations=count + prior.earlier,
        conditional=name(1 - found.pf.T),
        posterior=pairs(a, b),
        mean_reliability=name(a / (a + b)),
        mean_beta=name(-ndtri(b / (a + b))),
        max_reliability=g.rows.split(1 - least),
        interval=None if found.error is None else pairs(stop_gradient(low) + shift, stop_gradient(high) + shift),
        nan_share=None if found.nan_share is None else g.rows.split(found.nan_share),
        nan_point=None if found.nan_share is None else _nan_points(g, found, name),
        _culprit=found.culprit,
    )
