"""Rows of cells from the bytes of a CSV or TSV file."""

import codecs
import csv
import io
import itertools
import re

from ..errors import ProblemError
from .cells import is_number
from .header import LOOKED_AT, Row, header_of, is_blank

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


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:1000].count(0) > len(raw[:1000]) / 8:
        return "utf-16-be" if raw[:1000:2].count(0) > raw[1:1000:2].count(0) else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page_of(raw)
    return "utf-8"


def _code_page_of(raw: bytes) -> str:
    """A guess, which can change the letters of a name but never a digit."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw)
    is_western = all(len(run) < 3 for run in re.findall(rb"[\x80-\xff]+", raw))  # accents come one or two at a time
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


def _split(text: str, delimiter: str, most: int | None = None) -> list[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    rows: list[Row] = []
    try:
        first_line = 1
        for cells in itertools.islice(reader, most):
            # In one column, a quoted empty cell is a missing value and not a blank row.
            is_gap = cells == [""] and delimiter == ONE_COLUMN
            rows.append((first_line, [cell.strip() for cell in cells] if not is_gap else ["n/a"]))
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise ProblemError(f"row {first_line} cannot be read ({error}); look for an unclosed quotation mark.") from None
    return rows


def _fit(rows: list[Row], header_row: int | None) -> int:
    """How many characters are numbers, if most rows fit under a header of several names."""
    header = (
        header_of(rows) if header_row is None else next((k for k, r in enumerate(rows) if r[0] == header_row), None)
    )
    if header is None or len(rows[header][1]) < 2:
        return 0
    width, body = len(rows[header][1]), [cells for _, cells in rows[header + 1 :] if not is_blank(cells)]
    fitting = [cells for cells in body if len(cells) > 1 and is_blank(cells[width:])]
    return sum(len(str(cell)) for cells in fitting for cell in cells if is_number(cell))


def _delimiter_of(text: str, decimal: str | None, header_row: int | None) -> str:
    fits = {d: _fit(_split(text, d, LOOKED_AT), header_row) for d in _DELIMITERS if d in text}
    marked = {d: fit for d, fit in fits.items() if d != " " and fit}
    alone = [cells[0] for _, cells in _split(text, ONE_COLUMN, LOOKED_AT) if cells]
    is_one_column = 2 * sum(map(is_number, alone)) >= len(alone) - 1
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
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own hint
        return _split(text[declared.end() :], declared[1]), declared[1]
    text = re.sub(r"(?m)^[ ]+(?=\r?$)", "", text)
    delimiter = _delimiter_of(text, decimal, header_row)
    if delimiter == " ":
        text = re.sub(r"(?m)^# ?", "", text)  # as numpy.savetxt writes a header
    return _split(text, delimiter), delimiter
