"""The reliability index approach: a double loop over an analysis."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from ..errors import ProblemError, listing, warn
from ..model.lowering import Model
from ..numerics.batching import for_each
from ..numerics.special import dot, norm, unit
from ..numerics.tracing import Array, to_host
from ..reliability.form import FORM
from ..reliability.method import Method
from ..reliability.search import probes
from ..reliability.search.global_search import follow_nearest
from ..reliability.search.published import follow_published
from ..status import Code, Severity, Status
from .following import Following
from .held import Indices
from .pma import PMA
from .program import Linearized
from .run import Outcome, Run, Strategy, jacobian_of
from .tracking import NEARLY_ACTIVE, Tracked, tolerance_of, tracked_points


@dataclasses.dataclass(frozen=True)
class RIA(Strategy):
    """Hold each beta of `analysis` at its target or above: `FORM()`, `SORM()`, `FOSM()` or `EDR()`.

    Far from the target beta can be infinite, or out of the analysis's reach. There the performance measure of
    `PMA`, which has the same sign, stands in for it.
    """

    analysis: Method = dataclasses.field(default_factory=FORM)

    def __post_init__(self) -> None:
        if not isinstance(self.analysis, Method) or not self.analysis._has_smooth_beta:
            raise ProblemError(
                f"RIA needs an analysis with a smooth beta, such as rb.FORM(), rb.SORM(), rb.FOSM() or rb.EDR() (with "
                f"the brackets), not {self.analysis!r}. For sampled probabilities use rb.Calibrated()."
            )

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        g = run.at(start)
        if isinstance(self.analysis, FORM) and not run.has_target[g.components :].any():
            outcome = _Nearest(run, start, self.analysis).solve(start)
            if outcome.code in (Code.STEP_LIMIT, Code.NOT_OPTIMAL):  # beta has kinks where failure regions compete
                spheres = Following(run, start, "global")
                d = spheres.solve(start).design
                nearest = _Nearest(run, d, self.analysis)
                nearest.pinned = spheres.pinned
                outcome = nearest.solve(d)
        else:
            outcome = _over_analysis(run, start, self.analysis)
            if (
                outcome.code >= Severity.FAILURE and not run.is_fixed
            ):  # beta can be flat or misleading far from the target
                outcome = _over_analysis(run, PMA()._solve(run, start).design, self.analysis)
        if self.analysis == FORM() and not run.has_target[g.components :].any():
            return outcome
        result = self.analysis._analyze(run.at(outcome.design), run.key)
        codes = result._flat("status") * (run.has_target & (result._flat("beta") < run.beta + NEARLY_ACTIVE))
        for code in np.unique(codes[(codes >= Severity.DOUBT) & (codes < Severity.FAILURE)]):
            names = listing(repr(g.rows.labels[row]) for row in np.flatnonzero(codes == code))
            warn(f"RIA over {result.method}, limit state {names}: {Status(code)}.")
        return dataclasses.replace(outcome, analysis=result)


class _Nearest(Following):
    """FORM, with each search started from the last one's point, and only for nearly active limit states."""

    def __init__(self, run: Run, start: np.ndarray, form: FORM) -> None:
        super().__init__(run, start, form.search)
        self.form = form

    def margins(self, d: np.ndarray) -> Linearized:
        self.points.measure(self.run, d, self.points.is_near(d))
        self.search_again(d)
        return self._indices_or_stand_ins(d)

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
        near, is_settled = points.is_near(d), norm(points.u + beta[:, None] * normal) < tolerance_of(self.search)
        points.code[near & is_settled] = Code.CONVERGED
        chosen = near & ~is_settled & (abs(beta) < probes.RADII[-1]) & (norm(normal) > 0)
        if chosen.any():
            start, rows, steps = (-beta[:, None] * normal)[chosen], points.rows[chosen], self.form.max_steps
            if self.search == "global":
                was_found = dot(unit(start), unit(points.u[chosen]))[:, None] > 0.5
                start = np.where(was_found, points.u[chosen], start + probes.nudge(run.dimension))
                descent = follow_nearest(run.at(d), rows, np.where(beta < 0, -1.0, 1.0)[chosen], start, steps=steps)
                u, code, spent = descent.point.u, descent.code, descent.steps.sum()
            else:
                settings = {"search": self.search, "steps": steps, "tolerance": tolerance_of(self.search)}
                last = follow_published(run.at(d), rows, None, start, **settings)
                u, code, spent = last.u, last.code, last.steps.sum()
            run.count(spent, spent)
            points.code[chosen] = code
            chosen[chosen] = code < Severity.FAILURE
            points.move(chosen, u[code < Severity.FAILURE])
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
        matters |= is_refuted[:, None] & (np.arange(matters.shape[1]) == points.best[:, None])
        return tracked_points(run, d, points, matters & run.has_target[:, None])


@functools.partial(jax.jit, static_argnames="analysis")
def _betas(model: Model, d: Array, key: Array, analysis: Method) -> tuple[Array, tuple[Array, ...]]:
    def betas(d: Array) -> tuple[Array, tuple[Array, ...]]:
        result = analysis._analyze(model.at(d), key)
        beta = result._flat("beta")
        return beta, (beta, result._flat("status"), result.evaluations)

    return jacobian_of(betas, len(d), model.rows.size, has_aux=True)(d)


def _over_analysis(run: Run, start: np.ndarray, analysis: Method) -> Outcome:
    rows, stand_ins, codes = np.flatnonzero(run.has_target), None, np.zeros(len(run.beta), int)

    def margins(d: np.ndarray) -> Linearized:
        nonlocal stand_ins
        jacobian, (beta, codes[:], evaluations) = to_host(_betas(run.model, d, run.key, analysis))
        run.count(evaluations, evaluations)
        own = Linearized(beta - run.beta, jacobian)[rows]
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
    failed = rows[(margins(optimum.design).value < NEARLY_ACTIVE) & (codes[rows] >= Severity.FAILURE)]
    if len(failed) and optimum.code != Code.INFEASIBLE:
        return Outcome(optimum.design, codes[failed[0]], rows=tuple(failed))
    at = run.stationary(optimum, Indices(rows, np.ones(len(rows)), np.zeros((len(rows), 0)), run.key, analysis))
    return Outcome(
        optimum.design, optimum.code, least_margin=optimum.least_margin, screen=_Screen(run, analysis), stationary=at
    )


@functools.cache
def _batched_betas(analysis: Method) -> Callable[..., Array]:
    def betas(shared: tuple[Model, Array], d: Array) -> tuple[Array, Array]:
        result = analysis._analyze(shared[0].at(d), shared[1])
        return result._flat("beta"), result.evaluations

    return for_each(betas)


@dataclasses.dataclass(frozen=True)
class _Screen:
    run: Run
    analysis: Method

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        run = self.run
        beta, evaluations = _batched_betas(self.analysis)((run.model, run.key), designs, 16)
        run.count(evaluations.sum(), evaluations.sum())
        return (run.has_target & (beta < run.beta - 1e-4)).any(axis=1)
