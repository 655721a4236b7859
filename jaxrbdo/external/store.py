"""Finished runs in an SQLite file.

Format 1: `facts(name, value)` holds JSON of the inputs' and outputs' names and shapes, the user's version and digests
of the function and its files. `runs(kind, point, result)` holds little-endian float64 vectors; kind 1 is a gradient.

There is no write-ahead log, so the one file holds every finished run, however the process ends.
"""

import contextlib
import json
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError

FORMAT = 1
_APPLICATION = 0x4A524244
_PATIENCE = 60.0  # seconds, for another process's lock
_WORTH_A_FLUSH = 0.05  # seconds of a run, from which it is written through to the disk


class Store:
    """One connection to the file, which any thread may use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._absolute = path.absolute()  # the working directory may change before a copy is made
        with self._explained():
            self._db = sqlite3.connect(path, timeout=_PATIENCE, isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._db.close)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the same file, and makes sure that it is still for the same version."""
        return _reopened, (self._absolute, self.fact("versions"))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with self._lock:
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
        with contextlib.suppress(sqlite3.OperationalError):  # an earlier release may have it open, with its log
            self._db.execute("PRAGMA journal_mode = DELETE")

    def fact(self, name: str, value: Any = None) -> Any:
        """The stored one, which is `value` if there was none."""
        with self._explained():
            if value is not None:
                self._db.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
            found = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return found and json.loads(found[0])

    def set_fact(self, name: str, value: Any) -> None:
        with self._explained():
            self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def require(self, name: str, value: Any) -> None:
        """Record a fact, or raise if the file holds another."""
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

    def put(self, kind: int, point: bytes, result: np.ndarray, seconds: float) -> None:
        """Keep a run that took so many seconds. Flushing would take longer than a quick one did."""
        row = kind, point, result.astype("<f8").tobytes()
        with self._explained():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if seconds > _WORTH_A_FLUSH else 'OFF'}")
            self._db.execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", row)

    def delete(self, kind: int) -> None:
        with self._explained():
            self._db.execute("DELETE FROM runs WHERE kind = ?", (kind,))


def _reopened(path: Path, version: str) -> Store:
    store = Store(path)
    store.require("versions", version)
    return store
