"""The cells of an .xlsx file, streamed from its XML (ECMA-376, part 1, section 18).

openpyxl's own reader gives a cell's formula or its stored value but not both, takes every workbook for uncalculated,
and warns of styles and extensions that do not matter here.
"""

import functools
import io
import posixpath
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from ..errors import ProblemError
from .cells import Cell, Uncalculated
from .header import Row
from .limits import MOST_UNPACKED, check_cell_count

_TRUE = ("1", "true")


@functools.lru_cache(maxsize=256)
def _local(tag: str) -> str:
    """The tag without its namespace, which differs between the strict and the usual form of the standard."""
    return tag.rpartition("}")[2]


def _text_of(string: Element) -> str:
    """The text of a string, which is plain or in formatted runs. Its phonetic guide is left out."""
    parts = [*string.findall("{*}t"), *string.findall("{*}r/{*}t")]
    return "".join(part.text or "" for part in parts).replace("x005F_", "").strip()


class Workbook:
    def __init__(self, raw: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(part.file_size for part in self._archive.infolist()) > MOST_UNPACKED:
            raise ProblemError(f"it unpacks to more than {MOST_UNPACKED // 2**20} MB, which is the limit.")
        (main,) = self._linked("", "officeDocument").values()
        self._main = main
        worksheets = self._linked(main, "worksheet")
        self.sheets = {
            sheet.attrib["name"]: worksheets[link]
            for sheet in self._elements(main, "sheet")
            for key, link in sheet.items()
            if _local(key) == "id" and link in worksheets
        }
        self._epoch = MAC_EPOCH if self._settings("workbookPr").get("date1904") in _TRUE else WINDOWS_EPOCH
        # A program that cannot calculate stores 0 or nothing for a formula, and leaves the rest to the spreadsheet.
        # With calculation set to manual, it shows only in the lack of Excel's chain of calculated cells.
        calculation = self._settings("calcPr")
        is_on_load = calculation.get("fullCalcOnLoad") in _TRUE
        is_manual = calculation.get("calcMode") == "manual" and calculation.get("calcOnSave", "1") not in _TRUE
        self._awaits_calculation = is_on_load or (is_manual and not self._linked(main, "calcChain"))
        self._may_be_stale = is_on_load or is_manual
        self.unconfirmed: dict[str, str] = {}  # by sheet, the first formula whose stored result may be stale

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """Each is emptied once it has been used, so memory does not grow with the part."""
        with self._archive.open(part) as file:
            for _, element in iterparse(file):
                if _local(element.tag) == name:
                    yield element
                    element.clear()

    def _settings(self, name: str) -> dict[str, str]:
        return {key: value for element in self._elements(self._main, name) for key, value in element.items()}

    def _linked(self, part: str, kind: str) -> dict[str, str]:
        """The parts of that kind to which a part refers, by the id of the link."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
            for link in self._elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
            if link.attrib["Type"].endswith(f"/{kind}")
        }

    def _optional(self, kind: str, name: str) -> Iterator[Element]:
        for part in self._linked(self._main, kind).values():
            if part in self._archive.namelist():
                yield from self._elements(part, name)

    @functools.cached_property
    def _strings(self) -> list[str]:
        return list(map(_text_of, self._optional("sharedStrings", "si")))

    @functools.cached_property
    def _date_formats(self) -> dict[int, str]:
        """The date formats, by the number of the style. Only its format tells a date from a number."""
        formats = dict(BUILTIN_FORMATS)
        for table in self._optional("styles", "numFmts"):
            formats |= {int(own.attrib["numFmtId"]): own.get("formatCode") for own in table}
        used = [
            formats.get(int(style.get("numFmtId", 0)))
            for table in self._optional("styles", "cellXfs")
            for style in table
        ]
        return {k: code for k, code in enumerate(used) if code and is_date_format(code)}

    def check_size(self, sheet: str) -> None:
        """Raise if the sheet is too large. Counting the tags that close a filled cell is quicker than reading them."""
        count = 0
        with self._archive.open(self.sheets[sheet]) as file:
            while block := file.read(2**20):
                count += block.count(b"</c>") + block.count(b":c>")
                check_cell_count(count)

    def _value(self, cell: Element, stored: str) -> Cell:
        kind = cell.get("t", "n")
        if not stored or kind not in ("n", "s", "b"):
            return stored
        if kind == "s":
            return self._strings[int(stored)]
        if kind == "b":
            return str(stored in _TRUE)
        if (code := self._date_formats.get(int(cell.get("s") or 0))) is None:
            return float(stored)
        try:
            return str(from_excel(float(stored), self._epoch, timedelta=is_timedelta_format(code)))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _cell(self, sheet: str, cell: Element, array_formula: str | None) -> Cell:
        parts = {_local(part.tag): part for part in cell}
        stored = _text_of(parts["is"]) if "is" in parts else (parts["v"].text or "").strip() if "v" in parts else ""
        formula = (parts["f"].text or "...") if "f" in parts else array_formula
        if formula is not None:
            is_empty_text = cell.get("t") == "str" and "v" in parts and not self._awaits_calculation
            if not stored and not is_empty_text:
                return Uncalculated(f"={formula}", shows_zero=False)
            if self._awaits_calculation and stored in ("0", "0.0"):
                return Uncalculated(f"={formula}", shows_zero=True)
            if self._may_be_stale:
                self.unconfirmed.setdefault(sheet, f"={formula}")
        return self._value(cell, stored)

    def rows(self, sheet: str) -> Iterator[Row]:
        """The rows with their numbers. Of several blank rows only the first is given."""
        arrays: list[tuple[int, range, str]] = []  # last row, columns and formula, which only the first cell holds
        number = last_filled = count = 0
        for row in self._elements(self.sheets[sheet], "row"):
            number = int(float(row.get("r", number + 1)))
            arrays = [array for array in arrays if array[0] >= number]
            filled: dict[int, Cell] = {}
            column = 0
            for cell in row:
                place = cell.get("r")
                column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
                for part in cell:
                    if part.get("t") in ("array", "dataTable") and part.get("ref"):
                        left, _, right, bottom = range_boundaries(part.get("ref"))
                        arrays.append((bottom, range(left, right + 1), part.text or "..."))
                formula = next((text for _, columns, text in arrays if column in columns), None) if arrays else None
                if len(cell) and (value := self._cell(sheet, cell, formula)) != "":
                    filled[column] = value
            if filled:
                count += max(filled)
                check_cell_count(count)
                if number > last_filled + 1:
                    yield last_filled + 1, []
                yield number, [filled.get(k + 1, "") for k in range(max(filled))]
                last_filled = number
