"""Valid correlation matrices that have no Cholesky factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.inputs.dependence.factorization import factor_of


def kernel(points, length=0.5, xp=np):
    x = np.linspace(0, 1, points)
    return xp.exp(-(((x - x[:, None]) / length) ** 2))


def field(matrix, **settings):
    return rb.Problem(
        {"x": rb.Normal(np.zeros(len(matrix)), 1)}, lambda x: 2 - x.mean(), correlation=matrix, **settings
    )


def tied(rho=1.0, std=2.0, **settings):
    """g has the mean 10, and at a correlation of 1 the variance 1 + (1 + std)^2."""
    variables = {"R": rb.Normal(13, 1), "a": rb.Normal(1, 1), "b": rb.Normal(2, std)}
    return rb.Problem(variables, lambda R, a, b: R - a - b, correlation={("a", "b"): rho}, **settings)


def beta_of(problem, method=None):
    return rb.analyze(problem, method or rb.FORM()).beta["g"]


@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_factor_gives_back_a_matrix_of_any_rank(rank, seed):
    loadings = np.random.default_rng(seed).standard_normal((6, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    factor = jax.jit(factor_of, static_argnums=1)(loadings @ loadings.T, True)
    np.testing.assert_allclose(factor @ factor.T, loadings @ loadings.T, atol=1e-12)


def test_a_definite_matrix_keeps_its_cholesky_factor():
    np.testing.assert_array_equal(factor_of(kernel(6), True), jnp.linalg.cholesky(kernel(6)))


def test_derivatives_of_the_factor_at_a_constant_rank():
    def matrix(t):
        angles = t * np.arange(4.0)
        return jnp.cos(angles - angles[:, None])  # of rank 2

    def product(t):
        factor = factor_of(matrix(t), True)
        return factor @ factor.T

    np.testing.assert_allclose(jax.jit(jax.hessian(product))(0.4), jax.hessian(matrix)(0.4), atol=1e-9)


@pytest.mark.parametrize(
    "matrix",
    [kernel(20), kernel(20).astype(np.float32), np.ones((20, 20)), pytest.param(kernel(500), marks=pytest.mark.slow)],
)
def test_a_random_field(matrix):
    result = rb.analyze(field(matrix), rb.FORM())
    assert result.beta["g"] == pytest.approx(2 / np.sqrt(matrix.mean()), rel=1e-6)
    np.testing.assert_allclose(result.importance["g"]["x"], 1 / len(matrix))
    np.testing.assert_allclose(result.mean_sensitivity["g"]["x"], -result.beta["g"] / 2 / len(matrix))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (rb.SORM(), 1e-6),
        (rb.FOSM(), 1e-9),
        (rb.EDR(), 1e-6),
        pytest.param(rb.UDR(), 0.03, marks=pytest.mark.slow),
        pytest.param(rb.MonteCarlo(1e6), 0.03, marks=pytest.mark.slow),
        pytest.param(rb.ImportanceSampling(), 0.03, marks=pytest.mark.slow),
        pytest.param(rb.SubsetSimulation(), 0.1, marks=pytest.mark.slow),
        pytest.param(rb.Auto(), 0.03, marks=pytest.mark.slow),
    ],
)
def test_every_method(method, tolerance):
    assert beta_of(tied(), method) == pytest.approx(np.sqrt(10), abs=tolerance)
    assert beta_of(tied(-1.0, 4.0, correlation_kind="spearman"), method) == pytest.approx(np.sqrt(10), abs=tolerance)
    assert beta_of(field(kernel(20)), method) == pytest.approx(2 / np.sqrt(kernel(20).mean()), abs=tolerance)


def test_importance_and_sensitivities_are_the_limits_of_definite_matrices():
    exact, near = (rb.analyze(tied(rho), rb.FORM()) for rho in (1.0, 1 - 1e-8))
    for name in ("importance", "design_point", "mean_sensitivity", "std_sensitivity"):
        assert getattr(exact, name)["g"] == pytest.approx(getattr(near, name)["g"], rel=1e-6)
    assert exact.importance["g"] == pytest.approx({"R": 1 / 6, "a": 1 / 6, "b": 4 / 6})


@pytest.mark.parametrize(
    ("a", "b", "rho", "kind", "relation"),
    [
        (rb.Lognormal(1, 0.5), rb.Lognormal(3, 1.5), 1, "pearson", lambda a: 3 * a),
        (rb.Gumbel(0, 1), rb.GumbelMin(0, 1), -1, "pearson", lambda a: -a),
        (rb.Uniform(0, 1), rb.Uniform(0, 1), -1, "pearson", lambda a: 1 - a),
        (rb.Uniform(0, 1), rb.Exponential(1), 1, "spearman", lambda a: -np.log1p(-a)),
    ],
)
def test_perfect_correlation_of_other_marginals(a, b, rho, kind, relation):
    problem = rb.Problem({"a": a, "b": b}, correlation={("a", "b"): rho}, correlation_kind=kind)
    x = rb.sample(problem, 100).variables
    np.testing.assert_allclose(x["b"], relation(x["a"]), atol=1e-9)


def test_a_lognormal_field_has_the_nearest_valid_normal_correlation():
    problem = rb.Problem({"x": rb.Lognormal(np.ones(20), 0.3)}, lambda x: 0.5 - jnp.log(x).mean())
    exact = (0.5 + np.log1p(0.09) / 2) / np.sqrt(np.log1p(0.09 * kernel(20)).mean())
    assert beta_of(problem.replace(correlation=kernel(20))) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (field(np.array([[1, 1, 0.5], [1, 1, 0.49], [0.5, 0.49, 1]])), "contradict each other"),
        (field(1.50001 * np.eye(3) - 0.50001), "eigenvalue -2e-05"),
        (field(1.5 * np.eye(3) - 0.5, correlation_kind="spearman"), "after the Nataf step"),
        (tied().replace(variables=tied().variables | {"a": rb.Lognormal(1, 0.1)}), r"limit is 0\.9975"),
    ],
)
def test_what_no_distribution_has_is_refused(problem, message):
    with pytest.raises(rb.ProblemError, match=message):
        beta_of(problem)


@pytest.mark.parametrize(
    "method", [rb.FOSM(), *(pytest.param(m, marks=pytest.mark.slow) for m in (rb.FORM(), rb.EDR()))]
)
def test_derivatives_are_right_or_nan(method):
    slopes = jax.jit(jax.vmap(jax.grad(lambda rho, std: beta_of(tied(rho, std), method), (0, 1)), (0, None)))
    in_rho, in_std = slopes(np.array([1.0, 0.5]), 2.0)
    np.testing.assert_allclose(in_rho, [np.nan, -20 / 8**1.5], rtol=1e-6)
    np.testing.assert_allclose(in_std, [-30 / 10**1.5, -25 / 8**1.5], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [rb.PMA(), rb.RIA(), rb.SORA(), rb.SingleLoop()])
def test_an_optimum_and_its_derivative(strategy):
    def size(cov):
        load = rb.Lognormal(1, cov=cov)
        variables = {"R": rb.Lognormal(rb.Design(1, 20), cov=0.1), "a": load, "b": load}
        settings = {"objective": lambda R: R, "correlation": {("a", "b"): 1}, "target_beta": 3}
        problem = rb.Problem(variables, lambda R, a, b: R - a - b, **settings)
        return rb.solve(problem, strategy, verify=False).design["R"]

    def exact(cov):
        own, load = np.log1p(0.01), jnp.log1p(cov**2)
        return 2 * jnp.exp(3 * jnp.sqrt(own + load) + (own - load) / 2)

    np.testing.assert_allclose(jax.value_and_grad(size)(0.2), jax.value_and_grad(exact)(0.2), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rb.FirstOrder(), rb.ThreePoint(), rb.EDR(), rb.MonteCarlo(1e6)])
def test_moments_of_some_of_the_variables(method):
    problem = tied().replace(correlation=[[1, 0.3, 0.3], [0.3, 1, 1], [0.3, 1, 1]])
    assert rb.moments(problem, lambda a, b: a + b, method).std == pytest.approx(3, rel=3e-3)


@pytest.mark.slow
def test_sensitivities_of_perfectly_correlated_lognormals():
    def beta(mean):
        load = rb.Lognormal(mean, 0.2)
        return rb.analyze(
            rb.Problem({"a": load, "b": load}, lambda a, b: 5 - a - 2 * b, correlation=np.ones((2, 2))), rb.FORM()
        )

    def exact(mean):
        variance = np.log1p((0.2 / mean) ** 2)
        return stats.norm.isf(stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2)).sf(5 / 3))

    slope = (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6
    assert beta(1.0).mean_sensitivity["g"] == pytest.approx({"a": slope / 3, "b": 2 * slope / 3}, rel=1e-6)
