import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import margin, standard
from course_report import course_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb


def sorm(problem, throw=True, **settings):
    return rb.analyze(problem, rb.SORM(**settings), throw=throw)


def three(result, name="g"):
    pfs = [result.breitung[name], result.hohenbichler[name], result.tvedt[name]]
    return (jnp if isinstance(pfs[0], jax.Array) else np).array(pfs)


def textbook(beta, kappa):
    def product(c):
        return np.prod((1 + c * np.asarray(kappa)) ** -0.5).real

    tail, density = stats.norm.sf(beta), stats.norm.pdf(beta)
    first = tail * product(beta)
    second = (beta * tail - density) * (product(beta) - product(beta + 1))
    third = (beta + 1) * (beta * tail - density) * (product(beta) - product(beta + 1j))
    return np.array([first, tail * product(density / tail), first + second + third])


@given(st.integers(0, 10**6), st.floats(2, 5), st.sampled_from([1, -1]))
def test_turned_paraboloids_match_the_formulas_from_either_side(seed, beta, side):
    rng = np.random.default_rng(seed)
    kappa, turn = np.sort(rng.uniform(-0.08, 0.3, 4)), np.linalg.qr(rng.standard_normal((5, 5)))[0]
    result = sorm(standard(lambda u: side * 7.0 * (beta - turn[0] @ u + kappa @ (turn[1:] @ u) ** 2 / 2), 5))
    np.testing.assert_allclose(result.curvatures["g"], np.sort(side * kappa), atol=1e-6)
    np.testing.assert_allclose(three(result) if side > 0 else 1 - three(result), textbook(beta, kappa), rtol=1e-5)
    assert result.beta["g"] == pytest.approx(side * stats.norm.isf(textbook(beta, kappa)[0]))


def test_tvedts_complex_root_keeps_its_branch_among_many_curvatures():
    with pytest.warns(rb.ReliabilityWarning, match="far off"):  # Breitung and Hohenbichler are far apart
        result = sorm(standard(lambda u: 3 - u[0] + 0.05 * u[1:] @ u[1:], 81))
    np.testing.assert_allclose(three(result)[:2], textbook(3, [0.1] * 80)[:2], rtol=1e-5)
    expected = textbook(3, [0.1] * 80)[2]
    np.testing.assert_allclose(result.tvedt["g"], expected if expected > 0 else np.nan, rtol=1e-5)


def test_flat_limit_states_keep_forms_answer():
    result = sorm(margin(rb.Normal(10, 3), rb.Normal(12, 4)))
    np.testing.assert_allclose([result.beta["g"], *three(result)], [-0.4] + [0.6554217] * 3, rtol=1e-6)
    assert sorm(margin(rb.Normal(2500, 3), rb.Normal(0, 4))).beta["g"] == pytest.approx(500)
    variables = {"E": rb.Lognormal(2.1e11, 1.05e10), "F": rb.Lognormal(2e4, 4e3), "J": rb.Lognormal(8e-6, 4e-7)}
    result = sorm(rb.Problem(variables, lambda E, F, J: 0.2 - 9 * F / (E * J)))
    np.testing.assert_allclose([result.all_betas["g"][0], result.beta["g"]], 3.0497005, atol=1e-6)
    np.testing.assert_allclose(result.curvatures["g"], 0, atol=1e-9)


def test_one_variable_and_impossible_failure():
    result = sorm(standard({"g": lambda u: 9 - u[0] ** 2, "never": lambda u: 1 + u[0] ** 2}, 1))
    assert result.pf == pytest.approx({"g": 2 * stats.norm.sf(3), "never": 0})
    assert "no failure point" in result.status["never"]


def parabola(bend, offset=0.0, level=3.0):
    return standard(lambda u: level - u[1] - bend * (u[0] - offset) ** 2)


def test_near_the_pole_it_warns_and_past_it_a_formula_is_undefined():
    with pytest.warns(rb.ReliabilityWarning, match="pole.*Hohenbichler undefined"):
        result = sorm(parabola(0.16))
    np.testing.assert_allclose(three(result), [6.749e-3, np.nan, np.nan], rtol=1e-4)
    with pytest.raises(rb.ConvergenceError, match="undefined"):
        sorm(parabola(0.16), formula="tvedt")
    with pytest.raises(rb.ConvergenceError, match="undefined"):
        sorm(parabola(0.25), search="hlrf")  # on the saddle
    with pytest.raises(rb.ConvergenceError, match="undefined"):
        sorm(standard(lambda u: 3 - jnp.sqrt(u @ u)))


def test_the_course_reports_problems():
    with pytest.warns(rb.ReliabilityWarning, match="'pubic'.*pole"):
        original, modified = sorm(course_problem(False)), sorm(course_problem(True))
    np.testing.assert_allclose(1 - three(original, "pubic"), [0.4979862, np.nan, np.nan], atol=2e-4)
    np.testing.assert_allclose(1 - three(modified, "rib_u"), [0.93245871, 0.93243058, 0.93244097], atol=1e-7)
    np.testing.assert_allclose(1 - three(modified, "pubic"), [0.9052282, 0.11996387, np.nan], atol=1e-4)


def test_design_points_of_like_weight_are_summed():
    result = sorm(standard(lambda u: 4 - u[0] * u[1]), formula="hohenbichler")
    np.testing.assert_allclose(three(result), 2 * textbook(8**0.5, [8**-0.5]), rtol=1e-6)
    np.testing.assert_allclose(result.shares["g"], [0.5, 0.5])
    assert result.pf["g"] == result.hohenbichler["g"] == pytest.approx(3.229813e-3, rel=0.01)
    unequal = sorm(parabola(0.5, 0.25, 4.0))
    slopes = unequal.all_design_points["g"]["u"][:, 0] - 0.25  # a parabola's curvature is y'' / (1 + y'^2)^1.5
    terms = [textbook(beta, [-((1 + s**2) ** -1.5)]) for beta, s in zip((2.414024, 2.876916), slopes, strict=True)]
    np.testing.assert_allclose(three(unequal), np.sum(terms, axis=0), rtol=1e-5)


def test_more_design_points_than_starts_is_doubted():
    problem = standard(lambda u: 3.5 - jnp.abs(u).max(), 6)
    with pytest.warns(rb.ReliabilityWarning, match="raise starts"):
        sorm(problem)
    assert sorm(problem, starts=64).pf["g"] == pytest.approx(12 * stats.norm.sf(3.5))


def test_bad_settings_and_sizes_are_refused():
    with pytest.raises(rb.ProblemError, match="formula must be one of"):
        rb.SORM(formula="best")
    with pytest.raises(rb.ProblemError, match="at most 1,000"):
        sorm(standard(lambda u: 3 - u[0], 1001))


def bowl(p):
    """Two equal curvatures where p[1] = p[2]."""
    return three(
        sorm(standard(lambda u: p[0] - u[0] + p[1] * u[1] ** 2 + p[2] * u[2] ** 2 + p[3] * u[1], 3), search="hlrf")
    )


def differences(function, p, step=1e-4):
    return np.stack([(function(p + h) - function(p - h)) / (2 * step) for h in step * np.eye(len(p))], axis=-1)


@pytest.mark.slow
def test_the_derivative_includes_the_curvatures_even_equal_ones():
    jacobian = jax.jit(jax.jacrev(bowl))
    for p in np.array([[3, 0.1, 0.1, 0], [-2, 0.1, -0.05, 0.4]]):
        np.testing.assert_allclose(jacobian(p), differences(bowl, p), rtol=1e-4, atol=1e-8)
