"""From what a search found to what an analysis reports: the components' points, best first and differentiable."""

import dataclasses

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, select, stop_gradient, take
from ...numerics.kernels import derivative_kernel
from ...status import Severity
from .derivatives import differentiable_inverse_mpps, differentiable_mpps
from .points import FoundMPPs


def ranked(g: LimitStates, points: FoundMPPs, beta: Array = None) -> FoundMPPs:
    """The rows that are not systems, each with its points in order. `beta` is that of an inverse search."""
    points = best_first(g, points, stop_gradient(beta))
    if not is_traced(g, beta):
        return points
    return (_compiled_with_derivatives if g.is_formula else with_derivatives)(g, points, beta)


def best_first(g: LimitStates, points: FoundMPPs, beta: Array = None) -> FoundMPPs:
    """As `ranked`, but without derivatives."""
    xp = backend(points, beta)
    rows = np.arange(g.components)
    value, found, best, code = take((points.value, points.found, points.best, points.code), rows)
    objective = abs(value) if beta is None else xp.where(beta[:, None] < 0, -value, value)
    is_best = np.arange(found.shape[1]) == best[:, None]  # first even if it did not converge
    rank = xp.where(is_best, -np.inf, xp.where(found, objective, np.inf))
    order = rows[:, None], xp.argsort(rank, axis=1)
    u, gradient, value, found = take((points.u, points.gradient, value, found), order)
    return FoundMPPs(
        u=u,
        gradient=gradient,
        value=value,
        found=found,
        best=np.zeros_like(rows),
        code=code,
        evaluations=points.evaluations,
        gradient_evaluations=points.gradient_evaluations,
    )


def sound_points(usable: Array) -> tuple[Array, Array]:
    """The row and slot of every point, flat, with a usable one standing in for each that is not.

    Masking afterwards is not enough: a NaN derivative at a bad point would reach those of the other rows.
    """
    xp = backend(usable)
    flat = usable.ravel()
    return xp.divmod(xp.where(flat, np.arange(flat.size), flat.argmax()), usable.shape[1])


def with_derivatives(g: LimitStates, points: FoundMPPs, beta: Array = None) -> FoundMPPs:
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


_compiled_with_derivatives = derivative_kernel(with_derivatives)
