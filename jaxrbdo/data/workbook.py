"""Rows of cells from an .xlsx workbook."""

import io
import warnings
import zipfile
from typing import Any

from ..errors import ProblemError, listing, unknown_name
from .cells import Cell, is_number
from .header import Row

MOST_CELLS = 2_000_000
_MOST_UNPACKED = 200 * 2**20


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _rows(values: Any, formulas: Any) -> list[Row]:
    rows, cells = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state too small a range, which would drop rows
    for number, (own, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if (cells := cells + max(len(own), 1)) > MOST_CELLS:
            raise ProblemError(f"it has more than {MOST_CELLS:,} cells, which is the limit.")
        # A formula that was never calculated shows as its text, so that its row does not pass for blank.
        rows.append((number, [_cell(b if a is None else a) for a, b in zip(own, written, strict=True)]))
    return rows


def workbook_rows(raw: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MOST_UNPACKED:
            raise ProblemError(f"it unpacks to more than {_MOST_UNPACKED // 2**20} MB, which is the limit.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), True, data_only=only) for only in (True, False))
            names = [own.title for own in values.worksheets]
            if sheet is not None and sheet not in names:
                raise unknown_name("sheet", sheet, "sheet of it", names)
            sheets = {name: _rows(values[name], formulas[name]) for name in (names if sheet is None else [sheet])}
    except ProblemError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ProblemError(f"it is not a readable .xlsx workbook ({error}); save it again as .xlsx or CSV.") from None
    filled = [name for name, rows in sheets.items() if any(is_number(cell) for _, cells in rows for cell in cells)]
    if len(filled) > 1:
        raise ProblemError(f"the sheets {listing(map(repr, filled))} all hold numbers; pass sheet=, or save one alone.")
    return sheets[filled[0]] if filled else []
