"""Finished runs in an SQLite file.

Format 1: `facts(name, value)` holds JSON of the inputs' and outputs' names and shapes, the user's version and a digest
of the function's source. `runs(kind, point, result)` holds little-endian float64 vectors; kind 1 is a gradient.
"""

import contextlib
import json
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError

FORMAT = 1
_APPLICATION = 0x4A524244
_PATIENCE = 60.0  # seconds, for another process's lock


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._absolute = path.absolute()  # the working directory may change before a copy is made
        with self._explained():
            self._db = sqlite3.connect(path, timeout=_PATIENCE, isolation_level=None, check_same_thread=False)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the same file, and makes sure that it is still for the same version."""
        return _reopened, (self._absolute, self.fact("versions"))

    def __del__(self) -> None:
        if hasattr(self, "_db"):
            self._db.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise ProblemError(f"The cache {str(self.path)!r} cannot be used ({error}); give another path.") from None

    def _prepare(self) -> None:
        def one(query: str) -> Any:
            return self._db.execute(query).fetchone()[0]

        self._db.execute("BEGIN IMMEDIATE")
        if not one("SELECT count(*) FROM sqlite_master"):
            self._db.execute(f"PRAGMA application_id = {_APPLICATION}")
            self._db.execute(f"PRAGMA user_version = {FORMAT}")
            self._db.execute("CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT)")
            self._db.execute("CREATE TABLE runs (kind INTEGER, point BLOB, result BLOB, PRIMARY KEY (kind, point))")
        if one("PRAGMA application_id") != _APPLICATION:
            raise ProblemError(f"{str(self.path)!r} is another program's database; give the cache a new path.")
        if (found := one("PRAGMA user_version")) != FORMAT:
            raise ProblemError(f"The cache {str(self.path)!r} has format {found}, not {FORMAT}; upgrade jaxrbdo.")
        self._db.execute("COMMIT")
        for _ in range(100):  # this one statement does not wait for a lock by itself
            with contextlib.suppress(sqlite3.OperationalError):
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                return
            time.sleep(0.05)

    def fact(self, name: str, value: Any = None) -> Any:
        """The stored one, which is `value` if there was none."""
        with self._explained():
            if value is not None:
                self._db.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
            found = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return found and json.loads(found[0])

    def require(self, name: str, value: Any) -> None:
        if (stored := self.fact(name, value)) != json.loads(json.dumps(value)):
            raise ProblemError(
                f"The cache {str(self.path)!r} was made for other {name}: {stored!r}, not {value!r}. Give a new path."
            )

    def get(self, kind: int, point: bytes) -> np.ndarray | None:
        with self._explained():
            found = self._db.execute("SELECT result FROM runs WHERE kind = ? AND point = ?", (kind, point)).fetchone()
        return found and np.frombuffer(found[0], "<f8")

    def all(self, kind: int) -> list[tuple[bytes, bytes]]:
        """Points and results, in the order of their runs."""
        with self._explained():
            return self._db.execute("SELECT point, result FROM runs WHERE kind = ? ORDER BY rowid", (kind,)).fetchall()

    def put(self, kind: int, point: bytes, result: np.ndarray) -> None:
        with self._explained():
            self._db.execute(
                "INSERT OR IGNORE INTO runs VALUES (?, ?, ?)", (kind, point, result.astype("<f8").tobytes())
            )


def _reopened(path: Path, version: str) -> Store:
    store = Store(path)
    store.require("versions", version)
    return store
