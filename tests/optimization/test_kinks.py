"""Optima on kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.optimization.optimizers import bundle
from jaxrbdo.optimization.optimizers.nlp import NLP, Evaluation, Linearized

STRATEGIES = [rb.PMA(), rb.SORA(), rb.SingleLoop(), rb.RIA()]
FORCES = np.linspace(1, 3, 6)


def posed(limit_state, objective=lambda a, b: a + b, constraints=None, **variables):
    """R is 8 at the target."""
    variables = {"a": rb.Design(1, 30), "b": rb.Design(1, 30), "R": rb.Normal(5, 1)} | variables
    return rb.Problem(variables, limit_state, objective=objective, constraints=constraints, target_beta=3)


def weaker(a, b, R):
    return jnp.minimum(a, 2 * b) - R


def lowest_eigenvalue(a, b, c, R):
    return jnp.linalg.eigvalsh(jnp.array([[a, c - 0.5], [c - 0.5, 2 * b]]))[0] - R


def tabulated(a, b, R):
    return jnp.interp(a, jnp.array([0.0, 3.0, 30.0]), jnp.array([0.0, 4.5, 9.0])) + b - R


# The problem, its least cost, and the cost of one more unit of beta.
CASES = {
    "stresses": (
        posed(lambda a, b, R: 2 - jnp.max(FORCES * R / a), lambda a: a.sum(), a=rb.Design(np.ones(6), 30), b=1.0),
        4 * FORCES.sum(),
        FORCES.sum() / 2,
    ),
    "knot": (posed(tabulated), 6.5, 1.0),
    "eigenvalues": (posed(lowest_eigenvalue, lambda a, b, c: a + b + 0.3 * c, c=rb.Design(-3, 3, start=1)), 12.15, 1.5),
    "objective": (posed(lambda a, b, R: a + b - R, lambda a, b: 3 * jnp.abs(a - 2) + b**2 / 8), 4.5, 1.5),
    "constraint": (
        posed(lambda c, R: c - R, constraints={"c": lambda a, b, c: weaker(a, b, c)}, c=rb.Design(1, 30)),
        12,
        1.5,
    ),
    "valley": (
        posed(lambda a, b, c, R: jnp.minimum(a, 2 * b) * c - 4 * R, lambda a, b, c: a + b + c, c=rb.Design(1, 30)),
        2 * 48**0.5,
        6 / 48**0.5,
    ),
}


@pytest.mark.parametrize("start", [None, {"a": 8, "b": 4}, {"a": 1, "b": 25}], ids=str)
@pytest.mark.parametrize("method", STRATEGIES, ids=repr)
def test_the_weaker_of_two_members(method, start):
    solution = rb.solve(posed(weaker), method, start=start, verify=False)
    assert solution.design == pytest.approx({"a": 8, "b": 4}, rel=1e-5)
    assert solution.multipliers["g"] == pytest.approx(1.5, rel=1e-3) and solution.degenerate


def test_the_weaker_of_two_members_by_sampling_and_at_the_means():
    solution = rb.solve(posed(weaker), verify=False)
    assert solution.objective == pytest.approx(12, rel=1e-3)
    assert solution.multipliers["g"] == pytest.approx(1.5, rel=0.03)
    assert rb.solve(posed(weaker), rb.Deterministic(), verify=False).objective == pytest.approx(7.5, rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [rb.PMA(), *(pytest.param(m, marks=pytest.mark.slow) for m in [*STRATEGIES[1:], rb.Calibrated()])],
    ids=repr,
)
@pytest.mark.parametrize("name", CASES)
def test_kinks_of_every_kind(name, method):
    problem, cost, price = CASES[name]
    solution, is_sampled = rb.solve(problem, method, verify=False), method == rb.Calibrated()
    assert solution.objective == pytest.approx(cost, rel=1e-3 if is_sampled else 1e-5)
    assert solution.multipliers["g"] == pytest.approx(price, rel=0.05 if is_sampled else 1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_kink_in_an_equality(sign):
    problem = posed(lambda c, R: c - R, c=rb.Design(1, 30))
    problem = problem.replace(equalities={"capacity": lambda a, b, c: sign * weaker(a, b, c)})
    solution = rb.solve(problem, rb.PMA(), verify=False)
    assert solution.objective == pytest.approx(12, rel=1e-6)
    assert solution.multipliers["g"] == pytest.approx(1.5, rel=1e-3)


def test_a_sampled_objective():
    """The newsvendor's problem: the best stock is the upper quartile of the demand."""
    cost = rb.Mean(lambda a, b, S: a + 4 * jnp.maximum(S - a, 0) + b, rb.MonteCarlo(512, draws="sobol"))
    problem, z = posed(lambda b, R: b - R, cost, S=rb.Normal(7, 2)), stats.norm.ppf(0.75)
    for start in (1, 25):
        solution = rb.solve(problem, rb.PMA(), start={"a": start}, verify=False)
        assert solution.design["a"] == pytest.approx(7 + 2 * z, abs=0.05)
        assert solution.objective == pytest.approx(15 + 8 * stats.norm.pdf(z), rel=1e-3)


@pytest.mark.parametrize("method", [rb.PMA(), rb.RIA()], ids=repr)
def test_a_tie_that_is_no_optimum_is_left(method):
    """At a = b the mean of the two gradients meets the KKT conditions, yet one member alone is cheaper."""
    problem = posed(lambda a, b, R: jnp.maximum(a, b) - R)
    solution = rb.solve(problem, method, start={"a": 8, "b": 8}, verify=False)
    assert solution.objective == pytest.approx(9, rel=1e-6) and not solution.degenerate


def test_a_tie_is_left_where_the_bundle_method_is_out_of_reach(monkeypatch):
    monkeypatch.setattr(bundle, "MOST_VARIABLES", 1)
    problem = posed(lambda a, b, R: jnp.maximum(a, b) - R)
    assert rb.solve(problem, rb.PMA(), verify=False).objective == pytest.approx(9, rel=1e-6)


def test_a_kink_that_is_no_optimum_is_left():
    solution = rb.solve(posed(weaker), rb.PMA(), start={"a": 20, "b": 10}, verify=False)
    assert solution.objective == pytest.approx(12, rel=1e-6)


def test_a_design_that_wrong_gradients_lead_to_is_rejected():
    def misleading(a, b):
        return jnp.maximum(a, 2 * b) + 4 * (jax.lax.stop_gradient(a) - a)

    with pytest.raises(rb.ConvergenceError):
        rb.solve(posed(lambda a, b, R: a + b - R, misleading), rb.PMA(), verify=False)


def test_an_infeasible_problem_with_a_kink_names_its_best_beta():
    with pytest.raises(rb.InfeasibleError, match=r"at best beta 1\.00"):
        rb.solve(posed(weaker, constraints={"cost": lambda a, b: 9 - a - b}), rb.PMA())


def test_branches_that_differ_in_scatter_have_no_multiplier():
    solution = rb.solve(posed(lambda a, b, R: jnp.minimum(a - R, 2 * b - 3 * R)), rb.PMA(), verify=False)
    assert solution.objective == pytest.approx(20, rel=1e-6) and np.isnan(solution.multipliers["g"])


def test_ria_holds_competing_failure_regions_at_the_target_and_no_further():
    problem = posed(lambda a, b, R, S: 1 - jnp.maximum(R / a, S / (2 * b)), S=rb.Normal(5, 1))
    assert rb.solve(problem, rb.RIA(), verify=False).objective == pytest.approx(12, rel=1e-5)


def test_no_derivative_passes_through_a_kink():
    def cost(factor):
        return rb.solve(posed(lambda a, b, R: jnp.minimum(a, factor * b) - R), rb.PMA(), verify=False).objective

    with pytest.warns(rb.ReliabilityWarning, match="degenerate"):
        assert np.isnan(jax.grad(cost)(2.0))


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(2, 8))
def test_the_bundle_method_agrees_with_linear_programming(seed, size):
    rng = np.random.default_rng(seed)
    slopes, normals = rng.normal(size=(2, 3 * size, size))
    offsets, clearances = rng.uniform(0.1, 1, size=(2, 3 * size))

    def evaluate(x):
        costs, margins = Linearized(slopes @ x + offsets, slopes), Linearized(normals @ x + clearances, normals)
        return Evaluation(costs[[costs.value.argmax()]], margins[[margins.value.argmin()]], margins[:0])

    program = NLP(evaluate, -np.ones(size), np.ones(size), lambda x: None)
    x, certificate = bundle.descend(program, rng.uniform(-1, 1, size), 1e-4)
    rows = np.block([[slopes, -np.ones((3 * size, 1))], [-normals, np.zeros((3 * size, 1))]])
    bounds = [(-1, 1)] * size + [(None, None)]
    exact = optimize.linprog(np.eye(size + 1)[-1], rows, np.concatenate([-offsets, clearances]), bounds=bounds)
    assert certificate is not None and evaluate(x).objective.value[0] == pytest.approx(exact.fun, abs=1e-6)
