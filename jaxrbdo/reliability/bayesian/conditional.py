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
from ..results.sampled import SampledAnalysis


@pytree
class Conditionals:
    """Fields run over the rows, after the observations where they have both."""

    pf: Array
    code: Array
    culprit: Array  # an observation that the code speaks of
    evaluations: Array
    gradient_evaluations: Array
    error: Array = None  # the standard error of the sum of pf, if it was sampled
    nan_share: Array = None
    nan_point: Array = None  # a u at which the culprit gave NaN


def batch_of(g: LimitStates) -> int:
    """Observations at once. A search evaluates up to some thousand points together for each."""
    return int(np.clip(g.batch // (1024 * g.rows.size), 1, 32))


def worst_codes(codes: Array) -> Array:
    """Over the observations. That one of them cannot fail, or must, says nothing of the whole."""
    worst = codes.max(axis=0)
    return backend(worst).where(worst >= Severity.WARNING, worst, Code.CONVERGED)


@functools.cache
def _at_each(analysis: Method) -> Callable[..., tuple[Array, ...]]:
    def at_one(shared: tuple[LimitStates, Array], item: tuple[Array, dict[str, Array]]) -> tuple[Array, ...]:
        (g, key), (number, observation) = shared, item
        result = analysis._analyze(g.given(observation), substream(key, number))
        pf, cov = result._flat("pf"), result._flat("cov") if isinstance(result, SampledAnalysis) else None
        error = None if cov is None else backend(pf).where(pf > 0, cov * pf, result._bounds()[1] / 2)
        return pf, result._flat("status"), error, result.evaluations, result.gradient_evaluations

    return for_each(at_one)


def analyzed_conditionals(g: LimitStates, key: Array, analysis: Method) -> Conditionals:
    items = np.arange(g.observations), g.observed
    pf, codes, errors, evaluations, gradients = _at_each(analysis)((g.given({}), key), items, batch_of(g))
    error = None if errors is None else (errors**2).sum(axis=0) ** 0.5
    return Conditionals(pf, worst_codes(codes), codes.argmax(axis=0), evaluations.sum(), gradients.sum(), error)
