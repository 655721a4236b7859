"""What a sampler returns, and the derivative of its pf."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from ...errors import ProblemError
from ...inputs.layout import Layout
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, stop_gradient, to_host
from ...numerics.draws import substream
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtri, normal_density
from ...status import Code, Severity
from ..lines.rows import LinePlan
from ..sampled_gradients import sampled_gradients
from ..sampling.estimate import Estimate
from ..sampling.pf_gradient import GRADIENT_REPLICATES, change_along
from .analysis import Analysis
from .naming import paired
from .nan_examples import nan_details, nan_points_in_own_units
from .rows import RowAnalysis

_GRADIENT_STREAM = 0xFFFF_FFFF  # no row has this number, so the gradient's samples are apart from those of pf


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
        columns = super()._columns()
        reliability = columns.pop("reliability")
        return columns | {"95% interval of pf": self._interval_texts(), "reliability": reliability}


@pytree
class SampledRows(RowAnalysis):
    """A count has no derivative. `named` and `with_nan_for_errors` attach one, which is sampled if it is asked for."""

    key: Array
    estimate: Estimate
    lines: LinePlan | None  # of every row; it is blank for one that had no lines

    @classmethod
    def of(cls, method: str, g: LimitStates, key: Array, estimate: Estimate, lines: LinePlan | None = None) -> Self:
        xp = backend(estimate)
        nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED
        return cls(
            method=method,
            g=g,
            beta=-ndtri(estimate.pf),
            pf=estimate.pf,
            reliability=1 - estimate.pf,
            code=xp.where(estimate.nan_share > 0, xp.maximum(estimate.code, nan_code), estimate.code),
            evaluations=estimate.evaluations,
            gradient_evaluations=estimate.gradient_evaluations,
            interval=(estimate.low, estimate.high),
            cov=estimate.cov,
            nan_share=estimate.nan_share,
            key=key,
            estimate=estimate,
            lines=lines,
        )

    @functools.cached_property
    def _nan_points(self) -> Array:
        return nan_points_in_own_units(self.g, self.estimate.nan_point, self.nan_share)

    def nan_point(self, row: int) -> dict[str, Array]:
        return self.g.stated_layout.split(self._nan_points[row])

    def details(self) -> dict[int, str]:
        return nan_details(self)

    def _beta_per_pf(self) -> Array:
        """d beta / d pf, or zero where beta is infinite."""
        density = normal_density(self.beta)
        return -1 / backend(density).where(density > 0, density, np.inf)

    def _pf_changes(self, groups: Layout) -> dict[str, Array]:
        """For each group of rows, zeros whose derivatives are independent estimates of that of pf, on a last axis.

        A derivative that could not be estimated is NaN. In reverse mode that NaN stays within its group.
        """
        zeros = groups.split(np.zeros((groups.size, GRADIENT_REPLICATES)))
        if not is_traced(self.g):
            return zeros

        def rule(_: Array, parameters: tuple, change_in: Tangent) -> dict[str, Array]:
            g, key, estimate, lines, code = to_host(stop_gradient(parameters))
            has_answer = code < Severity.ERROR
            gradients, is_sound = sampled_gradients(g, substream(key, _GRADIENT_STREAM), estimate, lines, has_answer)
            gradients = with_derivative(gradients, parameters[0], _refuse_second_derivative)
            changes = groups.split(change_in(lambda moved: change_along(gradients, moved[0], 2)))
            factors = groups.split(backend(is_sound, code).where(is_sound & has_answer, 1.0, np.nan))
            return {name: change * factors[name][..., None] for name, change in changes.items()}

        return with_derivative(zeros, (self.g, self.key, self.estimate, self.lines, self.name.code), rule)

    def with_nan_for_errors(self) -> Self:
        masked = super().with_nan_for_errors()
        if not is_traced(self.g):
            return masked
        change = self._pf_changes(Layout.of({"rows": (self.g.rows.size,)}))["rows"].mean(axis=-1)
        return dataclasses.replace(
            masked,
            beta=masked.beta + self._beta_per_pf() * change,
            pf=masked.pf + change,
            reliability=masked.reliability - change,
        )

    def sampled_fields(self) -> dict[str, Any]:
        """The fields of `SampledAnalysis`."""
        rows = self.g.rows
        changes = self._pf_changes(rows)
        fields = self.common_fields()

        def with_derivatives(named: dict[str, Array], per_pf: Array = 1.0) -> dict[str, Array]:
            rates = rows.split(per_pf + np.zeros(rows.size))
            return {name: value + rates[name] * changes[name].mean(axis=-1) for name, value in named.items()}

        low = with_derivatives(self.name(self.estimate.low))
        high = with_derivatives(self.name(self.estimate.high))
        return fields | {
            "beta": with_derivatives(fields["beta"], self._beta_per_pf()),
            "pf": with_derivatives(fields["pf"]),
            "reliability": with_derivatives(fields["reliability"], -1.0),
            "interval": paired(low, high),
            "cov": self.name(self.cov),
            "nan_share": rows.split(self.nan_share),
            "nan_point": self.name.by_variable(self._nan_points, self.g.stated_layout),
            "_replicates": {name: pf[..., None] + changes[name] for name, pf in fields["pf"].items()},
        }

    def named(self) -> SampledAnalysis:
        return SampledAnalysis(**self.sampled_fields())


def _refuse_second_derivative(*_: object) -> Array:
    raise ProblemError("A sampled pf has a first derivative only; for a Hessian use rb.FORM(), rb.SORM() or rb.EDR().")
