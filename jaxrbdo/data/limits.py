"""How large a table may be. Each limit is checked before the memory for it is taken."""

from ..errors import ProblemError

MOST_BYTES = 20 * 2**20
MOST_UNPACKED = 200 * 2**20  # bytes in a workbook
MOST_CELLS = 2_000_000
MOST_LINES = 5_000_000  # blank ones too
LONGEST_LINE = 2**20  # characters


def check_cell_count(count: int) -> None:
    if count > MOST_CELLS:
        raise ProblemError(
            f"it has more than {MOST_CELLS:,} cells, which is the limit; save only the rows and columns that you need."
        )
