"""What one cell holds, and which decimal mark a column of cells uses."""

import dataclasses
import math
import re
from collections.abc import Sequence

Cell = str | float  # a workbook knows its numbers

_MISSING = re.compile(r"|[-\u2013\u2014?.]+|n/?a|n\.a\.|nan|null|none|missing|[+-]?inf(inity)?|#[\w/]+[!?]?", re.I)
_FORMULA = re.compile(r"'*[=+@-]")
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019Dd", "--   'ee")
_PLAIN |= {ord(sign) + 0xFEE0: ord(sign) for sign in "0123456789+-.,"}  # their full-width forms


class Uncalculated(str):
    """The text of a formula whose result the workbook does not hold."""

    shows_zero: bool  # whether 0 is stored in place of the result

    def __new__(cls, formula: str, *, shows_zero: bool) -> "Uncalculated":
        cell = super().__new__(cls, formula)
        cell.shows_zero = shows_zero
        return cell

    @property
    def fault(self) -> str:
        return f"the formula {str(self)!r} was never calculated; recalculate the workbook in a spreadsheet, and save it"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{grouping} '])\d{{3}}(?:\1\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number_in(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, str):
        text = cell if cell.isascii() and "d" not in cell.lower() else cell.translate(_PLAIN)
        if not (match := _PATTERNS[decimal].fullmatch(text)):
            return None
        cell = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return number_in(cell, ".") is not None or number_in(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, Uncalculated) or (isinstance(cell, str) and bool(_MISSING.fullmatch(cell)))


@dataclasses.dataclass(frozen=True)
class Readings:
    """A column under each of the two decimal marks, with None for a cell that is no number there."""

    cells: Sequence[Cell]
    under: dict[str, list[float | None]]

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> "Readings":
        return cls(cells, {mark: [number_in(cell, mark) for cell in cells] for mark in ".,"})

    def _pairs(self) -> list[tuple[float | None, float | None]]:
        return list(zip(self.under["."], self.under[","], strict=True))

    @property
    def is_numeric(self) -> bool:
        numbers = sum(pair != (None, None) for pair in self._pairs())
        return 2 * numbers >= sum(not is_missing(cell) for cell in self.cells)

    def votes(self) -> dict[str, int]:
        """For each mark, how many cells are numbers under it alone."""
        pairs = self._pairs()
        return {
            ".": sum(point is not None and comma is None for point, comma in pairs),
            ",": sum(point is None and comma is not None for point, comma in pairs),
        }

    def first_ambiguous(self, decimal: str | None) -> int | None:
        """A cell such as 1,234. It is clear if its mark is the decimal one, or if the column shows its grouping."""
        grouping = "," if decimal == "." else "."
        pairs = list(zip(self.cells, self._pairs(), strict=True))
        if decimal and any(
            isinstance(cell, str) and grouping in cell and pair.count(None) == 1 for cell, pair in pairs
        ):
            return None
        doubtful = (k for k, (_, pair) in enumerate(pairs) if None not in pair and pair[0] != pair[1])
        return next((k for k in doubtful if decimal is None or grouping in str(self.cells[k])), None)


def as_text_cell(text: str) -> str:
    """The text, escaped for a CSV file, in which a spreadsheet would otherwise run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_text_cell(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text) else text
