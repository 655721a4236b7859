"""Rows of cells from the bytes of a CSV or TSV file."""

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import ProblemError
from .cells import is_number
from .header import LOOKED_AT, Row, header_of, is_blank
from .limits import LONGEST_LINE, MOST_CELLS, MOST_LINES, check_cell_count

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb2312", "euc_kr", "big5", "mac_roman"]
_DELIMITERS = "\t;,| "
ONE_COLUMN = "\x1f"  # a delimiter that no file holds
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_COLUMNS_LOOKED_AT = 200


def _encoding_of(raw: bytes) -> str:
    """The encoding, from a byte-order mark, from the zero bytes of UTF-16, or by trial."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:1000].count(0) > len(raw[:1000]) / 8:
        return "utf-16-be" if raw[:1000:2].count(0) > raw[1:1000:2].count(0) else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        return _code_page_of(raw, raw[max(error.start - 100, 0) : error.start + 2**18])
    return "utf-8"


def _code_page_of(raw: bytes, sample: bytes) -> str:
    """The likeliest legacy code page. A wrong guess can change the letters of a name but never a digit."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]{0,40}[\x80-\xff][\x40-\xff]*", sample)
    is_western = all(len(run) < 3 for run in re.findall(rb"[\x80-\xff]+", sample))  # accents come in ones and twos
    if is_western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    best = from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES, threshold=1.0).best()
    return "latin-1" if best is None else best.encoding


def decoded(raw: bytes, encoding: str | None) -> str:
    try:
        text = raw.decode(encoding or _encoding_of(raw))
    except (UnicodeError, LookupError) as error:
        raise ProblemError(f"it cannot be read as text ({error}); save it as UTF-8, or pass encoding=.") from None
    if "\0" in text:
        raise ProblemError("it is not a text file or an .xlsx workbook; save it as CSV or .xlsx.")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def _check_lines(text: str) -> None:
    """Raise if there are too many lines, or one is too long."""
    if text.count("\n") > MOST_LINES:
        raise ProblemError(
            f"it has more than {MOST_LINES:,} lines, and the limit is {MOST_CELLS:,} cells; "
            "save only the rows that you need, without blank ones."
        )
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = text.rfind("\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            number = text.count("\n", 0, start) + 1
            raise ProblemError(
                f"row {number} is longer than {LONGEST_LINE:,} characters, which is the limit; "
                "give each variable a column, and each observation a row."
            )
        start = end + 1


def _lines(text: str) -> Iterator[str]:
    """The lines, one at a time, since a list of them takes many times the memory of the text."""
    return map(re.Match.group, _LINE.finditer(text))


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows with their numbers. Of several blank rows only the first is given."""
    reader = _reader(_lines(text), delimiter)
    first_line = 1
    follows_blank = False
    try:
        for cells in reader:
            # In one column, a quoted empty cell is a missing value and not a blank row.
            is_gap = cells == [""] and delimiter == ONE_COLUMN
            is_filled = is_gap or bool("".join(cells).strip())
            if is_filled or not follows_blank:
                yield first_line, ["n/a"] if is_gap else list(map(str.strip, cells))
            follows_blank = not is_filled
            first_line = reader.line_num + 1
    except csv.Error as error:
        cure = "look for an unclosed quotation mark" if reader.line_num > first_line else "shorten its longest cell"
        raise ProblemError(f"row {first_line} cannot be read ({error}); {cure}.") from None


def _check_size(text: str, delimiter: str) -> None:
    """Raise if there are too many cells, which are counted without being kept."""
    if text.count(delimiter) + text.count("\n") < MOST_CELLS:
        return
    count = 0
    with contextlib.suppress(csv.Error):  # reading the rows names the place
        for cells in filter(any, _reader(_lines(text), delimiter)):
            count += len(cells)
            if count > MOST_CELLS:
                break
    check_cell_count(count)


def _split(text: str, delimiter: str) -> list[Row]:
    _check_size(text, delimiter)
    return list(_rows(text, delimiter))


def _opening(text: str) -> str:
    """The whole lines at the start from which the delimiter is told."""
    return text if len(text) <= 3 * LONGEST_LINE else text[: text.rfind("\n", 0, 3 * LONGEST_LINE)]


def _trial(opening: str, delimiter: str) -> list[Row]:
    """The first rows, as far as they can be read. A wrong delimiter can pair quotes wrongly or make one huge cell."""
    rows: list[Row] = []
    with contextlib.suppress(ProblemError):
        for number, cells in itertools.islice(_rows(opening, delimiter), LOOKED_AT):
            rows.append((number, cells[:_COLUMNS_LOOKED_AT]))
    return rows


def _fit(rows: list[Row], header_row: int | None) -> int:
    """How many characters are numbers, if most rows fit under a header of several names."""
    header = (
        header_of(rows) if header_row is None else next((k for k, r in enumerate(rows) if r[0] == header_row), None)
    )
    if header is None or len(rows[header][1]) < 2:
        return 0
    width = len(rows[header][1])
    body = [cells for _, cells in rows[header + 1 :] if not is_blank(cells)]
    fitting = [cells for cells in body if len(cells) > 1 and is_blank(cells[width:])]
    return sum(len(str(cell)) for cells in fitting for cell in cells if is_number(cell))


def _delimiter_of(text: str, decimal: str | None, header_row: int | None) -> str:
    """The delimiter under which the first rows look most like a table of numbers."""
    opening = _opening(text)
    fits = {d: _fit(_trial(opening, d), header_row) for d in _DELIMITERS if d in opening}
    marked = {d: fit for d, fit in fits.items() if d != " " and fit}
    alone = [cells[0] for _, cells in _trial(opening, ONE_COLUMN) if cells]
    numbers = sum(map(is_number, alone))
    is_one_column = numbers > 0 and 2 * numbers >= len(alone) - 1
    if is_one_column and list(marked) == [","]:  # "1,5" is one number or two
        names = alone[max(0, next(k for k, line in enumerate(alone) if is_number(line)) - 1)]
        if decimal is None and (", " in str(names) or any(re.search(r",0\d", str(line)) for line in alone)):
            raise ProblemError(
                f"the rows under {names!r} could be one column with decimal commas or two columns; "
                "pass decimal=',' for one, or decimal='.' for two."
            )
        return ONE_COLUMN if decimal == "," else ","
    if marked:
        return max(marked, key=marked.__getitem__)
    return " " if fits.get(" ") and not is_one_column else ONE_COLUMN


def delimited_rows(text: str, decimal: str | None, header_row: int | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_lines(text)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):  # Excel's own hint
        return _split(text[declared.end() :], declared[1]), declared[1]
    if " \n" in text or text.endswith(" "):
        text = re.sub(r"(?m)^ +$", "", text)
    delimiter = _delimiter_of(text, decimal, header_row)
    if delimiter == " ":
        text = re.sub(r"(?m)^# ?", "", text)  # as numpy.savetxt writes a header
    return _split(text, delimiter), delimiter
