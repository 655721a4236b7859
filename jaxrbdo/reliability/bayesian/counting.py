"""Conditional probabilities of failure by counting.

Only their sum matters, and only to a share of one observation, so no rare-event sampler is needed.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree, select, stop_gradient
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.kernels import sampling_kernel
from ...numerics.special import Z95, ndtr
from ...numerics.tally import add_pieces
from ...status import Code
from ..sampling.precision import Precision
from .conditional import Conditionals
from .posterior import Prior
from .sweeps import Sweeps

_LEAST_WORK, _MOST_WORK = 2**29, 2**36  # under a second; a minute or so


@pytree
class _Tally:
    failures: Array  # by observation and row
    squares: Array  # of each sweep's count of failures
    nans: Array
    culprit: Array
    nan_point: Array

    def plus(self, other: "_Tally") -> "_Tally":
        witness = select(self.nans > 0, (self.culprit, self.nan_point), (other.culprit, other.nan_point))
        return _Tally(self.failures + other.failures, self.squares + other.squares, self.nans + other.nans, *witness)


@sampling_kernel
def _tally(g: LimitStates, draws: Array, remaining: Array, *, sweeps: Sweeps) -> _Tally:
    wanted = jnp.arange(sweeps.size)[:, None, None] < remaining
    values = jnp.where(wanted, sweeps.responses(g, g.only(wanted, draws)), 1.0)
    failed, is_nan = ~(values > 0), jnp.isnan(values).reshape(-1, g.rows.size)

    def first_nans() -> Array:
        return is_nan.argmax(axis=0)

    first = jax.lax.cond(is_nan.any(), first_nans, lambda: jnp.zeros(g.rows.size, int))
    sweep, culprit = jnp.divmod(first, sweeps.observations)
    nan_point = draws[sweep, culprit // sweeps.sharing].astype(float)
    return _Tally(failed.sum(axis=0), (failed.sum(axis=1) ** 2).sum(axis=0), is_nan.sum(axis=0), culprit, nan_point)


def usual_sweeps(sweeps: Sweeps) -> tuple[int, int]:
    """The fewest and the most to take unless the user says otherwise."""
    return max(_LEAST_WORK // sweeps.work, 64), max(_MOST_WORK // sweeps.work, 1024)


@host_or_jit
def _counted(
    g: LimitStates, key: Array, prior: Prior, precision: Precision, *, sweeps: Sweeps, least: int, most: int
) -> Conditionals:
    xp, count, rows = backend(g, key, prior, precision), sweeps.observations, g.rows.size

    def judged(tally: _Tally, pieces: Array) -> tuple[Array, Array, Array]:
        """The sweeps so far, the standard error of the failures' sum, and its ratio to the error that is wanted."""
        n = xp.clip(pieces * sweeps.size, 1, most)
        failures = tally.failures.sum(axis=0) / n
        variance = xp.maximum(tally.squares / n - failures**2, 0.0) / n
        error = xp.sqrt(variance + (1.6 * sweeps.sharing / n) ** 2) * bool(g.dimension)  # three unseen draws at 95%
        pf, higher = prior.pf(count, xp.minimum(failures + np.array([[0.0], [Z95]]) * error, count))
        return n, error, (higher / pf - 1) / Z95 / precision(pf, higher)

    def wanted(tally: _Tally, pieces: Array) -> Array:
        # Doubling keeps the count of samples the same from one design to the next.
        is_short = (judged(tally, pieces)[2] > 1).any() & ~(tally.nans.any() & g.raise_on_nan)
        return xp.clip(pieces * (1 + is_short), -(-least // sweeps.size), -(-most // sweeps.size))

    def piece(k: Array) -> _Tally:
        return _tally(g, sweeps.draws(g, key, k), most - k * sweeps.size, sweeps=sweeps)

    zeros = np.zeros(rows, np.int64)
    none = _Tally(np.zeros((count, rows), np.int64), zeros, zeros, zeros, np.zeros((rows, g.dimension)))
    tally, pieces = add_pieces(piece, _Tally.plus, wanted, none, workers=g.workers, work=(g, key), traced=xp is not np)
    n, error, shortfall = judged(tally, pieces)
    code = xp.where(shortfall > 1, Code.IMPRECISE, Code.CONVERGED)
    code = xp.maximum(code, (tally.nans > 0) * (Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED))
    nans = tally.nans / (n * count), tally.nan_point
    return Conditionals(tally.failures / n, code, tally.culprit, n * count, 0 * n, error, *nans)


@functools.partial(jax.jit, static_argnames=("sweeps", "pieces"))
def _with_slope(g: LimitStates, key: Array, pf: Array, sweeps: Sweeps, pieces: int) -> Array:
    """A count has no slope, so pf takes that of a smoothed count, which tends to the true one as samples grow."""

    def summed(term: Callable[[Array], Array], g: LimitStates, key: Array) -> Array:
        of_piece = jax.checkpoint(lambda k: term(sweeps.responses(g, sweeps.draws(g, key, k))).sum(axis=0))
        zeros = jnp.zeros(jax.eval_shape(of_piece, 0).shape)
        return jax.lax.fori_loop(0, pieces, lambda k, total: total + of_piece(k), zeros)

    def rule(_: Array, parameters: tuple, change_in: Tangent) -> Array:
        g, key, pf = stop_gradient(parameters)

        def rare_distances(values: Array) -> Array:
            is_rare = ((values <= 0) == (pf < 0.5)) & (abs(values) > 0) & jnp.isfinite(values)
            return jnp.stack([is_rare, jnp.log(jnp.where(is_rare, abs(values), 1.0))], axis=1).sum(axis=2)

        # Silverman's rule on each observation's rarer outcome.
        count, log_distance = summed(rare_distances, g, key)
        width = 1.5 * jnp.exp(log_distance / jnp.maximum(count, 1)) * jnp.maximum(count, 1) ** -0.2
        change = change_in(lambda p: summed(lambda values: ndtr(-values / width), p[0], key))
        return jnp.where(count > 0, change / (pieces * sweeps.size), 0.0)

    return with_derivative(pf, (g, key, pf), rule)


def counted_conditionals(
    g: LimitStates, key: Array, prior: Prior, precision: Precision, least: int | None = None, most: int | None = None
) -> Conditionals:
    """Between `least` and `most` samples for each observation, as many as the precision of the Bayesian pf needs."""
    sweeps = Sweeps.of(g)
    usual = usual_sweeps(sweeps)
    most = (most or usual[1]) if g.dimension else 1
    most = max(g.cost.affordable(most * g.observations) // g.observations, 1)
    least = min(least or usual[0], most)
    counted = _counted(*stop_gradient((g, key, prior, precision)), sweeps=sweeps, least=least, most=most)
    if not (is_traced(g) and g.dimension):
        return counted
    return dataclasses.replace(counted, pf=_with_slope(g, key, counted.pf, sweeps, -(-least // sweeps.size)))
