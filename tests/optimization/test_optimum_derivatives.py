"""Derivatives of optima, and Optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import sized
from test_derivatives import assert_all_close, name

import jaxrbdo as rb

slow = pytest.mark.slow
POINT = jnp.array([3.0, 2.0, 1.5, 4.0])


def product(p):
    """A target, a spread, a price and a bound. The optimum lies along a curved constraint, and not in a corner."""
    return rb.Problem(
        {"a": rb.Design(0.5, 20, 5), "b": rb.Design(0.5, 20, 5), "c": rb.Design(p[3], 9, 8), "S": rb.Normal(10, p[1])},
        lambda a, b, c, S: a * b + c - S,
        objective=lambda a, b, c: p[2] * a + b + c,
        target_beta=p[0],
    )


def exact(p):
    a = jnp.sqrt((10 + p[0] * p[1] - p[3]) / p[2])
    return 2 * p[2] * a + p[3], a


def solved(method, **settings):
    def optimum(p):
        solution = rb.solve(product(p), method, verify=False, **settings)
        return solution.objective, solution.design["a"]

    return optimum


@pytest.mark.parametrize(
    "method", [rb.PMA(), rb.RIA(), rb.SORA(), rb.SingleLoop(), pytest.param(rb.RIA(rb.FOSM()), marks=slow)], ids=name
)
def test_gradients_of_the_cost_and_the_design(method):
    assert_all_close(jax.jacrev(solved(method))(POINT), jax.jacrev(exact)(POINT), 1e-3)
    multiplier = rb.solve(product(np.array(POINT)), method, verify=False).multipliers["g"]
    assert multiplier == pytest.approx(float(jax.jacrev(exact)(POINT)[0][0]), rel=1e-3)


@slow
def test_hessians_of_the_cost_and_the_design():
    assert_all_close(jax.hessian(solved(rb.PMA()))(POINT), jax.hessian(exact)(POINT), 1e-3)
    assert_all_close(jax.hessian(solved(rb.SORA(), optimizer=rb.Optax()))(POINT), jax.hessian(exact)(POINT), 0.01)
    assert np.isnan(jax.hessian(lambda beta: rb.solve(sized(target_beta=beta), verify=False).objective)(3.0))


@slow
def test_a_moving_design_point_against_finite_differences(two_variable):
    def design(std):
        variable = rb.Normal(rb.Design(0, 10, 5), std)
        problem = two_variable.replace(
            variables={"x1": variable, "x2": variable}, objective=lambda x1, x2: 2 * x1 + 0.5 * x2
        )
        return rb.solve(problem, rb.PMA(), verify=False).design

    differences = jax.tree.map(lambda a, b: (a - b) / 0.04, design(0.32), design(0.28))
    assert_all_close(jax.jacfwd(design)(0.3), differences, 5e-3)


@slow
def test_the_default_and_the_deterministic_optimum():
    cost, design = jax.jacfwd(solved(None))(POINT)
    assert_all_close(cost, jax.jacrev(exact)(POINT)[0], 0.05)
    assert np.isnan(design).all()  # samples give no curvature
    slope = jax.grad(lambda beta: rb.solve(sized(target_beta=beta), verify=False).design["R"])(3.0)
    assert slope == pytest.approx(
        np.hypot(18.0903272, 20) / (1 - 0.03 * 180.903272 / np.hypot(18.0903272, 20)), rel=0.05
    )
    at_zero = jnp.array([0.0, 2.0, 1.5, 4.0])
    expected = jax.jacrev(lambda p: exact(p.at[0].set(0.0)))(at_zero)
    assert_all_close(jax.jacrev(solved(rb.Deterministic()))(at_zero), expected, 1e-3)


def test_degenerate_optima_are_reported(two_variable):
    def problem(beta):
        limit_states = {"a": lambda a, S: a - S, "b": lambda b, S: b - S, "both": lambda a, b, S: a + b - 2 * S}
        variables = {"a": rb.Design(0, 9), "b": rb.Design(0, 9), "S": rb.Normal(1, 1)}
        return rb.Problem(variables, limit_states, objective=lambda a, b: a + 2 * b, target_beta=beta)

    assert rb.solve(problem(2.0), rb.PMA(), verify=False).degenerate
    assert not rb.solve(two_variable, rb.PMA(), verify=False).degenerate
    with pytest.warns(rb.ReliabilityWarning, match="degenerate"):
        assert np.isnan(jax.grad(lambda beta: rb.solve(problem(beta), rb.PMA(), verify=False).objective)(2.0))


def test_a_failed_solve_has_nan_derivatives():
    with pytest.warns(rb.ReliabilityWarning, match="no feasible design"):
        slope = jax.grad(lambda beta: rb.solve(sized(150.0, target_beta=beta), rb.PMA(), verify=False).objective)(3.0)
    assert np.isnan(slope)


@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
def test_what_cannot_be_traced_names_what_can(transformation):
    with pytest.raises(rb.ProblemError, match=r"rb\.PMA\(\), optimizer=rb\.Optax\(\)"):
        transformation(lambda beta: rb.solve(sized(target_beta=beta.sum()), rb.RIA()).objective)(jnp.array([3.0]))
    choosing = sized().replace(variables={"R": rb.Choice([150, 200]), "S": rb.Normal(100, 20)})
    with pytest.raises(rb.ProblemError, match="A search over choices runs on the host"):
        transformation(lambda beta: rb.solve(choosing.replace(target_beta=beta.sum())).objective)(jnp.array([3.0]))


@slow
@pytest.mark.parametrize(
    "problem", ["two_variable", "side_impact", "short_column", "cantilever", "speed_reducer", "truss"]
)
def test_optax_matches_slsqp(problem):
    problem = rb.load(problem)
    mine, theirs = (rb.solve(problem, rb.PMA(), optimizer=o, verify=False) for o in (rb.Optax(), rb.SLSQP()))
    assert mine.objective == pytest.approx(theirs.objective, rel=5e-4)


@pytest.mark.parametrize("transformation", [None, optax.sgd(0.05, momentum=0.8)], ids=["default", "sgd"])
def test_optax_around_a_strategy_on_the_host(transformation):
    cost, _ = solved(rb.RIA(rb.FOSM()), optimizer=rb.Optax(transformation))(np.array(POINT))
    assert cost == pytest.approx(float(exact(POINT)[0]), rel=5e-4)


@slow
def test_optax_on_sampled_gradients():
    assert rb.solve(sized(), optimizer=rb.Optax()).objective == pytest.approx(180.903272, rel=2e-3)


@slow
def test_a_curve_of_a_hundred_optima_and_their_slopes_is_one_call():
    def optimum(p):
        solution = rb.solve(product(p), rb.PMA(), optimizer=rb.Optax(), verify=False)
        return (solution.objective, solution.design["a"]), (solution.objective, solution.converged)

    betas = jnp.append(jnp.linspace(0.5, 5, 100), 500.0)  # the last is out of reach
    points = jnp.tile(POINT, (101, 1)).at[:, 0].set(betas)
    slopes, (costs, converged) = jax.jit(jax.vmap(jax.jacrev(optimum, has_aux=True)))(points)
    assert converged[:-1].all() and not converged[-1] and np.isnan([costs[-1], slopes[0][-1, 0]]).all()
    np.testing.assert_allclose(costs[:-1], jax.vmap(exact)(points[:-1])[0], rtol=5e-4)
    assert_all_close([slope[:-1] for slope in slopes], jax.vmap(jax.jacrev(exact))(points[:-1]), 0.01)


def test_bad_optimizers_are_refused():
    with pytest.raises(rb.ProblemError, match=r"such as optax\.adam"):
        rb.Optax(optax.adam)
    with pytest.raises(rb.ProblemError, match="need only gradients"):
        rb.solve(sized(), rb.Deterministic(), optimizer=rb.Optax(optax.lbfgs()))


def test_the_solution_names_the_algorithm_that_ran():
    assert rb.solve(sized(), rb.SORA(), verify=False).method == "SORA"
    assert rb.solve(sized(), rb.SORA(), optimizer=rb.Optax(), verify=False).method == "PMA"
