"""The ways in which a search is run: from one start where it is convex, and compiled where it is repeated."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.model.lowering import variables_of
from jaxrbdo.numerics import repetition
from jaxrbdo.reliability.prologue import Lowered
from jaxrbdo.reliability.search import convexity, descent

STANDARD = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}
SIGMA = np.sqrt(np.log(1.25))
LOAD = stats.lognorm(SIGMA, scale=10 * np.exp(-(SIGMA**2) / 2))  # mean 10, std 5


def limit_states(variables, function, **settings):
    problem = rb.Problem(variables, function, **settings)
    return Lowered.of(problem, variables_of(problem), None).g


def resistance_less_load(std):
    return rb.Problem({"R": rb.Lognormal(300, std), "S": rb.Gumbel(100, 20)}, lambda R, S: R - S)


def true_beta(std):
    """The least distance along R = S, with SciPy's distributions."""
    sigma = np.sqrt(np.log1p((std / 300) ** 2))
    scale = 20 * np.sqrt(6) / np.pi
    resistance = stats.lognorm(sigma, scale=300 * np.exp(-(sigma**2) / 2))
    load = stats.gumbel_r(100 - np.euler_gamma * scale, scale)

    def distance(x):
        return np.hypot(stats.norm.ppf(resistance.cdf(x)), stats.norm.isf(load.sf(x)))

    return optimize.minimize_scalar(distance, bounds=(120, 290), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize(
    ("function", "is_affine"),
    [
        (lambda a, b: 3 - 2 * a + b / 4, True),
        (lambda a, b, k: k**2 * a - jnp.exp(k) * b, True),
        (lambda a, b: np.array([1.0, 2.0]) @ jnp.stack([a, b]) + jnp.mean(jnp.array([a, 1.0])), True),
        (lambda a, b: 4 - a * b, False),
        (lambda a, b: 4 - a / b, False),
        (lambda a, b: 4 - abs(a) - b, False),
        (lambda a, b: 4 - jnp.maximum(a, b), False),
        (lambda a, b: 4 - jnp.where(a > 0, a, b), False),
        (lambda a, b: 4 - a.astype(int) - b, False),
        (lambda a, b: 4 - jax.jit(lambda x, y: x * y)(a, a) - b, False),
        (lambda a, b: 4 - jnp.stack([a, b]) @ jnp.stack([a, b]), False),
    ],
)
def test_only_an_affine_limit_state_may_be_convex(function, is_affine):
    assert convexity.may_be_convex(limit_states(STANDARD | {"k": 2.0}, function)).tolist() == [is_affine]


def test_other_families_and_their_correlations_get_every_start():
    def margin(a, b):
        return a - b

    gumbels = {"a": rb.Gumbel(9, 1), "b": rb.Gumbel(2, 1)}
    correlation = {("a", "b"): 0.5}
    assert convexity.may_be_convex(limit_states(STANDARD, margin, correlation=correlation)).all()
    assert not convexity.may_be_convex(limit_states(gumbels, margin, correlation=correlation)).any()
    assert not convexity.may_be_convex(limit_states(gumbels | {"b": rb.Frechet(2, 1)}, margin)).any()


def test_the_squared_scores_of_the_listed_families_are_convex():
    twins = {rb.Normal: stats.norm(), rb.Gumbel: stats.gumbel_r(), rb.GumbelMin: stats.gumbel_l(), rb.Lognormal: LOAD}
    for families, highest in ((convexity.CONVEX_ON_BOTH_SIDES, 30), (convexity.CONVEX_BELOW_MEDIAN, 0)):
        z = np.linspace(-30, highest, 601)
        for family in families:
            x = np.where(z < 0, twins[family].ppf(stats.norm.cdf(z)), twins[family].isf(stats.norm.sf(z)))
            assert (np.diff(np.diff(z**2) / np.diff(x)) > 0).all(), family


def test_a_convex_search_takes_one_start():
    form = rb.analyze(resistance_less_load(30.0), rb.FORM())
    assert form.beta["g"] == pytest.approx(true_beta(30.0), abs=1e-8)
    assert form.gradient_evaluations < 8


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_sum_of_lognormal_loads_keeps_both_design_points(transform):
    def all_betas(capacity):
        loads = {"a": rb.Lognormal(10, 5), "b": rb.Lognormal(10, 5)}
        return rb.analyze(rb.Problem(loads, lambda a, b: capacity - a - 1.05 * b), rb.FORM()).all_betas["g"]

    def distance(a):
        return np.hypot(stats.norm.isf(LOAD.sf(a)), stats.norm.isf(LOAD.sf((100 - a) / 1.05)))

    truth = [optimize.minimize_scalar(distance, bounds=side).fun for side in ((5, 40), (60, 95))]
    betas = np.asarray(transform(all_betas)(100.0))
    np.testing.assert_allclose(betas[np.isfinite(betas)], truth, atol=1e-7)


def test_a_convex_row_whose_first_start_fails_tries_the_others():
    form = rb.analyze(resistance_less_load(30.0), rb.FORM(max_steps=1), throw=False)
    assert not form.converged
    assert form.gradient_evaluations == 8


def test_a_repeated_search_is_compiled_once_and_gives_the_same_points(monkeypatch, compilations):
    monkeypatch.setattr(repetition, "LEAST_STEPS", 1)
    steps_on_numpy = []
    gradients_at = descent.gradients_at
    monkeypatch.setattr(descent, "gradients_at", lambda *args: steps_on_numpy.append(1) or gradients_at(*args))
    limit_state = {"two": lambda a, b: 4 - b - 0.5 * (a - 0.25) ** 2, "saddle": lambda a, b: 3 - b - 0.25 * a**2}

    def analyzed():
        steps_on_numpy.clear()
        before = compilations()
        form = rb.analyze(rb.Problem(STANDARD, limit_state), rb.FORM())
        np.testing.assert_allclose(form.all_betas["two"], [2.414024, 2.876916], atol=1e-6)
        np.testing.assert_allclose(form.all_betas["saddle"], [np.sqrt(8)] * 2, atol=1e-7)
        return bool(steps_on_numpy), compilations() - before

    assert analyzed()[0]
    assert analyzed() == (True, 0)
    assert analyzed() == (False, 1)
    assert analyzed() == (False, 0)


def test_equal_seeds_give_equal_samples_around_mirror_points_compiled_or_not(monkeypatch):
    monkeypatch.setattr(repetition, "LEAST_STEPS", 1)
    problem = rb.Problem(STANDARD, lambda a, b: 9 - a * b)
    first, _, third = (rb.analyze(problem, rb.ImportanceSampling(4096)) for _ in range(3))
    assert third.pf["g"] == pytest.approx(first.pf["g"], rel=1e-6)


def test_a_repeated_solve_ends_at_the_same_design(monkeypatch, two_variable):
    monkeypatch.setattr(repetition, "LEAST_STEPS", 1)
    first, _, third = (rb.solve(two_variable, rb.PMA(), verify=False) for _ in range(3))
    assert third.objective == pytest.approx(6.725659, abs=1e-5)
    for name, value in first.design.items():
        np.testing.assert_allclose(third.design[name], value, rtol=1e-7)


def test_a_model_that_may_not_return_stays_on_numpy(monkeypatch, compilations):
    monkeypatch.setattr(repetition, "LEAST_STEPS", 1)

    def margin(a, b):
        return 3 - jax.lax.while_loop(lambda state: state[0] < 1, lambda state: (state[0] + 1, state[1] + b), (0, a))[1]

    for _ in range(3):
        before = compilations()
        assert rb.analyze(rb.Problem(STANDARD, margin), rb.FORM()).beta["g"] == pytest.approx(3 / np.sqrt(2))
    assert compilations() == before


def test_an_eager_grad_compiles_a_few_programs(compilations):
    results = []

    def beta(std):
        results.append(rb.analyze(resistance_less_load(std), rb.FORM()))
        return results[-1].beta["g"]

    before = compilations()
    assert jax.grad(beta)(30.0) == pytest.approx((true_beta(30.01) - true_beta(29.99)) / 0.02, rel=1e-5)
    assert compilations() - before < 20
    assert results[0].converged is True
    assert type(results[0].evaluations) is int


@pytest.mark.slow
def test_a_first_analysis_inside_jit_is_traced_once():
    script = """
import jax, jaxrbdo as rb
traces = []
@jax.jit
def beta(mean):
    traces.append(mean)
    return rb.analyze(rb.Problem({"a": rb.Normal(mean, 1)}, lambda a: a), rb.FOSM()).beta["g"]
print(beta(3.0), beta(2.0), len(traces))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["3.0", "2.0", "1"]
