"""What the plots share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import ProblemError, unknown_name
from ..inputs.layout import Layout
from ..numerics.backend import is_traced
from ..tables import printable

MOST_ROWS = 20


def plain(name: object, most: int = 32) -> str:
    """A user's text, which matplotlib must not read as a formula or hide from a legend, nor let squeeze the axes."""
    text = printable(str(name))
    text = (text if len(text) <= most else f"{text[: most - 11]}...{text[-8:]}").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes_for(ax: Axes | None, rows: int | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        height = 4.2 if rows is None else 1.6 + 0.3 * rows
        return pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ProblemError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
    return ax


def finished(ax: Axes, x: str, y: str | None, title: str = "", *, beside: bool = False) -> Axes:
    """The axes with their labels, title and legend. `beside` puts the legend outside."""
    ax.set(xlabel=plain(x, 70), title=plain(title, 70))
    if y is not None:
        ax.set(ylabel=plain(y, 50))
    if ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {}
        ax.legend(fontsize="small", **place)
    return ax


def name_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def require(result: Any, kind: type, example: str) -> None:
    if not isinstance(result, kind):
        raise ProblemError(f"This plot takes the result of {example}, not {type(result).__name__}.")
    if is_traced(result) or np.ndim(getattr(result, "converged", True)):
        raise ProblemError("This plot takes one result, and not a batch or a traced one.")


def row_of(rows: Layout, label: str | None, usual: Any = 0) -> int:
    if label is not None and label not in rows.labels:
        raise unknown_name("limit_state", label, "limit state", rows.labels)
    return int(usual) if label is None else rows.labels.index(label)


def named_designs(designs: Any) -> Mapping[str, Any]:
    """Designs by label, from nothing, one design, or a dict of designs by label."""
    are_several = isinstance(designs, Mapping) and designs and all(isinstance(d, Mapping) for d in designs.values())
    return designs if are_several else {"": designs}
