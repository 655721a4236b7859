"""Conditional and derived variables, against closed forms and published sea states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrbdo as rb
from jaxrbdo.inputs.composed.quantile import at_score

CHAIN = {
    "total": rb.Given(lambda a, c: a + c),
    "c": rb.Given(lambda b: rb.Normal(b, 2)),
    "b": rb.Given(lambda a, slope: rb.Normal(slope * a, 1)),
    "a": rb.Normal(1, 1),
    "slope": 2.0,
}
STD = np.sqrt(9 + 1 + 4)  # total = 3 a + noise


def chain(**fields):
    return rb.Problem(CHAIN, lambda total: 14 - total, **fields)


@settings(max_examples=4)
@given(st.permutations(list(CHAIN)))
def test_a_chain_in_any_order(order):
    result = rb.analyze(rb.Problem({name: CHAIN[name] for name in order}, lambda total: 14 - total), rb.FORM())
    assert result.beta["g"] == pytest.approx(11 / STD)
    point = result.design_point["g"]
    assert list(point) == [name for name in order if name != "slope"]
    assert (point["total"], point["a"] + point["c"]) == pytest.approx((14, 14))
    assert result.importance["g"] == pytest.approx({"a": 9 / 14, "b": 1 / 14, "c": 4 / 14})


@pytest.mark.parametrize("method", [None, rb.FOSM(), rb.EDR()], ids=repr)
def test_the_other_methods_see_the_dependence(method):
    assert rb.analyze(chain(), method).beta["g"] == pytest.approx(11 / STD, abs=0.03)


def test_samples_and_moments_are_of_the_variables_themselves():
    drawn = rb.sample(chain(), 20_000).variables
    np.testing.assert_allclose(drawn["total"], drawn["a"] + drawn["c"])
    assert np.corrcoef(drawn["a"], drawn["b"])[0, 1] == pytest.approx(2 / np.sqrt(5), abs=0.01)
    assert rb.moments(chain(), "g").std == pytest.approx(STD, rel=0.01)


def test_a_solve_and_its_derivative_with_a_designed_parent():
    def cost(spread):
        variables = {"t": rb.Normal(rb.Design(0, 30), 1), "R": rb.Given(lambda t: rb.Normal(2 * t, spread))}
        problem = rb.Problem(variables, lambda R: R - 10, objective=lambda R: R, target_beta=3)
        return rb.solve(problem, rb.PMA(), verify=False).objective

    assert jax.value_and_grad(cost)(1.5) == pytest.approx((10 + 3 * 2.5, 3 * 1.5 / 2.5), rel=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (rb.Gamma(6, 3), stats.gamma(4, scale=1.5)),
        (rb.Gamma(7, cov=3 / 7, lower=1), stats.gamma(4, loc=1, scale=1.5)),
        (rb.Gamma.native(shape=0.5, scale=2), stats.gamma(0.5, scale=2)),
        (rb.Beta(1.8, 0.4, lower=1, upper=3), stats.beta(2, 3, loc=1, scale=2)),
    ],
)
def test_quantiles_without_a_table(ours, theirs):
    found = jax.jit(jax.vmap(lambda z: at_score(ours, z)))(np.array([-6.0, 0.3, 6.0]))
    tail = stats.norm.sf(6)
    np.testing.assert_allclose(found, [theirs.ppf(tail), theirs.ppf(stats.norm.cdf(0.3)), theirs.isf(tail)], rtol=1e-6)


@pytest.mark.parametrize(("radius", "height", "period"), [(4.19424, 15.2324, 13.9597), (4.73263, 17.3495, 14.8994)])
def test_the_extremes_of_a_sea_state_contour(radius, height, period):
    """Vanem and Bitner-Gregersen (2012), recomputed."""
    problem = rb.load("sea_state").replace(limit_states=lambda Hs, Tz: -jnp.stack([Hs, Tz]), target_reliability=None)
    result = rb.analyze(problem, rb.InverseFORM(radius))
    np.testing.assert_allclose(-result.performance["g"], [height, period], atol=1e-3)


@pytest.mark.slow
def test_the_bundled_sea_state_against_quadrature():
    from jaxrbdo.problems.sea_state import STATES_IN_25_YEARS, heave

    solution = rb.solve(rb.load("sea_state"))
    scores = np.linspace(-8, 8, 4001)
    height = 0.8888 + 2.776 * (-stats.norm.logsf(scores[:, None])) ** (1 / 1.471)
    period = np.exp(0.1 + 1.489 * height**0.1901 + (0.04 + 0.1748 * np.exp(-0.2243 * height)) * scores)
    fails = heave(height, period, solution.design["natural_period"]) > solution.design["stroke"]
    density = stats.norm.pdf(scores)
    pf = integrate.trapezoid(density * integrate.trapezoid(fails * density, scores), scores)
    assert solution.meets_target and pf * STATES_IN_25_YEARS == pytest.approx(1, abs=0.04)


def test_an_invalid_parameter_at_some_parents_is_a_nan_that_is_shown():
    problem = rb.Problem({"a": rb.Normal(2, 1), "b": rb.Given(lambda a: rb.Normal(0, a))}, lambda b: 100 - b)
    with pytest.warns(rb.ReliabilityWarning, match=r"were NaN, as at a=-[\d.]+, b=nan"):
        assert rb.analyze(problem, rb.MonteCarlo(1e5)).pf["g"] == pytest.approx(stats.norm.sf(2), rel=0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.Given(3.0), "takes a function"),
        (lambda: rb.Problem({"a": rb.Given(lambda b: b), "b": rb.Given(lambda a: a)}), "cycle: '.' on '.' on '.'"),
        (lambda: rb.Problem({"a": rb.Given(lambda a: a), "b": 1.0}), "cycle: 'a' on 'a'"),
        (lambda: rb.Problem({"a": rb.Given(lambda c: c)}), "Variable 'a' names 'c'"),
        (lambda: rb.Problem({"a": rb.Normal(0, 1), "b": lambda a: a}), r"wrap the function in rb\.Given"),
        (lambda: rb.analyze(chain(correlation={("a", "b"): 0.5})), "'b' is a Given variable"),
        (lambda: rb.sobol(chain(), "g"), "'c', 'b' is a conditional variable"),
        (
            lambda: rb.solve(
                chain().replace(variables=CHAIN | {"slope": rb.Design(1, 2)}, objective=lambda slope: slope),
                rb.Deterministic({"c": 1.2}),
            ),
            "put its factor in the limit state",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(rb.ProblemError, match=message):
        build()


def rare_impact(**changes):
    """A load that is nearly always absent, and whose size depends on a speed."""
    impact = rb.Given(lambda speed: rb.Mixture([0.0, rb.Normal(4 * speed, 1)], [1 - 1e-6, 1e-6]))
    variables = {"R": rb.Normal(5.5, 1), "speed": rb.Normal(2, 0.25), "impact": impact}
    return rb.Problem(variables | changes, lambda R, impact: R - impact)


@pytest.mark.slow
def test_the_default_finds_the_rare_component_of_a_conditional_mixture():
    exact = stats.norm.sf(5.5) + 1e-6 * stats.norm.cdf(2.5 / np.sqrt(3))
    assert rb.analyze(rare_impact()).pf["g"] == pytest.approx(exact, rel=0.07)


def test_form_refuses_atoms_behind_a_score():
    with pytest.raises(rb.ProblemError, match="'impact' may have atoms"):
        rb.analyze(rare_impact(), rb.FORM())
    patchy = rb.Field(rb.Discrete([0, 1], [0.9, 0.1]), [0.0, 1.0], lambda d: np.exp(-d))
    with pytest.raises(rb.ProblemError, match=r"'impact\[0\]'.* may have atoms"):
        rb.analyze(rare_impact(impact=patchy), rb.FORM())


def test_a_designed_weight_of_a_conditional_variable_is_refused():
    variables = {"p": rb.Design(0.01, 0.5), "R": rb.Normal(5, 1)}
    variables["S"] = rb.Given(lambda p, R: rb.Discrete(jnp.stack([0.0, R]), jnp.stack([1 - p, p])))
    with pytest.raises(rb.ProblemError, match="probability or the n of 'S' depends on the design"):
        rb.solve(rb.Problem(variables, lambda S: 4 - S, objective=lambda p: -p, target_beta=2))
