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
    xp = backend(g, points, beta)
    rows = np.arange(g.components)
    value, found, best, code = take((points.value, points.found, points.best, points.code), rows)
    objective = abs(value) if beta is None else xp.where(beta[:, None] < 0, -value, value)
    is_best = np.arange(found.shape[1]) == best[:, None]  # first even if it did not converge
    rank = xp.where(is_best, -np.inf, xp.where(found, objective, np.inf))
    order = rows[:, None], xp.argsort(rank, axis=1)
    u, gradient, value, found = take((points.u, points.gradient, value, found), order)
    points = FoundMPPs(
        u=u,
        gradient=gradient,
        value=value,
        found=found,
        best=np.zeros_like(rows),
        code=code,
        evaluations=points.evaluations,
        gradient_evaluations=points.gradient_evaluations,
    )
    return _with_derivatives(g, points, beta) if is_traced(g, beta) else points


def sound_points(usable: Array) -> tuple[Array, Array]:
    """The row and slot of every point, flat, with a usable one standing in for each that is not.

    Masking afterwards is not enough: a NaN derivative at a bad point would reach those of the other rows.
    """
    xp = backend(usable)
    flat = usable.ravel()
    return xp.divmod(xp.where(flat, np.arange(flat.size), flat.argmax()), usable.shape[1])


def _with_derivatives(g: LimitStates, points: FoundMPPs, beta: Array) -> FoundMPPs:
    """The same points, as differentiable functions of `g` and `beta`."""
    usable = points.found & (points.code < Severity.ERROR)[:, None]
    rows, slots = sound_points(usable)
    u, value = take((points.u, points.value), (rows, slots))
    if beta is None:
        differentiable = differentiable_mpps(g, u, value, rows)
    else:
        differentiable = differentiable_inverse_mpps(g, take(beta, rows), u, value, rows)
    differentiable = jax.tree.map(lambda leaf: leaf.reshape(usable.shape + leaf.shape[1:]), differentiable)
    value, u, gradient = select(usable, differentiable, (points.value, points.u, points.gradient))
    return dataclasses.replace(points, u=u, gradient=gradient, value=value)
