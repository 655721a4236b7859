import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import margin, row, standard
from scipy import interpolate, optimize, special, stats

import jaxrbdo as rb

COURSE = np.array([0.8262, 1.3288, 0.5, 1.5, 0.5, 1.1423, 0.9093, 0.3035])


def crash(side_impact, means, thickness_std, names=None):
    stds = [thickness_std] * 7 + [0.006] * 2 + [10, 10]
    variables = {
        f"x{i + 1}": rb.Normal(mean, std) for i, (mean, std) in enumerate(zip([*means, 0, 0], stds, strict=True))
    }
    return rb.Problem(variables, {name: side_impact.limit_states[name] for name in names or side_impact.limit_states})


def youn_wang(d):
    """The mathematical example of Youn and Wang (2008)."""
    return rb.Problem(
        {"x1": rb.Normal(d[0], 0.6), "x2": rb.Normal(d[1], 0.6), "x3": rb.Normal(1, 0.1)},
        {
            "g1": lambda x1, x2, x3: x1**2 * x2 * x3 / 20 - 1,
            "g2": lambda x1, x2, x3: (x1 + x2 + x3 - 6) ** 2 / 30 + (x1 - x2 - x3 - 11) ** 2 / 120 - 1,
        },
    )


def moments(result, name="g"):
    return np.array([getattr(result, field)[name] for field in ("mean", "std", "skewness", "kurtosis")])


def exact_moments(law):
    mean, variance, skewness, excess = law.stats("mvsk")
    return np.array([mean, np.sqrt(variance), skewness, excess + 3])


def differences(function, x, step=1e-5):
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]).T


def test_edr_gives_table_4_from_23_evaluations(side_impact):
    problem = crash(side_impact, [0.5, 1.32739, 0.5, 1.26206, 0.623175, 1.5, 0.5, 0.345, 0.192], 0.05)
    result = rb.analyze(problem, rb.EDR())
    expected = [1, 0.9999617, 0.99889784, 0.90262896, 1, 1, 0.9999986, 0.70970795, 0.99051515, 0.94950323]
    np.testing.assert_allclose(row(result.reliability), expected, atol=1e-7)
    np.testing.assert_allclose(moments(result, "pubic"), [0.01803205, 0.041652203, -0.77139383, 5.1223783], rtol=1e-6)
    assert (result.evaluations, result.gradient_evaluations, result.converged) == (23, 0, True)
    assert "kurtosis" in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["std"]["pubic"] == result.std["pubic"]


@pytest.mark.parametrize(
    ("std", "x9", "expected"), [(0.03, 0.2294, [1.0, 0.94936761]), (0.1, 0.6, [0.93238549, 0.91656948])]
)
def test_udr_gives_the_course_report(side_impact, std, x9, expected):
    result = rb.analyze(crash(side_impact, [*COURSE, x9], std, ["rib_u", "pubic"]), rb.UDR())
    np.testing.assert_allclose(row(result.reliability), expected, atol=8e-4)  # three standard errors
    assert result.evaluations == 67
    assert result.interval["pubic"][0] < result.pf["pubic"] < result.interval["pubic"][1]
    assert ("no failures" in result.status["rib_u"]) == (expected[0] == 1)
    assert "surrogate" in repr(result)


@pytest.mark.parametrize("points", [3, 5])
def test_quadratic_cuts_give_the_same_from_three_and_five_points(points):
    result = rb.analyze(youn_wang([3.4576, 3.0898]), rb.EDR(points=points))
    np.testing.assert_allclose(row(result.reliability), [0.8882016018, 0.9044913018], atol=1e-8)
    assert result.evaluations == 3 * (points - 1) + 1


def test_bivariate_reduction_recovers_the_interaction():
    def shortfall(d):
        return row(rb.analyze(youn_wang(d), rb.EDR(bivariate=True)).reliability) - 0.9

    result = rb.analyze(youn_wang([3.4576, 3.0898]), rb.EDR(bivariate=True))
    np.testing.assert_allclose(moments(result, "g2")[:3], [0.2377988657, 0.1920011990, 0.3287048454], rtol=1e-3)
    assert result.evaluations == 19
    # The true optimum; the univariate one is at (3.513, 3.098).
    np.testing.assert_allclose(optimize.fsolve(shortfall, [3.5, 3.1], xtol=1e-6), [3.457961, 3.090453], atol=5e-3)


def test_five_points_follow_cubics_logarithms_and_inverses_of_a_skewed_variable():
    limit_states = {"cube": lambda x: x**3 - 1, "log": lambda x: jnp.log(x) + 1, "inverse": lambda x: 1 / x - 1}
    result = rb.analyze(rb.Problem({"x": rb.Lognormal(1, 0.3)}, limit_states), rb.EDR(points=5))
    s = np.sqrt(np.log(1.09))
    np.testing.assert_allclose(moments(result, "cube"), exact_moments(stats.lognorm(3 * s, -1, 1.09**-1.5)), 1e-4)
    np.testing.assert_allclose(moments(result, "log"), [1 - s**2 / 2, s, 0, 3], atol=0.02)
    np.testing.assert_allclose(moments(result, "inverse"), exact_moments(stats.lognorm(s, -1, 1.09**0.5)), 0.02)


def test_skewed_bounded_and_constant_inputs_have_exact_moments():
    variables = {"a": rb.Gumbel(10, 2), "b": rb.Uniform(0, 3), "c": rb.Normal(1, 0)}
    result = rb.analyze(rb.Problem(variables, lambda a, b, c: jnp.stack([15 - a * c, b - 0.3])), rb.EDR())
    np.testing.assert_allclose(moments(result).T, [[5, 2, -1.1395470994, 5.4], [1.2, 0.75**0.5, 0, 1.8]], atol=1e-7)
    assert result.pf["g"][1] == pytest.approx(0.1, abs=1e-7)


@pytest.mark.slow
def test_equal_eigenvalues_leave_the_answer_and_its_derivative_right():
    def beta(rho):
        correlation = dict.fromkeys([("a", "b"), ("a", "c"), ("b", "c")], 0.5) | {("a", "b"): rho}
        variables = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 2), "c": rb.Normal(0, 3), "d": rb.Normal(9, 1)}
        problem = rb.Problem(variables, lambda a, b, c, d: d - a - b - c, correlation=correlation)
        return rb.analyze(problem, rb.EDR()).beta["g"]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(beta))(0.5), [9 / 26**0.5, -18 / 26**1.5], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rb.EDR(), rb.EDR(points=5, bivariate=True)], ids=str)
def test_edr_derivatives_with_correlated_skewed_inputs(method):
    def beta(d):
        variables = {"a": rb.Lognormal(d[0], 0.5), "b": rb.Lognormal(2, d[1]), "c": rb.Lognormal(d[1], 0.1)}
        problem = rb.Problem(variables, lambda a, b, c: a - b * jnp.sqrt(c) - 1.5, correlation={("a", "b"): 0.4})
        return rb.analyze(problem, method).beta["g"]

    d, both = np.array([4.0, 0.6]), jax.jit(jax.value_and_grad(beta))
    np.testing.assert_allclose(both(d)[1], differences(lambda d: both(d)[0], d), rtol=1e-5)


@pytest.mark.slow
def test_edr_hessian():
    def beta(d):
        return rb.analyze(youn_wang(d), rb.EDR()).beta["g1"]

    d = np.array([3.5, 3.1])
    expected = differences(lambda d: differences(beta, d, 1e-3), d, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(beta))(d), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_edr_beta_is_finite_and_sloped_however_safe_or_violated():
    def beta(mean):
        return rb.analyze(margin(rb.Normal(mean, 0.1), rb.Uniform(-1, 1)), rb.EDR()).beta["g"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(beta)))(np.array([-1e4, -30, -2, 0, 0.8, 2, 30, 1e4]))
    assert np.isfinite(values).all() and (np.diff(values) > 0).all()
    assert ((slopes > 1) & (slopes < 20)).all()
    with pytest.warns(rb.ReliabilityWarning, match="outside the range"):
        assert beta(30.0) == pytest.approx(float(values[-2]), rel=1e-5)


def test_edr_ignores_the_scale_of_g_and_compiles_once(compilations):
    def beta(scale):
        problem = rb.Problem({"R": rb.Normal(300, 30), "S": rb.Normal(180, 40)}, lambda R, S: scale * (R - S))
        return rb.analyze(problem, rb.EDR()).beta["g"]

    beta(2.0)
    before = compilations()
    np.testing.assert_allclose([beta(1e-100), beta(1e100)], 2.4, rtol=1e-8)
    assert compilations() == before


def test_udr_samples_scipys_spline():
    knots = np.arange(-3.0, 4)
    spline = interpolate.CubicSpline(knots, 1.2 - np.exp(2 * knots) / 2)
    result = rb.analyze(standard(lambda u: 1.2 - jnp.exp(2 * u[0]) / 2, 1), rb.UDR(200_001))
    u = special.ndtri((np.arange(10**5) + 0.5) / 10**5)
    assert result.pf["g"] == pytest.approx(np.mean(spline(u) <= 0), abs=3e-3)


@pytest.mark.slow
def test_udr_systems_and_their_derivatives():
    def pf(level):
        limit_states = {"a": lambda u: level - u[0], "b": lambda u: 1e3 * (level - u[1]), "safe": lambda u: 50 - u[0]}
        problem = standard(limit_states, systems={"any": rb.Series("a", "b"), "all": rb.Parallel("a", "b")})
        result = rb.analyze(problem, rb.UDR(400_000))
        values = jnp.stack([result.pf["a"], result.pf["any"], result.pf["all"], result.beta["a"]])
        return values, values

    slopes, values = jax.jit(jax.jacrev(pf, has_aux=True))(1.0)
    p, density = special.ndtr(-1), stats.norm.pdf(1)
    np.testing.assert_allclose(values, [p, 2 * p - p**2, p**2, 1], rtol=0.03)
    np.testing.assert_allclose(slopes, [-density, -2 * (1 - p) * density, -2 * p * density, 1], rtol=0.05)


@pytest.mark.slow
def test_udr_with_correlation_under_vmap_and_hessian():
    def pf(mean):
        problem = margin(rb.Normal(mean, 1), rb.Normal(0, 1), correlation={("R", "S"): 0.5})  # R - S has std 1
        return rb.analyze(problem, rb.UDR()).pf["g"]

    means = np.array([-1.0, 1.0])
    values, curvatures = jax.jit(jax.vmap(lambda mean: (pf(mean), jax.hessian(pf)(mean))))(means)
    np.testing.assert_allclose(values, special.ndtr(-means), atol=1.2e-3)
    np.testing.assert_allclose(curvatures, means * stats.norm.pdf(means), rtol=0.2)


@pytest.mark.parametrize("method", [rb.EDR(), rb.UDR(1000)], ids=str)
def test_nan_and_flat_cuts_are_never_silent(method):
    limit_states = {"root": lambda u: jnp.sqrt(u[0] + 2), "flat": lambda u: 4 - u[0] * u[1], "fine": lambda u: 1 - u[1]}
    with pytest.raises(rb.ConvergenceError, match=r"'root'.*NaN or infinite"):
        rb.analyze(standard(limit_states), method)
    with pytest.warns(rb.ReliabilityWarning, match="'flat'"):
        result = rb.analyze(standard(limit_states), method, throw=False)
    assert np.isnan(result.pf["root"]) and not result.converged
    assert result.beta["fine"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rb.EDR(points=4), "points must be 3"),
        (lambda: rb.EDR(bivariate="yes"), "True or False"),
        (lambda: rb.UDR(0), "samples"),
        (lambda: rb.analyze(standard(lambda u: u[0], 51), rb.EDR(bivariate=True)), "limit is 50"),
        (lambda: rb.analyze(standard(lambda u: u[0], 10_001), rb.UDR()), "limit is 10,000"),
        (lambda: rb.analyze(standard(lambda u: u, 3000), rb.EDR()), "fewer limit states"),
        (lambda: rb.analyze(standard(lambda u: u, systems={"any": rb.Series("g")}), rb.EDR()), r"'any'.*rb\.UDR"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(rb.ProblemError, match=words):
        call()
