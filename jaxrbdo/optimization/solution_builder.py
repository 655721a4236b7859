"""From a strategy's outcome to the solution: its verification, and the words for a failure or a miss."""

import dataclasses

import jax
import numpy as np

from ..budget import current_budget
from ..errors import listing, warn
from ..model.dry_run import warn_of_extrapolation
from ..model.limit_states import LimitStates
from ..model.model import Model, outputs_of
from ..numerics.draws import substream
from ..numerics.special import ndtr
from ..reliability.analyze import report
from ..reliability.bayesian.method import Bayesian
from ..reliability.methods.auto import sample_to
from ..reliability.methods.form import form_analysis
from ..reliability.results.analysis import Analysis
from ..reliability.sampling.precision import NearTargets
from ..reliability.search.outward import search_mpps
from ..reliability.systems.cut_sets import cut_table
from ..status import Code, Severity, Status
from ..tables import probability_text
from .core.run import Outcome, Run, Strategy
from .optimizers.nlp import FEASIBLE
from .robust.statistic_checks import Checks, check_statistics
from .solution import Solution, Step
from .verification import verdicts

_FEWEST_RUNS = 20
_BEYOND_TARGET = 3.0  # in beta


def verified_solution(
    run: Run, method: Strategy, outcome: Outcome, checks: Checks | None = None
) -> tuple[Solution, Checks]:
    """With its statistics checked, unless that is done. The runs of the check are not the strategy's."""
    budget = current_budget()
    before = budget.runs, budget.gradient_runs
    checks = checks or check_statistics(run, outcome.design)
    run.runs_before = (
        run.runs_before[0] + budget.runs - before[0],
        run.runs_before[1] + budget.gradient_runs - before[1],
    )
    return dataclasses.replace(solution_of(run, method, outcome, True), statistics=checks.statistics), checks


def _first_order(run: Run, g: LimitStates) -> Analysis:
    """FORM, no further out than a target cares about."""
    horizon = float(np.max(run.beta[run.has_target], initial=3.0)) + _BEYOND_TARGET
    return form_analysis("FORM", g, search_mpps(g, np.arange(g.rows.size) < g.components, horizon=horizon))


def solution_of(run: Run, method: Strategy, outcome: Outcome, verify: bool) -> Solution:
    d, rows, variables = outcome.design, run.model.rows, run.model.design
    g, targets = run.at(d), NearTargets(run.beta, run.has_target)
    is_analyzed = (run.dimension > 0 or bool(g.observed)) and rows.size > 0 and outcome.code != Code.INTERRUPTED
    first_order = verification = meets_target = None
    budget, counts = current_budget(), (run.evaluations, run.gradient_evaluations)
    if run.cost.is_external:
        counts = budget.runs - run.runs_before[0], budget.gradient_runs - run.runs_before[1]
    if (
        is_analyzed
        and not (g.observed or g.cost.is_external)
        and all(cut_table(gate) is not None for gate in g.systems)
    ):
        first_order = _first_order(run, g)
    if (
        is_analyzed
        and verify
        and g.cost.is_external
        and budget.left < _FEWEST_RUNS * g.cost.external_runs * max(g.observations, 1)
    ):
        warn(f"The design is not verified: the budget of rb.external, {budget.limit:,} runs, left {budget.left:,}.")
    elif is_analyzed and verify:
        before = budget.runs, budget.gradient_runs
        sampled = Bayesian(prior=method._bayesian().prior)._to_precision if g.observed else sample_to
        verification = sampled(g, substream(run.key, 2), targets)
        verification = budget.counted(verification, *before) if g.cost.is_external else verification
        report(verification, g, throw=False)
        missed, unsure = verdicts(verification, targets)
        meets_target = False if missed.any() else None if unsure.any() or not run.has_target.any() else True
    run.record(d)
    at = outcome.stationary if outcome.code < Severity.ERROR else None
    multipliers = rows.split(np.full(rows.size, np.nan) if at is None else at.multipliers(rows.size))
    targeted = [name for name, span in rows.span.items() if run.has_target[span].all()]
    return Solution(
        method=type(method).__name__,
        _variables=variables,
        design=variables.split(d),
        objective=np.float64(run.steps[-1][1]),
        converged=bool(outcome.code < Severity.SHORT),
        status=Status(np.int64(outcome.code)),
        meets_target=meets_target,
        evaluations=counts[0],
        gradient_evaluations=counts[1],
        target_beta={name: rows.split(run.beta)[name] for name in targeted},
        multipliers={name: multipliers[name] for name in targeted or rows.names},
        degenerate=at is not None and bool(at.is_degenerate),
        analysis=first_order if outcome.analysis is None else outcome.analysis,
        first_order=first_order,
        verification=verification,
        history=tuple(Step(variables.split(design), objective) for design, objective in run.steps),
    )


def explain_failure(run: Run, outcome: Outcome, solution: Solution) -> str:
    labels, model = run.model.rows.labels, run.model
    if outcome.code != Code.INFEASIBLE:
        where = f", limit state {listing(repr(labels[row]) for row in outcome.rows)}" if outcome.rows else ""
        return f"{solution.method}{where}: {solution.status}."
    goals = run.objective_and_constraints(outcome.design)
    scaled = run.minimizer.scaling(goals, outcome.design).of(goals)
    names = outputs_of(model.constraints).labels + outputs_of(model.equalities).labels
    shortfalls = np.concatenate([-scaled.inequalities.value, abs(scaled.equalities.value)])
    values = (goals.inequalities + goals.equalities).value
    faults = [f"constraint {names[k]!r} is {values[k]:.4g}" for k in np.flatnonzero(shortfalls > FEASIBLE)]
    if outcome.faults is not None or solution.analysis is None:
        faults += outcome.faults or ()
    else:
        beta = solution.analysis._flat("beta")
        for row in np.flatnonzero(run.has_target & ~(beta > run.beta - 1e-4)):
            faults.append(f"{labels[row]!r} reaches at best beta {beta[row]:.2f} for a target of {run.beta[row]:.2f}")
    closest = listing(faults, 6, "; ") or "a target is missed"
    return (
        f"{solution.method} found no feasible design. At the closest found, {closest}. "
        "Widen the bounds, lower the target, or try another start."
    )


_estimates = jax.jit(Model.estimates)


def warn_of_doubtful_goals(run: Run, d: np.ndarray) -> None:
    model = run.model
    warn_of_extrapolation(run.variables, run.at(d))
    estimates = _estimates(model, d, model.searched(d)) if model.estimators else ()
    for estimator, (_, codes) in zip(model.estimators, estimates, strict=True):
        if (code := np.asarray(codes).max()) >= Severity.WARNING:
            warn(f"The statistic in {estimator.function.outputs[0][0]!r}, at the last design: {Status(code)}.")


def warn_of_misses(run: Run, solution: Solution) -> None:
    if solution.verification is None:
        return
    missed, unsure = verdicts(solution.verification, NearTargets(run.beta, run.has_target))
    labels, reliability = run.model.rows.labels, solution.verification._flat("reliability")
    if missed.any():
        misses = (
            f"{labels[j]!r} is {probability_text(reliability[j])} reliable, not {probability_text(ndtr(run.beta[j]))}"
            for j in np.flatnonzero(missed)
        )
        cure = "Use rb.Calibrated(), the default, which corrects the design by sampling."
        if run.model.observed:
            cure = "Use the default method, or rb.RIA(rb.Bayesian()), which sample the conditional reliabilities."
        if solution.method == "Calibrated":
            cure = "Solve again with another seed, starting from this design."
        if run.cost.is_external:
            cure = "Raise its target, or use the default method with a larger rb.external(budget=)."
        warn(f"The {solution.method} design misses its target: {listing(misses, separator='; ')}. {cure}")
    elif unsure.any():
        names = listing(repr(labels[j]) for j in np.flatnonzero(unsure))
        warn(f"The verification could not tell whether {names} meets its target.")
