"""How results show themselves: as text, as HTML and as JSON. Users' names stay text in all three."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .numerics.tracing import is_traced

MOST_ROWS = 60


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def shown_rows(self) -> list[Sequence[str]]:
        if len(self.rows) <= MOST_ROWS:
            return list(self.rows)
        rest = [f"({len(self.rows) - MOST_ROWS} more)"] + [""] * (len(self.header) - 1)
        return [*self.rows[:MOST_ROWS], rest]


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(blocks: Sequence[str | Table]) -> str:
    def render(block: str | Table) -> str:
        if isinstance(block, str):
            return printable(block)
        rows = [[printable(cell) for cell in row] for row in (block.header, *block.shown_rows())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    return "\n\n".join(map(render, blocks))


def as_html(blocks: Sequence[str | Table]) -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        opening = f'<{tag} style="text-align:left">'
        return "<tr>" + "".join(f"{opening}{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    def render(block: str | Table) -> str:
        if isinstance(block, str):
            return f"<p>{html.escape(block)}</p>"
        body = "".join(cells("td", row) for row in block.shown_rows())
        return f"<table><thead>{cells('th', block.header)}</thead><tbody>{body}</tbody></table>"

    # The classes keep MathJax from reading dollar signs in names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(render, blocks))}</div>'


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
    """Enough decimals to show how far a reliability is from 1."""
    if not 0 < p < 1:
        return f"{p:g}"
    decimals = max(4, 2 - math.floor(math.log10(1 - p)))
    return f"{p:.{decimals}f}" if decimals <= 8 else f"1 - {1 - p:.1e}"


class Result:
    """Base of every result. A subclass supplies `_blocks`: its sentences and tables."""

    converged: Any

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def _shown(self) -> list[str | Table]:
        if is_traced(self):
            return [f"{type(self).__name__} (traced: its numbers are not known yet)"]
        if np.ndim(self.converged):
            return [f"{type(self).__name__} (a batch of shape {np.shape(self.converged)}: read its fields)"]
        return self._blocks()

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for `json.dumps`. Infinite and NaN numbers become None."""
        return as_json(self)
