import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PUBLISHED_90, design_of, margin, row, standard
from course_report import course_problem

import jaxrbdo as rb
from jaxrbdo.model.lowering import limit_states_at, lower, variables_of
from jaxrbdo.reliability.search.hlrf_amv_cmv_hmv import follow_published
from jaxrbdo.status import Code

BETA_90 = 1.2815516


@pytest.mark.parametrize(
    ("modified", "betas", "reliabilities", "steps"),
    [(False, [6.865876, 2.0161389], [1, 0.9781], [7, 5]), (True, [1.4948185, 1.7753414], [0.9325, 0.9621], [4, 9])],
)
def test_the_course_reports_form_table(modified, betas, reliabilities, steps):
    for search in ("global", "hlrf"):
        result = rb.analyze(course_problem(modified), rb.FORM(search=search))
        np.testing.assert_allclose(row(result.beta), betas, atol=1e-6)
        np.testing.assert_allclose(row(result.reliability), reliabilities, atol=5e-5)
    assert [len(history.g) for history in result.history.values()] == steps
    assert result.evaluations == result.gradient_evaluations == sum(steps)


@pytest.mark.parametrize("search", ["amv", "cmv", "hmv"])
def test_the_inverse_searches_stop_on_the_papers_saddle(side_impact, search):
    result = rb.analyze(side_impact, rb.InverseFORM(BETA_90, search=search), design=PUBLISHED_90, throw=False)
    assert result.performance["pubic"] == pytest.approx(0.00033531715, abs=1e-9)
    assert result.design_point["pubic"]["x11"] == 0
    if search == "amv":
        assert result.status["v_door"].code == Code.CYCLING
    else:
        assert result.converged
        assert result.performance["v_door"] == pytest.approx(-0.00026536431, abs=1e-8)


def test_hmv_cycles_on_the_door_at_beta_3(side_impact):
    design = design_of(0.511, 1.417, 0.5, 1.352, 0.658, 1.473, 0.5, 0.345, 0.192)
    with pytest.raises(rb.ConvergenceError, match=r"'v_door'.*cycles") as caught:
        rb.analyze(side_impact, rb.InverseFORM(3, search="hmv"), design=design)
    iterates = [0.16687601, 1.0124075, 0.0035465087, 0.44484155, 0.18770287, 0.4295615, 0.19974317, 0.57524606]
    np.testing.assert_allclose(caught.value.result.history["v_door"].g[1:9], iterates, atol=1e-7)


def test_hlrf_has_a_two_cycle_at_the_papers_ria_design(side_impact):
    design = design_of(0.5, 1.309, 0.5, 1.239, 0.667, 1.5, 0.5, 0.345, 0.258)
    result = rb.analyze(side_impact, rb.FORM(search="hlrf"), design=design, throw=False)
    assert result.status["v_door"].code == Code.CYCLING
    legs = np.sort(result.history["v_door"].beta[-2:]) - BETA_90
    np.testing.assert_allclose(legs, [-0.10161282, -0.00097034145], atol=1e-6)


@pytest.mark.parametrize(("bend", "convex"), [(-0.1, True), (0.1, False)])
def test_hmv_takes_the_step_that_its_convexity_test_picks(bend, convex):
    problem = standard(lambda u: 3 - u[0] + bend * (u[1] - 1) ** 2)
    amv, cmv, hmv = (rb.analyze(problem, rb.InverseFORM(3, search=s)).history["g"] for s in ("amv", "cmv", "hmv"))
    assert (hmv.convexity[2] > 0) == convex
    np.testing.assert_array_equal(hmv.x["u"][:4], (amv if convex else cmv).x["u"][:4])
    assert abs(amv.x["u"][3, 1] - cmv.x["u"][3, 1]) > 0.01


def test_a_failing_origin_and_a_negative_beta():
    problem = margin(rb.Normal(10, 3), rb.Normal(12, 4))
    result = rb.analyze(problem, rb.FORM(search="hlrf"))
    assert (result.beta["g"], result.evaluations) == (pytest.approx(-0.4), 2)
    np.testing.assert_allclose(result.to_dict()["history"]["g"]["x"]["R"], [10, 10.72])
    for beta in (-1.5, 0):
        assert rb.analyze(problem, rb.InverseFORM(beta, search="hmv")).performance["g"] == pytest.approx(-2 - 5 * beta)


@pytest.mark.parametrize(
    ("g", "words"),
    [
        (lambda u: 4 - u[0] * u[1], "stalled"),
        (lambda u: jnp.sqrt(2 - u[0]) - 0.1, "NaN"),
        (lambda u: jnp.cos(u[0] + 0.25), "worse point"),  # it lands on the far side of a band of failure
        (lambda u: jnp.exp(-u[0]), "step limit"),
    ],
)
def test_hlrf_fails_loudly(g, words):
    with pytest.raises(rb.ConvergenceError, match=words):
        rb.analyze(standard(g), rb.FORM(search="hlrf", max_steps=50))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rb.FORM(search="amv"), "belongs to InverseFORM"),
        (lambda: rb.SORM(search="hmv"), "belongs to InverseFORM"),
        (lambda: rb.InverseFORM(3, search="hlrf"), "belongs to FORM"),
        (lambda: rb.FORM(search="hlrf", starts=8), "drop starts"),
        (lambda: rb.analyze(standard(lambda u: u[0], 400), rb.FORM(search="hlrf", max_steps=1e5)), "Lower max_steps"),
    ],
)
def test_settings_that_do_not_fit_are_refused(make, words):
    with pytest.raises(rb.ProblemError, match=words):
        make()


def test_a_warm_start_takes_one_evaluation_and_an_offset_leaves_the_saddle():
    problem = standard(lambda u: 3 - u[1] - 0.25 * u[0] ** 2)
    g, rows, beta = limit_states_at(lower(problem, variables_of(problem)), np.zeros(0)), np.zeros(2, int), np.full(2, 3)
    cold = follow_published(g, rows, beta, np.array([[0, 0], [1e-3, 1]]), search="hmv")
    np.testing.assert_allclose(cold.value, [0, -0.25], atol=1e-9)
    np.testing.assert_array_equal(follow_published(g, rows, beta, cold.u, search="hmv").steps, 1)


@pytest.mark.parametrize("method", [rb.FORM(search="hlrf"), rb.InverseFORM(3, search="amv")])
def test_traced_searches_agree_with_plain_ones(method):
    def run(bend):
        result = rb.analyze(standard(lambda u: 3 - u[0] + bend * (u[1] - 1) ** 2), method)
        return getattr(result, "performance", result.beta)["g"], result

    slopes, batch = jax.jit(jax.vmap(jax.jacfwd(run, has_aux=True)))(jnp.array([0.05, 1.0]))
    np.testing.assert_allclose(slopes, [(run(0.0501)[0] - run(0.0499)[0]) / 2e-4, np.nan], rtol=1e-4)
    plain = run(0.05)[1]
    np.testing.assert_allclose(
        batch.history["g"].g[0, : plain.evaluations + 1], [*plain.history["g"].g, np.nan], atol=1e-12
    )
