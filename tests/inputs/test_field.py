"""Random fields, against their correlation matrices and published cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import jaxrbdo as rb

STANDARD = rb.Normal(0, 1)
LINE = np.linspace(0, 1, 30)


def smooth(length):
    return lambda d: np.exp(-((d / length) ** 2))


@given(st.integers(1, 3), st.integers(1, 300), st.floats(0.05, 3), st.sampled_from([1, 2]))
def test_the_modes_give_the_correlation_back(dimensions, count, length, power):
    points = np.random.default_rng(count).uniform(size=(count, dimensions))
    loadings = rb.Field(STANDARD, points, lambda d: np.exp(-((d / length) ** power)))._loadings
    np.testing.assert_allclose(loadings @ loadings.T, np.exp(-((cdist(points, points) / length) ** power)), atol=1.1e-4)


@pytest.mark.parametrize(("count", "kept"), [(50, 0.99481), (200, 0.99528), (2000, 0.99543)])
def test_how_many_modes_keep_99_percent(count, kept):
    field = rb.Field(STANDARD, np.linspace(-1, 1, count), smooth(0.2 * np.sqrt(2)), variance=0.99)
    assert (field.modes, field.variance_kept) == (10, pytest.approx(kept, abs=1e-5))
    assert "10 modes with 99." in repr(field)


def test_first_passage_of_a_degrading_resistance():
    result = rb.analyze(rb.load("degrading_resistance"), rb.Auto(cov=0.005))
    assert result.pf["lifetime"] == pytest.approx(0.01570, rel=0.02)


def test_the_marginal_and_the_design_point_are_in_the_fields_own_units():
    problem = rb.Problem({"a": rb.Field(rb.Weibull(5, 1), LINE, smooth(0.3))}, lambda a: a[7] - 2)
    result = rb.analyze(problem, rb.FORM())
    assert result.pf["g"] == pytest.approx(rb.Weibull(5, 1).cdf(2), rel=2e-3)
    assert result.design_point["g"]["a"].shape == (30,) and result.design_point["g"]["a"][7] == pytest.approx(2)
    assert result.partial_factors["g"]["a"][7] == pytest.approx(0.4)
    assert np.isnan(result.mean_sensitivity["g"]["a"]).all()
    assert rb.sample(problem, 4000).variables["a"].mean() == pytest.approx(5, abs=0.05)


def exact_beta(mean, length):
    return mean / jnp.sqrt(jnp.exp(-(((LINE - LINE[:, None]) / length) ** 2)).mean())


@pytest.mark.parametrize("modes", [None, pytest.param(12, marks=pytest.mark.slow)])
def test_derivatives_in_the_marginal_and_the_correlation_length(modes):
    def beta(mean, length):
        field = rb.Field(rb.Normal(mean, 1), LINE, lambda d: jnp.exp(-((d / length) ** 2)), modes=modes)
        return rb.analyze(rb.Problem({"a": field}, lambda a: a.mean()), rb.FORM()).beta["g"]

    gradient = jax.grad(beta, (0, 1)) if modes is None else jax.jit(jax.grad(beta, (0, 1)))
    np.testing.assert_allclose(gradient(2.0, 0.3), jax.grad(exact_beta, (0, 1))(2.0, 0.3), rtol=1e-3)


@pytest.mark.slow
def test_a_designed_correlation_length():
    problem = rb.Problem(
        {
            "length": rb.Design(0.2, 2),
            "a": lambda length: rb.Field(STANDARD, LINE, lambda d: jnp.exp(-((d / length) ** 2)), modes=10),
        },
        lambda a: 2.4 - a.mean(),
        objective=lambda length: -length,
        target_beta=3,
    )
    length = rb.solve(problem, rb.PMA(), verify=False).design["length"]
    assert exact_beta(2.4, length) == pytest.approx(3, abs=1e-3)


def test_a_designed_mean_at_each_point():
    problem = rb.Problem(
        {"t": rb.Field(rb.Lognormal(rb.Design(np.ones(3), 20), cov=0.1), [0, 1, 2], smooth(2.0))},
        lambda t: t - np.array([2.0, 3, 4]),
        objective=lambda t: t.sum(),
        target_beta=3,
    )
    factor = rb.Lognormal(1, 0.1).quantile(stats.norm.sf(3))
    assert rb.solve(problem, rb.PMA(), verify=False).objective == pytest.approx(9 / factor, rel=1e-5)


@pytest.mark.slow
def test_diffusion_through_a_rough_lognormal_field():
    """By importance sampling of the whole field, pf is 1.85e-4 with an error of 0.01e-4."""
    cells = (np.arange(1024) + 0.5) / 1024
    field = rb.Field(rb.Lognormal(1, 0.1), cells, lambda d: np.exp(-d / 0.01))
    result = rb.analyze(rb.Problem({"a": field}, lambda a: 0.535 - ((1 - cells) / a).mean()))
    assert result.pf["g"] == pytest.approx(1.85e-4, rel=0.08)


def test_ten_thousand_points_of_a_smooth_field():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), axis=-1).reshape(-1, 2)
    field = rb.Field(STANDARD, grid, smooth(0.5))
    assert field.modes < 100 and field.variance_kept > 0.9999
    assert field._loadings[0] @ field._loadings[99] == pytest.approx(np.exp(-4), abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.Field(3.0, LINE, smooth(1)), "must be a distribution"),
        (lambda: rb.Field(rb.Normal([0, 0], 1), LINE, smooth(1)), "but there are 30 points"),
        (lambda: rb.Field(STANDARD, np.zeros((3, 4)), smooth(1)), "must have the shape"),
        (lambda: rb.Field(STANDARD, np.arange(100_001), smooth(1)), "limit is 100,000"),
        (lambda: rb.Field(STANDARD, np.arange(3001), smooth(0.1)), "at most 1,000 modes"),
        (lambda: rb.Field(STANDARD, LINE, 0.3), "function of distance"),
        (lambda: rb.Field(STANDARD, LINE, lambda d: 4 * np.exp(-d)), "is 4 at the distance 0"),
        (lambda: rb.Field(STANDARD, LINE, lambda d: 1.0 * (d < 0.3)), "negative variance"),
        (lambda: rb.Field(STANDARD, LINE, lambda d: 1 if d < 0.3 else 0), "array of distances"),
        (lambda: rb.Field(STANDARD, LINE, smooth(1), variance=0.9, modes=3), "not both"),
        (lambda: jax.jit(lambda k: rb.Field(STANDARD, LINE, lambda d: jnp.exp(-k * d)).modes)(1.0), "give modes="),
    ],
)
def test_refusals(build, message):
    with pytest.raises(rb.ProblemError, match=message):
        build()
