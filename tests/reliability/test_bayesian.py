"""Youn and Wang (2008). Reference values are recomputed from their formulas, with the misprints corrected."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxrbdo as rb

X1 = np.array(
    [
        [3.1047, 2.775, 2.8175, 2.9277, 3.1706, 3.4741, 2.9029, 2.8196, 2.7157, 2.8869],
        [2.7605, 3.1006, 2.5933, 2.9604, 2.9354, 2.9575, 2.943, 2.9706, 2.6738, 2.8185],
    ]
).ravel()
CONDITIONAL = stats.norm.cdf((2.8 - 20 / X1**2) / 0.2)
BY_FORM = rb.Bayesian(rb.FORM())


def table_1(observed=X1, mean=2.8, **fields):
    variables = {"X1": rb.Epistemic(observed), "X2": rb.Normal(mean, 0.2)}
    return rb.Problem(variables, lambda X1, X2: X1**2 * X2 / 20 - 1, **fields)


def median_of_least(conditional, a=1, b=1):
    n = len(conditional)
    return stats.beta(a + conditional.sum(), b + n - conditional.sum()).ppf(1 - 0.5 ** (1 / n))


@pytest.mark.parametrize("analysis", [rb.FORM(), rb.SORM(), rb.EDR()])
def test_table_1(analysis):
    result = rb.analyze(table_1(), rb.Bayesian(analysis))
    assert result.conditional["g"] == pytest.approx(CONDITIONAL, abs=1e-7)
    assert result.posterior["g"] == pytest.approx((18.706789, 3.293211), abs=1e-5)
    assert result.reliability["g"] == pytest.approx(0.69285035, abs=1e-6)
    assert result.mean_beta["g"] == pytest.approx(1.03775778, abs=1e-6)
    assert result.extreme_cdf(result.reliability["g"])["g"] == pytest.approx(0.5)
    assert "Beta(18.7068, 3.29321)" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["observations"] == 20


@pytest.mark.parametrize("method", [None, rb.Auto(), rb.Bayesian(rb.MonteCarlo(1e5))])
def test_sampled_conditionals(method):
    result = rb.analyze(table_1(), method)
    low, high = result.interval["g"]
    assert result.method.startswith("Bayesian") and 0 < high - low < 0.003
    assert result.pf["g"] == pytest.approx(1 - 0.69285035, abs=high - low)


def test_sensitivities_match_equations_18_and_27():
    def figures(mean):
        result = rb.analyze(table_1(mean=mean), BY_FORM)
        return jnp.stack([result.reliability["g"], result.mean_beta["g"]])

    of_a = stats.norm.pdf(stats.norm.ppf(CONDITIONAL)).sum() / 0.2
    a, b, r = 1 + CONDITIONAL.sum(), 21 - CONDITIONAL.sum(), median_of_least(CONDITIONAL)

    def integrand(t):
        return (
            (t / r) ** (a - 1) * ((1 - t) / (1 - r)) ** (b - 1) * (special.logit(t) - special.psi(a) + special.psi(b))
        )

    closed = [-integrate.quad(integrand, 0, r)[0] * of_a, of_a / 22 / stats.norm.pdf(stats.norm.ppf(a / 22))]
    assert closed == pytest.approx([0.658956, 2.138437], abs=1e-6)
    assert np.asarray(jax.jacrev(figures)(2.8)) == pytest.approx(closed, abs=1e-6)


@pytest.mark.slow
def test_derivatives_of_the_sampled_default_pass_through_jit_and_vmap():
    slope = jax.grad(lambda mean: rb.analyze(table_1(mean=mean)).reliability["g"])
    assert float(jax.jit(jax.vmap(slope))(jnp.array([2.8, 3.0]))[0]) == pytest.approx(0.658956, rel=0.01)


@given(st.floats(0.2, 30), st.floats(0.2, 30))
def test_any_beta_prior(a, b):
    result = rb.analyze(table_1(), rb.Bayesian(rb.FORM(), prior=(a, b)))
    assert result.reliability["g"] == pytest.approx(median_of_least(CONDITIONAL, a, b), abs=1e-7)


def test_a_prior_as_a_distribution_by_name():
    result = rb.analyze(table_1(), rb.Bayesian(rb.FORM(), prior={"g": rb.Beta(0.5, 0.05**0.5)}))
    assert result.reliability["g"] == pytest.approx(median_of_least(CONDITIONAL, 2, 2), abs=1e-7)


def test_a_later_batch_gives_the_answer_of_both():
    first = rb.analyze(table_1(X1[:12]), BY_FORM)
    both = rb.analyze(table_1(X1[12:]), rb.Bayesian(rb.FORM(), prior=first))
    assert (both.observations, both.reliability["g"]) == (20, pytest.approx(0.69285035, abs=1e-6))


def test_without_aleatory_variables_observations_are_counted():
    loads = pd.Series(np.arange(1.0, 101.0), index=range(500, 600))
    problem = rb.Problem({"R": rb.Design(0, 200, 95.5), "S": rb.Epistemic(loads)}, lambda R, S: R - S)
    for method in (None, BY_FORM):
        assert rb.analyze(problem, method).posterior["g"] == (96, 6)
    allowed = max(k for k in range(20) if median_of_least(np.arange(100) >= k) >= 0.9)
    solution = rb.solve(problem.replace(objective=lambda R: R, target_reliability=0.9))
    assert solution.meets_target and solution.objective == pytest.approx(100 - allowed, abs=1e-3)


def test_systems_and_nan():
    variables = {"S": rb.Epistemic(X1), "A": rb.Normal(3.3, 0.2), "B": rb.Normal(3.4, 0.3)}
    limit_states = {"a": lambda A, S: A - S, "b": lambda B, S: jnp.sqrt(B - S)}
    with pytest.warns(rb.ReliabilityWarning, match="NaN.*S="):
        result = rb.analyze(rb.Problem(variables, limit_states, systems={"any": rb.Series("a", "b")}))
    both = stats.norm.sf(X1, 3.3, 0.2) * stats.norm.sf(X1, 3.4, 0.3)
    assert result.reliability["any"] == pytest.approx(median_of_least(both), abs=2e-3)


def test_what_observations_can_reach():
    reachable = [rb.Bayesian().max_reliability(n) for n in (5, 10, 20, 50, 100, 500)]
    assert reachable == pytest.approx([0.71124085, 0.78209603, 0.85135191, 0.91940495, 0.95193466, 0.98694856])
    assert [rb.Bayesian().observations_needed(r) for r in (0.8, 0.9, 0.95, 0.99, 0.999)] == [12, 37, 95, 686, 9523]


DESIGNED = table_1(mean=rb.Design(1, 5), objective=lambda X2: X2, target_reliability=0.8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.solve(DESIGNED.replace(target_reliability=0.9)), "at most 0.8514. It takes 37 observations"),
        (lambda: rb.solve(DESIGNED, rb.PMA()), "cannot handle Epistemic"),
        (lambda: rb.solve(DESIGNED, rb.RIA(rb.FORM())), "cannot handle Epistemic"),
        (lambda: rb.analyze(DESIGNED, rb.FORM()), "FORM cannot handle the Epistemic variable 'X1'"),
        (lambda: rb.analyze(rb.load("two_variable"), BY_FORM), "needs observations"),
        (lambda: rb.Epistemic([1.0, np.nan]), "row 2"),
        (lambda: rb.Epistemic(pd.Series([1.0, 2.0, None], dtype="Float64")), "row 3"),
        (lambda: rb.Epistemic([]), "array of numbers"),
        (lambda: rb.Problem({"a": rb.Epistemic([1, 2]), "b": rb.Epistemic([1])}), "'a' has 2, 'b' has 1"),
        (lambda: rb.Bayesian(prior=(0, 1)), "at least"),
        (lambda: rb.analyze(DESIGNED, rb.Bayesian(prior={"h": (1, 1)})), "Did you mean 'g'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call()


def example(count):
    problem = rb.load("bayesian_example")
    observed = rb.Epistemic(np.random.default_rng(0).normal(1, 0.1, count).round(4))
    return problem.replace(variables={**problem.variables, "X3": observed})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("analysis", "count", "optimum"),
    [
        (rb.FORM(), 50, (3.740703, 3.894578)),
        slow(rb.FORM(), 100, (3.584113, 3.586458)),
        slow(rb.FORM(), 500, (3.478584, 3.344277)),
        slow(rb.EDR(), 50, (4.042477, 3.883121)),
        slow(rb.EDR(), 100, (3.792695, 3.555936)),
        slow(rb.EDR(), 500, (3.625931, 3.303958)),
    ],
)
def test_optima_over_an_analysis(analysis, count, optimum):
    solution = rb.solve(example(count), rb.RIA(rb.Bayesian(analysis)), verify=False)
    assert list(solution.design.values()) == pytest.approx(optimum, abs=1e-4)


@pytest.mark.slow
def test_true_optima_approach_the_frequentist_one():
    exact = {50: (3.786892, 3.850411), 100: (3.638055, 3.541231), 500: (3.539200, 3.298546), 5000: None}
    costs = []
    for count, optimum in exact.items():
        solution = rb.solve(example(count))
        assert solution.meets_target and solution.verification.observations == count
        assert optimum is None or list(solution.design.values()) == pytest.approx(optimum, abs=0.01)
        costs.append(solution.objective - (3.457961 + 3.090453))
    assert costs == sorted(costs, reverse=True) and 0 < costs[-1] < 0.12


@pytest.mark.parametrize("start", [1.0, 5.0])
@pytest.mark.parametrize("method", [None, slow(rb.RIA(BY_FORM))])
def test_starts_where_the_reliability_saturates(method, start):
    mean = rb.solve(DESIGNED, method, start={"X2": start}).objective
    assert median_of_least(stats.norm.cdf((mean - 20 / X1**2) / 0.2)) == pytest.approx(0.8, abs=1e-3)


def test_a_choice():
    options = [2.8, 3.0, 3.1, 3.2, 3.5]
    best = min(m for m in options if median_of_least(stats.norm.cdf((m - 20 / X1**2) / 0.2)) >= 0.8)
    assert rb.solve(table_1(mean=rb.Choice(options), objective=lambda X2: X2, target_reliability=0.8)).objective == best


@pytest.mark.slow
def test_the_price_of_bayesian_reliability():
    def cost(target):
        return rb.solve(DESIGNED.replace(target_reliability=target), rb.RIA(BY_FORM), verify=False).objective

    assert float(jax.grad(cost)(0.8)) == pytest.approx((cost(0.801) - cost(0.799)) / 0.002, rel=2e-3)
