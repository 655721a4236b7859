"""`solve` by active learning, against closed forms and the default solve of the same formulas."""

import contextlib
import inspect

import jax
import matplotlib
import numpy as np
import pytest
from black_boxes import LEAST_B_H3, STANDARD, cantilever, cantilever_problem, counted
from matplotlib import pyplot
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.learning import study

matplotlib.use("agg")
WIDTH = (LEAST_B_H3 / 64) ** 0.25  # of the optimum, where h = 4 b


@pytest.fixture(scope="module")
def solved():
    solver = counted(cantilever)
    return rb.solve(cantilever_problem(rb.external(solver))), solver


def test_the_optimum_with_an_external_objective(solved):
    solution, solver = solved
    assert solution.method == "ActiveLearning" and solution.converged and solution.meets_target is True
    assert solution.design == pytest.approx({"b": WIDTH, "h": 4 * WIDTH}, rel=1e-3)
    assert solution.objective == pytest.approx(cantilever(**solution.design, P=1, E=1)["mass"], rel=1e-6)
    assert solution.evaluations + solution.verification.evaluations == len(solver.runs) < 50
    assert solution.multipliers["tip"] > 0 == solution.multipliers["yield"]
    assert "Every target is met. This rests on a surrogate of" in str(solution)


def test_the_plots(solved):
    solution, solver = solved
    runs = len(solver.runs)
    curve = rb.plot.learning_curve(solution)
    assert curve.get_title() == "tip" and curve.lines[0].get_ydata()[-1] == pytest.approx(3.5, abs=0.02)
    beside = rb.plot.runs(solution)
    assert (beside.get_xlabel(), beside.get_ylabel()) == ("P", "E") and len(solver.runs) == runs
    with pytest.raises(rb.ProblemError, match="by ActiveLearning"):
        rb.plot.runs(solution.analysis.beta)
    pyplot.close("all")


def test_an_infeasible_target_is_told_with_the_closest_design():
    with pytest.raises(rb.InfeasibleError, match=r"'tip' reaches at best beta -") as caught:
        rb.solve(cantilever_problem(rb.external(cantilever), rb.Design(10, 15), rb.Design(20, 60)))
    assert caught.value.result.design == pytest.approx({"b": 15, "h": 60})


def test_it_holds_the_true_probability_where_form_does_not():
    """Two failure regions, of which a first-order design counts one."""
    variables = {"d": rb.Design(0, 9), "S": rb.Normal(0, 1), "T": rb.Normal(0, 1)}
    run = rb.external(lambda S, T: (S + T) ** 2 / 2)
    problem = rb.Problem(variables, lambda d, S, T: d**2 - run(S, T), objective=lambda d: d, target_beta=2)
    assert rb.solve(problem).objective == pytest.approx(stats.norm.isf(stats.norm.sf(2) / 2), abs=0.015)


def test_ctrl_c_keeps_the_last_design():
    def interrupted(b, h, P, E):
        if len(solver.runs) == 14:
            raise KeyboardInterrupt
        return cantilever(b, h, P, E)

    solver = counted(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        rb.solve(cantilever_problem(rb.external(solver)))
    assert len(solver.runs) == 14 and set(caught.value.result.design) == {"b", "h"}


def test_other_verbs_point_to_the_surrogate():
    with pytest.raises(rb.ProblemError, match=r"surrogate\.problem"):
        rb.multistart(cantilever_problem(cantilever), rb.ActiveLearning())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "h", "expected"),
    [
        (rb.Choice([15, 18, 25, 30]), None, {"b": 25, "h": (LEAST_B_H3 / 25) ** (1 / 3)}),
        (rb.Choice(np.arange(10, 60)), None, {"b": 20, "h": (LEAST_B_H3 / 20) ** (1 / 3)}),
        (rb.Choice(np.arange(10, 60, 2)), rb.Choice(np.arange(20, 200, 5)), {"b": 20, "h": 80}),
    ],
)
def test_choices_are_run_at_their_options_alone(b, h, expected):
    assert 19 < WIDTH < 20
    solver = counted(cantilever)
    solution = rb.solve(cantilever_problem(rb.external(solver), b, h))
    assert solution.design == pytest.approx(expected, rel=2e-3) and solution.meets_target
    assert {run["b"] for run in solver.runs} <= set(b.options) and len(solver.runs) < 60


@pytest.mark.slow
def test_a_solver_that_diverges_beyond_the_limit():
    def diverging(b, h, P, E):
        outputs = cantilever(b, h, P, E)
        return outputs if outputs["tip"] < 11 else np.nan

    problem = cantilever_problem(rb.external(diverging), rb.Design(10, 80, start=20), rb.Design(20, 200, start=80))
    with pytest.warns(rb.ReliabilityWarning, match="NaN"):
        solution = rb.solve(problem)
    assert solution.design["b"] == pytest.approx(WIDTH, rel=3e-3) and solution.meets_target


@pytest.mark.slow
def test_a_statistic_of_a_solver():
    run = rb.external(lambda x, y: (x - 2) ** 2 + x * y)
    variables = {"x": rb.Normal(rb.Design(0, 5), 0.2), "y": rb.Normal(1, 0.2)}
    problem = rb.Problem(variables, lambda x, y: x - y + 1, objective=rb.Mean(run, rb.FirstOrder()), target_beta=2)
    solution = rb.solve(problem)
    assert solution.objective == pytest.approx(0.25 + 1.5, abs=2e-3) and solution.verification.tested_on


@pytest.mark.slow
@pytest.mark.parametrize("is_stalled", [False, True])
def test_true_samples_confirm_or_correct_the_optimum(is_stalled, monkeypatch):
    if is_stalled:
        monkeypatch.setattr(study, "MOST_LEARNING_RUNS", 4)
    solver = counted(lambda a, b: max(a, b))
    variables = STANDARD | {"d": rb.Design(0, 9)}
    run = rb.external(solver)
    problem = rb.Problem(variables, lambda d, a, b: d - run(a, b), objective=lambda d: d, target_beta=2)
    with pytest.warns(rb.ReliabilityWarning) if is_stalled else contextlib.nullcontext():
        solution = rb.solve(problem, rb.ActiveLearning(confirm=0 if is_stalled else 200))
    assert solution.objective == pytest.approx(stats.norm.ppf(stats.norm.cdf(2) ** 0.5), abs=0.03)
    assert solution.meets_target and solution.verification.true_samples >= 64
    assert solution.evaluations + solution.verification.evaluations == len(solver.runs)


def side_impact_as_solver(side_impact, **settings):
    inputs = {name: list(inspect.signature(f).parameters) for name, f in side_impact.limit_states.items()}

    def crash(**x):
        return {name: f(*(x[k] for k in inputs[name])) for name, f in side_impact.limit_states.items()}

    return side_impact.replace(limit_states=rb.external(crash, **settings), target_beta=3)


@pytest.mark.slow
def test_the_side_impact_at_beta_3(side_impact):
    solution = rb.solve(side_impact_as_solver(side_impact))
    assert solution.objective == pytest.approx(27.78, rel=3e-3) and solution.meets_target
    assert solution.evaluations + solution.verification.evaluations <= 200
    true = rb.analyze(side_impact, rb.MonteCarlo(3e7), design=solution.design)
    assert min(true.beta.values()) == pytest.approx(3, abs=0.025)


@pytest.mark.slow
def test_a_budget_that_is_too_small_gives_no_false_verdict(side_impact):
    with pytest.warns(rb.ReliabilityWarning):
        solution = rb.solve(side_impact_as_solver(side_impact, budget=40))
    true = rb.analyze(side_impact, rb.MonteCarlo(1e7), design=solution.design)
    assert solution.meets_target is not True or min(true.beta.values()) > 2.97
    assert "a cheaper one may exist" in solution.status


@pytest.mark.slow
def test_the_truss_with_gradients():
    truss = rb.load("truss")
    solution = rb.solve(truss, rb.ActiveLearning())
    assert solution.objective == pytest.approx(rb.solve(truss, verify=False).objective, rel=5e-3)
    assert solution.meets_target and solution.evaluations + solution.verification.evaluations <= 100


@pytest.mark.slow
def test_the_gradient_of_the_optimum():
    run = rb.external(lambda R, S: R - S)
    variables = {"R": rb.Normal(rb.Design(0, 20), 1), "S": rb.Normal(1, 1)}

    def cost(target):
        return rb.solve(rb.Problem(variables, run, objective=lambda R: R, target_beta=target)).objective

    assert jax.value_and_grad(cost)(3.0) == pytest.approx((1 + 3 * 2**0.5, 2**0.5), rel=0.02)
