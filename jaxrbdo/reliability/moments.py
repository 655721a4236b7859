"""The verb `moments`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..budget import with_budget
from ..errors import ConvergenceError, listing, warn
from ..inputs.layout import Layout
from ..model.checks.random_slopes import random_slopes
from ..model.problem import Problem
from ..model.response import RESPONSE, checked_response_at
from ..numerics.backend import Array, backend, is_traced, pytree, static
from ..numerics.draws import key_from
from ..status import Code, Severity, Status
from ..tables import Frame, Result, Table
from .methods.moment_methods import MomentMethod, checked_method, row_moments, with_nan_code
from .methods.monte_carlo import MonteCarlo
from .model_faults import require_true_slopes
from .results.analysis import Namer


@pytree
class Moments(Result):
    """Each field has the shape of what the function returns: a number, an array, or a dict of those.

    Attributes:
        skewness, kurtosis: From `EDR` and `MonteCarlo`, else None. A normal's kurtosis is 3.
        mean_interval, std_interval: The 95% intervals (low, high) of `MonteCarlo`, else None.
    """

    method: str = static()
    _rows: Layout = static()
    mean: Any
    std: Any
    variance: Any
    skewness: Any
    kurtosis: Any
    mean_interval: Any
    std_interval: Any
    status: Any
    converged: Any
    evaluations: Any

    def _frame(self) -> Frame:
        fields = {name: getattr(self, name) for name in ("mean", "std", "variance", "skewness", "kurtosis")}
        named = {
            k: field if isinstance(field, dict) else {RESPONSE: field}
            for k, field in fields.items()
            if field is not None
        }
        return Frame("output", self._rows.labels, {name: self._rows.join(field) for name, field in named.items()})

    def _blocks(self) -> list[str | Table]:
        fields = self._frame().columns
        rows = zip(self._rows.labels, *([f"{x:.6g}" for x in field] for field in fields.values()), strict=True)
        title = f"{self.method}: {'converged' if self.converged else 'NOT converged'}, {self.evaluations:,} evaluations"
        return [title, Table(["", *fields], list(rows))]


@with_budget
def moments(
    problem: Problem,
    function: Callable[..., Any] | str,
    method: MomentMethod | None = None,
    *,
    design: Mapping[str, Any] | None = None,
    seed: Any = 0,
    throw: bool = True,
) -> Moments:
    """The mean and the spread of a response.

    Args:
        function: It takes its inputs by name; or the name of a limit state.
        method: `MonteCarlo()` by default; or `FirstOrder()`, `ThreePoint()` or `EDR()`.
        throw: Whether a failure, such as a NaN response, raises `ConvergenceError`.
    """
    method = checked_method("moments: method", MonteCarlo() if method is None else method)
    g, with_checked_slopes = checked_response_at("moments", problem, function, design)
    found = row_moments(g, key_from(seed), method)
    code = with_nan_code(found.code, found.mean, found.std)
    if getattr(method, "_rests_on_slopes", False) and (slopes := random_slopes(g)) is not None:
        if throw:
            require_true_slopes(type(method).__name__, g)
        code = backend(code, slopes).where(slopes.is_false.any(axis=0), Code.FALSE_SLOPE, code)
    name = Namer(g, code)
    is_bare, failed = g.rows.names == (RESPONSE,), name.code >= Severity.ERROR

    def shaped(named: dict[str, Any]) -> Any:
        return named[RESPONSE] if is_bare else named

    def named(values: Array) -> Any:
        return None if values is None else shaped(name(backend(failed, values).where(failed, np.nan, values)))

    def interval(values: Array, k: int) -> Any:
        if found.half_widths is None:
            return None
        low, high = name(values - found.half_widths[k]), name(values + found.half_widths[k])
        return shaped({key: (low[key], high[key]) for key in low})

    common = name.common(type(method).__name__, np.zeros(g.rows.size), g.cost.counted(found.evaluations), 0)
    result = Moments(
        common["method"],
        g.rows,
        *map(named, (found.mean, found.std, found.std**2, found.skewness, found.kurtosis)),
        mean_interval=interval(found.mean, 0),
        std_interval=interval(found.std, 1),
        status=shaped(common["status"]),
        converged=common["converged"],
        evaluations=common["evaluations"],
    )  # type: ignore[misc]
    for code in () if is_traced(name.code) else np.unique(name.code[name.code >= Severity.WARNING])[::-1]:
        names = "" if g.rows.labels == [RESPONSE] else f" of {listing(np.array(g.rows.labels)[name.code == code])}"
        if code >= Severity.ERROR and throw and not name.traced:
            cure = " rb.sample shows where." if code == Code.NAN_FOUND else ""
            raise ConvergenceError(f"{result.method} moments{names}: {Status(code)}.{cure}", result)
        warn(f"{result.method} moments{names}: {Status(code)}.")
    return with_checked_slopes(result, sampled=isinstance(method, MonteCarlo))
