"""The questions that a distribution answers; shifts, discrete variables, mixtures, maxima and SciPy's further kinds."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrbdo as rb
from jaxrbdo.inputs.marginals.from_scipy import adopted
from jaxrbdo.inputs.marginals.vector import Block

P = special.ndtr(np.linspace(-7, 5, 49))
slow = pytest.mark.slow


def moments(distribution):
    block = Block.of([adopted(distribution)])
    return np.ravel(jax.jit(block.family._moments)(*block.native))


@pytest.mark.parametrize(
    ("ours", "frozen"),
    [
        (rb.Uniform(1, 3), stats.uniform(1, 2)),
        (rb.Lognormal.native(mu=1, sigma=0.5, lower=-2), stats.lognorm(0.5, -2, np.e)),
        pytest.param(rb.Exponential(2), stats.expon(0, 2), marks=slow),
        pytest.param(rb.Weibull.native(shape=1.5, scale=3, lower=1), stats.weibull_min(1.5, 1, 3), marks=slow),
        pytest.param(rb.Gamma(-1, cov=2, lower=-5), stats.gamma(4, -5), marks=slow),
        pytest.param(rb.Triangular(0, 1, 4), stats.triang(0.25, 0, 4), marks=slow),
        pytest.param(
            rb.Maximum(rb.Gumbel.native(location=1, scale=2), 50), stats.gumbel_r(1 + 2 * np.log(50), 2), marks=slow
        ),
        pytest.param(rb.Maximum(stats.gumbel_r(), 0.5), stats.gumbel_r(np.log(0.5)), marks=slow),
        pytest.param(stats.truncate(stats.Normal(mu=1, sigma=2), 0.5, 5), stats.truncnorm(-0.25, 2, 1, 2), marks=slow),
        pytest.param(stats.Normal(mu=1, sigma=2), stats.norm(1, 2), marks=slow),
    ],
)
def test_answers_agree_with_scipy(ours, frozen):
    ours = adopted(ours)
    x = np.array([-30, -3, 0, 1, 1.5, 3, 20, 200])
    np.testing.assert_allclose(ours.cdf(x), frozen.cdf(x), rtol=1e-6, atol=1e-15)
    np.testing.assert_allclose(ours.pdf(x), frozen.pdf(x), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ours.quantile(P), frozen.ppf(P), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(moments(ours), [frozen.mean(), frozen.std()], rtol=1e-6)


def test_answers_broadcast_and_have_derivatives():
    found = rb.Normal([0, 1], 2).cdf([[0], [1], [5]])
    np.testing.assert_allclose(found, stats.norm([0, 1], 2).cdf([[0], [1], [5]]), rtol=1e-13)
    curvature = jax.jit(jax.hessian(lambda mean: rb.Normal(mean, 1).cdf(0)))(1.5)
    assert curvature == pytest.approx(1.5 * stats.norm.pdf(1.5))


def test_from_quantile_of_a_lognormal_and_its_derivative():
    sigma = np.log1p(0.07**2) ** 0.5
    ratio = np.exp(sigma**2 / 2 - sigma * special.ndtri(0.05))
    mean, slope = jax.value_and_grad(lambda x: rb.Lognormal.from_quantile(x, 0.05, cov=0.07).parameters["mean"])(355.0)
    assert (mean, slope) == pytest.approx((355 * ratio, ratio), rel=1e-12)


@slow
@pytest.mark.parametrize(
    ("family", "value", "p", "others"),
    [
        (rb.Normal, [-3, 0, 3], 0.05, {"std": 2}),
        (rb.Gumbel, 1.5, 0.98, {"cov": 0.4}),
        (rb.Weibull, 12, 0.05, {"std": 4, "lower": 10}),
        (rb.Beta, 0.2, 0.05, {"std": 0.1}),
    ],
)
def test_from_quantile_has_that_quantile(family, value, p, others):
    np.testing.assert_allclose(family.from_quantile(value, p, **others).quantile(p), value, atol=1e-9)


@given(st.lists(st.integers(0, 9), min_size=12, max_size=12).filter(any), st.permutations(range(12)))
def test_a_discrete_quantile_is_the_least_value_that_reaches_p(counts, values):
    ours = rb.Discrete(values, np.divide(counts, sum(counts)))
    data = np.sort(np.repeat(values, counts))
    p = np.resize(np.arange(1, len(data) + 1) / len(data), 108)  # exactly on the jumps, in one compiled shape
    np.testing.assert_array_equal(ours.quantile(p), np.resize(data, 108))
    np.testing.assert_allclose(ours.pdf(values), np.divide(counts, sum(counts)))


@given(st.floats(-12, -0.1), st.floats(-30, 30), st.floats(0.01, 10))
def test_two_normals_with_any_weight_and_distance(log_weight, mean, std):
    weight = 10**log_weight
    x = rb.Mixture([rb.Normal(0, 1), rb.Normal(mean, std)], [1 - weight, weight]).quantile(P)
    cdf = (1 - weight) * stats.norm.cdf(x) + weight * stats.norm.cdf(x, mean, std)
    np.testing.assert_allclose(special.ndtri(cdf), special.ndtri(P), atol=2e-5)


def test_atoms_within_a_continuous_component():
    ours = pickle.loads(pickle.dumps(rb.Mixture([3.0, rb.Uniform(0, 4), -1], [0.3, 0.5, 0.2])))
    np.testing.assert_allclose(ours.quantile([0.1, 0.2, 0.325, 0.6, 0.87, 0.9375]), [-1, -1, 1, 3, 3, 3.5])
    np.testing.assert_allclose(ours.cdf([-2, -1, 2, 3, 4]), [0, 0.2, 0.45, 0.875, 1])
    mean = 0.9 + 1 - 0.2
    np.testing.assert_allclose(moments(ours), [mean, (2.7 + 8 / 3 + 0.2 - mean**2) ** 0.5])


@slow
def test_composites_with_traced_parameters_under_vmap():
    def quantile(h, z):
        block = Block.of([rb.Maximum(rb.Mixture([0.0, rb.Exponential(h)], [1 - h / 10, h / 10]), h)])
        return block.family._from_normal(z[None], *block.native)[0]

    h = np.array([1.0, 2.5, 4.0, 11.0])
    exceedance = (1 - special.ndtr(2.0) ** (1 / h)) * 10 / h
    expected = np.where(h < 10, -h * np.log(exceedance), np.nan)
    np.testing.assert_allclose(jax.jit(jax.vmap(quantile))(h, jnp.full(4, 2.0)), expected)


@slow
def test_derivatives_of_a_tabulated_mixture():
    def quantile(mean):
        return rb.Mixture([rb.Uniform(0, 1), rb.Normal(mean, 1)], [0.4, 0.6]).quantile(np.array([0.3, 0.99]))

    density = 0.6 * stats.norm.pdf(quantile(1.0), 1)
    np.testing.assert_allclose(jax.jacrev(quantile)(1.0), density / (density + np.array([0.4, 0])), rtol=1e-4)


@slow
def test_maximum_of_a_short_period_and_of_atoms():
    daily = rb.Maximum(rb.Gumbel.native(location=1, scale=2), 1 / 365)
    np.testing.assert_allclose(daily.quantile(P), stats.gumbel_r(1 - 2 * np.log(365), 2).ppf(P), rtol=1e-8)
    largest = rb.Maximum(rb.Discrete([0, 1, 5], [0.9, 0.09, 0.01]), 10)
    masses = np.diff([0, 0.9**10, 0.99**10, 1])
    np.testing.assert_allclose(largest.pdf([0, 1, 5]), masses)
    assert moments(largest)[0] == pytest.approx(masses @ [0, 1, 5])


@pytest.mark.parametrize(
    "frozen",
    [
        stats.poisson([3, 40], loc=2),
        pytest.param(stats.geom(0.01), marks=slow),
        pytest.param(stats.skellam(3, 5), marks=slow),
        pytest.param(stats.rv_discrete(values=([1.5, 4], [0.3, 0.7])), marks=slow),
        pytest.param(stats.rv_histogram(([0, 1, 0, 0, 3, 2], np.arange(7.0))), marks=slow),
        pytest.param(stats.rv_histogram(([1, 30] * 200, np.arange(401)))(loc=1, scale=2), marks=slow),
    ],
)
def test_discrete_families_and_histograms_of_scipy(frozen):
    np.testing.assert_allclose(adopted(frozen).quantile(P[:, None]), frozen.ppf(P[:, None]), rtol=1e-9)
    np.testing.assert_allclose(moments(frozen), np.ravel([frozen.mean(), frozen.std()]), rtol=1e-9)


@slow
def test_kernel_densities_and_the_newer_classes_of_scipy():
    kde = stats.gaussian_kde([*np.random.default_rng(0).normal(size=200), 30])
    cdf = [kde.integrate_box_1d(-np.inf, x) for x in adopted(kde).quantile(P)]
    np.testing.assert_allclose(special.ndtri(cdf), special.ndtri(P), atol=2e-5)
    mixture = stats.Mixture([stats.Normal(mu=-2), stats.Uniform(a=0, b=3)], weights=[0.4, 0.6])
    np.testing.assert_allclose(special.ndtri(mixture.cdf(adopted(mixture).quantile(P))), special.ndtri(P), atol=2e-5)
    np.testing.assert_array_equal(adopted(stats.Binomial(n=9, p=0.3)).quantile(P), stats.binom(9, 0.3).ppf(P))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.Weibull(1, 1, lower=2), "mean must be above lower"),
        (lambda: rb.Gamma(10, 2, lower=9.9), "at most 10 times"),
        (lambda: rb.Normal(0, 1).quantile(5), "0.05 for 5%"),
        (lambda: rb.Normal(rb.Design(0, 1), 1).cdf(0), "mean of .* is a Design"),
        (lambda: rb.Normal.from_quantile(10, 0.05, cov=0.7), "no such distribution"),
        (lambda: rb.Discrete([1, 2], [3, 4]), "add up to 7"),
        (lambda: rb.Discrete([1, 2], [1]), "each of the 2 values"),
        (lambda: rb.Discrete([0, rb.Design(1, 2)]), "use a function"),
        (lambda: rb.Mixture([0, 1], [rb.Design(0, 1), 0.5]), "use a function"),
        (lambda: rb.Mixture([0, rb.Normal], [0.5, 0.5]), "component1 is the class"),
        (lambda: rb.Mixture([0, 1], [1.5, -0.5]), "not be negative"),
        (lambda: rb.Mixture([rb.Maximum(rb.Discrete([0, 1]), 2), rb.Normal(0, 1)], [0.5, 0.5]), "numbers only"),
        (lambda: rb.Maximum(rb.Normal(0, 1), 0), "n must be positive"),
        (lambda: rb.Problem({"x": stats.zipf(1.5)}), "'x'.*more than 100,000"),
        (lambda: rb.Problem({"x": stats.gaussian_kde([[0, 1, 3], [1, 0, 5]])}), "of 2 variables"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(rb.ProblemError, match=message):
        make()
