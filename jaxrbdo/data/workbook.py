"""Rows of cells from the one sheet of an .xlsx workbook that holds the table."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..errors import ProblemError, listing, unknown_name, warn
from .cells import Cell, Uncalculated, is_number
from .header import Row

if TYPE_CHECKING:
    from .xlsx import Workbook


def _shows_a_number(cell: Cell) -> bool:
    return cell.shows_zero if isinstance(cell, Uncalculated) else is_number(cell)


def _sheet_of(book: "Workbook", sheet: str | None) -> str | None:
    """The sheet asked for, or else the only one that holds numbers. None if it holds none."""
    if sheet is not None and sheet not in book.sheets:
        raise unknown_name("sheet", sheet, "sheet of it", book.sheets)
    names = list(book.sheets) if sheet is None else [sheet]
    for name in names:
        book.check_size(name)

    def holding(is_sought: Callable[[Cell], bool]) -> list[str]:
        return [name for name in names if any(is_sought(cell) for _, cells in book.rows(name) for cell in cells)]

    filled = holding(_shows_a_number) or holding(lambda cell: isinstance(cell, Uncalculated))
    if len(filled) > 1:
        raise ProblemError(f"the sheets {listing(map(repr, filled))} all hold numbers; pass sheet=, or save one alone.")
    return filled[0] if filled else None


def workbook_rows(source: str, raw: bytes, sheet: str | None) -> list[Row]:
    """The rows of the sheet that holds the table. `source` names the file in a warning."""
    from .xlsx import Workbook

    try:
        book = Workbook(raw)
        sheet = _sheet_of(book, sheet)
        rows = [] if sheet is None else list(book.rows(sheet))
    except ProblemError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ProblemError(f"it is not a readable .xlsx workbook ({error}); save it again as .xlsx or CSV.") from None
    if sheet in book.unconfirmed:
        warn(
            f"{source} was saved without being calculated, so the results that it stores for formulas such as "
            f"{book.unconfirmed[sheet]!r} may be out of date. To be sure, recalculate it in a spreadsheet and save it."
        )
    return rows
