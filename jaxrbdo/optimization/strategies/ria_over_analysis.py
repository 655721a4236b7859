"""Holding the indices of any analysis at their targets."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from ...model.model import Model
from ...numerics.backend import Array, to_host
from ...numerics.batching import for_each
from ...reliability.methods.method import Method
from ...status import Code, Severity
from ..core.probabilistic_constraints import Indices
from ..core.run import Outcome, Run, jacobian_of
from ..first_order.mpps import NEARLY_ACTIVE, Tracked
from ..optimizers.nlp import Linearized
from .pma import PMA

IndicesAt = Callable[[np.ndarray], tuple[Linearized, np.ndarray]]  # each row's index, and its status code


@functools.partial(jax.jit, static_argnames="analysis")
def _betas(model: Model, d: Array, key: Array, analysis: Method) -> tuple[Array, tuple[Array, ...]]:
    def betas(d: Array) -> tuple[Array, tuple[Array, ...]]:
        result = analysis._analyze(model.at(d), key)
        beta = result._flat("beta")
        return beta, (beta, result._flat("status"), result.evaluations)

    return jacobian_of(betas, len(d), model.rows.size, has_aux=True)(d)


def indices_of(run: Run, analysis: Method, d: np.ndarray) -> tuple[Linearized, np.ndarray]:
    jacobian, (beta, codes, evaluations) = to_host(_betas(run.model, d, run.key, analysis))
    run.count(evaluations, evaluations)
    return Linearized(beta, jacobian), codes


def held_indices(run: Run, analysis: Method) -> Indices:
    rows = np.flatnonzero(run.has_target)
    return Indices(rows, np.ones(len(rows)), np.zeros((len(rows), 0)), run.key, analysis)


def hold_indices(run: Run, start: np.ndarray, indices_at: IndicesAt, held: Indices) -> Outcome:
    outcome = _over_indices(run, start, indices_at, held)
    if outcome.code < Severity.ERROR or run.is_fixed:
        return outcome
    return _over_indices(run, PMA()._solve(run, start).design, indices_at, held)  # beta can mislead far from the target


def _over_indices(run: Run, start: np.ndarray, indices_at: IndicesAt, held: Indices) -> Outcome:
    rows, stand_ins, codes = held.rows, None, np.zeros(len(run.beta), int)

    def margins(d: np.ndarray) -> Linearized:
        nonlocal stand_ins
        indices, codes[:] = indices_at(d)
        own = Linearized(indices.value - run.beta, indices.jacobian)[rows]
        lost = ~np.isfinite(own.value + own.jacobian.sum(axis=1))
        codes[rows[~lost]] = Code.CONVERGED
        if lost.any():
            stand_ins = stand_ins or Tracked.at_origin(run, d, "global")
            stand_ins.measure(run, d, lost)
            stand_ins.search_sphere(run, d, "global", lost)
            planes = stand_ins.planes(d)
            own.value[lost], own.jacobian[lost] = planes.value[lost], planes.jacobian[lost]
        return own

    optimum = run.optimize(margins, start)
    failed = rows[(margins(optimum.design).value < NEARLY_ACTIVE) & (codes[rows] >= Severity.ERROR)]
    if len(failed) and optimum.code != Code.INFEASIBLE:
        return Outcome(optimum.design, codes[failed[0]], rows=tuple(failed))
    at = run.stationary(optimum, held)
    return Outcome(optimum.design, optimum.code, least_margin=optimum.least_margin, stationary=at)


@functools.cache
def _batched_betas(analysis: Method) -> Callable[..., Array]:
    def betas(shared: tuple[Model, Array], d: Array) -> tuple[Array, ...]:
        result = analysis._analyze(shared[0].at(d), shared[1])
        return result._flat("beta"), result.evaluations, result.gradient_evaluations

    return for_each(betas)


@dataclasses.dataclass(frozen=True)
class IndexScreen:
    run: Run
    analysis: Method

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        run = self.run
        beta, evaluations, gradients = _batched_betas(self.analysis)((run.model, run.key), designs, 16)
        run.count(evaluations.sum(), gradients.sum())
        return (run.has_target & (beta < run.beta - 1e-4)).any(axis=1)
