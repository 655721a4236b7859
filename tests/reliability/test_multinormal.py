import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxrbdo as rb
from jaxrbdo.model.systems import Gate
from jaxrbdo.reliability.systems.multinormal import system_betas

sf = stats.norm.sf


def gate(is_series, members):
    return Gate(
        is_series, tuple(m for m in members if isinstance(m, int)), tuple(m for m in members if type(m) is Gate)
    )


def series(*members):
    return gate(True, members)


def parallel(*members):
    return gate(False, members)


def beta_of(system, beta, alpha):
    return system_betas((system,), np.array(beta, float), np.array(alpha, float))[0]


def at_angles(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def one_factor(loadings):
    return np.column_stack([loadings, np.diag(np.sqrt(1 - loadings**2))])


def one_factor_pf(is_series, beta, loadings):
    """Given the common factor the members are independent."""
    t = np.linspace(-30, 30, 6001)
    z = (beta - t[:, None] * loadings) / np.sqrt(1 - loadings**2)
    given_t = -np.expm1(special.log_ndtr(z).sum(axis=1)) if is_series else np.exp(special.log_ndtr(-z).sum(axis=1))
    return integrate.trapezoid(given_t * stats.norm.pdf(t), t)


def fails(system, failed):
    members = [failed[row] for row in system.rows] + [fails(inner, failed) for inner in system.gates]
    return (np.any if system.is_series else np.all)(members, axis=0)


def plane_pf(system, beta, alpha):
    """In two dimensions: exact along each ray from the origin, and the midpoint rule around it."""
    slopes = alpha @ at_angles((np.arange(40_000) + 0.5) * 2 * np.pi / 40_000).T
    crossings = np.sort(np.clip(beta[:, None] / slopes, 0, 50), axis=0)
    radii = [0 * slopes[0], *crossings, 0 * slopes[0] + 51]
    return sum(
        np.mean(fails(system, slopes * (a + b) / 2 >= beta[:, None]) * (np.exp(-a * a / 2) - np.exp(-b * b / 2)))
        for a, b in itertools.pairwise(radii)
    )


@pytest.mark.parametrize(
    ("system", "beta", "alpha", "pf"),
    [
        (series(0, 1), [3, 3], np.eye(2), 2.697974e-3),
        (parallel(0, 1), [3, 3], np.eye(2), 1.822225e-6),
        (series(0, 1), [3, 3], [[1, 0], [1, 0]], 1.349898e-3),
        (parallel(0, 1), [3, 3], [[1, 0], [1, 0]], 1.349898e-3),
        (series(0, parallel(0, 1)), [3, 1], np.eye(2), 1.349898e-3),
        (series(0, 1), [3, 3.2], [[1], [1]], sf(3)),
        (series(0, 1), [7, 7], [[1], [-1]], 2 * sf(7)),
        (parallel(0, 1), [3, 3], [[1], [-1]], 0),
        (parallel(0, 1), [7, -7.1], [[1], [-1]], sf(7) - sf(7.1)),
        (parallel(0, 1, 2), [5, 4.9, 4.9], at_angles(np.pi * np.array([0.25, 0, 0.5])), sf(4.9) ** 2),
        (parallel(0, 1), [20, 20], np.eye(2), sf(20) ** 2),
    ],
)
def test_closed_forms(system, beta, alpha, pf):
    assert sf(beta_of(system, beta, alpha)) == pytest.approx(pf, rel=1e-4, abs=0)


def test_infinite_far_and_nan_members():
    beta = np.array([2, np.inf, -np.inf, np.nan, 50, 1])
    alpha = np.array([[1, 0], [np.nan, 0], [0, np.nan], [0, 1], [0, 1], [np.nan, 0]])
    systems = tuple(kind(0, other) for other in (1, 2, 3, 4, 5) for kind in (series, parallel))
    expected = [2, np.inf, -np.inf, 2, np.nan, np.nan, 2, 50, np.nan, np.nan]
    np.testing.assert_allclose(system_betas(systems, beta, alpha), expected, rtol=1e-9)


def test_near_certain_failure_keeps_its_digits():
    assert beta_of(series(0, 1), [-6, -6], np.eye(2)) == pytest.approx(stats.norm.ppf(sf(6) ** 2), rel=1e-6)
    assert beta_of(series(0, 1), [-1, -1], [[1], [-1]]) == -np.inf


@pytest.mark.parametrize("is_series", [True, False])
@pytest.mark.parametrize(("count", "level"), [(2, 7.5), (5, 0.5), (8, 3), (20, 5)])
@pytest.mark.parametrize("loadings", [(0.7, 0.7), (0.9, 0.995), (-0.8, 0.9)])
def test_against_quadrature(is_series, count, level, loadings):
    beta, loadings = level + np.linspace(0, 0.4, count), np.linspace(*loadings, count)
    pf = sf(beta_of(gate(is_series, range(count)), beta, one_factor(loadings)))
    assert pf == pytest.approx(one_factor_pf(is_series, beta, loadings), rel=5e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "loading"), [(7, 0.95)])
def test_a_series_of_300(level, loading):
    beta, loadings = np.full(300, level), np.full(300, loading)
    pf = sf(beta_of(series(*range(300)), beta, one_factor(loadings)))
    assert pf == pytest.approx(one_factor_pf(True, beta, loadings), rel=5e-3, abs=0)


def test_a_polygon_of_200_sides_is_nearly_a_circle():
    pf = sf(beta_of(series(*range(200)), np.full(200, 7), at_angles(np.arange(200) * np.pi / 100)))
    half_side = integrate.quad(lambda angle: np.exp(-24.5 / np.cos(angle) ** 2), 0, np.pi / 200)[0]
    assert pf == pytest.approx(half_side * 200 / np.pi, rel=5e-3, abs=0)


def test_against_scipy():
    alpha = np.random.default_rng(0).normal(0.5, 1, (5, 9))
    alpha, beta = alpha / np.linalg.norm(alpha, axis=1, keepdims=True), np.array([0.5, 1, -0.3, 1.5, 0.8])
    normal = stats.multivariate_normal(cov=alpha @ alpha.T, seed=0, abseps=1e-6)
    pf = sf(system_betas((series(*range(5)), parallel(*range(5))), beta, alpha))
    np.testing.assert_allclose(pf, [1 - normal.cdf(beta), normal.cdf(-beta)], rtol=2e-3)


NESTED = series(parallel(0, 1), parallel(2, series(3, 4), series(0, 5)))


@given(st.integers(0, 10**6), st.sampled_from([NESTED, parallel(*range(6)), series(*range(6))]), st.floats(-1, 7))
def test_more_members_than_variables(seed, system, level):
    random = np.random.default_rng(seed)
    beta, alpha = level + random.uniform(-1, 1, 6), at_angles(random.uniform(0, 2, 6))
    assert sf(beta_of(system, beta, alpha)) == pytest.approx(plane_pf(system, beta, alpha), rel=5e-3, abs=0)


@pytest.mark.slow
def test_traced_values_and_derivatives():
    traced = jax.jit(jax.value_and_grad(lambda x: system_betas((NESTED,), x[:6], turned(x[6:]))[0]))

    def turned(angles):
        return jax.numpy.stack([jax.numpy.cos(angles), jax.numpy.sin(angles)], axis=1)

    def exact(x):
        return stats.norm.isf(plane_pf(NESTED, x[:6], at_angles(x[6:])))

    for level in (3, -1):
        x = np.array([*(level + np.array([0, 0.1, -0.2, 0.2, 0, 0.1])), 0, 0.9, 0.6, 1.4, 0.2, 1.1])
        value, gradient = traced(x)
        assert value == pytest.approx(beta_of(NESTED, x[:6], at_angles(x[6:])), rel=1e-9)
        differences = [(exact(x + step) - exact(x - step)) / 0.02 for step in 0.01 * np.eye(12)]
        np.testing.assert_allclose(gradient, differences, atol=2e-3 * np.linalg.norm(differences))

    value, gradient = traced(np.array([3, -np.inf, np.inf, 1, 1, 1, 0, 1, 1, 1, 1, 1]))
    np.testing.assert_allclose([value, *gradient], [3, 1] + [0] * 11, atol=1e-9)


@pytest.mark.parametrize(
    ("is_series", "count", "level", "loadings"),
    [
        (True, 5, 3, (0.9, 0.995)),
        pytest.param(False, 5, 3, (-0.3, 0.9), marks=pytest.mark.slow),
        pytest.param(True, 20, 5, (0.7, 0.95), marks=pytest.mark.slow),
        pytest.param(True, 5, -1, (-0.8, 0.9), marks=pytest.mark.slow),
    ],
)
def test_the_gradient_against_quadrature(is_series, count, level, loadings):
    def traced(x):
        beta, angles = x.reshape(2, count)
        alpha = jax.numpy.column_stack([jax.numpy.sin(angles), jax.numpy.diag(jax.numpy.cos(angles))])
        return system_betas((gate(is_series, range(count)),), beta, alpha)[0]

    def exact(x):
        return stats.norm.isf(one_factor_pf(is_series, x[:count], np.sin(x[count:])))

    x = np.concatenate([level + np.linspace(0, 0.4, count), np.arcsin(np.linspace(*loadings, count))])
    differences = [(exact(x + step) - exact(x - step)) / 2e-4 for step in 1e-4 * np.eye(2 * count)]
    np.testing.assert_allclose(jax.jit(jax.grad(traced))(x), differences, atol=1e-3 * np.linalg.norm(differences))


@pytest.mark.slow
@pytest.mark.parametrize("system", [series(0, 1), parallel(0, 1), series(parallel(0, 1), parallel(1, 2), 3)])
def test_members_that_share_a_surface_count_once_in_the_gradient(system):
    alpha = at_angles(np.full(4, 0.3))
    assert jax.grad(lambda level: system_betas((system,), level + np.zeros(4), alpha)[0])(3.0) == pytest.approx(1)


@pytest.mark.parametrize("system", [series(*range(501)), parallel(*(series(2 * i, 2 * i + 1) for i in range(40)))])
def test_a_system_too_large_is_refused(system):
    with pytest.raises(rb.ProblemError, match=r"too large.*Sample"):
        beta_of(system, np.ones(501), np.ones((501, 1)))
