"""From what a search found to what an analysis reports: the components' points, best first and differentiable."""

import dataclasses

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, select, take
from ...status import Severity
from .derivatives import differentiable_inverse_mpps, differentiable_mpps
from .points import FoundMPPs


def ranked(g: LimitStates, points: FoundMPPs, beta: Array = None) -> FoundMPPs:
    """The rows that are not systems, each with its points in order. `beta` is that of an inverse search."""
    xp, rows = backend(g, points, beta), np.arange(g.components)
    value, found, best, code = take((points.value, points.found, points.best, points.code), rows)
    score = abs(value) if beta is None else xp.where(beta[:, None] < 0, -value, value)
    score = xp.where(np.arange(found.shape[1]) == best[:, None], -np.inf, xp.where(found, score, np.inf))
    order = rows[:, None], xp.argsort(score, axis=1)
    u, gradient, value, found = take((points.u, points.gradient, value, found), order)
    points = FoundMPPs(u, gradient, value, found, 0 * rows, code, points.evaluations, points.gradient_evaluations)
    return _with_derivatives(g, points, beta) if is_traced(g, beta) else points


def sound_points(usable: Array) -> tuple[Array, Array]:
    """The row and slot of every point, flat, with a usable one standing in for each that is not.

    Masking afterwards is not enough: a NaN derivative at a bad point would reach those of the other rows.
    """
    xp, flat = backend(usable), usable.ravel()
    return xp.divmod(xp.where(flat, np.arange(flat.size), flat.argmax()), usable.shape[1])


def _with_derivatives(g: LimitStates, points: FoundMPPs, beta: Array) -> FoundMPPs:
    usable = points.found & (points.code < Severity.ERROR)[:, None]
    rows, slots = sound_points(usable)
    u, value = take((points.u, points.value), (rows, slots))
    if beta is None:
        moving = differentiable_mpps(g, u, value, rows)
    else:
        moving = differentiable_inverse_mpps(g, take(beta, rows), u, value, rows)
    moving = jax.tree.map(lambda leaf: leaf.reshape(usable.shape + leaf.shape[1:]), moving)
    value, u, gradient = select(usable, moving, (points.value, points.u, points.gradient))
    return dataclasses.replace(points, u=u, gradient=gradient, value=value)
