"""The default solve under `jit` and `vmap`, and its parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.optimization.traced.quadratic import solve_quadratic
from jaxrbdo.optimization.traced.sqp import Point, minimize

quadratic = jax.jit(solve_quadratic)


@given(st.integers(0, 10**6))
def test_a_quadratic_program_meets_its_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    root, a = rng.standard_normal((4, 4)), rng.standard_normal((7, 4))
    hessian, c, b = root @ root.T + 0.01 * np.eye(4), rng.standard_normal(4), rng.standard_normal(7)
    p, multipliers = quadratic(hessian, c, a, b, np.full(7, 100.0))
    slack = a @ p + b
    np.testing.assert_allclose(hessian @ p + c, a.T @ multipliers, atol=1e-5)
    assert np.all(multipliers[slack > 1e-4] < 1e-5) and np.all(multipliers[slack < -1e-4] > 100 - 1e-5)


def test_the_optimizer_on_problem_71_of_hock_and_schittkowski():
    def values(x):
        sphere = (x @ x - 40) / 10
        return jnp.array([(x[0] * x[3] * x[:3].sum() + x[2]) / 10, (x.prod() - 25) / 25, sphere, -sphere])

    def functions(x):
        return values(x), jax.jacfwd(values)(x)

    found = jax.jit(lambda x: minimize(functions, Point(x, *functions(x)), np.ones(4), np.full(4, 5.0), 100))
    np.testing.assert_allclose(found(np.array([1.0, 5, 5, 1])).at.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-4)


def competing(beta, price):
    """Two failure regions of one limit state, an equality, a bound that holds, and a limit state without scatter."""
    return rb.Problem(
        {
            **{name: rb.Design(0, 9, start) for name, start in [("a", 8), ("b", 1), ("c", 3), ("e", 3), ("f", 4)]},
            "u": rb.Normal([0, 0], 1),
        },
        {"both": lambda a, b, u: jnp.minimum(a - u[0], 20 * (b - u[1])), "fixed": lambda e: e - 2},
        objective=lambda a, b, c, e, f: a + price * b + c + e + f,
        equalities={"tie": lambda a, c: c - 0.5 * a},
        target_beta=beta,
    )


def competing_cost(beta, price):
    def cost(a):
        return 1.5 * a + price * stats.norm.ppf(stats.norm.cdf(beta) / stats.norm.cdf(a)) + 2

    return optimize.minimize_scalar(cost, bounds=(beta + 1e-6, 9)).fun


@pytest.mark.slow
def test_a_hundred_true_optima_are_one_call():
    def optimum(beta):
        solution = rb.solve(competing(beta, 5.0))
        return solution.objective, solution.multipliers["both"], solution.converged, solution.meets_target

    betas = np.append(np.linspace(1, 5, 100), 12.0)  # the last is out of reach
    costs, multipliers, converged, meets_target = jax.vmap(optimum)(betas)
    assert converged[:-1].all() and meets_target[:-1].all()
    assert not converged[-1] and not meets_target[-1] and np.isnan(costs[-1])
    exact = np.array([competing_cost(beta, 5.0) for beta in betas[:-1]])
    np.testing.assert_allclose(costs[:-1], exact, rtol=0.003)
    np.testing.assert_allclose(multipliers[:-1], np.gradient(exact, betas[:-1]), rtol=0.05)


@pytest.mark.slow
def test_the_gradient_of_a_true_optimum_under_jit():
    def cost(p):
        problem = rb.Problem(
            {"d": rb.Design(1, 60), "u": rb.Normal(np.zeros(3), p[1])},
            lambda d, u: d - u @ u,
            objective=lambda d: d,
            target_beta=p[0],
        )
        return rb.solve(problem, verify=False).objective

    def exact(beta, std):
        return std**2 * stats.chi2.isf(stats.norm.sf(beta), 3)  # 15.6, where the first-order optimum is 9

    value, gradient = jax.jit(jax.value_and_grad(cost))(jnp.array([3.0, 1.0]))
    assert value == pytest.approx(exact(3, 1), rel=0.004)
    np.testing.assert_allclose(gradient, [(exact(3.01, 1) - exact(2.99, 1)) / 0.02, 2 * exact(3, 1)], rtol=0.04)
