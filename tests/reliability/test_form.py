import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PUBLISHED_90, margin, row, standard
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxrbdo as rb


def form(problem, **options):
    return rb.analyze(problem, rb.FORM(), **options)


def test_side_impact_gets_past_the_saddle_and_the_cycle(side_impact):
    exact = [
        5.5654486,
        4.1650222,
        3.0775845,
        1.2793594,
        6.7754898,
        19.71674,
        5.3284132,
        1.0041217,
        2.2776266,
        1.2788896,
    ]
    np.testing.assert_allclose(row(form(side_impact, design=PUBLISHED_90).beta), exact, rtol=1e-6)
    lowest = rb.analyze(side_impact, rb.InverseFORM(1.2815516), design=PUBLISHED_90).performance
    assert lowest["pubic"] == pytest.approx(-0.01211158, abs=1e-7)  # the saddle has +0.000335
    assert lowest["v_door"] == pytest.approx(-0.00026536, abs=1e-7)
    exact = [
        0.2132137,
        0.1398739,
        -0.2737624,
        -4.0654589,
        0.0754388,
        0.0971367,
        0.0214238,
        -0.2156001,
        -0.2997764,
        0.1047357,
    ]
    np.testing.assert_allclose(row(rb.analyze(side_impact, rb.InverseFORM(3)).performance), exact, atol=1e-6)


def test_beta_is_signed():
    result = form(margin(rb.Normal(10, 3), rb.Normal(12, 4)))
    assert (result.beta["g"], result.pf["g"]) == pytest.approx((-0.4, 0.6554217))
    assert result.design_point["g"] == pytest.approx({"R": 10.72, "S": 10.72})
    assert form(standard(lambda u: u[0])).beta["g"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("g", "beta"),
    [
        (lambda u: 4 - u[0] * u[1], 2.828427),  # zero gradient at the start
        (lambda u: 3 - u[1] - 0.25 * u[0] ** 2, 2.828427),  # a stationary point at 3
        (lambda u: 4 - u[1] - 0.5 * (u[0] - 0.25) ** 2, 2.414024),
        (lambda u: 3 - jnp.sqrt(u @ u), 3),  # a NaN gradient at the start
        (lambda u: jnp.minimum(6 - u[1], 50 * (2 + u[0])), 2),  # the gradient points to the far branch
        (lambda u: jnp.maximum(0, 3 - u[0]), 3),  # flat where it fails
        (lambda u: 500 - u[0], 500),
        (lambda u: jnp.exp(20 - 5 * u[0]) - 1, 4),
        (lambda u: (3 - u[0] - u[1] ** 2 / 20).astype("float32"), 3),
    ],
)
def test_hard_design_points(g, beta):
    assert form(standard(g)).beta["g"] == pytest.approx(beta, abs=2e-6)


def test_a_saddle_among_many_variables_is_left():
    result = form(standard(lambda u: 3 - u[0] - 0.25 * u[77] ** 2 + 0.01 * u[1:60] @ u[1:60], 300))
    assert result.beta["g"] == pytest.approx(2.828427, abs=1e-6)


@pytest.mark.parametrize(("dimension", "planes"), [(3, 2), (8, 3), (70, 2)])
def test_corners_match_a_quadratic_program(dimension, planes):
    rng = np.random.default_rng(dimension)
    normals = np.eye(planes, dimension) + 0.05 * rng.standard_normal((planes, dimension))
    scales = 10 ** rng.uniform(-1, 1, planes)
    exact = np.sqrt(4 * np.linalg.inv(normals @ normals.T).sum())
    problem = standard(lambda u: jnp.max(scales * (2 - normals @ u)), dimension)
    with pytest.warns(rb.ReliabilityWarning, match="corner"):
        assert form(problem).beta["g"] == pytest.approx(exact, abs=1e-6)
    with pytest.warns(rb.ReliabilityWarning, match="corner"):
        assert rb.analyze(problem, rb.InverseFORM(exact)).performance["g"] == pytest.approx(0, abs=1e-6)


@given(st.integers(0, 10**6), st.floats(0.2, 5))
def test_quadratics_match_the_trust_region_solution(seed, radius):
    rng = np.random.default_rng(seed)
    curvatures, slopes = rng.normal(0, 0.5, 6), rng.standard_normal(6)

    def on_sphere(shift):
        return -slopes / (curvatures - curvatures.min() + shift)

    u = on_sphere(optimize.brentq(lambda shift: np.linalg.norm(on_sphere(shift)) - radius, 1e-12, 1e3, xtol=1e-15))
    lowest = slopes @ u + curvatures @ u**2 / 2
    problem = standard(lambda u: slopes @ u + curvatures @ u**2 / 2 - lowest, 6)
    assert rb.analyze(problem, rb.InverseFORM(radius)).performance["g"] == pytest.approx(0, abs=1e-8)
    if curvatures.min() < 0:
        assert form(problem).beta["g"] == pytest.approx(radius, abs=1e-6)


@pytest.mark.parametrize("beta", [-1.5, 0, 2])
def test_inverse_form_is_the_quantile_of_a_linear_limit_state(beta):
    result = rb.analyze(margin(rb.Normal(300, 30), rb.Normal(180, 40)), rb.InverseFORM(beta))
    assert result.performance["g"] == pytest.approx(120 - 50 * beta)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1, 1e12, 1e200])
def test_the_scale_of_g_and_idle_inputs_do_not_matter(scale):
    variables = {"R": rb.Normal(300, 30), "S": rb.Normal(180, 40), "K": rb.Normal(1, 0), "u": rb.Normal([0] * 8, 1)}
    result = form(rb.Problem(variables, lambda K, R, S: scale * (K * R - S)))
    assert result.beta["g"] == pytest.approx(2.4)
    np.testing.assert_allclose(np.hstack(list(result.importance["g"].values())), [0.36, 0.64] + [0] * 9)


def test_importance_of_correlated_variables_does_not_depend_on_their_names():
    problem = margin(rb.Normal(9, 1), rb.Normal(0, 1), correlation={("R", "S"): 0.5})
    assert form(problem).importance["g"] == pytest.approx({"R": 0.5, "S": 0.5})


@pytest.mark.parametrize(
    ("problem", "beta", "words"),
    [
        (margin(rb.Uniform(5, 6), rb.Uniform(1, 4)), np.inf, "no failure point"),
        (standard(lambda u: 1 + u @ u), np.inf, "no failure point"),
        (standard(lambda u: 1.0), np.inf, "no failure point"),
        (margin(rb.Uniform(1, 4), rb.Uniform(5, 6)), -np.inf, "no safe point"),
    ],
)
def test_impossible_and_certain_failure(problem, beta, words):
    result = form(problem)
    assert (result.beta["g"], result.pf["g"], result.converged) == (beta, beta < 0, True)
    assert words in result.status["g"]


@pytest.mark.parametrize("g", [lambda u: jnp.round(3 + u[0], 2) - u[1], lambda u: u[0] * np.nan])
def test_what_gradients_cannot_see_is_loud(g):
    with pytest.raises(rb.ConvergenceError, match="'g'") as caught:
        form(standard(g))
    assert caught.value.result.converged is False
    assert form(standard(g), throw=False).status["g"] != "converged"


def test_a_step_limit_is_never_success():
    with pytest.raises(rb.ConvergenceError, match="step limit"):
        rb.analyze(standard(lambda u: 3 - u[0] + (u[1] - 1) ** 2), rb.FORM(max_steps=2))


def test_nan_in_one_limit_state_leaves_the_others_alone():
    result = form(standard(lambda u: {"root": jnp.sqrt(u[0] + 2) - 1, "far": u[0] + 5}))
    assert result.beta == pytest.approx({"root": 1, "far": 5})


def test_nan_nearer_than_the_design_point_warns():
    with pytest.warns(rb.ReliabilityWarning, match="NaN nearer"):
        form(standard(lambda u: 5 - u[0] + 0 * jnp.sqrt(u[1] + 2)))


def test_form_is_traceable_and_a_failed_member_is_nan():
    def analysis(step):
        return form(standard(lambda u: 3 - u[0] - step * jnp.round(u[1], 2)))

    batch = jax.jit(jax.vmap(analysis))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(batch.beta["g"], [3, np.nan])
    np.testing.assert_array_equal(batch.converged, [True, False])
    assert "1 of 2: converged" in batch.status["g"]
