"""The Student copula's Rosenblatt transformation, from tables of the t distribution.

A spherical t vector is built one element at a time: given k elements, the next is a t with dof + k degrees of freedom,
whose scale grows with their length. Cholesky's factor then correlates them. Throughout, q is t / sqrt(dof).
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, pytree
from ..marginals import panels
from ..marginals.quantiles import beta_table, look_up
from . import cubics
from .arithmetic import QUICK

_HALF = np.concatenate([np.arange(0, 4, 0.25), [4, 4.5, 5, 6, 7, 8.5, 10, 12, 15, 19, 24, 30, 38.0]])
_SCORES = np.concatenate([-_HALF[:0:-1], _HALF])  # at the knots of the inverse table
_NEWTON_STEPS = 5
_MOST_LOG_SCALE = 200.0  # against overflow; it takes a point further than 20 from the origin
_DRAWS_RANGE = -10.0, 10.0
_CELLS = 640


def _asinh_q(z: Array, tables: Array) -> Array:
    """asinh(q) at Phi(z), for a row of z to each table. It is half the logit of a Beta(dof / 2, dof / 2) variable."""
    return jax.vmap(look_up, (1, None), 1)(z, tables) / 2


def _score(asinh_q: Array, knots: Array, coefficients: Array) -> Array:
    """z at each asinh(q), from the inverse table."""
    scores = jax.vmap(lambda x: panels.interpolate(x[None], knots[None], coefficients[None]))(asinh_q.ravel())
    return scores.reshape(asinh_q.shape)


@pytree
class StudentTables:
    """Quantiles for dof, dof + 1, ..., and the normal score of a t with dof; the `quick` ones are for random draws."""

    dof: Array
    quantiles: Array
    knots: Array
    scores: Array
    quick_quantiles: Array
    quick_scores: Array

    @staticmethod
    def of(dof: Array, count: int) -> "StudentTables":
        return _tables(dof, dof + np.arange(count))

    def later_scores(self, first: Array, u: Array, factor: Array) -> Array:
        """The normal scores after the first, with a row for each variable and a column for each point."""
        angles = _asinh_q(jnp.concatenate([first[None], u]), self.quantiles[: len(factor)])
        log_scales = jnp.minimum(jnp.cumsum(jnp.log(jnp.cosh(angles[:-1])), axis=0), _MOST_LOG_SCALE)
        q = factor[1:, :1] * jnp.sinh(angles[:1]) + factor[1:, 1:] @ (jnp.sinh(angles[1:]) * jnp.exp(log_scales))
        return _score(jnp.arcsinh(q), self.knots, self.scores)

    def later_scores_of_draws(self, first: Array, u: Array, factor: Array) -> Array:
        quantile = jax.vmap(lambda z, table: cubics.look_up(z, table, *_DRAWS_RANGE))
        leading = quantile(first[None], self.quick_quantiles[:1])
        own = quantile(u, self.quick_quantiles[1 : len(factor)])
        if len(u) == 1:  # a pair needs no running product, and no matrix
            q = factor[1, 0] * leading + factor[1, 1] * own * jnp.sqrt(1 + leading**2)
        else:
            growths = 1 + jnp.concatenate([leading, own[:-1]]) ** 2
            q = factor[1:, :1] * leading + factor[1:, 1:] @ (own * jnp.sqrt(jnp.cumprod(growths, axis=0)))
        nearly_z = jnp.sign(q) * jnp.sqrt(self.dof * QUICK.log1p(q * q))
        return cubics.look_up(nearly_z, self.quick_scores, *_DRAWS_RANGE)


@jax.jit
def _tables(dof: Array, dofs: Array) -> StudentTables:
    quantiles = beta_table(dofs / 2, dofs / 2)
    knots, scores = _inverse(quantiles[:1])
    grid = cubics.points(*_DRAWS_RANGE, _CELLS)
    quick_quantiles = jnp.sinh(_asinh_q(jnp.broadcast_to(grid.ravel(), (len(dofs), grid.size)), quantiles))
    # The quick scores are tabulated against sqrt(dof log(1 + q^2)), which is close to z.
    quick_scores = _score(jnp.arcsinh(np.sign(grid) * jnp.sqrt(jnp.expm1(grid**2 / dof))), knots, scores)
    quick = cubics.fit(quick_quantiles.reshape(-1, *grid.shape)), cubics.fit(quick_scores)
    return StudentTables(dof, quantiles, knots, scores, *quick)


def _inverse(table: Array) -> tuple[Array, Array]:
    """The knots and the panels of z as a function of asinh(q), by Newton's method on the table of quantiles."""

    def forward(z: Array) -> Array:
        return _asinh_q(z[None], table)[0]

    knots = forward(jnp.asarray(_SCORES))
    wanted = panels.points_in(knots[:-1], knots[1:], panels.POINTS[None])

    def step(_: Array, z: Array) -> Array:
        reached, slope = jax.jvp(forward, (z,), (jnp.ones_like(z),))
        return z + (wanted.ravel() - reached) / slope

    start = panels.points_in(_SCORES[:-1], _SCORES[1:]).ravel()
    return knots, panels.fit(jax.lax.fori_loop(0, _NEWTON_STEPS, step, start).reshape(wanted.shape))
