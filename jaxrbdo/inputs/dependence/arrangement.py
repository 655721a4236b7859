"""`Problem.copulas` as users give it: its checks, its design variables, and the order in which it is taken."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, listing
from ...numerics.backend import Array, is_traced
from ..design import Design
from .copula import ELLIPTICAL, Copula

Key = tuple[str, ...]

MOST_COPULAS = 50  # the time to compile grows with them
_MOST_VARIABLES = {"gaussian": 2000, "student": 200}  # under one copula; Student's needs a table for each


def entry_name(key: Key) -> str:
    """What messages call this entry of `copulas`."""
    return f"copulas[({listing(map(repr, key))})]"


def checked_copulas(given: Any) -> dict[Key, Copula] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ProblemError(f"copulas must be a dict, as in {{('a', 'b'): rb.Copula(...)}}, not {given!r}.")
    if len(given) > MOST_COPULAS:
        raise ProblemError(
            f"copulas has {len(given):,} entries; the limit is {MOST_COPULAS}. One 'gaussian' or 'student' copula "
            "can join many variables."
        )
    for key, copula in given.items():
        are_names = isinstance(key, tuple) and all(isinstance(name, str) for name in key)
        if not are_names or len(key) < 2 or len(set(key)) < len(key):
            raise ProblemError(f"copulas[{key!r}]: the key must be two or more different names, as in ('a', 'b').")
        if not isinstance(copula, Copula):
            raise ProblemError(
                f"{entry_name(key)} must be a copula such as rb.Copula('gumbel', tau=0.5), not {copula!r}."
            )
        _check_size(key, copula)
    rosenblatt_order(given)
    return dict(given) or None


def _check_size(key: Key, copula: Copula) -> None:
    """Raise unless the copula suits this many variables."""
    where = entry_name(key)
    count = len(key)
    if copula.family not in ELLIPTICAL:
        if count > 2:
            raise ProblemError(
                f"{where}: a {copula.family!r} copula joins two variables. Give pairs, such as {key[:2]!r} and "
                f"{key[1:3]!r}, or take 'gaussian' or 'student'."
            )
        return
    if count > _MOST_VARIABLES[copula.family]:
        raise ProblemError(f"{where} joins {count:,} variables; the limit is {_MOST_VARIABLES[copula.family]:,}.")
    given = copula.parameters.get("rho", copula.parameters.get("tau"))
    assert given is not None
    if given.shape not in ((), (count, count)):
        raise ProblemError(f"{where} names {count} variables, but its matrix has {len(given)} rows.")
    if not isinstance(given, Design) and not is_traced(given):
        least = np.linalg.eigvalsh(np.where(np.eye(count, dtype=bool), 1.0, copula.rho))[0]
        if least < 1e-12:
            raise ProblemError(
                f"{where}: the matrix of rho must be positive definite, but has the eigenvalue {least:.2g}. "
                "Weaken the strongest correlations."
            )


def rosenblatt_order(keys: Iterable[Key]) -> list[tuple[Key, list[int]]]:
    """The keys in the order of the transformation, each with the order of its own variables.

    A key that shares a variable with those before it starts from that one. To share two would close a loop.
    """
    waiting = sorted(keys)  # so that the order of declaration changes no draw
    placed: set[str] = set()
    ordered = []
    while waiting:
        later = {name for key in waiting for name in key[1:]}
        joined = [key for key in waiting if placed.intersection(key)]
        roots = [key for key in waiting if key[0] not in later]
        key = (joined or roots or waiting)[0]
        shared = [name for name in key if name in placed]
        if len(shared) > 1:
            raise ProblemError(
                f"{entry_name(key)} closes a loop: other copulas already join {shared[0]!r} and {shared[1]!r}. "
                "Copulas must form a tree; leave one out, or join all under one 'gaussian' or 'student' copula."
            )
        start = key.index(shared[0]) if shared else 0
        ordered.append((key, [start, *(k for k in range(len(key)) if k != start)]))
        placed.update(key)
        waiting.remove(key)
    return ordered


def _designed(key: Key, copula: Copula) -> dict[str, str]:
    """The name of the design variable for each parameter that is one: `x_0_y_theta` under ("x[0]", "y")."""
    stem = "_".join(re.sub(r"\W+", "_", name).rstrip("_") for name in key)
    return {name: f"{stem}_{name}" for name, value in copula.parameters.items() if isinstance(value, Design)}


def with_copula_designs(variables: Mapping[str, Any], copulas: Mapping[Key, Copula] | None) -> Mapping[str, Any]:
    """The variables, and after them the copulas' parameters that are design variables."""
    for key, copula in (copulas or {}).items():
        for parameter, name in _designed(key, copula).items():
            if name in variables:
                raise ProblemError(f"{name!r} is a variable and the {parameter} of {entry_name(key)}; rename one.")
            variables = {**variables, name: copula.parameters[parameter]}
    return variables


def copulas_at(copulas: Mapping[Key, Copula] | None, values: Mapping[str, Array]) -> dict[Key, Copula]:
    """The copulas with these values in place of their design variables."""
    return {
        key: copula._with(**{parameter: values[name] for parameter, name in _designed(key, copula).items()})
        for key, copula in (copulas or {}).items()
    }
