import jax
import mpmath
import numpy as np
import pytest
from cases import margin
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxrbdo as rb
from jaxrbdo.inputs.joint import joint_of
from jaxrbdo.numerics.special import log_minus_log_ndtr

Z = np.array([-30, -12, -7, -3, -0.5, 0, 0.5, 3, 7, 12, 30.0])


def weibull(mean, std):
    def excess(k):
        return special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - (std / mean) ** 2

    shape = optimize.brentq(excess, 0.1, 1e4, xtol=1e-14)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (rb.Normal(3, 2), stats.norm(3, 2)),
        (rb.Lognormal(np.exp(0.125), cov=np.sqrt(np.expm1(0.25))), stats.lognorm(0.5)),
        (rb.Gumbel(1 + 2 * np.euler_gamma, 2 * np.pi / 6**0.5), stats.gumbel_r(1, 2)),
        (rb.Weibull(300, 30), weibull(300, 30)),
        (rb.Weibull(1, 3), weibull(1, 3)),
        (rb.Weibull(1, 1e-3), weibull(1, 1e-3)),
        (rb.Uniform(0, 5), stats.uniform(0, 5)),
        (rb.Exponential(4), stats.expon(scale=4)),
    ],
    ids=lambda d: repr(d) if hasattr(d, "parameters") else "",
)
def test_quantiles_and_moments_match_scipy_in_both_tails(ours, theirs):
    def evaluate(z):
        joint = joint_of({"x": ours}, None)
        return jax.vmap(joint)(z[:, None])[:, 0], joint.moments()

    x, moments = jax.jit(evaluate)(Z)
    expected = np.where(Z < 0, theirs.ppf(stats.norm.cdf(Z)), theirs.isf(stats.norm.sf(Z)))
    np.testing.assert_allclose(x, expected, rtol=1e-9)
    np.testing.assert_allclose(np.ravel(moments), [theirs.mean(), theirs.std()], rtol=1e-8)


def test_tails_beyond_the_range_of_float64():
    z = np.array([-1e3, -50, -36.01, -35.99, 0, 35.99, 36.01, 50, 1e3])
    exact = [mpmath.log(-mpmath.log1p(-mpmath.ncdf(-v)) if v > 0 else -mpmath.log(mpmath.ncdf(v))) for v in z]
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_minus_log_ndtr)))(z)
    np.testing.assert_allclose(value, np.array(exact, float), rtol=1e-12)
    assert np.all(slope < 0)


@pytest.mark.parametrize(
    ("variable", "g", "pf"),
    [
        (rb.Gumbel(100, 20), lambda x: 180 - x, 3.315738e-3),
        (rb.Lognormal(300, 30), lambda x: x - 220, 1.108886e-3),
        (rb.Weibull(300, 30), lambda x: x - 220, 1.372601e-2),
        (rb.Gumbel(-50, cov=0.1), lambda x: -30 - x, 3.315738e-3),
        (rb.Gumbel(np.euler_gamma, np.pi / 6**0.5), lambda x: 45 - x, 2.862519e-20),
    ],
)
def test_conventions_and_far_tails(variable, g, pf):
    assert rb.analyze(rb.Problem({"x": variable}, g), rb.FORM()).pf["g"] == pytest.approx(pf, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", [rb.Normal, rb.Lognormal, rb.Gumbel, rb.Weibull])
def test_zero_spread_is_a_constant(family):
    assert rb.analyze(margin(family(5, 0), rb.Normal(2, 1)), rb.FORM()).beta["g"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.Normal(0, -1), "std must not be negative"),
        (lambda: rb.Gumbel(1, cov=-0.1), "cov must not be negative"),
        (lambda: rb.Normal(0), "exactly one of std and cov"),
        (lambda: rb.Normal(1, 1, cov=1), "exactly one of std and cov"),
        (lambda: rb.Lognormal(-1, 1), "mean must be positive"),
        (lambda: rb.Exponential(0), "mean must be positive"),
        (lambda: rb.Uniform(2, 1), "lower must not exceed upper"),
        (lambda: rb.Normal(np.nan, 1), "mean must be finite"),
        (lambda: rb.Normal("1", 1), "mean must be a number"),
        (lambda: rb.Normal([1, 2], [1, 2, 3]), "shapes must match"),
        (lambda: rb.Design(2, 1), "lower must not exceed upper"),
        (lambda: rb.Design(0, 1, 2), "must lie within"),
        (lambda: rb.Design(0, np.inf), "give a start"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(rb.ProblemError, match=message):
        make()


def test_a_bad_parameter_at_a_design_names_its_variable():
    for resistance in (rb.Lognormal(rb.Design(-1, 5, 3), 1), lambda d: rb.Lognormal(d, 1)):
        problem = rb.Problem({"R": resistance, "d": rb.Design(-1, 5, 3)}, lambda R: R - 1)
        with pytest.raises(rb.ProblemError, match=r"'R'.*mean must be positive"):
            rb.analyze(problem, rb.FORM(), design={"d": -1} if callable(resistance) else {"R": -1})


STANDARD_LOGNORMAL = rb.Lognormal(np.exp(0.5), cov=np.sqrt(np.e - 1))


def log_sum(correlation, names="ab"):
    variables = dict.fromkeys(names, STANDARD_LOGNORMAL)
    return rb.Problem(variables, lambda a, b: 4 - jax.numpy.log(a * b), correlation=correlation)


@given(st.floats(-0.36, 0.99))
def test_nataf_matches_the_lognormal_closed_form(pearson):
    normal = np.log1p(pearson * (np.e - 1))  # 0.6201145 for 0.5
    beta = rb.analyze(log_sum({("a", "b"): pearson}), rb.FORM()).beta["g"]
    assert beta == pytest.approx(4 / np.sqrt(2 + 2 * normal), rel=1e-8)


def test_nataf_gives_mixed_marginals_their_correlation():
    variables = {"c": rb.Uniform(0, 1), "free": rb.Normal(0, 1), "b": rb.Gumbel(1, 2), "a": rb.Weibull(1, 0.7)}
    matrix = np.array([[1, 0, 0.6, -0.4], [0, 1, 0, 0], [0.6, 0, 1, 0.2], [-0.4, 0, 0.2, 1]])
    u = np.random.default_rng(0).standard_normal((400_000, 4))
    for correlation in (matrix, {("c", "b"): 0.6, ("a", "c"): -0.4, ("a", "b"): 0.2}):

        def draw(u, correlation=correlation):
            joint = joint_of(variables, correlation).fitted()
            return joint.layout.split(jax.vmap(joint)(u).T)

        x = jax.jit(draw)(u)
        np.testing.assert_allclose(np.corrcoef([x[name] for name in variables]), matrix, atol=0.006)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): -0.6}, r"'a' and 'b' is out of reach.*-0\.3678794"),
        ({("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.3}, "as given is not positive definite"),
        ({("a", "b"): -0.3, ("a", "c"): -0.3, ("b", "c"): -0.3}, "after the Nataf step"),
        ({("a", "b"): 1.01}, "from -1 to 1"),
        ({("a", "bb"): 0.1}, "'bb'.*Did you mean 'b'"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "also given"),
        ({"a": 0.1}, "two different names"),
        (np.eye(2), "2 rows for 3 random variables"),
        ([[1, 0.2], [0.1, 1]], "symmetric"),
    ],
)
def test_impossible_correlations_are_refused(correlation, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.analyze(log_sum(correlation, "abc"), rb.FORM())
