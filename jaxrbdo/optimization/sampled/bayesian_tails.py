"""Bayesian design by sampling: a local model of each limit state's lower tail, over draws and observations.

The mean conditional pf is at most p where the p-quantile of g is positive. That quantile has a slope however safe
or unsafe the design is. A small sample finds it, and the samples beside it carry it to other designs. The full
analysis corrects its rank.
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
from ...numerics.special import hazard, ndtr, ndtri
from ...reliability.bayesian.method import Bayesian
from ...reliability.bayesian.sweeps import Sweeps
from ...reliability.results.analysis import Analysis
from ...reliability.sampling.precision import NearTargets
from ..core.probabilistic_constraints import ProbabilisticConstraints
from ..core.run import Outcome, Run
from ..optimizers.nlp import Linearized, row_scales
from ..strategies.bayesian_rbdo import MeanTargets
from .move_limits import Survey, calibrate, judged
from .pilot import NEAR, Pilot

_MOST_COUNTED = 64  # observations held one by one
_EXTERNAL_RUNS = 10**6
_CLEARANCE = 1e-6


def _observed(g: LimitStates, point: tuple[Array, dict[str, Array]]) -> tuple[Array, dict[str, Array]]:
    return g.joint(point[0]), g.fixed | point[1]


@for_each
def _at_samples(shared: tuple[Model, Array], item: tuple[Array, tuple]) -> tuple[Array, Array]:
    return shared[0].value_and_gradients(shared[1], *item, _observed)[:2]


@pytree
class AtSamples(ProbabilisticConstraints):
    """Each quantile moves as the mean of g over the samples beside it: to first order, and up to a constant."""

    u: Array
    observations: Array
    weights: Array
    lacks_curvature = True

    def margins(self, model: Model, d: Array, beta: Array, inner: Array) -> Array:
        g = model.at(d)
        at_one = jax.vmap(lambda row, u, k: g.given(take(g.observed, k)).value(row, u), (None, 0, 0))
        values = jax.vmap(at_one)(self.rows, self.u, jnp.asarray(self.observations))
        return (self.weights * values).sum(axis=1) - self.per_beta * beta[self.rows]


@dataclasses.dataclass(frozen=True)
class _Layer:
    row: int
    margin: float
    scale: float  # of g, for one unit of beta
    rate: float  # at which a sample's part in the tail grows as it falls
    u: np.ndarray
    observations: np.ndarray
    value: np.ndarray
    per_beta: float

    def margin_from(self, g: Linearized) -> Linearized:
        """A soft minimum: the samples that fall come to rule the tail."""
        change = np.nan_to_num((g.value - self.value) / self.scale, nan=-3.0, posinf=1e6, neginf=-1e6)
        weights = np.exp(-self.rate * (change - change.min()))
        margin = self.margin + change.min() - np.log(weights.mean()) / self.rate
        slopes = np.nan_to_num(g.jacobian, posinf=0.0, neginf=0.0) / self.scale
        return Linearized(np.array([margin]), weights[None] @ slopes / weights.sum())


class _Surveyor:
    def __init__(self, run: Run, bayesian: Bayesian, start: np.ndarray) -> None:
        self.run, self.bayesian, self.sweeps = run, bayesian, Sweeps.of(run.at(start))
        self.targets, self.model = MeanTargets.of(run, bayesian, start), dataclasses.replace(run.model, observed={})

    def at_samples(self, d: np.ndarray, rows: np.ndarray, u: np.ndarray, observations: np.ndarray) -> Linearized:
        self.run.count(len(rows), len(rows))
        items = rows, (u, take(self.run.model.observed, observations))
        return Linearized(*_at_samples((self.model, d), items, self.run.batch))

    def counted_layers(self, d: np.ndarray, pilot: Pilot, row: int) -> list[_Layer]:
        """Without scatter, so many observations may fail, and each of the others is a constraint."""
        values, count = pilot.first_sweep[:, row], self.sweeps.observations
        held = np.argsort(values, kind="stable")[int(self.targets.pf[row] * count + 1e-9) :][:_MOST_COUNTED]
        u = np.zeros((len(held), self.run.dimension))
        g = self.at_samples(d, np.full(len(held), row), u, held)
        scale = 0.1 * row_scales(g, self.run.minimizer.scales(d))
        value = np.nan_to_num(g.value, nan=0.0, posinf=0.0, neginf=0.0)
        margin = np.nan_to_num(g.value / scale, nan=-3.0, posinf=1e6, neginf=-1e6) - _CLEARANCE
        return [_Layer(row, margin[k], scale[k], 1.0, u[[k]], held[[k]], value[[k]], 0.0) for k in range(len(held))]

    def layers(self, d: np.ndarray, pilot: Pilot, pf: np.ndarray) -> list[_Layer]:
        windows = {row: pilot.window(row, pf[row]) for row in pilot.lowest if pilot.has_scatter[row]}
        windows = {row: window for row, window in windows.items() if 0 < window[1] < np.inf}
        near = [row for row, (quantile, scale, _) in windows.items() if quantile < scale]
        most = int(np.clip(2**23 // (self.run.at(d).work * max(len(near), 1)), 16, 1024))
        layers = []
        for row in pilot.lowest:
            if row not in windows:
                layers += self.counted_layers(d, pilot, row)
                continue
            (quantile, scale, ranks), rate = windows[row], max(hazard(self.targets.beta[row]), 0.3)
            chosen = np.unique(np.linspace(ranks.start, ranks.stop - 1, most if row in near else most // 8).astype(int))
            value, places = take(pilot.lowest[row], chosen)
            points = pilot.points(places)
            layers.append(_Layer(row, quantile / scale, scale, rate, *points, value, self.targets.per_beta[row]))
        return layers

    def __call__(self, d: np.ndarray) -> Survey:
        run, pf = self.run, self.targets.pf
        pilot, analysis, excess = Pilot(run, d, self.sweeps, self.targets), None, np.full(len(pf), np.inf)
        seen = np.zeros(len(pf))
        for row, (least, _) in pilot.lowest.items():
            seen[row] = np.searchsorted(least, 0.0, side="right") / pilot.size
            excess[row] = -ndtri(seen[row]) - self.targets.beta[row]
        if excess.min() > -NEAR:
            analysis = self.bayesian._to_precision(run.at(d), substream(run.key, 1), NearTargets(run.beta, pf < 1))
            run.count(analysis.evaluations, 0)
            full = 1 - np.concatenate([np.reshape(r, (-1, r.shape[-1])) for r in analysis.conditional.values()]).mean(1)
            pf = np.where(excess < NEAR, np.clip(pf + seen - full, pf / 2, ndtr(ndtri(pf) + NEAR)), pf)
            excess = np.where(self.targets.are_held, analysis._flat("beta") - run.beta, np.inf)
        return self.survey(self.layers(d, pilot, pf), analysis, excess, len(d))

    def survey(self, layers: list[_Layer], analysis: Analysis | None, excess: np.ndarray, variables: int) -> Survey:
        sizes = np.array([len(layer.u) for layer in layers], int)
        rows, ends = np.array([layer.row for layer in layers], int), np.cumsum(sizes)

        def margins(d: np.ndarray) -> Linearized:
            none = Linearized(np.zeros(0), np.zeros((0, variables)))
            if not layers:
                return none
            points = (np.concatenate([getattr(layer, field) for layer in layers]) for field in ("u", "observations"))
            g = self.at_samples(d, np.repeat(rows, sizes), *points)
            parts = zip(layers, ends - sizes, ends, strict=True)
            return sum((layer.margin_from(g[first:end]) for layer, first, end in parts), none)

        slots = np.arange(sizes.max(initial=1))
        held = AtSamples(
            rows,
            np.array([layer.per_beta for layer in layers]),
            np.zeros((len(layers), 0)),
            np.array([layer.u[slots % len(layer.u)] for layer in layers]),
            np.array([layer.observations[slots % len(layer.u)] for layer in layers]),
            np.array([(slots < len(layer.u)) / (len(layer.u) * layer.scale) for layer in layers]),
        )
        return Survey(analysis, excess, margins, np.array([layer.margin for layer in layers]), held)


def solve_by_sampling(run: Run, start: np.ndarray, bayesian: Bayesian) -> Outcome:
    if run.at(start).cost.is_external and current_budget().left < _EXTERNAL_RUNS:
        raise ProblemError(
            f"A sampled Bayesian design needs {_EXTERNAL_RUNS:,} external runs or more. Raise rb.external(budget=), or "
            "use rb.RIA(rb.Bayesian(rb.FORM(search='hlrf'))), which takes some hundreds for each observation."
        )
    survey_at = _Surveyor(run, bayesian, start)
    first = survey_at(start)
    if run.is_fixed:
        outcome = judged(run, start, first.analysis, first.excess)
    else:
        outcome = calibrate(run, run.optimize(first.margins, start).design, survey_at)
    if outcome.analysis is None and not run.is_fixed:  # a failure, whose message tells how near it came
        return dataclasses.replace(outcome, analysis=bayesian._analyze(run.at(outcome.design), substream(run.key, 1)))
    return outcome
