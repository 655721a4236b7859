"""How results show themselves: as text, as HTML and as JSON. Users' names stay text in all three."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .errors import ProblemError
from .numerics.backend import is_traced

MOST_ROWS = 60


VIOLATED = "MISSED"
ACTIVE = "active"
# Translucent, so that they suit light and dark themes alike.
_TINTS = {VIOLATED: "background:#e5484d44;font-weight:600", ACTIVE: "background:#3e8ed033"}
_TABLE = "border-collapse:collapse;margin:8px 0;color:inherit"
_CELL = "text-align:left;padding:2px 10px;color:inherit;border-bottom:1px solid #8884;font-variant-numeric:tabular-nums"


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marks: Sequence[str] = ()  # of each row, shown as a last column

    def shown(self, most: int | None) -> list[tuple[list[str], str]]:
        """The header and the rows, each with its mark. A long table keeps its marked rows."""
        marks = list(self.marks) or [""] * len(self.rows)
        by_urgency = sorted(range(len(marks)), key=lambda k: (marks[k] != VIOLATED, not marks[k]))
        kept = sorted(by_urgency[:most])
        rows = [(self.header, ""), *((self.rows[k], marks[k]) for k in kept)]
        if len(kept) < len(marks):
            rows.append(([f"({len(marks) - len(kept)} more)"] + [""] * (len(self.header) - 1), ""))
        has_marks = any(marks)
        return [([*cells, mark] if has_marks else list(cells), mark) for cells, mark in rows]


@dataclasses.dataclass(frozen=True)
class Frame:
    """Numbers for pandas."""

    index_name: str
    index: Sequence[Any]
    columns: Mapping[str, Any]


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(blocks: Sequence[str | Table]) -> str:
    def render(block: str | Table) -> str:
        if isinstance(block, str):
            return printable(block)
        rows = [[printable(cell) for cell in row] for row, _ in block.shown(MOST_ROWS)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    return "\n\n".join(map(render, blocks))


def as_html(blocks: Sequence[str | Table], most: int | None = MOST_ROWS) -> str:
    def line(tag: str, cells: Sequence[str], mark: str) -> str:
        inner = "".join(f'<{tag} style="{_CELL}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f'<tr style="{_TINTS.get(mark, "background:none")}">{inner}</tr>'

    def render(block: str | Table) -> str:
        if isinstance(block, str):
            return f"<p>{html.escape(block)}</p>"
        header, *rows = block.shown(most)
        head = line("th", *header) if any(header[0]) else ""
        body = "".join(line("td", *row) for row in rows)
        return f'<table style="{_TABLE}"><thead>{head}</thead><tbody>{body}</tbody></table>'

    # The classes keep MathJax from reading dollar signs in names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">{"".join(map(render, blocks))}</div>'


def as_json(item: Any) -> Any:
    """Plain lists, dicts and numbers. JSON has no infinity or NaN, so those become None."""
    if isinstance(item, str):
        return str(item)
    if dataclasses.is_dataclass(item):
        fields = (field.name for field in dataclasses.fields(item) if not field.name.startswith("_"))
        return {name: as_json(getattr(item, name)) for name in fields}
    if isinstance(item, Mapping):
        return {name: as_json(value) for name, value in item.items()}
    if isinstance(item, tuple | list):
        return [as_json(value) for value in item]
    if hasattr(item, "tolist"):
        return as_json(item.tolist())
    return None if isinstance(item, float) and not math.isfinite(item) else item


def element_label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def probability_text(p: float) -> str:
    """A reliability, with enough decimals to show how far it is from 1."""
    if not 0 < p < 1:
        return f"{p:g}"
    decimals = max(4, 2 - math.floor(math.log10(1 - p)))
    return f"{p:.{decimals}f}" if decimals <= 8 else f"1 - {1 - p:.1e}"


class Shown:
    """Prints as tables, and renders as them in a notebook. A subclass supplies `_blocks`: sentences and tables."""

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def _shown(self) -> list[str | Table]:
        return self._blocks()

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())


class Result(Shown):
    """Base of every result."""

    converged: Any

    def _frame(self) -> Frame:
        raise NotImplementedError

    def _shown(self) -> list[str | Table]:
        if is_traced(self):
            return [f"{type(self).__name__} (traced: its numbers are not known yet)"]
        if np.ndim(self.converged):
            return [f"{type(self).__name__} (a batch of shape {np.shape(self.converged)}: read its fields)"]
        return self._blocks()

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for `json.dumps`. Infinite and NaN numbers become None."""
        return as_json(self)

    def to_dataframe(self) -> Any:
        """The main table as a pandas DataFrame, with numbers at full precision."""
        import pandas

        if is_traced(self) or np.ndim(self.converged):
            raise ProblemError("to_dataframe takes one result; of a batch, read the fields.")
        frame = self._frame()
        return pandas.DataFrame(dict(frame.columns), pandas.Index(frame.index, name=frame.index_name))
