"""Problems with copulas, against published cases and closed forms."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxrbdo as rb
from jaxrbdo.model.response import response_at
from jaxrbdo.optimization.robust.fresh_estimates import fresh_estimate

AB = "a", "b"
STANDARD = {name: rb.Normal(0, 1) for name in "abcd"}
FRANK = rb.Copula("frank", theta=3)


def exponentials(copula, key=("X1", "X2")):
    """Lebrun and Dutfoy's (2009) case. The tests' values are recomputed, by quadrature and by a search of their own."""
    variables = {"X1": rb.Exponential(1.0), "X2": rb.Exponential(1 / 3)}
    return rb.Problem(variables, lambda X1, X2: 8 * X1 + 2 * X2 - 1, copulas={key: copula})


def normals(copula, limit_state=lambda a, b: 4 - a - b, **fields):
    return rb.Problem({name: STANDARD[name] for name in AB}, limit_state, copulas={AB: copula}, **fields)


def assert_sampled(analysis, pf):
    low, high = analysis.interval["g"]
    assert abs(analysis.pf["g"] - pf) < high - low < 0.2 * pf


def test_form_depends_on_the_order():
    copula = rb.Copula("frank", theta=10)
    assert rb.analyze(exponentials(copula), rb.FORM()).pf["g"] == pytest.approx(0.106969, abs=1e-6)
    assert rb.analyze(exponentials(copula, ("X2", "X1")), rb.FORM()).pf["g"] == pytest.approx(0.121868, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "method"),
    [
        (("X1", "X2"), rb.MonteCarlo(10**6)),
        (("X2", "X1"), rb.MonteCarlo(10**6, dtype="float32")),
        (("X2", "X1"), rb.UDR()),
        (("X2", "X1"), rb.LineSampling()),
    ],
)
def test_the_true_pf_does_not(key, method):
    assert_sampled(rb.analyze(exponentials(rb.Copula("frank", theta=10), key), method), 0.1038393)


@pytest.mark.slow
def test_a_sum_of_student_variables_is_student():
    rho = np.array([[1, 0.4, -0.2], [0.4, 1, 0.1], [-0.2, 0.1, 1]])
    weights = np.array([1.0, 2.0, 3.0])
    problem = rb.Problem(
        {"x": rb.StudentT.native(dof=np.full(3, 4.0))},
        lambda x: 15 - weights @ x,
        copulas={("x[2]", "x[0]", "x[1]"): rb.Copula("student", rho=rho, dof=4)},
    )
    in_order = weights[[2, 0, 1]]
    pf = stats.t.sf(15 / np.sqrt(in_order @ rho @ in_order), 4)
    assert_sampled(rb.analyze(problem, rb.MonteCarlo(10**6)), pf)


@pytest.mark.slow
def test_a_gaussian_copula_stands_beside_a_correlation():
    problem = rb.Problem(
        STANDARD | {"a": rb.Normal(0, 2)},
        lambda a, b, c, d: 9 - a - b - c - d,
        correlation={("b", "d"): -0.3},
        copulas={("c", "a"): rb.Copula("gaussian", rho=0.5)},
    )
    for method in (rb.FORM(), rb.FOSM(), rb.EDR()):
        assert rb.analyze(problem, method).beta["g"] == pytest.approx(9 / np.sqrt(7 + 2 - 0.6), rel=1e-4)


def test_a_tree_gives_each_pair_its_own_copula():
    copulas = {
        ("a", "b"): rb.Copula("clayton", theta=2, rotation=90),
        ("c", "b"): rb.Copula("clayton", theta=2, rotation=270),  # taken from b, which is known by then
        ("a", "d"): rb.Copula("gumbel", theta=3, rotation=180),
    }
    joint = response_at("test", rb.Problem(STANDARD, copulas=copulas), lambda a: a, None).joint
    u = np.random.default_rng(0).standard_normal((40_000, 4))
    a, b, c, d = stats.norm.cdf(jax.jit(jax.vmap(joint))(u)).T
    for first, second in [(1 - a, b), (c, 1 - b)]:
        assert np.mean((first < 0.1) & (second < 0.1)) == pytest.approx((2 * 0.1**-2 - 1) ** -0.5, abs=0.004)
    assert np.mean((a > 0.9) & (d > 0.9)) == pytest.approx(0.1 ** (2 ** (1 / 3)), abs=0.004)
    np.testing.assert_allclose(stats.norm.cdf(jax.jit(joint.of_columns)(u.T)), [a, b, c, d], atol=1e-8)
    assert joint.of_only({"c"}).dependence.dependent == ()
    assert joint.of_only({"b", "c"}).layout.order == ("b", "c")
    assert joint.of_only({"b", "d"}).layout.order == ("a", "b", "d")


@pytest.mark.slow
def test_the_percentile_of_one_variable_ignores_its_copula():
    problem = rb.Problem(
        {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1), "d": rb.Design(0, 9)},
        objective=lambda d: d,
        constraints={"c": rb.Percentile(lambda b, d: d - b, 0.01, method=rb.FORM())},
        copulas={AB: rb.Copula("gumbel", theta=3)},
    )
    assert rb.solve(problem).design["d"] == pytest.approx(stats.norm.ppf(0.99), abs=1e-4)


@pytest.mark.slow
def test_fresh_draws_move_a_coordinate_that_has_no_slope():
    g = response_at("test", normals(rb.Copula("student", rho=0, dof=2)), lambda b: b**2, None)
    assert np.ravel(fresh_estimate(g, None, (0,), 2**14).value) == pytest.approx([1, np.sqrt(2)], rel=0.02)


@pytest.mark.slow
def test_importance_and_sensitivity_belong_to_the_variables():
    copula = rb.Copula("frank", theta=10)
    found = rb.analyze(normals(copula, lambda a, b: 4 - a - 2 * b), rb.FORM())
    assert found.importance["g"]["b"] == pytest.approx(0.8)
    step = [rb.analyze(normals(copula, lambda a, b, c=c: c - a - 2 * b), rb.FORM()).beta["g"] for c in (4.001, 3.999)]
    assert found.mean_sensitivity["g"]["a"] == pytest.approx((step[1] - step[0]) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_beta_has_a_gradient_in_tau():
    def beta(tau):
        return rb.analyze(normals(rb.Copula("joe", tau=tau)), rb.FORM()).beta["g"]

    assert jax.grad(beta)(0.4) == pytest.approx((beta(0.401) - beta(0.399)) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_a_parameter_is_a_design_variable():
    problem = normals(
        rb.Copula("gaussian", rho=rb.Design(-0.9, 0.9)), objective=lambda a_b_rho: -a_b_rho, target_beta=2.5
    )
    assert rb.solve(problem, rb.PMA()).design["a_b_rho"] == pytest.approx((4 / 2.5) ** 2 / 2 - 1, abs=1e-4)


@pytest.mark.slow
def test_the_default_analysis_of_a_joint_tail():
    theta = 2.0
    problem = normals(rb.Copula("clayton", theta=theta), lambda a, b: jax.numpy.maximum(a + 5, b + 5.2))
    pf = (stats.norm.cdf(-5) ** -theta + stats.norm.cdf(-5.2) ** -theta - 1) ** (-1 / theta)
    assert_sampled(rb.analyze(problem), pf)


@pytest.mark.slow
def test_moments_see_the_copula():
    def excess(p1, p2):
        return -np.log1p(np.expm1(-3 * p1) * np.expm1(-3 * p2) / np.expm1(-3)) / 3 - p1 * p2

    covariance = integrate.dblquad(excess, 0, 1, 0, 1)[0]  # Hoeffding's formula
    problem = rb.Problem({name: rb.Uniform(0, 1) for name in AB}, copulas={AB: FRANK})
    assert rb.moments(problem, lambda a, b: a * b).mean == pytest.approx(0.25 + covariance, rel=2e-3)


@pytest.mark.parametrize("method", [rb.FOSM(), rb.EDR()])
def test_methods_that_need_a_matrix_refuse(method):
    with pytest.raises(rb.ProblemError, match="'frank' copula of 'a', 'b'"):
        rb.analyze(normals(FRANK), method)


def test_sobol_refuses():
    with pytest.raises(rb.ProblemError, match="independent variables, but 'a', 'b'"):
        rb.sobol(normals(FRANK), "g")


def test_a_problem_prints_pickles_and_is_replaced():
    problem = pickle.loads(pickle.dumps(rb.Problem(STANDARD, copulas={AB: FRANK})))
    assert "('a', 'b'): Copula('frank', theta=3)" in str(problem.replace(on_nan="raise"))
    assert problem.replace(copulas={}).copulas is None


@pytest.mark.parametrize(
    ("family", "given", "message"),
    [
        ("normal", {"rho": 0.5}, "must be one of 'gaussian'"),
        ("gumbel", {"rho": 0.5}, "exactly one of theta and tau"),
        ("student", {"rho": 0.5}, "and dof"),
        ("gumbel", {"theta": 0.5}, "from 1 to 1000"),
        ("gumbel", {"theta": rb.Design(0, 3)}, "from 1 to 1000"),
        ("clayton", {"tau": -0.5}, "negative at 90 or 270"),
        ("joe", {"tau": 0.5, "rotation": 90}, "from -0.995 to 0"),
        ("joe", {"theta": [2, 3]}, "one number"),
        ("joe", {"theta": 2, "rotation": 45}, "0, 90, 180 or 270"),
        ("gaussian", {"rho": 1}, "perfect correlation"),
        ("gaussian", {"rho": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ("gaussian", {"rho": pd.DataFrame(np.eye(2), list(AB), list(AB))}, "not by label"),
    ],
)
def test_bad_parameters(family, given, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.Copula(family, **given)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"copulas": FRANK}, "must be a dict"),
        ({"copulas": {("a", "a"): FRANK}}, "different names"),
        ({"copulas": {AB: 0.5}}, "must be a copula"),
        ({"copulas": {("a", "b", "c"): FRANK}}, "joins two variables"),
        ({"copulas": {("a", "b", "c"): rb.Copula("gaussian", rho=-0.6)}}, "positive definite"),
        ({"copulas": {AB: rb.Copula("gaussian", rho=np.eye(3))}}, "has 3 rows"),
        ({"copulas": {AB: FRANK, ("b", "c"): FRANK, ("c", "a"): FRANK}}, r"\('c', 'a'\)\] closes a loop"),
        ({"copulas": {("a", "e"): FRANK}}, "copulas names 'e', which is no random variable"),
        ({"copulas": {AB: FRANK}, "correlation": {("b", "c"): 0.2}}, "Both correlation and copulas name 'b'"),
        ({"copulas": {(f"x[{k}]", "a"): FRANK for k in range(51)}}, "the limit is 50"),
        ({"copulas": {AB: rb.Copula("frank", theta=rb.Design(0, 1))}}, "'a_b_theta' is a variable"),
    ],
)
def test_bad_copulas(fields, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.analyze(rb.Problem(STANDARD | {"a_b_theta": 1.0}, lambda a: 3 - a, **fields), rb.FORM())


def test_a_design_beyond_the_family_is_refused():
    with pytest.raises(rb.ProblemError, match="no 'gumbel' copula has its parameters"):
        rb.analyze(normals(rb.Copula("gumbel", theta=rb.Design(1, 3))), rb.FORM(), design={"a_b_theta": 0.5})
