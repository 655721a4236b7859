"""Statistics in objectives and constraints are checked on fresh samples, and rare losses are found."""

import copy
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxrbdo as rb
from jaxrbdo.uncertainty.wide_draws import WideDensity, sobol_points

LOAD = {"d": rb.Design(10, 30), "S": rb.Normal(10, 2)}
U = np.linspace(-9, 9, 18001)


def expectation(values):
    return integrate.trapezoid(values * stats.norm.pdf(U), U)


def damage(d, S, size=1e6):
    return size * jax.nn.sigmoid((S - d) / 0.2)


def cost(d, S):
    return d + damage(d, S)


def true_damage(d, size=1e6, loads=10 + 2 * U):
    return size * special.expit((loads - d) / 0.2)


def least(function):
    found = optimize.minimize_scalar(function, bounds=(12, 40), options={"xatol": 1e-8})
    return found.x, found.fun


def true_optimum(size=1e6, loads=10 + 2 * U):
    return least(lambda d: d + expectation(true_damage(d, size, loads)))


def test_a_rare_loss_in_a_mean_is_corrected():
    solution = rb.solve(rb.Problem(LOAD, objective=rb.Mean(cost)))
    assert (solution.design["d"], solution.objective) == pytest.approx(true_optimum(), rel=1e-4)
    checked = solution.statistics["objective"]
    assert checked.interval == pytest.approx((20.444, 20.444), abs=0.01) and not checked.missed
    assert "on fresh samples" in str(solution)
    assert json.loads(json.dumps(solution.to_dict()))["statistics"]["objective"]["sampled"] == checked.sampled


MANY = {"d": rb.Design(10, 30), "x": rb.Normal(np.full(12, 10.0), 2)}
CORRELATED = {"correlation": 0.5 + 0.5 * np.eye(12)}
GUMBEL = stats.gumbel_r(10 - 0.5772157 * 6**0.5 / np.pi, 6**0.5 / np.pi).isf(stats.norm.sf(U))


@pytest.mark.parametrize(
    ("variables", "fields", "function", "truth"),
    [
        (MANY, {}, lambda d, x: d + damage(d, x[7]) + x[0] - x[1], {}),
        pytest.param(MANY, CORRELATED, lambda d, x: d + damage(d, x[11]), {}, marks=pytest.mark.slow),
        pytest.param(
            MANY, {}, lambda d, x: d + damage(d, 10 + (x[:6] - x[6:]).sum() / 12**0.5), {}, marks=pytest.mark.slow
        ),
        pytest.param(MANY, {}, lambda d, x: d + damage(d, x[:3]).sum(), {"size": 3e6}, marks=pytest.mark.slow),
        pytest.param(LOAD, {}, lambda d, S: d + damage(d, 20 - S, 2e7), {"size": 2e7}, marks=pytest.mark.slow),
        (LOAD, {}, lambda d, S: cost(d, S) + 0 * jnp.sqrt(S), {}),  # undefined beyond 5 standard deviations
        (LOAD | {"S": rb.Gumbel(10, 1)}, {}, cost, {"loads": GUMBEL}),
    ],
)
def test_rare_losses_of_other_kinds(variables, fields, function, truth):
    solution = rb.solve(rb.Problem(variables, objective=rb.Mean(function), **fields))
    assert (solution.design["d"], solution.objective) == pytest.approx(true_optimum(**truth), rel=2e-3)


def test_a_rare_loss_in_a_constraint_on_the_std():
    problem = rb.Problem(LOAD, objective=lambda d: d, constraints={"steady": 100 - rb.Std(damage)})

    def std(d):
        return np.sqrt(expectation(true_damage(d) ** 2) - expectation(true_damage(d)) ** 2)

    assert rb.solve(problem).objective == pytest.approx(optimize.brentq(lambda d: std(d) - 100, 15, 30), rel=1e-3)


def test_a_rare_loss_with_a_kink():
    solution = rb.solve(rb.Problem(LOAD, objective=rb.Mean(lambda d, S: d + 1e6 * jnp.maximum(S - d, 0))))
    z = stats.norm.isf(1e-6)
    assert solution.objective == pytest.approx(10 + 2e6 * stats.norm.pdf(z), rel=1e-4)


def test_a_rare_loss_can_make_the_problem_infeasible():
    problem = rb.Problem(
        LOAD | {"d": rb.Design(10, 20)}, objective=lambda d: d, constraints={"risk": 0.1 - rb.Mean(damage)}
    )
    with pytest.raises(rb.InfeasibleError, match="'risk'"):
        rb.solve(problem)


@pytest.mark.slow
def test_a_pole_within_reach_warns_and_leaves_the_design():
    variables = {"h": rb.Normal(rb.Design(1, 5), cov=0.15), "F": rb.Gumbel(10, 2)}
    problem = rb.Problem(variables, objective=lambda h: h, constraints={"steady": 1 - rb.Std(lambda h, F: F / h**3)})
    with pytest.warns(rb.ReliabilityWarning, match="could not verify.*dividing"):
        assert rb.solve(problem).objective == rb.solve(problem, verify=False).objective


def test_a_chosen_method_that_misses_the_loss_warns():
    problem = rb.Problem(LOAD, objective=rb.Mean(cost, rb.MonteCarlo(4096)))
    with pytest.warns(rb.ReliabilityWarning, match="On fresh samples the objective is.*Leave out"):
        solution = rb.solve(problem)
    d = solution.design["d"]
    assert solution.statistics["objective"].sampled == pytest.approx(d + expectation(true_damage(d)), rel=0.01)
    assert "MISSED" in str(solution)
    assert rb.solve(problem, verify=False).statistics == {}


def square(x):
    return x**2


def squared(**fields):
    return rb.Problem({"x": rb.Normal(rb.Design(1, 5), 1)}, objective=lambda x: -x, **fields)


@pytest.mark.parametrize(
    ("field", "margin", "truth"),
    [
        ("constraints", 9 - rb.Mean(square, rb.FirstOrder()), -1),
        ("equalities", rb.Mean(square, rb.FirstOrder()) - 9, 1),
        ("constraints", 21 - rb.Percentile(square, stats.norm.cdf(2), rb.FirstOrder()), -4),
    ],
)
def test_a_violated_constraint_warns(field, margin, truth):
    with pytest.warns(rb.ReliabilityWarning, match="'limit' is violated"):
        checked = rb.solve(squared(**{field: {"limit": margin}})).statistics["limit"]
    assert checked.missed and checked.optimized == pytest.approx(0, abs=1e-4)
    assert checked.sampled == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_the_intervals_cover_and_raise_no_false_alarm():
    def both(x, y):
        return jnp.array([x * y, x + y])

    variables = {"x": rb.Lognormal(rb.Design(1, 2), cov=0.3), "y": rb.Lognormal(1, cov=0.3)}
    constraints = {"std": 9 - rb.Std(both), "high": 9 - rb.Percentile(lambda x, y: x * y, 0.99)}
    problem = rb.Problem(variables, objective=rb.Mean(lambda x, y: x * y), constraints=constraints)
    high = stats.lognorm(np.sqrt(2 * np.log(1.09)), scale=1 / 1.09).ppf(0.99)
    truths = {"objective": 1, "std": 9 - np.sqrt([1.09**2 - 1, 0.18]), "high": 9 - high}
    found = [rb.solve(problem, seed=seed).statistics for seed in range(30)]
    for name, truth in truths.items():
        low, high = np.swapaxes([each[name].interval for each in found], 0, 1)
        assert np.mean((low < truth) & (truth < high)) > 0.8 and np.max(high - low) < 0.08


def test_a_function_that_is_often_undefined_warns():
    problem = squared(constraints={"root": rb.Mean(lambda x: jnp.sqrt(x - 2.5), rb.FirstOrder())})
    with pytest.warns(rb.ReliabilityWarning) as caught:
        rb.solve(problem)
    assert any("NaN or infinite with probability 0.006" in str(each.message) for each in caught)


def test_a_model_that_raises_far_out_is_checked_nearer():
    import equinox

    def guarded(x):
        return equinox.error_if(x, x > 11.2, "out of range")

    solution = rb.solve(squared(constraints={"mean": 9 - rb.Mean(guarded)}))
    assert solution.statistics["mean"].sampled == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("budget", [2000, 200, 60])
def test_an_external_function_keeps_to_its_budget(budget):
    runs = []

    def solver(x):
        runs.append(x)
        return np.nan if x < -3.9 else 2 * x

    objective = rb.Mean(rb.external(solver, budget=budget), rb.EDR())
    problem = rb.Problem({"x": rb.Normal(rb.Design(1, 5, 1.5), 1)}, objective=objective)
    if budget < 100:
        with pytest.warns(rb.ReliabilityWarning, match="statistics are not verified: the budget"):
            solution = rb.solve(problem)
    else:
        solution = rb.solve(problem)
        assert solution.statistics["objective"].sampled == pytest.approx(2, abs=0.4)
    assert solution.evaluations < 60 and len(runs) <= min(budget, 320)


@pytest.mark.slow
def test_multistart_pareto_and_limit_states_share_the_correction():
    problem = rb.Problem(LOAD, lambda d, S: d - S, objective=rb.Mean(cost), target_beta=3)
    optima = rb.multistart(problem, rb.PMA(), starts=3)
    assert len(optima) == 1 and optima[0].objective == pytest.approx(20.444, abs=2e-3) and optima[0].meets_target
    narrow = LOAD | {"d": rb.Design(10, 21.5)}
    front = rb.pareto(rb.Problem(narrow, objective=rb.Mean(cost)), points=3)
    truths = [one.design["d"] + expectation(true_damage(one.design["d"])) for one in front]
    assert front.mean == pytest.approx(truths, rel=1e-3) and front.mean[0] == pytest.approx(20.444, abs=2e-3)


@pytest.mark.slow
def test_a_corrected_optimum_is_differentiable():
    def optimum(size):
        return rb.solve(rb.Problem(LOAD, objective=rb.Mean(lambda d, S: d + damage(d, S, size)))).objective

    assert jax.grad(optimum)(1e6) == pytest.approx(expectation(true_damage(true_optimum()[0], 1)), rel=1e-2)


@pytest.mark.parametrize("dimension", [1, 3, 20])
def test_wide_draws_are_standard_normal_when_weighted(dimension):
    diagonal = np.full((1, dimension), dimension**-0.5)
    u, weights = WideDensity(7.0, np.eye(dimension), diagonal).draws(sobol_points((0,), 2**18, dimension))
    assert weights.max() <= 2 and abs(u).max() < 7.5
    assert (weights.mean(), np.mean(weights * u[:, 0] ** 2)) == pytest.approx((1, 1), rel=0.01)
    for distance in (u[:, -1], -u @ diagonal[0]):
        assert np.mean(weights * (distance > 5.5)) == pytest.approx(stats.norm.sf(5.5), rel=0.1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_statistics_can_be_copied(duplicate):
    spread = rb.Percentile(square, 0.9) - rb.Percentile(square, 0.1)
    statistic = 30 - rb.Std(square) ** 2 / 2 + -rb.WeightedSum(square, 0.3, rb.EDR()) * rb.Mean(square) + spread
    measured = {measure: np.array([k + 1.0, 2.0**k]) for k, measure in enumerate(statistic._measures)}
    assert duplicate(statistic)._value(measured) == pytest.approx(30 - 0.5 - 2 * 1 + 4 - 8)
    problem = squared(constraints={"limit": duplicate(10 - rb.Mean(square))})
    assert rb.solve(problem).design["x"] == pytest.approx(3, abs=1e-4)
