"""Univariate dimension reduction: Monte Carlo on a sum of splines."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import whole_number
from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, pytree, stop_gradient, to_host
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtr, ndtri
from ...status import Code
from ...uncertainty.cuts import NOT_FINITE, cuts_of, evaluation_count, require_size
from ...uncertainty.splines import Splines
from ..results.analysis import Analysis, Namer
from ..sampling.crude import binomial_interval
from .method import Method

_POINTS = 7
_MOST_SAMPLES = 10**9


@pytree
class UdrAnalysis(Analysis):
    """What `UDR` finds.

    Attributes:
        interval: The 95% interval (low, high) of the *surrogate's* pf. It leaves out the error of the surrogate.
    """

    interval: dict[str, tuple[Array, Array]]

    def _columns(self) -> dict[str, list[str]]:
        intervals = [f"{a:.4g} to {b:.4g}" for a, b in zip(*self._bounds(), strict=True)]
        return super()._columns() | {"95% interval of the surrogate's pf": intervals}

    def _details(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(self._flat("status") == Code.NAN_FOUND).tolist(), NOT_FINITE)


def _sum_over_draws(g: LimitStates, splines: Splines, key: Array, samples: int, term: Callable) -> Array:
    """The sum of `term(responses)`, whose last two axes are the rows and the draws, in bounded memory."""
    size = 1 << (min(4096, max(16, 2**18 // max(_POINTS * g.dimension, g.rows.size))).bit_length() - 1)

    @jax.checkpoint
    def of_chunk(chunk: Array) -> Array:
        # The barrier keeps XLA from running the generator again for each use of a variable.
        u = jax.lax.optimization_barrier(draws.normals(key, chunk * size, size, g.dimension))
        z = jax.vmap(g.joint.dependence.normal_scores, 1, 1)(u)
        responses = splines(jax.vmap(g.joint.marginals.from_scores, 1, 1)(z), z)
        terms = term(jax.vmap(g.with_systems, 1, 1)(responses))
        return jnp.where(chunk * size + jnp.arange(size) < samples, terms, 0.0).sum(axis=-1)

    start = jnp.zeros(jax.eval_shape(term, jax.ShapeDtypeStruct((g.rows.size, size), float)).shape[:-1])
    return jax.lax.fori_loop(0, -(-samples // size), lambda chunk, total: total + of_chunk(chunk), start)


def _bandwidth(g: LimitStates, splines: Splines, key: Array, samples: int, failures: Array) -> Array:
    """Silverman's rule on the rarer outcome: its typical distance from zero, over the fifth root of its count."""
    fails_rarely = 2 * failures < samples
    count = jnp.maximum(jnp.where(fails_rarely, failures, samples - failures), 1)

    def log_distance(responses: Array) -> Array:
        is_rare = ((responses <= 0) == fails_rarely[:, None]) & (responses != 0)
        return jnp.log(jnp.where(is_rare, abs(responses), 1.0))

    return 1.5 * jnp.exp(_sum_over_draws(g, splines, key, samples, log_distance) / count) * count**-0.2


def _with_slope(g: LimitStates, splines: Splines, key: Array, samples: int, failures: Array) -> Array:
    """A count has no slope, so pf takes that of a smoothed count, which tends to the true one as samples grow."""

    def rule(_: Array, parameters: tuple, change_in: Tangent) -> Array:
        g, splines, key, failures = stop_gradient(parameters)
        width = _bandwidth(g, splines, key, samples, failures)[:, None]

        def smoothed(parameters: tuple) -> Array:
            return _sum_over_draws(parameters[0], parameters[1], key, samples, lambda y: ndtr(-y / width)) / samples

        return jnp.where((failures > 0) & (failures < samples), change_in(smoothed), 0.0)

    return with_derivative(failures / samples, (g, splines, key, failures), rule)


@functools.partial(jax.jit, static_argnames="samples")
def _sample(g: LimitStates, key: Array, samples: int) -> tuple[Array, Array, Array]:
    """pf, the count of failures and the status code of each row."""
    cuts = cuts_of(g, _POINTS)
    splines = Splines.through(cuts)
    failures, nans = _sum_over_draws(
        stop_gradient(g), stop_gradient(splines), key, samples, lambda y: jnp.stack([y <= 0, jnp.isnan(y)])
    )
    is_finite = cuts.is_finite & (nans[: g.components] == 0)
    doubt = jnp.where(is_finite, jnp.where(cuts.is_flat, Code.FLAT, Code.CONVERGED), Code.NAN_FOUND)
    doubt = jnp.concatenate([doubt, *(doubt[np.array(gate.leaves)].max(keepdims=True) for gate in g.systems)])
    code = jnp.maximum(doubt, jnp.where(failures > 0, Code.CONVERGED, Code.NO_FAILURES_SEEN))
    return _with_slope(g, splines, key, samples, failures), failures.astype(int), code


@dataclasses.dataclass(frozen=True)
class UDR(Method):
    """Replace each limit state by a sum of cubic splines, one for each variable, and sample that.

    The splines pass through 7 points an axis, so n variables take 6n + 1 evaluations and no gradients.
    Interactions between variables are missed, and the interval does not show that error.

    Args:
        samples: Draws of the surrogate. They cost no evaluations.
    """

    samples: int = 10**6

    def __post_init__(self) -> None:
        self._set(samples=whole_number("UDR: samples", self.samples, 1, _MOST_SAMPLES))

    def _analyze(self, g: LimitStates, key: Array) -> UdrAnalysis:
        require_size("UDR", g, _POINTS)
        pf, failures, code = to_host(_sample(g, key, self.samples))
        xp, name = backend(pf, code), Namer(g, code)
        is_mixed = (pf > 0) & (pf < 1)  # the infinite slope of ndtri at the ends would reach the other rows
        beta = xp.where(is_mixed, -ndtri(xp.where(is_mixed, pf, 0.5)), xp.where(pf > 0, -np.inf, np.inf))
        numbers = (beta, pf, *binomial_interval(failures, self.samples))
        beta, pf, low, high = (xp.where(code == Code.NAN_FOUND, np.nan, part) for part in numbers)
        low, high = name(low), name(high)
        common = name.common("UDR", beta, evaluation_count(g.dimension, _POINTS), 0, pf)
        return UdrAnalysis(**common, interval={row: (low[row], high[row]) for row in low})
