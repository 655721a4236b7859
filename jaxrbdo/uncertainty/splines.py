"""The univariate surrogate: the response at the centre, plus a cubic spline along each axis."""

import jax.numpy as jnp

from ..numerics.backend import Array, pytree
from .cuts import Axes, Cuts


def _basis(s: Array, knots: Array) -> Array:
    """The truncated power basis at s, of shape (axes, functions, points), with "not-a-knot" ends."""
    s = s[:, None]
    joints = knots[:, 2:-2, None]
    return jnp.concatenate([jnp.ones_like(s), s, s**2, s**3, jnp.maximum(s - joints, 0.0) ** 3], axis=1)


@pytree
class Splines:
    """A spline through each cut. Exact for sums of cubics. The end pieces go on beyond the outer knots."""

    axes: Axes
    centre: Array
    knots: Array
    coefficients: Array  # (axes, functions, rows)

    @classmethod
    def through(cls, cuts: Cuts) -> "Splines":
        knots = cuts.axes.abscissa(cuts.axes.knots, cuts.axes.scores)
        coefficients = jnp.linalg.solve(_basis(knots, knots).mT, cuts.lines.transpose(1, 2, 0))
        return cls(cuts.axes, cuts.centre, knots, coefficients)

    def __call__(self, x: Array, z: Array) -> Array:
        """The responses, of shape (rows, points), from the variables and their normal scores, each (axes, points)."""
        basis = _basis(self.axes.abscissa(x, z), self.knots)
        return self.centre[:, None] + jnp.einsum("afr,afp->rp", self.coefficients, basis)
