"""What every analysis returns, and how names are put back on its rows."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...errors import listing
from ...inputs.layout import Layout
from ...inputs.values import short_text
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, select, static
from ...numerics.implicit import nan_derivative_where, tied_to
from ...numerics.special import ndtr, ndtri
from ...status import Code, Severity, Status
from ...tables import ACTIVE, VIOLATED, Frame, Result, Table, probability_text

ALLOWED_SHORTFALL = 0.02  # in beta: seven standard errors of a calibration and its verification together


def marks_of(beta: Array, target: Array) -> list[str]:
    return np.select(
        [beta < target - ALLOWED_SHORTFALL, beta < target + ALLOWED_SHORTFALL], [VIOLATED, ACTIVE], ""
    ).tolist()


def target_texts(target: Array) -> list[str]:
    return ["none" if np.isnan(beta) else probability_text(ndtr(beta)) for beta in target]


@pytree
class Analysis(Result):
    """Each dict is keyed by limit state, and holds an array for an array-valued one.

    Attributes:
        beta: The signed reliability index, -Phi^-1(pf).
        status: A message, with a `.code` that is 0 for plain success.
        evaluations: Points at which the limit states were run.
        gradient_evaluations: Those of them at which a gradient was taken too.
    """

    method: str = static()
    _rows: Layout = static()
    beta: dict[str, Array]
    pf: dict[str, Array]
    reliability: dict[str, Array]
    status: dict[str, Status]
    converged: Any
    evaluations: Any
    gradient_evaluations: Any
    _target: Array = dataclasses.field(default=None, kw_only=True)  # the problem's beta for each row, or NaN

    def _flat(self, field: str) -> Array:
        """A field as a vector over the rows."""
        named = getattr(self, field)
        return self._rows.join({name: s.code for name, s in named.items()} if field == "status" else named)

    def _bounds(self) -> tuple[Array, Array]:
        """The ends of `interval`, for an analysis that has one."""
        return self._rows.join_pairs(self.interval)  # type: ignore[attr-defined]

    def _details(self) -> dict[int, str]:
        """Detail for the warning or error about a row, where its status alone says too little."""
        return {}

    def _columns(self) -> dict[str, list[str]]:
        return {
            "beta": [f"{beta:.4f}" for beta in self._flat("beta")],
            "pf": [f"{pf:.4g}" for pf in self._flat("pf")],
            "reliability": [probability_text(r) for r in self._flat("reliability")],
        }

    def _targets(self) -> Array:
        return np.full(self._rows.size, np.nan) if self._target is None else np.asarray(self._target)

    def _marks(self) -> list[str]:
        """A row whose analysis failed or fell short is marked only where its interval leaves no doubt."""
        beta, codes = self._flat("beta"), self._flat("status")
        best = beta if getattr(self, "interval", None) is None else -ndtri(self._bounds()[0])
        is_clear = (codes < Severity.ERROR) & ((beta > self._targets() - ALLOWED_SHORTFALL) | (best < self._targets()))
        return marks_of(np.where(is_clear, beta, np.nan), self._targets())

    def _frame(self) -> Frame:
        def is_by_row(field: Any) -> bool:
            shapes = isinstance(field, dict) and {k: getattr(value, "shape", None) for k, value in field.items()}
            return shapes == self._rows.shape

        columns = {k: self._flat(k) for k, field in vars(self).items() if not k.startswith("_") and is_by_row(field)}
        if getattr(self, "interval", None) is not None:
            columns["pf_low"], columns["pf_high"] = self._bounds()
        columns["status"] = [str(Status(code)) for code in self._flat("status")]
        return Frame("limit state", self._rows.labels, columns)

    def _blocks(self) -> list[str | Table]:
        columns = {"limit state": self._rows.labels, **self._columns()}
        codes = self._flat("status")
        if self._target is not None:
            columns["target"] = target_texts(self._target)
        if codes.any():
            columns["status"] = [str(Status(code)) for code in codes]
        title = f"{self.method}: {'converged' if self.converged else 'NOT converged'}"
        table = Table(list(columns), list(zip(*columns.values(), strict=True)), self._marks())
        return [f"{title}, {self.evaluations:,} evaluations", table]


def nan_details(rows: Layout, shares: dict[str, Array], points: dict[str, dict[str, Array]]) -> dict[int, str]:
    doubts = {}
    for name, span in rows.span.items():
        for offset, index in enumerate(np.ndindex(rows.shape[name])):
            if (share := np.asarray(shares[name])[index]) > 0:
                point = (f"{k}={short_text(np.asarray(x[index]))}" for k, x in points[name].items())
                doubts[span.start + offset] = f"{100 * share:.2g}% were NaN, as at {listing(point, 30)}"
    return doubts


class Namer:
    """Turns vectors over the rows into dicts by name. Under a transformation a failed row becomes NaN."""

    def __init__(self, g: LimitStates, code: Array, *traced: Any) -> None:
        self.rows, self.traced = g.rows, is_traced(g, code, traced)
        if self.traced:
            code = backend(g, code, traced).where(g.joint.is_valid(), code, Code.BAD_INPUT)
        self.code, self.corners = code, self.rows.split((code == Code.CORNER) | (code == Code.ON_JUMP))
        if self.traced:
            self.failed, tie = self.rows.split(code >= Severity.ERROR), tied_to((g, traced))
            self.nans = {name: tie * jnp.where(failed, np.nan, 1.0) for name, failed in self.failed.items()}

    def __call__(self, values: Array) -> dict[str, Array]:
        parts = self.rows.split(values)
        if not self.traced:
            return parts
        # A product, so the derivative is NaN too; and name by name, so that of other names is not.
        parts = {
            k: select(self.failed[k], self.nans[k].reshape(self.failed[k].shape + (1,) * (values.ndim - 1)), part)
            for k, part in parts.items()
        }
        return {name: nan_derivative_where(self.corners[name], part) for name, part in parts.items()}

    def by_variable(self, values: Array, variables: Layout) -> dict[str, dict[str, Array]]:
        """For shape (rows, ..., variables). The variable's own axes come last."""
        return {name: variables.split_last(part) for name, part in self(values).items()}

    def common(self, method: str, beta: Array, evaluations: Array, gradients: Array, pf: Array = None) -> dict:
        """The fields of `Analysis`."""
        converged = (self.code < Severity.SHORT).all()
        return {
            "method": method,
            "_rows": self.rows,
            "beta": self(beta),
            "pf": self(ndtr(-beta) if pf is None else pf),
            "reliability": self(ndtr(beta) if pf is None else 1 - pf),
            "status": {name: Status(code) for name, code in self.rows.split(self.code).items()},
            "converged": converged if is_traced(converged) else bool(converged),
            "evaluations": evaluations if is_traced(evaluations) else int(evaluations),
            "gradient_evaluations": gradients if is_traced(gradients) else int(gradients),
        }
