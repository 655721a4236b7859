"""Every strategy, against the recomputed tables of the papers and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import design_of, margin, row, sized
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.optimization.core import run
from jaxrbdo.optimization.strategies.sora_simulation import correction_factor

FIRST_ORDER = [rb.PMA(), rb.RIA(), rb.SORA(), rb.SingleLoop()]
RELIABLE = [*FIRST_ORDER, rb.PMA(search="hmv"), rb.RIA(rb.FOSM()), rb.SORA("simulation"), rb.Calibrated()]


def name(method):
    return type(method).__name__


def cost(problem, method, **settings):
    return rb.solve(problem, method, verify=False, **settings).objective


def near(value, method):
    """Sampling puts beta within about 0.006 of its target."""
    is_sampled = method in (rb.Calibrated(), rb.SORA("simulation"))
    return pytest.approx(value, rel=2e-3 if is_sampled else 1e-6)


@pytest.mark.parametrize("method", FIRST_ORDER, ids=name)
@pytest.mark.parametrize("start", [(1, 4), (5, 5), (7, 9)])
def test_the_two_variable_example(two_variable, method, start):
    solution = rb.solve(two_variable, method, start=design_of(*start), verify=False)
    assert solution.objective == pytest.approx(6.725659, abs=1e-6)
    np.testing.assert_allclose(row(solution.design), [3.4390841, 3.2865753], atol=1e-5)
    assert solution.history[0].design == design_of(*start)


@pytest.mark.parametrize("method", FIRST_ORDER[1:], ids=name)
@pytest.mark.parametrize(("beta", "weight"), [(stats.norm.ppf(0.9), 24.180448), (3.0, 27.066679)])
def test_all_agree_with_pma_on_the_side_impact(side_impact, method, beta, weight):
    assert cost(side_impact.replace(target_beta=beta), method) == pytest.approx(weight, abs=1e-5)


def test_hmv_gives_the_published_design_and_its_true_reliability(side_impact):
    with pytest.warns(rb.ReliabilityWarning, match="'pubic' is 0.62"):
        solution = rb.solve(side_impact, rb.PMA(search="hmv"))
    assert solution.objective == pytest.approx(24.072273, abs=1e-5)
    assert solution.verification.reliability["pubic"] == pytest.approx(0.62656, abs=0.008)
    assert cost(side_impact, rb.PMA(search="cmv")) == pytest.approx(24.072273, abs=1e-5)
    with pytest.raises(rb.ConvergenceError, match=r"'v_door'.*cycles"):
        rb.solve(side_impact, rb.PMA(search="amv"))


def test_the_deterministic_side_impact(side_impact):
    with pytest.warns(rb.ReliabilityWarning, match="misses its target"):
        assert rb.solve(side_impact, rb.Deterministic()).objective == pytest.approx(23.191149, abs=1e-5)


def test_safety_factors():
    assert cost(sized(), rb.Deterministic({"S": 1.5, "R": 0.8})) == pytest.approx(187.5)
    factors = rb.analyze(sized(), rb.FORM(), design={"R": 180.903272}).partial_factors
    assert cost(sized(), rb.Deterministic(factors)) == pytest.approx(180.903272)
    certain = rb.Problem({"a": rb.Design(0, 9), "load": 2.0}, lambda a, load: a - load, objective=lambda a: a)
    solution = rb.solve(certain, rb.Deterministic({"load": 1.5}))
    assert (solution.objective, solution.meets_target) == (pytest.approx(3), None) and "converged" in str(solution)
    with pytest.raises(rb.InfeasibleError, match="'g' is -1"):
        rb.solve(certain, rb.Deterministic({"load": 5}))


def test_sora_with_spreads_as_design_variables(two_variable):
    variable = rb.Normal(rb.Design(0, 10, 5), rb.Design(0.2, 0.5))
    assert cost(two_variable.replace(variables=design_of(variable, variable)), rb.SORA()) == pytest.approx(6.192322)


@pytest.mark.parametrize("method", FIRST_ORDER, ids=name)
@settings(max_examples=6)
@example(beta=1e-276, start=10.0)
@example(beta=-1.0, start=10.0)
@example(beta=-3.0, start=90.0)
@given(beta=st.floats(-3, 6), start=st.floats(10, 2000))
def test_lognormal_inputs_from_any_start(method, beta, start):
    resistance = rb.Lognormal(rb.Design(10, 2000, start), cov=0.1)
    problem = margin(resistance, rb.Lognormal(100, cov=0.2), objective=lambda R: R, target_beta=beta)
    expected = 100 * np.sqrt(1.01 / 1.04) * np.exp(beta * np.sqrt(np.log(1.01 * 1.04)))
    assert cost(problem, method) == pytest.approx(expected, rel=1e-5)


def test_sora_on_the_thesis_side_impact():
    problem = rb.load("side_impact_thesis")
    assert cost(problem, rb.SORA()) == pytest.approx(24.604463, abs=1e-5)
    for assessment in ("simulation", {"pubic": rb.MonteCarlo(4e5)}):
        solution = rb.solve(problem, rb.SORA(assessment))
        assert solution.objective == pytest.approx(24.9097, abs=0.015) and solution.meets_target


def test_correction_factors():
    first_order, simulated = np.array([2.0, 2.0, 9.0, 0.2]), np.array([2.005, 1.6, 8.0, -0.2])
    np.testing.assert_allclose(correction_factor(first_order, simulated, 2.0, 0.01), [1, 1.25, 1, 1.5])


@pytest.mark.parametrize("method", FIRST_ORDER, ids=name)
def test_very_safe_and_badly_violated_limit_states(method):
    """At the start one limit state fails for certain, and the other cannot fail anywhere."""
    problem = rb.Problem(
        {"d": rb.Design(0, 50, 0), "S": rb.Uniform(10, 20)},
        {"g": lambda d, S: d - S, "safe": lambda d, S: 100 + d - S},
        objective=lambda d: d,
        target_reliability=0.9,
    )
    assert cost(problem, method) == pytest.approx(19)


def test_ria_sees_an_island_of_failure_inside_the_sphere():
    problem = rb.Problem(
        {"d": rb.Design(0, 9, 2), "u": rb.Normal([0, 0], 1)},
        lambda d, u: (u[0] - d) ** 2 + u[1] ** 2 - 0.25,
        objective=lambda d: d,
        target_beta=3,
    )
    assert cost(problem, rb.RIA()) == pytest.approx(3.5)


@pytest.mark.slow
def test_ria_over_other_analyses(two_variable):
    at_90 = two_variable.replace(target_reliability=0.9)
    sorm = rb.solve(two_variable, rb.RIA(rb.SORM()))
    assert sorm.analysis.method == "SORM" and sorm.objective == pytest.approx(6.728914, abs=2e-3)
    edr = rb.solve(at_90, rb.RIA(rb.EDR()), verify=False)
    assert row(edr.analysis.reliability)[:2] == pytest.approx(0.9, abs=1e-6)
    assert edr.objective == pytest.approx(cost(at_90, rb.Calibrated()), rel=0.01)


def section(sign):
    return rb.Problem(
        {"b": rb.Design(1, 10), "h": rb.Design(1, 10), "S": rb.Normal(100, 10)},
        lambda b, h, S: b * h**2 - S,
        objective=lambda b, h: b * h,
        constraints={"shape": lambda b, h: float(sign) * (3 * b - h)},
        target_beta=3,
    )


@pytest.mark.parametrize("method", RELIABLE, ids=name)
class TestTraps:
    def test_side_constraints(self, method):
        assert cost(section(1), method) == near(17.793245, method)
        assert cost(section(-1), method) == near(13, method)

    def test_a_failing_start(self, method):
        assert cost(sized(), method) == near(180.903272, method)

    def test_a_start_whose_beta_is_minus_the_target(self, method):
        variables = {"d": rb.Design(0, 9, start=0), "S": rb.Normal(3, 1)}
        problem = rb.Problem(variables, lambda d, S: d - S, objective=lambda d: d, target_beta=3)
        assert cost(problem, method) == near(6, method)

    def test_an_infeasible_target(self, method):
        with pytest.raises(rb.InfeasibleError, match=r"'g' reaches at best beta (2\.0|1\.9)"):
            rb.solve(sized(upper=150.0), method)

    def test_dependence(self, method):
        variables = {"d": rb.Design(0, 50), "S1": rb.Normal(10, 2), "S2": rb.Normal(10, 2)}
        fields = {"objective": lambda d: d, "correlation": {("S1", "S2"): 0.5}, "target_beta": 3}
        assert cost(rb.Problem(variables, lambda d, S1, S2: d - S1 - S2, **fields), method) == near(30.392305, method)

    @pytest.mark.parametrize("factor", [1e-9, 1e9])
    def test_scale(self, method, factor):
        assert cost(badly_scaled(factor), method) / factor == near(2 * np.sqrt(1.3), method)


def badly_scaled(factor):
    return rb.Problem(
        {"a": rb.Design(1e-3, 2e-2), "b": rb.Design(1e3, 2e4), "S": rb.Normal(25, 2.5)},
        lambda a, b, S: a * b - S,
        objective=lambda a, b: factor * (a / 0.005 + b / 5000),
        target_beta=3,
    )


def test_the_traps_without_probabilities():
    method = rb.Deterministic({"S": 1.3})
    assert cost(section(1), method) == pytest.approx(17.793245)
    assert cost(section(-1), method) == pytest.approx(13)
    assert cost(sized(), method) == pytest.approx(130)
    assert [cost(badly_scaled(f), method) / f for f in (1e-9, 1e9)] == pytest.approx([2 * np.sqrt(1.3)] * 2)
    with pytest.raises(rb.InfeasibleError, match="'g' is -10"):
        rb.solve(sized(upper=120.0), method)


@pytest.mark.parametrize("method", FIRST_ORDER, ids=name)
def test_evaluations_are_counted(monkeypatch, two_variable, method):
    from jaxrbdo.model import limit_states

    seen = {"values": 0, "gradients": 0}

    def count(module, kernel, kind):
        original = getattr(module, kernel)

        def counting(shared, items, batch):
            seen[kind] += len(items[0] if isinstance(items, tuple) else items)
            return original(shared, items, batch)

        monkeypatch.setattr(module, kernel, counting)

    count(limit_states, "_values", "values")
    count(limit_states, "_gradients", "gradients")
    count(limit_states, "_gradients_in_turn", "gradients")
    count(run, "_at_points", "gradients")
    count(run, "_at_points_in_turn", "gradients")
    solution = rb.solve(two_variable, method, verify=False)
    assert seen["gradients"] == solution.gradient_evaluations + solution.first_order.gradient_evaluations
    assert sum(seen.values()) == solution.evaluations + solution.first_order.evaluations


def test_economy(side_impact, two_variable):
    """The published counts are 202, 549 and 132."""
    assert rb.solve(side_impact, rb.PMA(search="hmv"), verify=False).evaluations < 202
    assert rb.solve(two_variable, rb.SORA(), verify=False).evaluations < 549
    assert rb.solve(two_variable, rb.SingleLoop(search="hmv"), verify=False).evaluations < 132


def test_ctrl_c_leaves_the_last_iterate(monkeypatch, two_variable):
    record = run.Run.record

    def interrupt_once(self, d):
        record(self, d)
        if len(self.steps) == 3:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(run.Run, "record", interrupt_once)
    with pytest.raises(KeyboardInterrupt, match="x1=") as caught:
        rb.solve(two_variable)
    last = caught.value.result
    assert not last.converged and "interrupted" in str(last)
    assert last.design == last.history[2].design != last.history[0].design


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rb.RIA(rb.MonteCarlo()), "rb.Calibrated"),
        (lambda: rb.RIA(rb.FORM), "brackets"),
        (lambda: rb.PMA(search="hlrf"), "must be one of"),
        (lambda: rb.SORA(rb.MonteCarlo(cov=0.1)), "no other setting"),
        (lambda: rb.solve(sized(), rb.SORA({"h": "simulation"})), "Did you mean 'g'"),
        (lambda: rb.solve(sized(), rb.SORA(rb.MonteCarlo(1000))), "30 failures"),
        (lambda: rb.Deterministic(1.5), "dict by variable"),
        (lambda: rb.solve(sized(), rb.Deterministic({"s": 1.5})), "Did you mean 'S'"),
    ],
)
def test_bad_settings_are_refused(attempt, words):
    with pytest.raises(rb.ProblemError, match=words):
        attempt()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "optimum"), [("short_column", 216.71245), ("cantilever", 9.5202507), ("speed_reducer", 3038.6128)]
)
def test_the_bundled_problems(problem, optimum):
    for method in FIRST_ORDER:
        assert cost(rb.load(problem), method) == pytest.approx(optimum, rel=1e-6)


def test_the_safety_rating():
    means = design_of(1, 1, 1, 1, 1, 1, 1, 0.3, 0.3, 0, 0)
    assert -rb.load("side_impact_rating").objective(**means) == pytest.approx(12.701212, abs=1e-6)


def true_optimum(prices, reliability, beta):
    def margin(d):
        return stats.norm.ppf(reliability(d)) - beta

    start, constraint = np.full(len(prices), beta + 0.7), {"type": "ineq", "fun": margin}
    return optimize.minimize(lambda d: prices @ d, start, constraints=constraint, options={"eps": 1e-4}).fun


def members(prices, **fields):
    variables = {"d": rb.Design(np.zeros(len(prices)), 12), "u": rb.Normal(np.zeros(len(prices)), 1)}
    return rb.Problem(variables, objective=lambda d: prices @ d, **{"limit_states": lambda d, u: d - u} | fields)


@pytest.mark.parametrize("beta", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_calibrated_meets_a_series_target_at_least_cost(beta):
    prices = np.array([1.0, 4, 20])
    solution = rb.solve(members(prices, systems={"any": rb.Series("g")}, target_beta={"any": beta}))
    assert solution.objective == pytest.approx(true_optimum(prices, lambda d: stats.norm.cdf(d).prod(), beta), rel=2e-3)
    assert solution.meets_target


@pytest.mark.slow
def test_calibrated_meets_a_parallel_target_at_least_cost():
    problem = members(np.ones(2), systems={"all": rb.Parallel("g")}, target_beta={"all": 4.5})
    solution = rb.solve(problem.replace(objective=lambda d: d[0] ** 4 + 3 * d[1] ** 4))
    exact = optimize.minimize_scalar(
        lambda a: a**4 + 3 * stats.norm.isf(stats.norm.sf(4.5) / stats.norm.sf(a)) ** 4, bounds=(1, 4)
    )
    assert solution.objective == pytest.approx(exact.fun, rel=5e-3) and solution.meets_target


@pytest.mark.slow
def test_calibrated_with_twenty_failure_regions_in_one_limit_state():
    prices = np.geomspace(1, 10, 20)
    solution = rb.solve(members(prices, limit_states=lambda d, u: jnp.min(d - u), target_beta=4.5))
    assert solution.objective == pytest.approx(true_optimum(prices, lambda d: stats.norm.cdf(d).prod(), 4.5), rel=5e-3)
    assert solution.meets_target


@pytest.mark.slow
def test_calibrated_follows_the_true_gradient_where_form_sees_none():
    """The curvature b leaves the design point alone, so first-order strategies spend nothing on lowering it."""
    problem = rb.Problem(
        {"a": rb.Design(0, 9), "b": rb.Design(-0.5, 0.08), "u": rb.Normal([0, 0], 1)},
        lambda a, b, u: a - u[0] - b * u[1] ** 2,
        objective=lambda a, b: a + 3 * (b - 0.08) ** 2,
        target_beta=5,
    )
    z, weights = np.polynomial.hermite_e.hermegauss(150)

    def true_cost(b):
        a = optimize.brentq(lambda a: stats.norm.isf(weights @ stats.norm.sf(a - b * z**2) / weights.sum()) - 5, 2, 9)
        return a + 3 * (b - 0.08) ** 2

    exact, solution = optimize.minimize_scalar(true_cost, bounds=(-0.5, 0.08)), rb.solve(problem)
    assert true_cost(0.08) > 1.01 * exact.fun
    assert solution.objective == pytest.approx(exact.fun, rel=2e-3) and solution.meets_target
