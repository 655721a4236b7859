"""Cuts: the limit states along lines and planes through one centre, at a few knots on each axis."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError
from ..inputs.joint import Joint
from ..model.checks.input_jumps import refuse_mixtures
from ..model.limit_states import LimitStates
from ..numerics.backend import Array, pytree, stop_gradient
from ..numerics.batching import map_in_batches
from ..numerics.implicit import Tangent, with_derivative

MOST_VARIABLES = 10_000
MOST_BIVARIATE = 50
MOST_RESPONSES = 2**24
NOT_FINITE = "NaN or infinite at a point of the cuts, which no fit can pass through; sample instead"

# The trapezoid rule in a standard normal: exact to rounding for the smooth, and gentle on kinked quantiles.
NODES = np.linspace(-9.875, 9.875, 80)
_OUTER_SCORE = 3.0  # of the outer knots from the centre, in normal scores


@pytree
class Axes:
    """Knots and quadrature nodes run along the last axis of each array, with the centre as the middle knot."""

    knots: Array  # in the variable's own units
    scores: Array  # the same knots as standard normals
    nodes: Array  # the variable at `NODES`
    in_own_units: Array  # whether a cut is fitted against the variable; if not, against its score
    directions: Array  # the correlated normals per unit score of their axes; None for coordinate axes

    def abscissa(self, x: Array, z: Array) -> Array:
        """What a cut is fitted against, of shape (axes, points): zero at the centre and near 3 at the ends."""
        own = self.in_own_units[:, None]
        middle = self.knots.shape[1] // 2
        step = jnp.where(own, (self.knots[:, -1:] - self.knots[:, :1]) / (2 * _OUTER_SCORE), 1.0)
        return jnp.where(own, (x - self.knots[:, middle, None]) / step, z - self.scores[:, middle, None])


@pytree
class Cuts:
    """Values are changes from the centre, with the rows that are not systems along the first axis."""

    axes: Axes
    centre: Array
    lines: Array  # (rows, axes, knots)
    planes: Array  # (rows, pairs, knots, knots), less what the two lines explain; None if univariate
    is_finite: Array  # a row that is not holds zeros
    is_flat: Array  # nothing but rounding moved the row


def pairs_of(dimension: int) -> np.ndarray:
    """Every pair of axes, of shape (pairs, 2)."""
    return np.array(list(itertools.combinations(range(dimension), 2)), int).reshape(-1, 2)


def evaluation_count(dimension: int, points: int, bivariate: bool = False) -> int:
    """The points of all the cuts, which share their centre."""
    on_lines = dimension * (points - 1)
    on_planes = dimension * (dimension - 1) // 2 * (points - 1) ** 2 if bivariate else 0
    return 1 + on_lines + on_planes


def require_size(method: str, g: LimitStates, points: int, bivariate: bool = False) -> None:
    """Raise if the cuts would be too large, or could not show a variable."""
    refuse_mixtures(g, method)
    most = MOST_BIVARIATE if bivariate else MOST_VARIABLES
    if g.dimension > most:
        cure = "Leave out bivariate=True, or sample" if bivariate else "Sample"
        raise ProblemError(
            f"{method}: the problem has {g.dimension:,} random variables; the limit is {most:,}. {cure} instead."
        )
    responses = evaluation_count(g.dimension, points, bivariate) * g.components
    if responses > MOST_RESPONSES:
        raise ProblemError(
            f"{method}: the cuts would hold {responses:,} responses; the limit is {MOST_RESPONSES:,}. "
            "Analyze fewer limit states at a time."
        )


def _score_correlation(joint: Joint) -> Array:
    factor = joint.dependence.score_factor()
    return factor @ factor.T


def _principal_directions(correlation: Array) -> Array:
    """The columns sqrt(lambda) v. `eigh`'s own derivative is NaN at equal eigenvalues."""

    def rule(directions: Array, _: Array, change_in: Tangent) -> Array:
        values = (directions**2).sum(axis=0)
        gaps = values - values[:, None]
        divisors = values[:, None] * jnp.where(abs(gaps) < 1e-9, 2 * values, gaps)  # equal ones need not turn
        return directions @ (directions.T @ change_in(lambda matrix: matrix) @ directions / divisors)

    values, vectors = jnp.linalg.eigh(stop_gradient(correlation))
    return with_derivative(vectors * jnp.sqrt(jnp.maximum(values, 1e-16)), correlation, rule)


def _axes(joint: Joint, points: int, eigenvectors: bool) -> Axes:
    """Knots at equal steps of the normal score from the mean: mean +- 3 std for a normal, and always in the support."""
    size = joint.layout.size
    mean = joint.moments()[0]
    quantiles = jax.vmap(joint.marginals.from_scores, in_axes=1, out_axes=1)
    nodes = quantiles(jnp.broadcast_to(NODES, (size, len(NODES))))
    is_rotated = np.isin(np.arange(size), joint.dependence.dependent if eigenvectors else ())

    # The score of the mean, by linear interpolation: each step between nodes counts as far as it lies below.
    below = mean[:, None] - nodes[:, :-1]
    steps = jnp.diff(nodes)
    is_crossing = (below > 0) & (below < steps)
    passed = jnp.where(is_crossing, below / jnp.where(is_crossing, steps, 1.0), below > 0).sum(axis=1)
    centre = jnp.where(is_rotated | (nodes[:, 0] == nodes[:, -1]), 0.0, NODES[0] + (NODES[1] - NODES[0]) * passed)

    scores = centre[:, None] + np.linspace(-_OUTER_SCORE, _OUTER_SCORE, points)
    knots = jnp.where(np.arange(points) == points // 2, mean[:, None], quantiles(scores))
    are_distinct = jnp.diff(knots).min(axis=1) > 1e-6 * (knots[:, -1] - knots[:, 0])
    directions = _principal_directions(_score_correlation(joint)) if is_rotated.any() else None
    return Axes(knots, scores, nodes, are_distinct & ~is_rotated, directions)


def _point(joint: Joint, axes: Axes, move: Array) -> Array:
    """x after a move (axis, steps, other axis, steps) from the centre."""
    axis, steps, other_axis, other_steps = move
    every = np.arange(joint.layout.size)
    knot = (
        axes.knots.shape[1] // 2 + jnp.where(every == axis, steps, 0) + jnp.where(every == other_axis, other_steps, 0)
    )
    x = axes.knots[every, knot]
    if axes.directions is None:
        return x
    rotated = np.array(joint.dependence.dependent)
    z = jnp.zeros(len(every)).at[rotated].set(axes.directions @ axes.scores[rotated, knot[rotated]])
    return jnp.where(np.isin(every, rotated), joint.marginals.from_scores(z), x)


def cuts_of(g: LimitStates, points: int, *, eigenvectors: bool = False, bivariate: bool = False) -> Cuts:
    """The limit states at `points` knots on each axis, and with `bivariate` on each plane. For use inside a trace.

    With `eigenvectors`, correlated variables move together, along independent directions.
    """
    axes = _axes(g.joint, points, eigenvectors)
    middle = points // 2
    rows = g.components
    steps = [step for step in range(-middle, middle + 1) if step]
    pairs = pairs_of(g.dimension if bivariate else 0)
    on_lines = [(axis, step, 0, 0) for axis in range(g.dimension) for step in steps]
    on_planes = [(i, a, j, b) for i, j in pairs for a in steps for b in steps]
    moves = np.array([(0, 0, 0, 0), *on_lines, *on_planes])
    values = map_in_batches(lambda move: g.rows.join(g.named(_point(g.joint, axes, move)))[:rows], moves, g.batch).T

    is_finite = jnp.isfinite(values).all(axis=1)
    values = jnp.where(is_finite[:, None], values, 0.0)
    centre = values[:, 0]
    changes = values[:, 1:] - values[:, :1]
    is_flat = abs(changes).max(axis=1) <= 1e-14 * abs(centre)

    def with_centre(part: Array, axis: int) -> Array:
        before, after = jnp.split(part, 2, axis)
        return jnp.concatenate([before, jnp.zeros_like(jax.lax.slice_in_dim(part, 0, 1, axis=axis)), after], axis)

    lines = changes[:, : len(on_lines)].reshape(rows, g.dimension, len(steps))
    planes = None
    if len(pairs):
        planes = changes[:, len(on_lines) :].reshape(rows, len(pairs), len(steps), len(steps))
        interactions = planes - lines[:, pairs[:, 0], :, None] - lines[:, pairs[:, 1], None]
        planes = with_centre(with_centre(interactions, 2), 3)
    return Cuts(axes, centre, with_centre(lines, 2), planes, is_finite, is_flat)
