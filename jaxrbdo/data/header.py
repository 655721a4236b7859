"""Finding the header below titles, notes and blank rows."""

import re

from .cells import Cell, is_missing, is_number

Row = tuple[int, list[Cell]]  # its number in the file, and its cells

LOOKED_AT = 300  # rows
_UNIT = re.compile(
    r"|\[.*\]|\(.*\)|[-%]|[kMG]?(N|Pa|J|W|Hz)([*.\u00b7 ]?m)?|[kcm\u00b5\u03bc]?[mg]|m?s|in|ft|lbf?|[pk]si|\u00b0[CF]?"
    r"|deg|rad|\w+/\w+[\u00b2\u00b3]?"
)


def is_blank(cells: list[Cell]) -> bool:
    return all(cell == "" for cell in cells)


def is_units(cells: list[Cell]) -> bool:
    return all(isinstance(cell, str) and _UNIT.fullmatch(cell) and cell.lower() != "n/a" for cell in cells) and any(
        not is_missing(cell) for cell in cells
    )


def numeric_columns(rows: list[Row]) -> list[int]:
    """Those that hold more numbers than words in the lower half of the rows."""
    filled = [cells for _, cells in rows if any(map(is_number, cells))]
    lower = filled[len(filled) // 2 :]
    columns = ([cells[k] for cells in lower if k < len(cells)] for k in range(max(map(len, lower), default=0)))
    return [k for k, own in enumerate(columns) if 2 * sum(map(is_number, own)) > sum(not is_missing(c) for c in own)]


def header_of(rows: list[Row]) -> int | None:
    """The index of the fullest row of words above the first row of numbers; of equals, the last."""
    rows = rows[:LOOKED_AT]
    columns = numeric_columns(rows)
    candidates: list[int] = []
    blocks: list[tuple[int, int]] = []  # each header, and where its numbers begin
    for index, (_, cells) in enumerate(rows):
        own = [cells[k] for k in columns if k < len(cells) and not is_missing(cells[k])]
        if own and not any(map(is_number, own)):
            candidates.append(index)
        elif own and candidates and all(map(is_number, own)):
            blocks.append((max(candidates, key=lambda k: _merit(rows[k][1], k)), index))
            candidates = []
    if not blocks:  # every row of numbers has a fault
        return max(candidates, key=lambda k: _merit(rows[k][1], -k), default=None)
    header = blocks[0][0]
    for later, begins in blocks[1:2]:
        # A few lines of settings, such as "Temperature, 23", can look like a table of their own.
        is_apart = is_blank(rows[later - 1][1]) and not {*rows[later][1]} & {*rows[header][1]} - {""}
        is_larger = len(rows) - begins > later - header and _merit(rows[later][1], 0) >= _merit(rows[header][1], 0)
        if is_apart and is_larger and sum(cell != "" for cell in rows[later][1]) > 1:
            return later
    return header


def _merit(cells: list[Cell], order: int) -> tuple[bool, int, int]:
    return not is_units(cells), sum(not is_missing(cell) for cell in cells), order
