"""Checks for the methods that take each variable to be a smooth function of its normal score."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError, listing, warn
from ...inputs.marginals.vector import Marginals
from ...numerics.backend import Array, is_traced
from ..limit_states import LimitStates
from ..model import Model

_TAIL = np.arange(3.0, 8.0, 0.02)  # the scores at which a jump counts as rare
_BY_SAMPLING = "Use the default method, which samples"


def _names(g: LimitStates, mask: np.ndarray) -> str:
    return listing(map(repr, itertools.compress(g.joint.layout.labels, mask)))


def refuse_jumps(g: LimitStates, method: str, cure: str = _BY_SAMPLING) -> None:
    """Raise if a variable may have atoms or gaps, for a method that follows slopes."""
    if (mask := g.joint.marginals.have_jumps).any():
        raise ProblemError(
            f"{method} needs smooth variables, but {_names(g, mask)} may have atoms or gaps, which no slope leads "
            f"across. {cure}; or put each value or component in the variable's place in turn, and weight the results."
        )


def refuse_mixtures(g: LimitStates, method: str) -> None:
    """Raise if a variable may have atoms, gaps or several modes, for a method that sees it at a few points only."""
    if (mask := g.joint.marginals.are_mixed).any():
        raise ProblemError(
            f"{method} sees a variable at a few points, which cannot show the atoms, gaps or modes of "
            f"{_names(g, mask)}. {_BY_SAMPLING}."
        )


@jax.jit
def _have_rare_jumps(marginals: Marginals) -> Array:
    """For each variable, whether it rises somewhere in a tail by far more than its slopes nearby say."""

    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(marginals.from_scores, (jnp.full(marginals.size, z),), (jnp.ones(marginals.size),))

    x, slope = jax.vmap(jax.vmap(with_slope))(np.stack([-_TAIL[::-1], _TAIL]))
    expected = (_TAIL[1] - _TAIL[0]) * jnp.maximum(slope[:, :-20], slope[:, 20:])
    rise = jnp.diff(x, axis=1)[:, 10:-9]
    return (rise > 5 * expected + 1e-12 * abs(x[:, 20:])).any(axis=(0, 1))


def warn_of_rare_jumps(g: LimitStates, method: str) -> None:
    """Warn of jumps in a variable's tails, for a method that does not look for failures beyond them."""
    marginals = g.joint.marginals
    if not marginals.are_mixed.any() or is_traced(marginals):
        return
    is_score = np.zeros(marginals.size, bool)
    for name in g.scores:  # their jumps move with other variables, so any may be rare
        is_score[g.joint.layout.span[name]] = True
    if (mask := marginals.are_mixed & (is_score | np.asarray(_have_rare_jumps(marginals)))).any():
        warn(
            f"{method} can miss failures that come from the rare values of {_names(g, mask)}, since no slope leads "
            "there. Only the default method looks for them, and only in a JAX model. Else put each value or "
            "component in the variable's place in turn, and weight the results."
        )


@jax.jit
def _changes_with_design(model: Model, d: Array) -> Array:
    """The slope of each variable's median as all design variables rise together; NaN where that moves a weight."""

    def medians(d: Array) -> Array:
        g = model.at(d)
        return g.as_stated(g.joint.marginals.from_scores(jnp.zeros(g.joint.marginals.size)))

    return jax.jvp(medians, (d,), (jnp.ones_like(d),))[1]


def refuse_designed_weights(model: Model, g: LimitStates, d: Array) -> None:
    """Raise if a weight depends on the design, since an optimizer would take its NaN derivative for zero."""
    if (mask := np.isnan(_changes_with_design(model, d))).any():
        names = listing(map(repr, itertools.compress(g.stated_layout.labels, mask)))
        raise ProblemError(
            f"A weight, a probability or the n of {names} depends on the design, and pf has no sampled "
            "derivative in those. Make every design variable an rb.Choice; or make this one a constant, and solve "
            "for several of its values."
        )
