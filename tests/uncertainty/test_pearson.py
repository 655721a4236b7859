import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxrbdo.uncertainty.pearson import has_fit, normal_score

TYPES = {
    "normal": stats.norm(1, 2),
    "I": stats.beta(2, 5),
    "I, U-shaped": stats.beta(0.6, 0.4),
    "I, J-shaped": stats.beta(0.5, 1.5),
    "I, near the normal": stats.beta(4e3, 9e3),
    "II": stats.beta(3, 3),
    "II, uniform": stats.uniform(),
    "III": stats.gamma(4),
    "III, J-shaped": stats.gamma(0.5),
    "V": stats.invgamma(10),
    "VI": stats.betaprime(5, 12),
    "VII": stats.t(8),
    "VII, heavy": stats.t(4.1),
}
BORDERS = [(0.0, 3.0), (1.0, 4.5), (1.6162440712835373, 8.571428571428573), (1.0, 3.0), (0.0, 1.8), (0.0, 4.5)]


def score(z, skewness, kurtosis):
    return normal_score(*np.broadcast_arrays(np.atleast_1d(z), skewness, kurtosis))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", TYPES)
def test_every_type_matches_scipy_in_both_tails(name, sign):
    law = TYPES[name]
    mean, variance, skewness, excess = law.stats("mvsk")
    levels = np.array([-3, -1, 0, 0.5, 2, 3] if "shaped" in name else [-5.5, -3, -1, 0, 0.5, 2, 4, 5.5])
    z = (law.ppf(special.ndtr(levels)) - mean) / np.sqrt(variance)
    found, is_guess = score(sign * z, sign * skewness, excess + 3)
    np.testing.assert_allclose(sign * found, levels, atol=1e-6)
    assert not is_guess.any()


@pytest.mark.parametrize("x", [-30, -2, -0.13, 0.48, 5, 300])
def test_type_four_matches_its_density(x):
    def mass(low, high):  # of (1 + x^2)^-5 exp(3 atan x), in the angle
        return integrate.quad(lambda a: np.cos(a) ** 8 * np.exp(3 * a), low, high, epsabs=0, epsrel=1e-11)[0]

    below, above = mass(-np.pi / 2, np.arctan(x)), mass(np.arctan(x), np.pi / 2)
    expected = np.sign(below - above) * -special.ndtri(min(below, above) / (below + above))
    found = score((x - 0.375) / 0.4036662341234755, 0.6193235372853323, 4.890410958904109)[0]
    assert found[0] == pytest.approx(expected, abs=1e-6)


def test_scores_stay_right_where_the_probability_underflows():
    np.testing.assert_allclose(score([-1e9, -50, 19, 25], 0.0, 3.0)[0], [-1e9, -50, 19, 25], rtol=1e-8)
    assert score(999.0, 2.0, 9.0)[0][0] == pytest.approx(-special.ndtri_exp(-1000), rel=1e-8)  # an exponential


@pytest.mark.parametrize(("skewness", "kurtosis"), BORDERS)
def test_nothing_jumps_at_a_border_between_types(skewness, kurtosis):
    shifts = np.array([0, 1e-15, -1e-15, 1e-13, -1e-13, 1e-9, -1e-9, 1e-6, -1e-6])
    for z in (-0.7, 1.5):
        found = score(z, skewness, kurtosis + shifts)[0]
        assert np.all(abs(found - found[0]) <= abs(shifts) + 1e-8)  # the accuracy of the quadrature


@pytest.mark.slow
def test_derivatives_match_differences_on_the_borders_and_past_the_support():
    points = np.array([(z, *border) for border in BORDERS for z in (-0.7, 0.0, 1.5)] + [(-6, 0.6, 2.9), (9, 0.5, 6)])
    gradient = jax.grad(lambda p: normal_score(*p.T)[0].sum())
    along = jax.jit(lambda p, v: jax.jvp(gradient, (p,), (v,)))
    for axis, step in enumerate(np.eye(3)):
        slope, curvature = along(points, np.broadcast_to(step, points.shape))
        up, down = points + 1e-4 * step, points - 1e-4 * step
        np.testing.assert_allclose(slope[:, axis], (score(*up.T)[0] - score(*down.T)[0]) / 2e-4, atol=1e-5, rtol=1e-3)
        differences = (np.asarray(along(up, points)[0]) - np.asarray(along(down, points)[0])) / 2e-4
        np.testing.assert_allclose(curvature[:-2], differences[:-2], atol=1e-4)
        assert np.isfinite(curvature).all()


@given(st.floats(-5, 5), st.floats(-2, 3))
def test_the_score_is_finite_and_increasing_everywhere(skewness, log_room):
    far = np.geomspace(0.01, 1e8, 150)
    found = score(np.concatenate([-far[::-1], far]), skewness, skewness**2 + 1 + 10**log_room)[0]
    assert np.isfinite(found).all()
    assert (np.diff(found) > 0).all()


def test_values_outside_the_support_are_marked():
    assert score([-1.8, -1.7, 1.7, 1.8], 0.0, 1.8)[1].tolist() == [True, False, False, True]
    assert score([-100, 100], 1.6499158227686106, 8.34375)[1].tolist() == [True, False]  # past both roots
    assert not score([-100, 100], 0.0, 3.0)[1].any()


def test_impossible_moments_have_no_fit():
    assert has_fit(np.array([0, 0, 2, 0, 0]), np.array([1.1, 1, 4, np.nan, np.inf])).tolist() == [True] + 4 * [False]
