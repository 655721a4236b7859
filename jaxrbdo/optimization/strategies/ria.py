"""The reliability index approach: a double loop over an analysis."""

import contextlib
import dataclasses
import functools

import numpy as np

from ...errors import ProblemError, listing, warn
from ...numerics.special import dot, norm, unit
from ...reliability.bayesian.method import Bayesian, require_observations
from ...reliability.methods.form import FORM
from ...reliability.methods.method import Method
from ...reliability.search import probes
from ...reliability.search.global_search import STARTS, follow_mpps
from ...reliability.search.hlrf_amv_cmv_hmv import follow_published
from ...status import Code, Severity, Status
from ..core.run import Outcome, Run, Strategy
from ..first_order.mpps import NEARLY_ACTIVE, Tracked, tolerance_of, tracked_points
from ..first_order.safeguards import Following
from ..optimizers.nlp import STOPPED_SHORT, Linearized
from ..sampled.bayesian_tails import solve_by_sampling
from .bayesian_rbdo import MeanTargets, mean_indices
from .ria_over_analysis import IndexScreen, held_indices, hold_indices, indices_of

_MOST_SWITCHES = 30


class _Competing(Exception):
    """Ends a solve whose nearest points keep switching between failure regions."""


@dataclasses.dataclass(frozen=True)
class RIA(Strategy):
    """Hold each beta of `analysis` at its target or above: `FORM()`, `SORM()`, `FOSM()`, `EDR()` or `Bayesian(...)`.

    Far from the target beta can be infinite, or out of the analysis's reach. There the performance measure of
    `PMA`, which has the same sign, stands in for it.
    """

    analysis: Method = dataclasses.field(default_factory=FORM)

    def __post_init__(self) -> None:
        is_bayesian = isinstance(self.analysis, Bayesian)
        inner = self.analysis.analysis if isinstance(self.analysis, Bayesian) else self.analysis
        if not (isinstance(inner, Method) and (inner._has_smooth_beta or (is_bayesian and self._bayesian()._counts))):
            raise ProblemError(
                f"RIA needs an analysis with a smooth beta, such as rb.FORM(), rb.SORM(), rb.FOSM() or rb.EDR() (with "
                f"the brackets), not {inner!r}. For sampled probabilities use "
                + ("rb.Bayesian() or rb.Bayesian(rb.MonteCarlo())." if is_bayesian else "rb.Calibrated().")
            )

    def _bayesian(self) -> Bayesian:
        return self.analysis if isinstance(self.analysis, Bayesian) else super()._bayesian()

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        g = run.at(start)
        if isinstance(self.analysis, Bayesian):
            require_observations(g)
            if self.analysis._counts or not g.dimension:
                return solve_by_sampling(run, start, self.analysis)
            outcome = _over_observations(run, start, self.analysis)
        elif isinstance(self.analysis, FORM) and not run.has_target[g.components :].any():
            outcome = _over_nearest_points(run, start, self.analysis)
            if self.analysis == FORM():
                return outcome
        else:
            held = held_indices(run, self.analysis)
            outcome = hold_indices(run, start, functools.partial(indices_of, run, self.analysis), held)
            outcome = dataclasses.replace(outcome, screen=IndexScreen(run, self.analysis))
        result = self.analysis._analyze(run.at(outcome.design), run.key)
        codes = result._flat("status") * (run.has_target & (result._flat("beta") < run.beta + NEARLY_ACTIVE))
        for code in np.unique(codes[(codes >= Severity.WARNING) & (codes < Severity.ERROR)]):
            names = listing(repr(g.rows.labels[row]) for row in np.flatnonzero(codes == code))
            warn(f"RIA over {result.method}, limit state {names}: {Status(code)}.")
        return dataclasses.replace(outcome, analysis=result)


def _over_nearest_points(run: Run, start: np.ndarray, form: FORM) -> Outcome:
    with contextlib.suppress(_Competing):
        outcome = _Nearest(run, start, form, _MOST_SWITCHES).solve(start)
        if outcome.code not in (Code.STEP_LIMIT, *STOPPED_SHORT):
            return outcome
    spheres = Following(run, start, "global")  # beta has kinks where failure regions compete
    d = spheres.solve(start).design
    nearest = _Nearest(run, d, form)
    nearest.pinned = spheres.pinned
    return nearest.solve(d)


def _over_observations(run: Run, start: np.ndarray, bayesian: Bayesian) -> Outcome:
    targets = MeanTargets.of(run, bayesian, start)
    aimed = run.aiming_at(targets.beta, targets.are_held)
    held = held_indices(aimed, bayesian)
    outcome = hold_indices(aimed, start, functools.partial(mean_indices, aimed, bayesian.analysis), held)
    if (at := outcome.stationary) is None:
        return outcome
    prices = np.concatenate([at.prices[: len(held.rows)] * targets.per_beta[held.rows], at.prices[len(held.rows) :]])
    return dataclasses.replace(outcome, stationary=dataclasses.replace(at, prices=prices))


class _Nearest(Following):
    """FORM, with each search started from the last one's point, and only for nearly active limit states."""

    def __init__(self, run: Run, start: np.ndarray, form: FORM, switches: float = np.inf) -> None:
        super().__init__(run, start, form.search)
        self.form, self.switches_left = form, switches

    def margins(self, d: np.ndarray) -> Linearized:
        before = unit(self.points.gradient)
        self.points.measure(self.run, d, self.points.is_near(d))
        self.search_again(d)
        self.switches_left -= bool((norm(unit(self.points.gradient) - before) > 1).any())
        if self.switches_left < 0 and self.search == "global":
            raise _Competing
        return self._indices_or_stand_ins(d)

    def pin(self, points: Tracked) -> None:
        """A nearest point beyond the target's sphere need not stay safe, so it is drawn in to the sphere."""
        shares = np.minimum(abs(points.beta) / np.maximum(norm(points.u), 1e-300), 1.0)
        super().pin(dataclasses.replace(points, u=points.u * shares[:, None], seen_at=points.seen_at + np.nan))

    def leapt(self, before: Tracked) -> np.ndarray:
        return np.zeros(len(before.rows), bool)  # a nearest point changes sides whenever beta changes sign

    def _indices_or_stand_ins(self, d: np.ndarray) -> Linearized:
        margins, stand_ins = self._indices(d), self.points.planes(d)
        on_sphere = np.isclose(norm(self.points.u), abs(self.points.beta), rtol=1e-9) & (abs(margins.value) > 0.1)
        margins.value[on_sphere], margins.jacobian[on_sphere] = (
            stand_ins.value[on_sphere],
            stand_ins.jacobian[on_sphere],
        )
        return margins

    def _indices(self, d: np.ndarray) -> Linearized:
        """The beta of each tangent plane, less the target."""
        points = self.points
        slope, planes = norm(points.gradient), points.planes(d)
        has_scatter = slope > 1e-6 * points.scale
        planes = planes.scaled(np.where(has_scatter, slope / points.scale, 1.0))
        return Linearized(
            planes.value - has_scatter * (dot(unit(points.gradient), points.u) + points.beta), planes.jacobian
        )

    def settle(self, d: np.ndarray, held: np.ndarray) -> np.ndarray:
        super().settle(d, held)
        return self.errors(held, self._indices_or_stand_ins(d).value)

    def search_again(self, d: np.ndarray) -> None:
        run, points = self.run, self.points
        beta, normal = self._indices(d).value + points.beta, unit(points.gradient)
        near, is_settled = (
            points.is_near(d),
            norm(points.u + beta[:, None] * normal) < tolerance_of(self.search) + 2 * run.cost.noise**0.5,
        )
        points.code[near & is_settled] = Code.CONVERGED
        chosen = near & ~is_settled & (abs(beta) < probes.RADII[-1]) & (norm(normal) > 0)
        if chosen.any():
            start, rows, steps = (-beta[:, None] * normal)[chosen], points.rows[chosen], self.form.max_steps
            if self.search == "global":
                was_found = dot(unit(start), unit(points.u[chosen]))[:, None] > 0.5
                start = np.where(was_found, points.u[chosen], start + probes.nudge(run.dimension))
                descent = follow_mpps(run.at(d), rows, np.where(beta < 0, -1.0, 1.0)[chosen], start, steps=steps)
                u, code, spent = descent.point.u, descent.code, descent.steps.sum()
            else:
                settings = {"search": self.search, "steps": steps, "tolerance": tolerance_of(self.search)}
                last = follow_published(run.at(d), rows, None, start, **settings)
                u, code, spent = last.u, last.code, last.steps.sum()
            run.count(spent, spent)
            points.code[chosen] = code
            chosen[chosen] = code < Severity.ERROR
            points.move(chosen, u[code < Severity.ERROR])
            points.measure(run, d, chosen)
        points.search_sphere(run, d, "global", near & ~is_settled & ~chosen)

    def excess(self, points: Tracked) -> np.ndarray:
        return points.spare

    def survey(self, d: np.ndarray) -> Tracked:
        if self.search != "global":
            return super().survey(d)
        run, points = self.run, self.form._points(self.run.at(d))[0]
        run.count(points.evaluations, points.gradient_evaluations)
        matters = points.found & (points.value < run.beta[:, None] + NEARLY_ACTIVE) & (run.beta > 0)[:, None]
        is_refuted = np.isin(points.code, (Code.NEARER_POINT, Code.NAN_FOUND))
        is_far = run.has_target & (points.at_best(points.value) > run.beta + NEARLY_ACTIVE)
        for row in np.flatnonzero(is_far & (points.code == Code.NEARER_POINT)):
            is_refuted[row] = self._fails_near_target(d, int(row))
        matters |= is_refuted[:, None] & (np.arange(matters.shape[1]) == points.best[:, None])
        return tracked_points(run, d, points, matters & run.has_target[:, None])

    def _fails_near_target(self, d: np.ndarray, row: int) -> bool:
        """A failure that the search could not reach, such as a pole, matters only within about the target's sphere."""
        radius = max(self.run.beta[row], 0.0) + NEARLY_ACTIVE
        radii = np.array([0.0, *probes.RADII[radius > probes.RADII], radius])
        u = radii[:, None, None, None] * probes.directions(self.run.dimension, STARTS)
        return bool(self.run.failures(d[None], row, u.reshape(-1, self.run.dimension)).any())
