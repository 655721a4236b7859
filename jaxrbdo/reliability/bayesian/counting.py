"""Conditional probabilities of failure by counting.

Only their sum matters, and only to a share of one observation, so no rare-event sampler is needed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree, select, stop_gradient
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.kernels import sampling_kernel
from ...numerics.special import Z95
from ...numerics.stratified import REPLICATES, T95
from ...numerics.tally import add_pieces
from ...status import Code
from ..sampling.precision import Precision
from ..smoothed_count import bandwidth, log_distances, smoothed_failures
from .conditional import Conditionals
from .posterior import Prior
from .sweeps import Sweeps

_LEAST_WORK = 2**29  # under a second
_MOST_WORK = 2**36  # a minute or so
_LEAST_SWEEPS = 64
_LOWEST_LIMIT = 1024  # of the sweeps, however costly they are
_UNSEEN_DRAWS = 1.6  # a standard error that allows for three failed draws at 95%, where none was seen


@pytree
class _Tally:
    """Sums over sweeps, for each row."""

    failures: Array  # shape (observations, rows)
    squares: Array  # of each sweep's count of failures
    by_replicate: Array  # the failures, shape (replicates, rows)
    nans: Array
    nan_observation: Array  # with `nan_point`, the first input that gave NaN
    nan_point: Array

    @classmethod
    def empty(cls, g: LimitStates, observations: int) -> "_Tally":
        zeros = np.zeros(g.rows.size, np.int64)
        return cls(
            failures=np.zeros((observations, g.rows.size), np.int64),
            squares=zeros,
            by_replicate=np.zeros((REPLICATES, g.rows.size), np.int64),
            nans=zeros,
            nan_observation=zeros,
            nan_point=np.zeros((g.rows.size, g.dimension)),
        )

    def plus(self, other: "_Tally") -> "_Tally":
        has_example = self.nans > 0
        return _Tally(
            failures=self.failures + other.failures,
            squares=self.squares + other.squares,
            by_replicate=self.by_replicate + other.by_replicate,
            nans=self.nans + other.nans,
            nan_observation=select(has_example, self.nan_observation, other.nan_observation),
            nan_point=select(has_example, self.nan_point, other.nan_point),
        )


@sampling_kernel
def _tally(g: LimitStates, draws: Array, remaining: Array, *, sweeps: Sweeps) -> _Tally:
    """The tally of one piece, of whose sweeps the first `remaining` are wanted."""
    wanted = jnp.arange(sweeps.size)[:, None, None] < remaining
    values = jnp.where(wanted, sweeps.responses(g, g.only(wanted, draws)), 1.0)
    failed = ~(values > 0)
    is_nan = jnp.isnan(values).reshape(-1, g.rows.size)
    first_nan = jax.lax.cond(is_nan.any(), lambda: is_nan.argmax(axis=0), lambda: jnp.zeros(g.rows.size, int))
    nan_sweep, nan_observation = jnp.divmod(first_nan, sweeps.observations)
    return _Tally(
        failures=failed.sum(axis=0),
        squares=(failed.sum(axis=1) ** 2).sum(axis=0),
        by_replicate=jax.ops.segment_sum(failed.sum(axis=1), np.arange(sweeps.size) % REPLICATES, REPLICATES),
        nans=is_nan.sum(axis=0),
        nan_observation=nan_observation,
        nan_point=draws[nan_sweep, nan_observation // sweeps.sharing].astype(float),
    )


def usual_sweeps(sweeps: Sweeps) -> tuple[int, int]:
    """The fewest and the most to take unless the user says otherwise."""
    return max(_LEAST_WORK // sweeps.work, _LEAST_SWEEPS), max(_MOST_WORK // sweeps.work, _LOWEST_LIMIT)


@host_or_jit
def _counted(
    g: LimitStates, key: Array, prior: Prior, precision: Precision, *, sweeps: Sweeps, least: int, most: int
) -> Conditionals:
    """Add sweeps, from `least` up to `most`, until the Bayesian pf of every row is precise enough."""
    xp = backend(g, key, prior, precision)
    observations = sweeps.observations

    def sweeps_in(pieces: Array) -> Array:
        return xp.clip(pieces * sweeps.size, 1, most)

    def failures_with_error(tally: _Tally, pieces: Array) -> tuple[Array, Array]:
        """The sum of the conditional pf, and its standard error."""
        n = sweeps_in(pieces)
        failures = tally.failures.sum(axis=0) / n
        if not g.dimension:  # nothing is random
            return failures, xp.zeros_like(failures)
        variance = xp.maximum(tally.squares / n - failures**2, 0.0) / n
        if sweeps.is_sobol:  # a few failures fall as independent ones would, and show no scatter to speak of
            of_replicates = tally.by_replicate.var(axis=0, ddof=1) * REPLICATES / n**2 * (T95 / Z95) ** 2
            variance = xp.where((tally.by_replicate > 0).all(axis=0), of_replicates, variance)
        return failures, xp.sqrt(variance + (_UNSEEN_DRAWS * sweeps.sharing / n) ** 2)

    def is_imprecise(failures: Array, error: Array) -> Array:
        likely_and_most = xp.minimum(failures + np.array([[0.0], [Z95]]) * error, observations)
        pf, highest_pf = prior.pf(observations, likely_and_most)
        cov = (highest_pf / pf - 1) / Z95
        return cov / precision(pf, highest_pf) > 1

    def pieces_wanted(tally: _Tally, pieces: Array) -> Array:
        will_raise = tally.nans.any() & g.raise_on_nan
        needs_more = is_imprecise(*failures_with_error(tally, pieces)).any() & ~will_raise
        # Doubling keeps the count of samples the same from one design to the next.
        wanted = xp.where(needs_more, 2 * pieces, pieces)
        fewest = math.ceil(least / sweeps.size)
        if sweeps.is_sobol:
            fewest = 1 << (fewest - 1).bit_length()
        return xp.clip(wanted, fewest, math.ceil(most / sweeps.size))

    def piece(number: Array) -> _Tally:
        return _tally(g, sweeps.draws(g, key, number), most - number * sweeps.size, sweeps=sweeps)

    empty = _Tally.empty(g, observations)
    tally, pieces = add_pieces(
        piece, _Tally.plus, pieces_wanted, empty, workers=g.workers, work=(g, key), traced=xp is not np
    )

    n = sweeps_in(pieces)
    failures, error = failures_with_error(tally, pieces)
    code = xp.where(is_imprecise(failures, error), Code.IMPRECISE, Code.CONVERGED)
    nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED
    return Conditionals(
        pf=tally.failures / n,
        code=xp.where(tally.nans > 0, xp.maximum(code, nan_code), code),
        observation=tally.nan_observation,
        evaluations=n * observations,
        gradient_evaluations=xp.zeros_like(n),
        error=error,
        nan_share=tally.nans / (n * observations),
        nan_point=tally.nan_point,
    )


@functools.partial(jax.jit, static_argnames=("sweeps", "pieces"))
def _differentiable_pf(g: LimitStates, key: Array, pf: Array, sweeps: Sweeps, pieces: int) -> Array:
    """The conditional pf, with the derivative of the smoothed count over the first pieces."""

    def summed(term: Callable[[Array], Array], g: LimitStates, key: Array) -> Array:
        of_piece = jax.checkpoint(lambda k: term(sweeps.responses(g, sweeps.draws(g, key, k))).sum(axis=0))
        zeros = jnp.zeros(jax.eval_shape(of_piece, 0).shape)
        return jax.lax.fori_loop(0, pieces, lambda k, total: total + of_piece(k), zeros)

    def rule(_: Array, parameters: tuple, change_in: Tangent) -> Array:
        g, key, pf = stop_gradient(parameters)

        def of_rare_draws(values: Array) -> Array:
            """For each row, over the observations: the draws on their rarer side of zero, and their log distances."""
            is_rare = ((values <= 0) == (pf < 0.5)) & (abs(values) > 0) & jnp.isfinite(values)
            return jnp.stack([is_rare, log_distances(values, is_rare)], axis=1).sum(axis=2)

        rare_draws, summed_log_distances = summed(of_rare_draws, g, key)
        width = bandwidth(rare_draws, summed_log_distances)
        change = change_in(lambda moved: summed(lambda values: smoothed_failures(values, width), moved[0], key))
        return jnp.where(rare_draws > 0, change / (pieces * sweeps.size), 0.0)

    return with_derivative(pf, (g, key, pf), rule)


def counted_conditionals(
    g: LimitStates, key: Array, prior: Prior, precision: Precision, least: int | None = None, most: int | None = None
) -> Conditionals:
    """Between `least` and `most` samples for each observation, as many as the precision of the Bayesian pf needs."""
    sweeps = Sweeps.of(g)
    usual_least, usual_most = usual_sweeps(sweeps)
    most = (most or usual_most) if g.dimension else 1
    most = max(g.cost.affordable(most * g.observations) // g.observations, 1)
    least = min(least or usual_least, most)
    counted = _counted(*stop_gradient((g, key, prior, precision)), sweeps=sweeps, least=least, most=most)
    if not (is_traced(g) and g.dimension):
        return counted
    pf = _differentiable_pf(g, key, counted.pf, sweeps, math.ceil(least / sweeps.size))
    return dataclasses.replace(counted, pf=pf)
