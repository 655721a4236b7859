"""A model must be the function that its writer meant: no frozen draw, no false slope, no name with two meanings."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrbdo as rb
from jaxrbdo.model.checks.slope_check import check_slopes

GENERATOR = np.random.default_rng(0)
COUNTER = itertools.count()


def _in_a_scan(total, _):
    return total + np.random.normal(), None


@pytest.mark.parametrize(
    "g",
    [
        lambda R: R - np.random.normal(2, 1),
        lambda R: R - GENERATOR.normal(2, 1, 5).max(),
        lambda R: R - random.gauss(2, 1),
        lambda R: R - np.random.default_rng().normal(),
        lambda R: R - (5.0 if np.random.rand() < 1e-6 else 2.0),
        lambda R: R - next(COUNTER),
        jax.jit(lambda R: R - np.random.normal(2, 1)),
        lambda R: jax.lax.scan(_in_a_scan, R, length=3)[0],
    ],
)
def test_a_draw_that_tracing_would_freeze_is_refused_every_time(g):
    rb.analyze(rb.Problem({"R": rb.Normal(5, 0.5)}, lambda R: R - 2.0), rb.FOSM())  # the same program, honestly
    for _ in range(2):
        with pytest.raises(rb.ProblemError, match=r"'load'.*Declare each random quantity as a variable"):
            rb.analyze(rb.Problem({"R": rb.Normal(5, 0.5)}, {"load": g}))


def test_a_draw_in_a_variable_or_an_objective_is_refused():
    with pytest.raises(rb.ProblemError, match=r"'S'.*random"):
        rb.analyze(rb.Problem({"R": rb.Normal(5, 0.5), "S": lambda: np.random.normal(2, 1)}, lambda R, S: R - S))
    variables = {"d": rb.Design(0, 9), "S": rb.Normal(2, 1)}
    noisy = rb.Problem(variables, lambda d, S: d - S, objective=lambda d: d * np.random.rand(), target_beta=3)
    with pytest.raises(rb.ProblemError, match=r"objective.*random"):
        rb.solve(noisy)


def test_fixed_draws_are_accepted_and_a_fixed_jax_key_warns():
    weights = np.random.default_rng(1).uniform(size=3)
    seeded = rb.Problem({"R": rb.Normal(5, 1)}, lambda R: R - np.random.default_rng(1).uniform(size=3).sum())
    assert rb.analyze(seeded, rb.FOSM()).beta["g"] == pytest.approx(5 - weights.sum())
    with pytest.warns(rb.ReliabilityWarning, match="fixed key"):
        rb.analyze(seeded.replace(limit_states=lambda R: R - jax.random.normal(jax.random.key(0))), rb.FOSM())


def test_a_repeated_call_traces_once():
    traces = []

    def g(R):
        traces.append(1)
        return R - 2

    problem = rb.Problem({"R": rb.Normal(5, 1)}, g)
    rb.analyze(problem, rb.FOSM())
    first = len(traces)
    rb.analyze(problem, rb.FOSM())
    assert len(traces) == first + 1


def test_one_name_for_a_design_and_a_random_variable_warns():
    t, S = rb.Normal(rb.Design(5, 20, start=10), 1), rb.Normal(14, 0.5)
    shared = rb.Problem({"t": t, "area": lambda t: 2 * t, "S": S}, lambda area, S: area - S)
    with pytest.warns(rb.ReliabilityWarning, match=r"'area' takes 't'.*rb\.Given.*'t_mean'"):
        assert rb.analyze(shared, rb.FORM()).beta["g"] == pytest.approx(12)

    random_value = rb.Problem({"t": t, "S": S}, lambda t, S: 2 * t - S)
    assert rb.analyze(random_value, rb.FORM()).beta["g"] == pytest.approx(6 / 4.25**0.5)
    own_name = {"t_mean": rb.Design(5, 20, start=10), "t": lambda t_mean: rb.Normal(t_mean, 1), "S": S}
    design_value = shared.replace(variables=own_name | {"area": lambda t_mean: 2 * t_mean})
    assert rb.analyze(design_value, rb.FORM()).beta["g"] == pytest.approx(12)


def test_keyword_arguments_warn_only_of_the_names_that_are_read():
    variables = {"t": rb.Normal(rb.Design(5, 20), 1), "b": rb.Design(1, 3)}
    rb.sample(rb.Problem(variables | {"w": lambda **x: rb.Normal(x["b"], 1)}), 4)
    with pytest.warns(rb.ReliabilityWarning, match="'w' takes 't'"):
        rb.sample(rb.Problem(variables | {"w": lambda **x: rb.Normal(x["t"], 1)}), 4)


def bisect(f, high=100.0):
    def halve(_, bracket):
        middle = sum(bracket) / 2
        return jnp.where(f(middle) > 0, bracket[0], middle), jnp.where(f(middle) > 0, middle, bracket[1])

    return jax.lax.fori_loop(0, 50, halve, (0.0 * high, high))[0]


def depth(w):
    return bisect(lambda y: w * y**2 - 40)


def true_depth(w):
    return jax.lax.custom_root(lambda y: w * y**2 - 40, 1.0, lambda f, _: bisect(f), lambda f, y: y / f(1.0))


@jax.custom_jvp
def half_right(w):
    return jnp.sqrt(40 / w)


half_right.defjvp(lambda w, dw: (half_right(*w), -0.25 * half_right(*w) / w[0] * dw[0]))

HIDDEN = {
    "bisection": depth,
    "bracket that moves": lambda w: bisect(lambda y: w * y**2 - 40, 50 + w),
    "beside a true slope": lambda w: depth(w) - 0.01 * w,
    "rounding": lambda w: jnp.round(jnp.sqrt(40 / w), 2),
    "look-up": lambda w: jnp.sqrt(40 / jnp.arange(1.0, 400) * 10)[(10 * w).astype(int)],
    "wrong rule": half_right,
}


def channel(root, w=None):
    variables = {"w": w or rb.Design(1, 20, start=1), "H": rb.Design(1, 10), "wave": rb.Normal(0.5, 0.15)}
    return rb.Problem(variables, lambda w, H, wave: H - root(w) - wave, objective=lambda w, H: w + 4 * H, target_beta=3)


@pytest.mark.parametrize("root", HIDDEN.values(), ids=HIDDEN)
def test_no_optimum_rests_on_a_false_slope(root):
    with pytest.raises(rb.ProblemError, match=r"'g' in 'w' does not match.*lax.custom_root"):
        rb.solve(channel(root))


def test_the_cure_gives_the_true_optimum():
    assert rb.solve(channel(true_depth), rb.PMA(), verify=False).objective == pytest.approx(20.087, abs=1e-3)


def test_a_false_slope_in_a_computed_variable_or_the_objective_is_refused():
    plain = channel(lambda w: jnp.sqrt(40 / w))
    computed = plain.replace(
        variables={**plain.variables, "y": lambda w: rb.Normal(depth(w), 0.1)}, limit_states=lambda H, y: H - y
    )
    for problem in (computed, plain.replace(objective=lambda w, H: jnp.ceil(w) + 4 * H)):
        with pytest.raises(rb.ProblemError, match="in 'w' does not match"):
            rb.solve(problem, rb.PMA())


@pytest.mark.slow
def test_steps_that_a_sampled_mean_cannot_follow_warn():
    loss = rb.Mean(lambda d, S: d + 100 * jnp.where(d < S, 1.0, 0.0))
    with pytest.warns(rb.ReliabilityWarning, match="in 'd' misses steps"):
        rb.solve(rb.Problem({"d": rb.Design(5, 20), "S": rb.Normal(10, 2)}, objective=loss), verify=False, throw=False)


def test_no_gradient_rests_on_a_false_slope():
    def by_design(w, root=depth):
        return rb.analyze(channel(root), rb.FOSM(), design={"w": w}).beta["g"]

    def by_constant(w):
        problem = rb.Problem({"w": w, "H": rb.Normal(4, 0.15)}, lambda w, H: H - depth(w))
        return rb.moments(problem, "g", rb.FirstOrder()).mean

    for function in (by_design, by_constant):
        with pytest.raises(rb.ProblemError, match=r"in 'w' does not match.*derivative"):
            jax.grad(function)(5.0)
    value, slope = jax.jit(jax.value_and_grad(by_design))(5.0)
    assert value == pytest.approx((5 - 8**0.5) / 0.15) and np.isnan(slope)
    assert jax.grad(by_design)(5.0, true_depth) == pytest.approx(1.886, abs=1e-3)


def test_no_first_order_answer_rests_on_a_false_slope():
    problem = channel(depth, rb.Normal(5, 0.5))
    for method in (rb.FOSM(), rb.FORM()):
        with pytest.raises(rb.ProblemError, match="slope in 'w' is false"):
            rb.analyze(problem, method)
        assert not rb.analyze(problem, method, throw=False).converged
    with pytest.raises(rb.ProblemError, match="slope in 'w' is false"):
        rb.moments(problem, "g", rb.FirstOrder())
    assert np.isnan(jax.jit(lambda H: rb.analyze(problem, rb.FOSM(), design={"H": H}).beta["g"])(5.0))
    robust = problem.replace(objective=rb.Std(lambda w, H: H * depth(w), rb.FirstOrder()))
    with pytest.raises(rb.ProblemError, match="slope in 'w' is false"):
        rb.solve(robust)


def test_a_first_order_moment_warns_of_a_jump():
    problem = rb.Problem({"R": rb.Normal(9, 1), "S": rb.Normal(0, 1)}, lambda R, S: R - jnp.where(S > 2, 3.0, 0.0))
    with pytest.warns(rb.ReliabilityWarning, match="jumps as 'S' varies"):
        rb.analyze(problem, rb.FOSM())


def test_kinks_tables_and_slight_rounding_pass():
    def g(a, b, c):
        table = jnp.interp(a, jnp.arange(-4.0, 5), jnp.arange(-4.0, 5) ** 3 / 50)
        return 6 + table - jnp.where(b > 0.5, 2 * b - 0.5, b) + 1e-4 * jnp.round(c, 1)

    problem = rb.Problem({name: rb.Normal(0, 1) for name in "abc"}, g)
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(3.25, abs=1e-3)


@given(st.floats(0.1, 300), st.floats(0, 1), st.floats(-5, 5))
def test_a_continuous_function_never_has_a_false_slope(frequency, kink, turn):
    def lines(t):
        values = np.sin(frequency * t) + turn * abs(t - kink)
        return values[..., None], (frequency * np.cos(frequency * t) + turn * np.sign(t - kink))[..., None]

    assert not check_slopes(lines, 1, traced=False).steps.any()
