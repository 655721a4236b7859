"""The stored runs of a solver, which serve only while the solver still agrees with them.

No digest can see everything that a solver reads. So a call that uses a cache first makes one stored run again.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..errors import ProblemError, listing
from .identity import Identity, identity_of, source_digest
from .solver import GRADIENT, VALUE, Solver
from .store import Store

_IDENTITY_FACTS = {VALUE: "identity", GRADIENT: "identity of the gradient"}
_CHECKS_OF_OTHER_CODE = 3
_MOST_REPEATS = 3  # of a run that disagrees, to see whether the solver scatters by itself


class Checker(Protocol):
    """What a cache needs of a runner."""

    def rerun(self, kind: int, key: bytes) -> np.ndarray | None: ...
    def describe(self, key: bytes) -> str: ...
    def doubt(self, message: str) -> None: ...


class Cache:
    """A store, for the solver as it is now. A result with a NaN value is neither kept nor served."""

    def __init__(self, store: Store, solver: Solver) -> None:
        self.store = store
        self._solver = solver
        kinds = [VALUE] if solver.gradient is None else [VALUE, GRADIENT]
        self._identities = {kind: identity_of(solver, kind) for kind in kinds}
        self._checks_due: dict[int, int] = {}  # by kind
        self._trusted: set[tuple[int, bytes]] = set()  # made or checked by this solver
        self._lock = threading.RLock()

    def is_like(self, other: "Cache") -> bool:
        """Whether the solver looked the same when the other was made."""
        if self._solver.watch is not None:
            return self._identities == other._identities
        pairs = zip(self._identities.values(), other._identities.values(), strict=True)
        return all(own.code == theirs.code and own.files == theirs.files for own, theirs in pairs)

    def rows(self, kind: int) -> tuple[list[bytes], np.ndarray]:
        """The points and the results of the good runs, in the order in which they were made."""
        rows = self.store.all(kind)
        if not rows:
            return [], np.zeros((0, 0))
        results = np.frombuffer(b"".join(result for _, result in rows), "<f8").reshape(len(rows), -1)
        good = np.flatnonzero(_is_good(kind, results))
        return [rows[k][0] for k in good], results[good]

    def peek(self, kind: int, key: bytes) -> np.ndarray | None:
        stored = self.store.get(kind, key)
        return stored if stored is not None and _is_good(kind, stored) else None

    def get(self, kind: int, key: bytes, checker: Checker) -> np.ndarray | None:
        """The stored result. While checks are due, as when the cache was empty at first, it is checked."""
        if self._checks_due[kind] and (kind, key) not in self._trusted and self.peek(kind, key) is not None:
            with self._lock:
                self._check(kind, key, self.rows(kind)[1], checker)
        return self.peek(kind, key)

    def put(self, kind: int, key: bytes, result: np.ndarray, seconds: float) -> None:
        if _is_good(kind, result):
            self._trusted.add((kind, key))
            self.store.put(kind, key, result, seconds)

    def open(self, kind: int, checker: Checker) -> None:
        """Before the first run of a kind is read or written: refuse a cache that another model filled."""
        with self._lock:
            if kind in self._checks_due:
                return
            try:
                self._open(kind, checker)
            except BaseException:
                self._checks_due.pop(kind, None)
                raise

    def _open(self, kind: int, checker: Checker) -> None:
        now = self._identities[kind]
        keys, results = self.rows(kind)
        recorded = self.store.fact(_IDENTITY_FACTS[kind]) if keys else None
        before = Identity(**recorded) if recorded else None
        if before is not None:
            self._require_same_files(before, now)

        has_other_code = before is not None and before.code != now.code
        is_vouched_for = self._solver.watch is not None and before == now
        self._checks_due[kind] = 0 if is_vouched_for else _CHECKS_OF_OTHER_CODE if has_other_code else 1
        for row in _telling_rows(results)[: self._checks_due[kind]]:
            if not self._check(kind, keys[row], results, checker):
                break
        else:
            if has_other_code and self._is_news():
                checker.doubt(
                    f"The cache {self._name} was filled by a function with other code or parameters. The runs that "
                    "were made again agree; give a new path if others could differ."
                )
        is_confirmed = not keys or (not self._checks_due[kind] and (kind, keys[-1]) in self._trusted)
        if is_confirmed and before != now:
            self._record(kind, earlier_files={} if before is None else before.files)

    def _record(self, kind: int, earlier_files: dict[str, str]) -> None:
        """Note the present solver as the one that filled the cache. A file that is no longer watched stays noted."""
        now = self._identities[kind]
        self.store.set_fact(_IDENTITY_FACTS[kind], dataclasses.asdict(now) | {"files": earlier_files | now.files})

    @property
    def _name(self) -> str:
        return repr(str(self.store.path))

    def _is_news(self) -> bool:
        """Whether a change of code is neither covered by a `version` nor told by `external` itself."""
        return not self.store.fact("versions") and self.store.fact("source") == source_digest(self._solver.function)

    def _require_same_files(self, before: Identity, now: Identity) -> None:
        if changed := [repr(name) for name, digest in now.files.items() if before.files.get(name, digest) != digest]:
            raise ProblemError(
                f"The cache {self._name} was made for other contents of {listing(changed)}. Give a new path."
            )

    def _check(self, kind: int, key: bytes, results: np.ndarray, checker: Checker) -> bool:
        """Make a stored run again, and raise if it differs. False if there is no point in checking more."""
        stored = self.peek(kind, key)
        fresh = checker.rerun(kind, key)
        if stored is None or fresh is None:
            self._checks_due[kind] = 0
            checker.doubt(
                f"The cache {self._name} is used unchecked: the external function now fails at "
                f"{checker.describe(key)}, where it worked before."
            )
            return False
        differs = _differences(stored, fresh, _tolerance(results, self._solver.noise), lambda: checker.rerun(kind, key))
        if not differs.any():
            self._checks_due[kind] = max(self._checks_due[kind] - 1, 0)
            self._trusted.add((kind, key))
            return True
        if kind == GRADIENT:  # a mended gradient leaves the values as good as they were
            self._checks_due[kind] = 0
            self.store.delete(GRADIENT)
            self._record(GRADIENT, earlier_files={})
            return False
        first = differs.argmax()
        raise ProblemError(
            f"The cache {self._name} was filled by another model: at {checker.describe(key)} it holds "
            f"{stored[first]:.10g}, and the function now gives {fresh[first]:.10g}. The function, its parameters or "
            "a file that it reads has changed. Give each model a path of its own."
        )


def _is_good(kind: int, results: np.ndarray) -> Any:
    """In a gradient, NaN only marks what is left to finite differences."""
    return ~np.isnan(results).any(axis=-1) | (kind == GRADIENT)


def _telling_rows(results: np.ndarray) -> list[int]:
    """The runs most likely to show a change: the last, which is often near the answer, and the extreme ones."""
    if not len(results):
        return []
    finite = np.nan_to_num(results, posinf=0.0, neginf=0.0)
    spread = finite.std(axis=0)
    scores = ((finite - finite.mean(axis=0)) / np.where(spread > 0, spread, 1.0)).sum(axis=1)
    last = len(results) - 1
    return list(dict.fromkeys([last, int(scores.argmin()), int(scores.argmax()), last // 2, 0]))


def _tolerance(results: np.ndarray, noise: float) -> np.ndarray:
    """For each output, what a last printed digit or the declared noise can explain."""
    finite = np.nan_to_num(results, posinf=0.0, neginf=0.0)
    size = np.median(abs(finite), axis=0)
    spread = finite.std(axis=0)
    return 1e-9 * size + np.minimum(1e-4 * size, 1e-3 * spread) + 6 * noise * spread


def _differences(
    stored: np.ndarray, fresh: np.ndarray, tolerance: np.ndarray, rerun: Callable[[], np.ndarray | None]
) -> np.ndarray:
    """Where a fresh result differs from the stored one by more than the solver differs from itself."""
    is_same = (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))
    scatter = np.zeros(len(fresh))
    for repeats in range(_MOST_REPEATS + 1):
        with np.errstate(invalid="ignore"):
            differs = ~is_same & ~(abs(fresh - stored) <= tolerance + 10 * scatter)
        is_repeatable = repeats > 0 and not scatter[differs].any()
        if not differs.any() or is_repeatable or repeats == _MOST_REPEATS or (again := rerun()) is None:
            break
        with np.errstate(invalid="ignore"):
            scatter = np.fmax(scatter, abs(again - fresh))
    return differs
