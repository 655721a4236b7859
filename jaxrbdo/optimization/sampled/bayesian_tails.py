"""Bayesian design by sampling: a local model of each limit state's lower tail, over draws and observations.

The mean conditional pf is at most p where the p-quantile of g is positive. That quantile has a slope however safe
or unsafe the design is. A pilot run finds it, and the layer of samples around it carries it to other designs.
Near the targets the full analysis corrects its rank.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...budget import current_budget
from ...errors import ProblemError
from ...model.limit_states import LimitStates
from ...model.model import Model
from ...numerics.backend import Array, pytree, take
from ...numerics.batching import for_each
from ...numerics.draws import substream
from ...numerics.special import ndtr, ndtri
from ...reliability.bayesian.method import Bayesian
from ...reliability.bayesian.sweeps import Sweeps
from ...reliability.sampling.precision import NearTargets
from ..core.probabilistic_constraints import ProbabilisticConstraints
from ..core.run import Outcome, Run
from ..optimizers.nlp import Linearized, row_scales
from ..strategies.bayesian_rbdo import MeanTargets
from .move_limits import LocalModel, optimize_within_move_limits, outcome_at_fixed_design
from .pilot import NEAR, Pilot, Quantile
from .soft_minimum import finite_distance, finite_or_zero, soft_minimum, tail_rate

_FEWEST_EXTERNAL_RUNS = 10**6
_MOST_SINGLE_OBSERVATIONS = 64  # that are constraints of their own, for one row
_MOST_WORK = 2**23  # operations in one evaluation of all the layers
_CLEARANCE = 1e-6  # in beta: g = 0 is a failure


def solve_by_sampling(run: Run, start: np.ndarray, bayesian: Bayesian) -> Outcome:
    """The optimum at which the sampled Bayesian reliabilities reach their targets."""
    if run.at(start).cost.is_external and current_budget().left < _FEWEST_EXTERNAL_RUNS:
        raise ProblemError(
            f"A sampled Bayesian design needs {_FEWEST_EXTERNAL_RUNS:,} external runs or more. Raise "
            "rb.external(budget=), or use rb.RIA(rb.Bayesian(rb.FORM(search='hlrf'))), which takes some hundreds for "
            "each observation."
        )
    tails = _TailModels(run, bayesian, start)
    first = tails.model_at(start)
    if run.is_fixed:
        return outcome_at_fixed_design(run, start, first.analysis, first.excess)

    d = run.optimize(first.margins, start).design  # the first step has no move limits
    outcome = optimize_within_move_limits(run, d, tails.model_at)
    if outcome.analysis is None:  # it did not converge, and the message is to tell how near it came
        analysis = bayesian._analyze_rows(run.at(outcome.design), substream(run.key, 1))
        return dataclasses.replace(outcome, analysis=analysis)
    return outcome


@dataclasses.dataclass(frozen=True)
class _Layer:
    """One constraint: the samples around a quantile of g, or a single observation."""

    row: int
    margin: float  # the quantile, in units of beta
    scale: float  # of g, for one unit of beta
    rate: float  # of the soft minimum
    u: np.ndarray
    observations: np.ndarray  # the index of each sample's
    value: np.ndarray  # of g, at the design where the layer was found
    per_beta: float  # how much the margin falls when the Bayesian target rises by one

    def margin_from(self, g: Linearized) -> Linearized:
        """The margin at a design where the samples have the values `g`."""
        dz = Linearized(g.value - self.value, g.jacobian).scaled(np.full(len(self.value), self.scale))
        return soft_minimum(self.margin, dz, self.rate)


class _TailModels:
    """Makes the local models of one solve."""

    def __init__(self, run: Run, bayesian: Bayesian, start: np.ndarray) -> None:
        self.run = run
        self.bayesian = bayesian
        self.sweeps = Sweeps.of(run.at(start))
        self.targets = MeanTargets.of(run, bayesian, start)
        self.model_without_observations = dataclasses.replace(run.model, observed={})

    def model_at(self, d: np.ndarray) -> LocalModel:
        run = self.run
        targets = self.targets
        pilot = Pilot(run, d, self.sweeps, targets)
        pilot_pf = np.zeros(len(targets.pf))
        excess = np.full(len(targets.pf), np.inf)
        for row in pilot.tails:
            pilot_pf[row] = pilot.pf(row)
            excess[row] = -ndtri(pilot_pf[row]) - targets.beta[row]

        analysis = None
        pf = targets.pf  # at which the pilot's quantiles are taken
        if excess.min() > -NEAR:
            precision = NearTargets(run.beta, targets.is_constrained)
            analysis = self.bayesian._analyze_rows(run.at(d), substream(run.key, 1), precision)
            run.count(analysis.evaluations, 0)
            full_pf = analysis.conditionals.pf.mean(axis=0)

            # The rank of the quantile is moved by the pilot's error, as far as its tail reaches.
            corrected = np.clip(pf + pilot_pf - full_pf, pf / 2, ndtr(ndtri(pf) + NEAR))
            pf = np.where(excess < NEAR, corrected, pf)
            excess = np.where(targets.is_constrained, analysis.beta - run.beta, np.inf)

        layers = self._layers(d, pilot, pf)
        return LocalModel(
            analysis=analysis,
            excess=excess,
            margins=lambda d: self._margins(d, layers),
            margins_here=np.array([layer.margin for layer in layers]),
            constraints=AtSamples.of(layers),
        )

    def _layers(self, d: np.ndarray, pilot: Pilot, pf: np.ndarray) -> list[_Layer]:
        """The constraints of every row, in order."""
        quantiles = {row: pilot.quantile(row, pf[row]) for row in pilot.tails if pilot.has_scatter[row]}
        quantiles = {row: quantile for row, quantile in quantiles.items() if 0 < quantile.scale < np.inf}
        nearly_active = [row for row, quantile in quantiles.items() if quantile.value < quantile.scale]
        size = int(np.clip(_MOST_WORK // (self.run.at(d).work * max(len(nearly_active), 1)), 16, 1024))

        layers = []
        for row in pilot.tails:
            if row in quantiles:
                own_size = size if row in nearly_active else size // 8
                layers.append(self._layer_around(pilot, row, quantiles[row], own_size))
            else:
                layers += self._single_observations(d, pilot, row)
        return layers

    def _layer_around(self, pilot: Pilot, row: int, quantile: Quantile, size: int) -> _Layer:
        """Up to `size` samples, evenly spread over the ranks around the quantile."""
        ranks = np.unique(np.linspace(quantile.first_rank, quantile.last_rank, size).astype(int))
        tail = pilot.tails[row]
        u, observations = pilot.points(tail.samples[ranks])
        return _Layer(
            row=row,
            margin=quantile.value / quantile.scale,
            scale=quantile.scale,
            rate=tail_rate(self.targets.beta[row]),
            u=u,
            observations=observations,
            value=tail.values[ranks],
            per_beta=self.targets.per_beta[row],
        )

    def _single_observations(self, d: np.ndarray, pilot: Pilot, row: int) -> list[_Layer]:
        """The constraints of a row with no scatter: a few observations may fail, and each of the others must not."""
        may_fail = int(self.targets.pf[row] * self.sweeps.observations + 1e-9)
        worst_first = np.argsort(pilot.first_sweep[:, row], kind="stable")
        observations = worst_first[may_fail:][:_MOST_SINGLE_OBSERVATIONS]
        u = np.zeros((len(observations), self.run.dimension))
        g = self._evaluate(d, np.full(len(observations), row), u, observations)
        scale = 0.1 * row_scales(g, self.run.minimizer.scales(d))
        margin = finite_distance(g.value / scale) - _CLEARANCE
        value = finite_or_zero(g.value)
        return [
            _Layer(
                row=row,
                margin=margin[k],
                scale=scale[k],
                rate=1.0,
                u=u[[k]],
                observations=observations[[k]],
                value=value[[k]],
                per_beta=0.0,
            )
            for k in range(len(observations))
        ]

    def _margins(self, d: np.ndarray, layers: list[_Layer]) -> Linearized:
        """The margin of each layer at `d`, from one evaluation of all their samples."""
        margins = Linearized(np.zeros(0), np.zeros((0, len(d))))
        if not layers:
            return margins
        g = self._evaluate(
            d,
            rows=np.concatenate([np.full(len(layer.u), layer.row) for layer in layers]),
            u=np.concatenate([layer.u for layer in layers]),
            observations=np.concatenate([layer.observations for layer in layers]),
        )
        first = 0
        for layer in layers:
            end = first + len(layer.u)
            margins += layer.margin_from(g[first:end])
            first = end
        return margins

    def _evaluate(self, d: np.ndarray, rows: np.ndarray, u: np.ndarray, observations: np.ndarray) -> Linearized:
        """Row `rows[k]` at the point `u[k]` and the observation `observations[k]`, as a function of the design."""
        self.run.count(len(rows), len(rows))
        points = (u, take(self.run.model.observed, observations))
        return Linearized(*_at_samples((self.model_without_observations, d), (rows, points), self.run.batch))


@for_each
def _at_samples(shared: tuple[Model, Array], item: tuple[Array, tuple]) -> tuple[Array, Array]:
    model, d = shared
    row, point = item
    return model.value_and_gradients(d, row, point, _inputs_at)[:2]


def _inputs_at(g: LimitStates, point: tuple[Array, dict[str, Array]]) -> tuple[Array, dict[str, Array]]:
    """The random and the fixed inputs of g, at a draw and an observation."""
    u, observation = point
    return g.joint(u), g.fixed | observation


@pytree
class AtSamples(ProbabilisticConstraints):
    """The layers, for the derivatives of an optimum.

    Each quantile moves as the mean of g over its layer: to first order, and up to a constant.
    """

    u: Array
    observations: Array
    weights: Array
    lacks_curvature = True

    @classmethod
    def of(cls, layers: list[_Layer]) -> "AtSamples":
        """A layer that is smaller than the largest is padded with repeats of no weight."""
        index = np.arange(max((len(layer.u) for layer in layers), default=1))
        return cls(
            np.array([layer.row for layer in layers], int),
            np.array([layer.per_beta for layer in layers]),
            np.zeros((len(layers), 0)),
            u=np.array([layer.u[index % len(layer.u)] for layer in layers]),
            observations=np.array([layer.observations[index % len(layer.u)] for layer in layers]),
            weights=np.array([(index < len(layer.u)) / (len(layer.u) * layer.scale) for layer in layers]),
        )

    def margins(self, model: Model, d: Array, beta: Array, inner: Array) -> Array:
        g = model.at(d)

        def at_sample(row: Array, u: Array, observation: Array) -> Array:
            return g.given(take(g.observed, observation)).value(row, u)

        at_layer = jax.vmap(at_sample, (None, 0, 0))
        values = jax.vmap(at_layer)(self.rows, self.u, jnp.asarray(self.observations))
        return (self.weights * values).sum(axis=1) - self.per_beta * beta[self.rows]
