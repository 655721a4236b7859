"""Analysis and design with variables that have atoms, gaps or several modes."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrbdo as rb

tail = stats.norm.sf
slow = pytest.mark.slow


def accident(size=50.0, p=1e-6, **fields):
    variables = {"d": rb.Design(0, 100, start=5), "A": rb.Discrete([0, size], [1 - p, p]), "S": rb.Normal(0, 1)}
    return rb.Problem(variables, lambda d, A, S: d - A - S, objective=lambda d: d, **fields)


def true_pf(d, size=50.0, p=1e-6):
    return (1 - p) * tail(d) + p * tail(d - size)


@pytest.mark.parametrize(("size", "d"), [(50, 5), (5, 7)])
def test_the_default_finds_a_rare_atom(size, d):
    result = rb.analyze(accident(size), design={"d": d})
    assert result.pf["g"] == pytest.approx(true_pf(d, size), rel=0.06)


@pytest.mark.parametrize("method", [rb.FORM(), rb.InverseFORM(3), rb.SORM(), rb.FOSM(), rb.UDR(), rb.EDR()], ids=repr)
def test_analyses_that_need_smoothness_refuse_by_name(method):
    with pytest.raises(rb.ProblemError, match=r"'A'.*default method"):
        rb.analyze(accident(), method)


@pytest.mark.parametrize("method", [rb.PMA(), rb.SORA(), rb.SingleLoop(), rb.RIA()], ids=repr)
def test_first_order_strategies_refuse_by_name(method):
    with pytest.raises(rb.ProblemError, match=r"'A'.*default method"):
        rb.solve(accident(target_beta=3), method)


@slow
def test_moments_are_right_or_refused():
    problem = accident(4, 0.25)
    assert rb.moments(problem, "g", rb.FirstOrder()).std == pytest.approx(2)
    assert rb.moments(problem, "g").std == pytest.approx(2, rel=0.01)
    for method in (rb.ThreePoint(), rb.EDR()):
        with pytest.raises(rb.ProblemError, match="'A'"):
            rb.moments(problem, "g", method)


@slow
def test_a_sampler_that_follows_g_warns_of_a_rare_atom():
    with pytest.warns(rb.ReliabilityWarning, match="rare values of 'A'"):
        rb.analyze(accident(), rb.SubsetSimulation(cov=0.3), design={"d": 3})


@slow
def test_the_mixture_with_a_gap_of_deltares():
    variables = {"A": rb.Uniform(-1, 1), "B": rb.Mixture([rb.Uniform(-1.5, -1), rb.Uniform(0.5, 1)], [0.4, 0.6])}
    assert rb.analyze(rb.Problem(variables, lambda A, B: 1.8 - A - B), rb.Auto(0.005)).pf["g"] == pytest.approx(
        0.012, rel=0.015
    )


@slow
def test_two_rare_atoms_that_fail_only_together():
    variables = {"A": stats.bernoulli(1e-3), "B": rb.Discrete([-1, 0], [1e-4, 1 - 1e-4])}
    assert rb.analyze(rb.Problem(variables, lambda A, B: 1.5 - A + B)).pf["g"] == pytest.approx(1e-7, rel=0.06)


@slow
def test_form_on_a_smooth_mixture_with_a_designed_component():
    load = rb.Mixture([rb.Normal(0, 1), rb.Normal(rb.Design(0, 9), 2)], [0.99, 0.01])
    result = rb.analyze(rb.Problem({"x": load}, lambda x: 9 - x), rb.FORM(), design={"x_component1_mean": 4})
    assert result.pf["g"] == pytest.approx(0.01 * tail(2.5), rel=1e-5)


@slow
@pytest.mark.parametrize("beta", [4.3, 5.2])  # the atom is tolerated, or must be withstood
def test_the_default_solve_meets_the_true_target(beta):
    solution = rb.solve(accident(target_beta=beta))
    assert stats.norm.isf(true_pf(solution.design["d"])) == pytest.approx(beta, abs=0.01)
    assert solution.meets_target


@slow
def test_an_optimum_against_an_atom_is_on_its_safe_side():
    variables = {"d": rb.Design(0, 100), "A": rb.Discrete([1, 10, 30], [0.99, 0.01, 1e-6])}
    solution = rb.solve(rb.Problem(variables, lambda d, A: d - A, objective=lambda d: d, target_beta=3))
    assert 10 < solution.design["d"] < 10.001


@slow
def test_gradients_of_a_sampled_pf_are_right_or_nan():
    def pf(size, p):
        return rb.analyze(accident(size, p), rb.MonteCarlo(200_000), design={"d": 3}).pf["g"]

    in_size, in_probability = jax.grad(pf, (0, 1))(2.0, 0.1)
    assert in_size == pytest.approx(0.1 * stats.norm.pdf(1), rel=0.08)
    assert np.isnan(in_probability)


def test_solve_refuses_a_designed_probability():
    problem = accident(target_beta=3)
    variables = problem.variables | {"p": rb.Design(0.01, 0.1), "A": lambda p: rb.Discrete([0, 5], [1 - p, p])}
    with pytest.raises(rb.ProblemError, match="'A' depends on the design"):
        rb.solve(problem.replace(variables=variables))


@slow
def test_a_correlation_is_refused_or_qualified():
    coin = rb.Problem({"a": rb.Discrete([0, 1]), "b": rb.Lognormal(1, 0.5)}, correlation={("a", "b"): 0.6})
    with pytest.raises(rb.ProblemError, match=r"'a'.*spearman"):
        rb.sample(coin, 10)
    with pytest.warns(rb.ReliabilityWarning, match="Atoms of 'a'"):
        rb.sample(coin.replace(correlation_kind="spearman"), 10)
