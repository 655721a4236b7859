"""The Gaussian process and the classifier, against differences, textbook formulas and known functions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from jaxrbdo.learning.kriging.classifier import Classifier
from jaxrbdo.learning.kriging.correlation import gaussian, matern_3_2, matern_5_2
from jaxrbdo.learning.kriging.likelihood import misfit, misfit_gradient
from jaxrbdo.learning.kriging.process import Data, Hyperparameters, Process
from jaxrbdo.learning.kriging.scales import InputScale, OutputScale
from jaxrbdo.learning.kriging.selection import Selection

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(1, 3, (12, 3))
OTHERS = RNG.uniform(1, 3, (5, 3))
NUMBERS = np.array([0.3, 0.5, 0.9, -8, 0.7, 0.3, -0.2, 0.5])  # log lengths, log nugget, skew, ridge


def function(x):
    return np.sin(x[:, 0]) * x[:, 1] + x[:, 2] ** 2


def gradient(x):
    return np.c_[np.cos(x[:, 0]) * x[:, 1], np.sin(x[:, 0]), 2 * x[:, 2]]


def values_only(points, values):
    return Data(points, values, np.zeros(0, int), np.zeros((0, points.shape[1])))


def process_of(correlation, with_slopes, numbers=NUMBERS):
    sloped = np.array([1, 4, 7] if with_slopes else [], int)
    slopes = gradient(POINTS[sloped])
    slopes[:1, 1] = np.nan
    scale = InputScale.of(POINTS, logarithmic=True)
    parameters = Hyperparameters(correlation, scale, np.exp(numbers[:3]), np.exp(numbers[3]), numbers[4], numbers[5:])
    return Process(Data(POINTS, function(POINTS), sloped, slopes), parameters)


def differences(f, x, step=1e-6):
    return np.stack([(f(x + step * e) - f(x - step * e)) / (2 * step) for e in np.eye(x.shape[-1])], axis=-1)


def selected(points, values):
    selection = Selection(values_only(points, values), [InputScale.of(points, log) for log in (False, True)])
    for _ in range(3):
        for form in range(len(selection.forms)):
            selection.refit(form, np.inf)
    return selection.process


@pytest.mark.parametrize("with_slopes", [False, True])
@pytest.mark.parametrize("correlation", [gaussian, matern_5_2, matern_3_2])
def test_derivatives_match_differences(correlation, with_slopes, monkeypatch):
    process = process_of(correlation, with_slopes)
    of_misfit = differences(lambda numbers: misfit(process_of(correlation, with_slopes, numbers)), NUMBERS, 1e-5)
    np.testing.assert_allclose(misfit_gradient(process), of_misfit, atol=1e-6)
    np.testing.assert_allclose(process.mean_slopes(OTHERS), differences(process.mean, OTHERS), atol=1e-7)
    monkeypatch.setattr(process, "_band_factors", lambda s: np.ones(len(s)))
    of_band = differences(lambda x: process.predict(x).band, OTHERS)
    np.testing.assert_allclose(process.band_slopes(OTHERS), of_band, atol=1e-7)


def test_the_mean_is_that_of_the_kriging_equations_and_the_same_in_jax():
    scale = InputScale.of(POINTS, logarithmic=False)
    process = Process(values_only(POINTS, function(POINTS)), Hyperparameters(gaussian, scale, np.ones(3), 1e-12, 0.0))
    x, new = scale(POINTS), scale(OTHERS)
    trend = np.c_[np.ones(len(x)), x]
    system = np.block([[np.exp(-(cdist(x, x) ** 2) / 2), trend], [trend.T, np.zeros((4, 4))]])
    weights = np.linalg.solve(system, np.c_[np.exp(-(cdist(new, x) ** 2) / 2), np.ones(len(new)), new].T)
    expected = function(POINTS) @ weights[: len(x)]
    np.testing.assert_allclose(process.output(process.mean(OTHERS)), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda x: process.output(process.mean(x, jnp), jnp))(OTHERS), expected, 1e-6)


def test_it_passes_through_the_values_and_the_slopes():
    process = process_of(matern_5_2, True)
    process = Process(process.data, dataclasses.replace(process.parameters, nugget=1e-12))
    np.testing.assert_allclose(process.output(process.mean(POINTS)), function(POINTS), rtol=1e-8)
    slopes = process.output_slope(process.mean(POINTS))[:, None] * process.mean_slopes(POINTS)
    np.testing.assert_allclose(slopes[[4, 7]], gradient(POINTS[[4, 7]]), atol=1e-7)


@given(st.floats(-14, 14), st.integers(0, 100))
def test_the_output_scale_is_inverted_and_reaches_every_value(skew, seed):
    values = np.random.default_rng(seed).normal(3, 5, 8)
    scale = OutputScale.of(values, skew)
    np.testing.assert_allclose(scale.output(scale(values)), values, atol=1e-6)
    beyond = scale.output(np.array([-1e12, -5, 0, 1, 5, 1e12]))
    assert (np.diff(beyond) > 0).all() and beyond[0] < -1e3 and beyond[-1] > 1e3


def test_a_product_of_powers_over_orders_of_magnitude_is_found():
    def margin(x):
        return 1 - x[:, 0] / (x[:, 1] ** 3 * x[:, 2])

    points, others = np.exp(RNG.uniform(-1.5, 1.5, (2, 20, 3)))
    process = selected(points, margin(points))
    np.testing.assert_allclose(1 - process.output(process.mean(others)), 1 - margin(others), rtol=0.02, atol=1e-3)


@pytest.mark.slow
def test_the_noise_is_estimated_and_none_is_invented():
    points = RNG.uniform(1, 3, (80, 3))
    for noise, expected in ((0.05, pytest.approx(0.05, rel=0.3)), (0.0, pytest.approx(0, abs=1e-3))):
        process = selected(points, function(points) + noise * RNG.standard_normal(80))
        assert process.noise * process.output_slope(np.array(0.5)) == expected


def test_an_oblique_ridge_is_found():
    direction = np.array([1.0, -1.0, 0.5, 0.0]) / 1.5
    points = RNG.standard_normal((70, 4))
    ridge = selected(points, 1 / (1 + 4 * (points @ direction) ** 2)).parameters.ridge / points.std(axis=0)
    assert abs(ridge @ direction) > 0.99 * np.linalg.norm(ridge)


@pytest.mark.parametrize(
    "works", [lambda x: x[:, 1] < 1, lambda x: abs(x[:, 0]) < 1.5, lambda x: x[:, 0] - x[:, 2] < 1]
)
def test_the_classifier(works):
    points, others = np.random.default_rng(1).uniform(-2, 2, (2, 150, 3))
    prediction = Classifier(points, works(points), InputScale.of(points, False)).predict(others)
    is_wrong = (prediction.mean > 0) != works(others)
    assert is_wrong.mean() < 0.04 and (abs(prediction.mean) < 1.5 * prediction.band)[is_wrong].all()
