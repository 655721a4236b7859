"""The probability of failure at each observation, by any analysis, in one `vmap`."""

import functools
from collections.abc import Callable

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree
from ...numerics.batching import for_each
from ...numerics.draws import substream
from ...status import Code, Severity
from ..methods.method import Method
from ..results.rows import RowAnalysis

_POINTS_A_SEARCH = 1024  # about the most that a search evaluates together, for one row
_MOST_AT_ONCE = 32


@pytree
class Conditionals:
    """The probability of failure given each observation. The other arrays have an entry for each row."""

    pf: Array  # shape (observations, rows)
    code: Array
    observation: Array  # the index of one that the code speaks of
    evaluations: Array
    gradient_evaluations: Array
    error: Array = None  # the standard error of the sum of pf, if it was sampled
    nan_share: Array = None
    nan_point: Array = None  # a u at which that observation gave NaN


def batch_of(g: LimitStates) -> int:
    """How many observations to analyze at once."""
    return int(np.clip(g.batch // (_POINTS_A_SEARCH * g.rows.size), 1, _MOST_AT_ONCE))


def worst_codes(codes: Array) -> Array:
    """Each row's worst warning or error at any observation. That one cannot fail, or must, is no news of all."""
    worst = codes.max(axis=0)
    return backend(worst).where(worst >= Severity.WARNING, worst, Code.CONVERGED)


@functools.cache
def _at_each(analysis: Method) -> Callable[..., tuple[Array, ...]]:
    """The kernel that runs this analysis at a batch of observations."""

    def at_one(shared: tuple[LimitStates, Array], item: tuple[Array, dict[str, Array]]) -> tuple[Array, ...]:
        g, key = shared
        number, observation = item
        found = analysis._analyze_rows(g.given(observation), substream(key, number)).with_nan_for_errors()
        return found.pf, found.status, _standard_error(found), found.evaluations, found.gradient_evaluations

    return for_each(at_one)


def _standard_error(found: RowAnalysis) -> Array:
    """That of a sampled pf, or None. Where no failure was seen, it is half the upper end of the interval."""
    if found.cov is None or found.interval is None:
        return None
    _, high = found.interval
    return backend(found.pf).where(found.pf > 0, found.cov * found.pf, high / 2)


def analyzed_conditionals(g: LimitStates, key: Array, analysis: Method) -> Conditionals:
    items = np.arange(g.observations), g.observed
    pf, codes, errors, evaluations, gradients = _at_each(analysis)((g.given({}), key), items, batch_of(g))
    return Conditionals(
        pf=pf,
        code=worst_codes(codes),
        observation=codes.argmax(axis=0),
        evaluations=evaluations.sum(),
        gradient_evaluations=gradients.sum(),
        error=None if errors is None else (errors**2).sum(axis=0) ** 0.5,
    )
