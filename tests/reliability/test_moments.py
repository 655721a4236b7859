import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrbdo as rb

TABLE_4_1 = rb.Problem({"x1": rb.Normal(9, 1), "x2": rb.Normal(5, 0.5), "x3": rb.Normal(3, 0.25)})


def responses(x1, x2, x3):
    return {
        "F1": 9 * x3 - 4 * x1 + 7 * x2,
        "F2": 10 / (x1 * x3**2) - x3 * x2**2 + 9 * x1 + 12,
        "F3": -0.03 * x2**3 + 6.548 * x2**2 - 62.37 * x2 + 152.31,
    }


def check(result, means, variances, rel):
    assert list(result.mean.values()) == pytest.approx(means, rel=rel)
    assert list(result.variance.values()) == pytest.approx(variances, rel=rel)


def test_table_4_1_to_first_order_warns_near_a_minimum():
    with pytest.warns(rb.ReliabilityWarning, match="moments of F3: the gradient is near zero"):
        result = rb.moments(TABLE_4_1, responses, rb.FirstOrder())
    check(result, [26, 18.123457, 0.41], [33.3125, 345.0734, 0.1849], 1e-6)
    assert result.skewness is None


def test_table_4_1_by_three_points():
    result = rb.moments(TABLE_4_1, lambda **x: jnp.stack(list(responses(**x).values())[:2]), rb.ThreePoint())
    assert np.c_[result.mean, result.variance] == pytest.approx(np.array([[26, 33.3125], [17.294123, 351.45833]]))
    correlated = TABLE_4_1.replace(correlation={("x1", "x2"): 0.3, ("x2", "x3"): -0.4})
    result = rb.moments(correlated, lambda **x: responses(1, x["x2"], 1)["F3"], rb.ThreePoint())
    assert (result.mean, result.variance) == pytest.approx((1.9345, 7.1476523))
    assert rb.moments(correlated, lambda x2, x3: x2 + x3, rb.ThreePoint()).variance == pytest.approx(0.2125)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_three_points_ignore_variables_that_lead_nowhere(wrap):
    result = rb.moments(TABLE_4_1, lambda x1, x2, x3: wrap(responses)(x1, x2, x3)["F3"], rb.ThreePoint())
    assert (result.mean, result.variance) == pytest.approx((1.9345, 7.1476523))


@pytest.mark.parametrize(("method", "rel"), [(None, 0.015), (rb.EDR(points=5, bivariate=True), 1e-3)])
def test_table_4_1_truly(method, rel):
    result = rb.moments(TABLE_4_1, responses, method)
    check(result, [26, 17.377741, 1.9345], [33.3125, 348.55614, 4.8236364], rel)
    assert "kurtosis" in str(result) and json.dumps(result.to_dict())


@pytest.mark.parametrize("method", [rb.FirstOrder(), rb.ThreePoint(), rb.EDR(), rb.MonteCarlo(1e5, draws="sobol")])
def test_correlation_and_a_large_offset(method):
    variables = {"a": rb.Normal(rb.Design(0, 9), 2), "b": rb.Normal(1e9, 3)}
    problem = rb.Problem(variables, {"sum": lambda a, b: a + b}, correlation={("a", "b"): 0.5})
    result = rb.moments(problem, "sum", method, design={"a": 7})
    assert (result.mean - 1e9, result.variance) == pytest.approx((7, 19), rel=1e-3)


def test_sampled_intervals_cover_the_truth():
    problem, truth = rb.Problem({"x": rb.Gumbel(10, 2)}), stats.gumbel_r().stats("sk")
    results = [rb.moments(problem, lambda x: x, rb.MonteCarlo(5000), seed=seed) for seed in range(200)]
    assert 180 <= sum(r.mean_interval[0] < 10 < r.mean_interval[1] for r in results) < 199
    assert 180 <= sum(r.std_interval[0] < 2 < r.std_interval[1] for r in results) < 199
    assert np.mean([(r.skewness, r.kurtosis - 3) for r in results], axis=0) == pytest.approx(truth, rel=0.04)


@pytest.mark.parametrize(
    "method", [rb.MonteCarlo(1e4, draws="latin"), pytest.param(rb.ThreePoint(), marks=pytest.mark.slow)]
)
def test_derivatives(method):
    def std(mean):
        return rb.moments(rb.Problem({"x": rb.Normal(mean, cov=0.1)}), lambda x: 3 * x, method).std

    assert np.asarray(jax.jit(jax.vmap(jax.grad(std)))(jnp.array([1.0, 5.0]))) == pytest.approx(0.3, rel=2e-3)


@pytest.mark.parametrize("method", [rb.FirstOrder(), rb.ThreePoint(), rb.EDR(), rb.MonteCarlo(1000)])
def test_nan_is_a_failure(method):
    with pytest.raises(rb.ConvergenceError):
        rb.moments(TABLE_4_1, lambda x1: jnp.sqrt(x1 - 9.5), method)


ISHIGAMI = rb.Problem({name: rb.Uniform(-np.pi, np.pi) for name in "abc"})


def ishigami(a, b, c):
    return jnp.sin(a) + 7 * jnp.sin(b) ** 2 + 0.1 * c**4 * jnp.sin(a)


def test_sobol_on_ishigami():
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, ac = parts / parts.sum()
    result = rb.sobol(ISHIGAMI, ishigami)
    assert result.first == pytest.approx({"a": a, "b": b, "c": 0}, abs=0.01)
    assert result.total == pytest.approx({"a": a + ac, "b": b, "c": ac}, abs=0.01)
    assert result.second["c"] == pytest.approx({"a": ac, "b": 0, "c": 0}, abs=0.01)
    assert "a with c" in str(result) and json.dumps(result.to_dict())
    small = [rb.sobol(ISHIGAMI, ishigami, samples=4096, seed=seed) for seed in range(100)]
    for intervals, truth in (
        ([r.first_interval["a"] for r in small], a),
        ([r.second_interval["a"]["c"] for r in small], ac),
    ):
        assert 88 <= sum(low < truth < high for low, high in intervals) < 100


def test_sobol_of_an_array_valued_variable():
    std = np.arange(1.0, 71.0)
    result = rb.sobol(rb.Problem({"x": rb.Normal(100, std)}), lambda x: x.sum(), samples=8192)
    assert result.total["x"] == pytest.approx(std**2 / (std**2).sum(), abs=2e-3) and result.second is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.sobol(ISHIGAMI.replace(correlation={("a", "b"): 0.3}), ishigami), "'a', 'b' are correlated"),
        (lambda: rb.sobol(ISHIGAMI, lambda a: 0 * a + 0.1), "no variance"),
        (lambda: rb.sobol(ISHIGAMI, lambda a: jnp.log(a)), "NaN"),
        (lambda: rb.sobol(TABLE_4_1, responses), "one number, not 3"),
        (lambda: rb.moments(ISHIGAMI, lambda z: z), "Did you mean"),
        (lambda: rb.moments(ISHIGAMI, ishigami, rb.FORM()), "must be rb.FirstOrder"),
        (lambda: rb.moments(rb.load("bayesian_example"), "G1"), "Epistemic variable 'X3'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call()
