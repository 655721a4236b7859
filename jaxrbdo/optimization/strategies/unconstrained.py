"""A robust design that has no limit states, so that every strategy comes to the same."""

import dataclasses

import numpy as np

from ...model.model import Model
from ...numerics.backend import Array, pytree
from ...reliability.bayesian.method import Bayesian
from ..core.probabilistic_constraints import ProbabilisticConstraints
from ..core.run import Outcome, Run, Strategy
from ..optimizers.nlp import Linearized


@pytree
class _Nothing(ProbabilisticConstraints):
    def margins(self, model: Model, d: Array, beta: Array, inner: Array) -> Array:
        return np.zeros(0)


@dataclasses.dataclass(frozen=True)
class Robust(Strategy):
    _needs_targets = False

    def _bayesian(self) -> Bayesian:
        return Bayesian()

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        optimum = run.optimize(lambda _: Linearized(np.zeros(0), np.zeros((0, len(start)))), start)
        at = run.stationary(optimum, _Nothing(np.zeros(0, int), np.zeros(0), np.zeros((0, 0))))
        return Outcome(optimum.design, optimum.code, least_margin=np.inf, stationary=at)
