"""Stepwise moving least squares along one axis.

A fit is a matrix that takes the values at the knots to the values at other points. Terms are chosen by smooth
gates, because a sharp choice would make the reliability jump as the design moves.
"""

import jax
import jax.numpy as jnp

from ..numerics.backend import Array

_ALWAYS = 3  # terms: the quadratic
_SCREEN = 1e-8  # a term enters once it explains about this share of the cut's sum of squares


def _orthonormal(knots: Array, weights: Array, at: Array) -> tuple[Array, Array]:
    """Polynomials of rising degree, orthonormal under each row of weights: at the knots, and at that row's point."""
    points = jnp.concatenate([jnp.broadcast_to(knots, weights.shape), at[:, None]], axis=1)

    def inner(f: Array, g: Array) -> Array:
        return (weights * f[:, :-1] * g[:, :-1]).sum(axis=1, keepdims=True)

    terms = []
    term = jnp.ones_like(points)
    for _ in range(len(knots)):
        terms.append(term / jnp.sqrt(inner(term, term)))
        term = points * terms[-1]
        for earlier in terms[-2:]:  # Stieltjes' recurrence
            term -= inner(term, earlier) * earlier
    stacked = jnp.stack(terms)
    return stacked[..., :-1], stacked[..., -1]


def _stepwise(knots: Array, at: Array, values: Array) -> tuple[Array, Array]:
    """The fit, and how badly the lower degrees do without the higher."""
    # A first row of equal weights gives the plain regression, by which the terms are screened.
    weights = jnp.concatenate([jnp.ones((1, len(knots))), 1 / (1 + (at[:, None] - knots) ** 2)])
    weights /= weights.sum(axis=1, keepdims=True)
    at_knots, at_points = _orthonormal(knots, weights, jnp.concatenate([jnp.zeros(1), at]))
    squares = (at_knots[:, 0] @ values) ** 2
    unexplained = jnp.cumsum(squares[::-1])[::-1][_ALWAYS:] / (squares[1:].sum() + 1e-30)  # by the terms before each
    gates = jnp.concatenate([jnp.ones(_ALWAYS), unexplained**2 / (unexplained**2 + _SCREEN**2)])
    return jnp.einsum("t,tp,tpk->pk", gates, at_points[:, 1:], (weights * at_knots)[:, 1:]), unexplained.prod()


def _parabola(knots: Array, at: Array) -> Array:
    """The fit through three knots: Lagrange's polynomials."""
    one = jnp.roll(knots, 1)
    other = jnp.roll(knots, 2)
    return (at[:, None] - one) * (at[:, None] - other) / ((knots - one) * (knots - other))


def fit(knots: Array, at: Array, values: Array) -> Array:
    """The matrix, of shape (points, knots), that takes values of order one at the knots to those `at` other points.

    `knots` and `at` come in two abscissae, along their first axis: the variable and its normal score. Powers of
    the score are taken if they fit far better, as for the logarithm or the inverse of a skewed variable, where
    powers of the variable would run wild in its long tail.
    """
    if len(values) == _ALWAYS:
        return _parabola(knots[0], at[0])  # whatever the weights
    (in_variable, in_score), misfits = jax.vmap(_stepwise, (0, 0, None))(knots, at, values)
    advantage = (misfits[0] - misfits[1]) / (misfits.sum() + _SCREEN**3)
    step = jnp.clip(2 * advantage - 0.5, 0.0, 1.0)
    share = step**3 * (10 + step * (6 * step - 15))  # exactly 0 or 1 outside the step, with two derivatives
    return (1 - share) * in_variable + share * in_score
