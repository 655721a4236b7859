"""Plots of a plane: of two design variables, or of two standard normal ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from ..budget import with_budget
from ..errors import ProblemError, unknown_name
from ..inputs.joint import Joint
from ..inputs.layout import Layout
from ..model.limit_states import values_at
from ..model.lowering import limit_states_at, lower, variables_of
from ..model.model import Model, outputs_of
from ..model.problem import Problem
from ..model.targets import targets_of
from ..numerics.backend import Array
from ..numerics.batching import for_each
from ..numerics.special import norm
from ..optimization.solution import Solution
from ..reliability.methods.form import FORM, InverseFORM
from ..reliability.prologue import refuse_observations, require_randomness
from ..reliability.results.nan_examples import in_own_units
from ..status import Severity
from .axes import axes_for, finished, plain, require, row_of

_CIRCLE = np.stack([f(np.linspace(0, 2 * np.pi, 200)) for f in (np.cos, np.sin)], axis=1)
_MOST_CURVES = 9


def _pair(layout: Layout, labels: Sequence[str] | None, usual: Any, kind: str) -> list[int]:
    """The positions of the two variables to plot: those named, or else the `usual` ones."""
    for label in labels or ():
        if label not in layout.labels:
            raise unknown_name("variables", label, kind, layout.labels)
    pair = list(usual) if labels is None else [layout.labels.index(label) for label in labels]
    if len(set(pair)) != 2 or len(pair) != 2:
        raise ProblemError(f"This plot needs two {kind}s, of the problem's {layout.size}; name them in variables=.")
    return pair


def _plane(point: np.ndarray, pair: list[int], low: Array, high: Array, is_external: bool) -> np.ndarray:
    """A grid through the point, of shape (n, n, variables)."""
    count = 15 if is_external else 121
    grid = np.tile(point, (count, count, 1))
    grid[..., pair] = np.stack(np.meshgrid(*np.linspace(low, high, count).T), axis=-1)
    return grid


def _boundary(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, color: str, label: str) -> None:
    """The line of zero, with the side that fails shaded."""
    values = np.where(np.isnan(values), -1e-300, np.clip(values, -1e300, 1e300))
    if values.min() <= 0:
        ax.contourf(x, y, values, [-np.inf, 0], colors=color, alpha=0.1)
        if values.max() > 0:
            ax.contour(x, y, values, [0], colors=color)
        ax.plot([], [], color=color, label=plain(label))


def _window(bounds: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The plot's limits: the bounds, or where those are infinite a margin around the path."""
    extent = np.maximum(np.ptp(path, axis=0), np.where(path[-1] == 0, 1.0, abs(path[-1]) / 2))
    return np.where(np.isfinite(bounds), bounds, [path.min(axis=0) - extent, path.max(axis=0) + extent])


@jax.jit
def _slopes_of_scores(joint: Joint) -> Array:
    return joint.dependence.slopes_of_scores(joint.layout.size)


def _ring(joint: Joint, labels: list[str], radius: float) -> np.ndarray:
    """The outline of the sphere of that radius, in these two variables' own units."""
    places = [joint.layout.labels.index(label) for label in labels]
    plane = np.linalg.qr(np.asarray(_slopes_of_scores(joint))[places].T)[0]
    return np.asarray(in_own_units(joint, radius * _CIRCLE @ plane.T))[:, places]


@for_each
def _at_means(model: Model, d: Array) -> tuple[Array, Array]:
    g = model.at(d)
    return g.rows.join(g.named(g.joint.moments()[0])), model.objective_and_constraints(d)


def _objective_contours(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    cost = np.ma.masked_invalid(values)
    if cost.count() and cost.max() > cost.min():
        ax.clabel(ax.contour(x, y, cost, 8, colors="0.6", linewidths=0.6, linestyles=":"), fontsize="x-small")
        ax.plot([], [], ":", color="0.6", label="objective")


def _constraint_curves(
    ax: Axes, x: np.ndarray, y: np.ndarray, model: Model, margins: np.ndarray, constraints: np.ndarray
) -> None:
    """The zeros of the limit states, and of the deterministic constraints, whose values end with the equalities'."""
    inequalities = outputs_of(model.constraints).labels
    curves = [*zip(model.rows.labels, margins, strict=False), *zip(inequalities, constraints, strict=False)]
    in_view = [(label, values) for label, values in curves if not (values > 0).all()]
    for k, (label, values) in enumerate(in_view):
        _boundary(ax, x, y, values, f"C{k % 10}", label if k < _MOST_CURVES else "")
    for label, values in zip(outputs_of(model.equalities).labels, constraints[len(inequalities) :], strict=True):
        ax.contour(x, y, values, [0], colors="0.3", linestyles="-.")
        ax.plot([], [], "-.", color="0.3", label=plain(label))


@with_budget
def design_space(
    problem: Problem,
    solution: Solution | None = None,
    *,
    variables: Sequence[str] | None = None,
    limits: Sequence[tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective's contours and where each limit state fails at the means, with a solution's path.

    Where both variables are means, the target's beta circle is drawn around the design.

    Args:
        variables: Two design variables, if there are more. The others stay at the solution, or at their start.
        limits: The (low, high) of both axes; by default the bounds.
    """
    declared = variables_of(problem)
    if solution is not None:
        require(solution, Solution, "rb.solve")
    if problem.objective is None:
        raise ProblemError("design_space needs a problem with an objective.")
    layout = declared.layout
    d = declared.design_vector("The solution", solution.design if solution else None)
    pair = _pair(layout, variables, layout.declared, "design variable")
    names = [layout.labels[k] for k in pair]
    model = lower(problem, declared, at=d, goals=True)
    history = solution.history if solution else ()
    path = np.array([*(layout.join(step.design) for step in history), d])[:, pair]
    low, high = _window(np.array(declared.bounds())[:, pair], path) if limits is None else np.transpose(limits)

    g = limit_states_at(model, d, declared)
    grid = _plane(d, pair, low, high, model.cost.is_external)
    found = _at_means(model, grid.reshape(-1, len(d)), 16 if model.estimators else g.small_batch)
    margins, objective_and_constraints = (values.T.reshape(-1, *grid.shape[:2]) for values in found)
    x, y = np.moveaxis(grid[..., pair], -1, 0)

    ax = axes_for(ax)
    _objective_contours(ax, x, y, objective_and_constraints[0])
    _constraint_curves(ax, x, y, model, margins[: g.components], objective_and_constraints[1:])
    if set(names) <= set(g.joint.layout.labels):
        beta, has_target = targets_of(problem, model.rows)
        # Where copulas join more than two variables, the outline need not lie in one plane.
        remark = ", approximate" if len(g.joint.dependence.nonlinear) > 2 else ""
        for radius in np.unique(beta[has_target]):
            label = f"beta = {radius:.3g}{remark}"
            ax.plot(*_ring(g.joint, names, radius).T, color="0.2", linewidth=1.2, label=label)
    if solution is not None:
        ax.plot(*path.T, ".--", color="0.35", linewidth=0.8, label="path")
    ax.plot(*d[pair], "*", color="C3", markersize=11, label="start" if solution is None else "design")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return finished(ax, names[0], names[1], "Shaded: failure at the means", beside=True)


@with_budget
def search(
    problem: Problem,
    limit_state: str | None = None,
    method: FORM | InverseFORM | None = None,
    *,
    design: Mapping[str, Any] | None = None,
    variables: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A design-point search in standard normal space: its iterates, the design points, and the circle of beta.

    Args:
        method: The search whose iterates to show; `FORM(search="hlrf")` by default. The design points are always
            those of the global search, so a saddle or a cycle shows.
        variables: The two axes; by default the most important. The others stay at the design point.
    """
    method = method or FORM(search="hlrf")
    declared = variables_of(problem)
    if not isinstance(method, FORM | InverseFORM):
        raise ProblemError(f"method must be rb.FORM(...) or rb.InverseFORM(...), not {method!r}.")
    d = declared.design_vector("design", design)
    g = limit_states_at(lower(problem.replace(systems=None, target_beta=0.0), declared, at=d), d, declared)
    require_randomness(g)
    refuse_observations(g, "search")
    beta = method._betas(g) if isinstance(method, InverseFORM) else None
    points = FORM()._points(g, beta)[0]
    row = row_of(g.rows, limit_state, points.at_best(points.value).argmin())
    if not points.found[row].any() or points.code[row] >= Severity.ERROR:
        raise ProblemError(f"No design point of {g.rows.labels[row]!r} was found, so there is nothing to plot.")
    best = points.u[row, points.best[row]]
    trail = method._points(g, beta)[1]
    most_important = sorted(np.argsort(-abs(best))[:2], key=g.joint.layout.declared.index)
    pair = _pair(g.joint.layout, variables, most_important, "random variable")

    extent = 1.3 * norm(best) + 0.7
    grid = _plane(best, pair, [-extent] * 2, [extent] * 2, g.cost.is_external)
    ax = axes_for(ax)
    x, y = np.moveaxis(grid[..., pair], -1, 0)
    values = values_at(g, grid)[..., row]
    _boundary(ax, x, y, values, "C0", "g = 0; failure is shaded")
    if beta is not None and np.ptp(values) > 0:
        ax.contour(x, y, values, [points.at_best(points.value)[row]], colors="C0", linestyles=":")
        ax.plot([], [], ":", color="C0", label="lowest g")
    ax.plot(*(norm(best[pair]) * _CIRCLE).T, color="0.5", linewidth=1, label=f"beta = {norm(best):.4g}")
    if trail is not None:
        steps = trail.u[row][~np.isnan(trail.u[row, :, 0])]
        ax.plot(*steps[:, pair].T, "o-", color="C1", ms=4, lw=1, label=f"{method.search}, {len(steps)} steps")
    ax.plot(*points.u[row, points.found[row]][:, pair].T, "*", color="C3", markersize=12, label="design point")
    ax.plot(0, 0, "+", color="0.4")
    ax.set(xlim=(-extent, extent), ylim=(-extent, extent), aspect="equal")
    first, second = (f"{g.joint.layout.labels[k]}, as a standard normal" for k in pair)
    title = g.rows.labels[row]
    if g.dimension > 2:
        title += " (a slice through the design point)"
    return finished(ax, first, second, title, beside=True)
