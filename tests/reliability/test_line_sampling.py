"""Line sampling, its gradient, and the default's choice of it, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import standard
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from test_rare_events import assert_right

import jaxrbdo as rb
from jaxrbdo.numerics import sobol_numbers
from jaxrbdo.reliability import sampled_gradients
from jaxrbdo.reliability.lines import batches

sf = stats.norm.sf
pdf = stats.norm.pdf
cdf = stats.norm.cdf


def paraboloid(beta, curvature):
    """In five variables, curved in two, and turned so that no axis is special."""
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((5, 5)))[0]
    return standard(lambda u: beta - turn[0] @ u + curvature / 2 * jnp.sum((turn[1:3] @ u) ** 2), 5)


def paraboloid_pf(beta, curvature):
    return integrate.quad(lambda r: r * np.exp(-r * r / 2) * sf(beta + curvature / 2 * r * r), 0, 15, epsabs=0)[0]


@given(st.floats(-1, 7), st.floats(-0.6, 2), st.integers(0, 1000))
def test_a_curved_boundary_at_any_depth(beta, bend, seed):
    curvature = bend / max(beta, 2)
    result = rb.analyze(paraboloid(beta, curvature), rb.LineSampling(), seed=seed)
    assert_right(result, paraboloid_pf(beta, curvature))
    assert result.evaluations < 100_000


def test_a_plane_is_exact():
    assert rb.analyze(paraboloid(6.0, 0.0), rb.LineSampling()).pf["g"] == pytest.approx(sf(6), rel=1e-5)
    assert rb.analyze(standard(lambda u: 3 - u[0], 1), rb.LineSampling()).pf["g"] == pytest.approx(sf(3), rel=1e-5)


def test_every_crossing_counts():
    bands = standard(lambda u: jnp.cos(2 * u[0]) + 0.5)
    starts = np.pi / 3 + np.pi * np.arange(-4, 4)
    assert_right(rb.analyze(bands, rb.LineSampling()), np.sum(sf(starts) - sf(starts + np.pi / 3)))


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda u: abs(u[0] - 2) - 0.05, sf(1.95) - sf(2.05)),
        (lambda u: jnp.where(abs(u[0] - 1.5) < 0.02, -1.0, 3 - u[0]), sf(3) + sf(1.48) - sf(1.52)),
        (lambda u: jnp.where(abs(u[0] - 2.4) < 0.1, 1.0, 2 - u[0]), sf(2) - sf(2.3) + sf(2.5)),
    ],
    ids=["a thin region", "a thin region that no slope leads to", "a thin safe gap"],
)
def test_what_the_grid_steps_over_leaves_no_bias(g, truth):
    assert_right(rb.analyze(standard(g), rb.LineSampling()), truth)


def test_a_region_out_of_the_lines_reach_is_said():
    problem = standard(lambda u: 4.5 - u.max(), 300)
    with pytest.warns(rb.ReliabilityWarning, match="sample limit"):
        result = rb.analyze(problem, rb.LineSampling(max_samples=30_000))
    assert result.interval["g"][0] < 300 * sf(4.5) < result.interval["g"][1]


def test_it_needs_no_gradient():
    def opaque(u):
        return jax.pure_callback(lambda u: 4 - u[..., 0] - u[..., 1], u[0], u, vmap_method="expand_dims")

    assert_right(rb.analyze(standard(opaque), rb.LineSampling()), sf(4 / np.sqrt(2)))


def test_too_many_variables_are_refused():
    with pytest.raises(rb.ProblemError, match="at most 20,000 random variables"):
        rb.analyze(standard(lambda u: 3 - u[0], 20_001), rb.LineSampling())


def test_a_hundred_times_the_lines_take_a_few_more_calls(monkeypatch):
    calls = []
    kernel = batches._add_batches
    monkeypatch.setattr(batches, "_add_batches", lambda *args: calls.append(None) or kernel(*args))
    result = rb.analyze(paraboloid(3.0, 0.3), rb.LineSampling(cov=0.0003))
    assert result.evaluations > 100 * 128 * 16 and len(calls) < 14


def test_the_direction_numbers_are_scipys():
    np.testing.assert_array_equal(sobol_numbers.from_table(700, 16), sobol_numbers.from_engine(700, 16))


@pytest.fixture
def rows_by_paths(monkeypatch):
    """The masks of the rows whose gradients the lines left to the other estimator."""
    masks = []
    by_paths = sampled_gradients.pf_gradients
    monkeypatch.setattr(sampled_gradients, "pf_gradients", lambda *args: masks.append(args[-1]) or by_paths(*args))
    return masks


def test_the_crossings_give_the_gradient(rows_by_paths):
    point = np.array([4.0, 0.2])
    gradient = jax.grad(lambda p: rb.analyze(paraboloid(p[0], p[1]), rb.LineSampling()).pf["g"])(point)
    exact = [(paraboloid_pf(*point + h) - paraboloid_pf(*point - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, exact, rtol=0.04)
    assert not np.any(rows_by_paths)


@pytest.mark.parametrize(
    ("g", "exact"),
    [
        (lambda p, u: jnp.maximum(p[0] - u[0], -p[1] - u[1]), [-pdf(3) * cdf(1), sf(3) * pdf(1)]),
        (lambda p, u: jnp.maximum(p[0] - u[0], abs(u[1]) - p[1]), [-pdf(3) * (1 - 2 * sf(1)), 2 * sf(3) * pdf(1)]),
    ],
    ids=["one face", "two opposite faces"],
)
def test_a_face_parallel_to_the_lines_is_not_left_out_of_the_gradient(g, exact, rows_by_paths):
    def pf(p):
        return rb.analyze(standard(lambda u: g(p, u)), rb.LineSampling()).pf["g"]

    np.testing.assert_allclose(jax.grad(pf)(np.array([3.0, 1.0])), exact, rtol=0.15)
    assert np.all(rows_by_paths)


def test_the_default_knows_the_price_of_lapack():
    def lowest(u):
        return jnp.linalg.eigvalsh(jnp.array([[3.5 - u[0], 0.0], [0.0, 3.5 - u[1]]]))[0]

    result = rb.analyze(standard(lowest))
    assert result.used["g"] == "LineSampling" and result.evaluations < 200_000
    assert_right(result, 1 - cdf(3.5) ** 2)
    assert rb.analyze(standard(lambda u: jnp.min(3.5 - u))).used["g"] == "MonteCarlo"


def test_a_design_that_all_but_surely_fails_is_not_sampled_for_ever():
    problem = rb.Problem({"d": rb.Design(0, 0), "u": rb.Normal(6, 1)}, lambda d, u: d - u, objective=lambda d: d)
    solution = rb.solve(problem.replace(target_beta=3), throw=False)
    assert solution.verification.pf["g"] > 0.9999 and solution.meets_target is False
    assert solution.verification.evaluations < 10**6


def test_a_verification_sees_a_narrow_resonance():
    """No search finds it, and it lies along the lines. It holds a quarter of pf."""
    problem = rb.Problem(
        {"d": rb.Design(0, 9), "u": rb.Normal(np.zeros(4), 1)},
        lambda d, u: d - u[0] - 50 * jnp.exp(-(((u[1] - 2.2) / 0.003) ** 2)),
        objective=lambda d: d,
        target_beta=3,
    )
    with pytest.warns(rb.ReliabilityWarning, match="misses its target"):
        solution = rb.solve(problem, rb.PMA())
    width = 2 * 0.003 * np.sqrt(np.log(50 / 3))
    assert solution.verification.pf["g"] == pytest.approx(sf(3) + width * pdf(2.2), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (paraboloid(4.0, -0.15), paraboloid_pf(4.0, -0.15)),
        (paraboloid(3.0, 0.8), paraboloid_pf(3.0, 0.8)),
        (standard(lambda u: jnp.max(2.5 - u)), sf(2.5) ** 2),
        (standard(lambda u: abs(u[0] - 2) - 0.2), sf(1.8) - sf(2.2)),
        (standard(lambda u: 30 - u @ u, 4), stats.chi2.sf(30, 4)),
    ],
    ids=["concave", "convex", "corner", "thin", "sphere"],
)
def test_intervals_cover_the_truth(problem, truth):
    """With 100 seeds, a true 95% falls below 87 once in 2,000 times."""
    results = [rb.analyze(problem, rb.LineSampling(), seed=seed) for seed in range(100)]
    low, high = np.transpose([result.interval["g"] for result in results])
    assert np.sum((low <= truth) & (truth <= high)) >= 87
    assert np.mean([result.pf["g"] for result in results]) == pytest.approx(truth, rel=0.008)
