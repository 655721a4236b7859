"""The target beta of each row."""

from collections.abc import Mapping

import numpy as np

from ..errors import unknown_name
from ..inputs.layout import Layout
from ..inputs.values import fit_shape
from ..numerics.backend import Array, backend
from ..numerics.special import ndtri
from .problem import Problem


def targets_by_name(problem: Problem, rows: Layout) -> dict[str, Array]:
    """The target beta of each limit state or system that has one."""
    field = "target_beta" if problem.target_reliability is None else "target_reliability"
    given = getattr(problem, field)
    if not isinstance(given, Mapping):
        given = {} if given is None else {name: given for name in rows.names if name not in (problem.systems or {})}
    for name in given:
        if name not in rows.names:
            raise unknown_name(field, name, "limit state or system", rows.names)
    levels = {name: fit_shape(f"{field} of {name!r}", v, rows.shape[name]) for name, v in given.items()}
    return levels if field == "target_beta" else {name: ndtri(level) for name, level in levels.items()}


def targets_of(problem: Problem, rows: Layout) -> tuple[Array, np.ndarray]:
    """The target beta of each row (0 where there is none), and which rows have one."""
    targets = targets_by_name(problem, rows)
    betas = rows.join({name: targets.get(name, 0.0) for name in rows.names})
    has_target = rows.join({name: name in targets for name in rows.names}).astype(bool)
    return backend(betas).asarray(betas, float), has_target
