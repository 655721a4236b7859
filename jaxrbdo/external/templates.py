"""Input files with places for numbers, written as for `str.format`: `{load}`, `{t[2]}`, `{load:.6e}`."""

import dataclasses
import keyword
import re
import string
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError

_FIELD = re.compile(r"([^\W\d]\w*)((?:\[\d+\])*)")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
_BYTES_AS_THEY_ARE = {"encoding": "utf-8", "errors": "surrogateescape"}  # a deck may be in any 8-bit encoding


@dataclasses.dataclass(frozen=True)
class Template:
    name: str  # of the filled file, within the run's folder
    text: str
    source: Path | None = None

    @classmethod
    def from_file(cls, name: str, source: Path) -> "Template":
        try:
            return cls(name, source.read_bytes().decode(**_BYTES_AS_THEY_ARE), source)
        except OSError as error:
            raise ProblemError(f"command: the template {str(source)!r} cannot be read ({error.strerror}).") from None

    def reloaded(self) -> "Template":
        """As its file is now. On a host that lacks the file, as it was."""
        return self.from_file(self.name, self.source) if self.source and self.source.exists() else self

    def content(self) -> bytes:
        return self.text.encode(**_BYTES_AS_THEY_ARE)

    def inputs(self) -> list[str]:
        """The names in its fields. It raises if a field is malformed."""
        cure = "A field is like {load}, {t[0]} or {load:.6e}; write any other brace twice."
        try:
            fields = [(field, spec) for _, field, spec, _ in string.Formatter().parse(self.text) if field is not None]
        except ValueError as error:
            raise ProblemError(f"command: the template {self.name!r} has a stray brace ({error}). {cure}") from None
        names = []
        for field, spec in fields:
            found = _FIELD.fullmatch(field)
            if not found or keyword.iskeyword(found[1]) or not _is_format(spec or ""):
                shown = (f"{field}:{spec}" if spec else field)[:40]
                raise ProblemError(f"command: the template {self.name!r} has the field {{{shown}}}. {cure}")
            names.append(found[1])
        return names

    def filled(self, inputs: Mapping[str, Any]) -> bytes:
        parts = []
        for literal, field, spec, _ in string.Formatter().parse(self.text):
            parts.append(literal)
            if field is not None:
                numbers = np.ravel(self._value(field, inputs)).tolist()
                parts.append(", ".join(self._written(field, number, spec or "") for number in numbers))
        return "".join(parts).encode(**_BYTES_AS_THEY_ARE)

    def _value(self, field: str, inputs: Mapping[str, Any]) -> np.ndarray:
        name, *indices = re.findall(r"\w+", field)
        if name not in inputs:
            raise ProblemError(f"The template {self.name!r} needs the input {name!r}, which the call does not give.")
        try:
            return np.asarray(inputs[name], float)[tuple(map(int, indices))]
        except IndexError:
            shape = np.shape(inputs[name])
            raise ProblemError(f"The template {self.name!r} has {{{field}}}, but {name} has shape {shape}.") from None

    def _written(self, field: str, number: float, spec: str) -> str:
        """With no format, the shortest text that reads back as the same float."""
        where = f"The field {{{field}:{spec}}} of the template {self.name!r}"
        if spec.endswith("d") and not number.is_integer():
            raise ProblemError(f"{where} takes a whole number, not {number!r}.")
        text = format(int(number) if spec.endswith("d") else number, spec)
        width = _WIDTH.match(spec)[1]  # type: ignore[index]
        if width and len(text) > int(width):  # in a deck of fixed columns it would shift the rest of the line
            raise ProblemError(f"{where} is too narrow for {text}. Ask for fewer digits, or for no width.")
        return text


def _is_format(spec: str) -> bool:
    try:
        format(1 if spec.endswith("d") else 1.0, spec)
    except ValueError:
        return False
    return True
