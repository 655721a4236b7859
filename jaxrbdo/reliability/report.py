"""From the status codes of an analysis to its exceptions and warnings."""

import numpy as np

from ..budget import current_budget, raise_if_stopped
from ..errors import ConvergenceError, ProblemError, listing, warn
from ..numerics.backend import is_traced
from ..status import Code, Severity, Status
from .results.analysis import Analysis
from .results.rows import RowAnalysis


def report(found: RowAnalysis, raise_with: Analysis | None = None) -> None:
    """Tell the user of every status that is not plain success, the worst first.

    A row without an answer raises `ConvergenceError` if there is a result to raise it with; otherwise its status
    speaks for it. Under a transformation nothing is raised: it warns, if the status is known at all.
    """
    raise_if_stopped()
    status = found.status
    if is_traced(status):
        return
    can_raise = not is_traced(found)
    details = found.details() if can_raise else {}
    for code in np.unique(status[status >= Severity.WARNING])[::-1]:
        message = _message(found, code, details)
        if code < Severity.ERROR or not can_raise:
            warn(message)
        elif code == Code.NAN_FOUND and found.g.raise_on_nan:
            raise ProblemError(f"{message} Mend the function, or count NaN as failure with on_nan='fail'.")
        elif raise_with is not None:
            raise ConvergenceError(message, raise_with)


def _message(found: RowAnalysis, code: int, details: dict[int, str]) -> str:
    """Which rows have this status and what it means, with the details of the first that has any."""
    labels = found.g.rows.labels
    rows = np.flatnonzero(found.status == code).tolist()
    names = listing(repr(labels[row]) for row in rows)
    detail = next((f" ({labels[row]!r}: {details[row]})" for row in rows if row in details), "")
    message = f"{found.method}, limit state {names}: {Status(code)}{detail}."
    if found.g.cost.is_external and Severity.SHORT <= code < Severity.ERROR:
        message += f" The budget of rb.external allowed {current_budget().limit:,} runs in all."
    return message
