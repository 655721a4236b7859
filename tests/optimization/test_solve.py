import jax.numpy as jnp
import numpy as np
import pytest
from cases import row, sized
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.model.lowering import variables_of
from jaxrbdo.numerics.draws import key_from
from jaxrbdo.optimization.verification import meets_targets, meets_targets_in_trace
from jaxrbdo.reliability.prologue import Lowered
from jaxrbdo.reliability.sampling.precision import NearTargets


def test_the_main_job(side_impact):
    solution = rb.solve(side_impact)
    assert solution.objective == pytest.approx(24.345628, abs=0.02)
    assert solution.converged is solution.meets_target is True
    independent = rb.analyze(side_impact, rb.MonteCarlo(1e7), design=solution.design, seed=99)
    for name in ("rib_l", "pubic", "v_door"):
        assert solution.verification.reliability[name] == pytest.approx(0.9, abs=0.002)
        assert independent.reliability[name] == pytest.approx(0.9, abs=0.002)
        assert solution.verification.pf[name] != solution.analysis.pf[name]  # fresh draws
    assert (solution.history[0].objective, solution.history[-1].objective) == (pytest.approx(29.05), solution.objective)


def test_the_main_job_at_beta_3(side_impact):
    solution = rb.solve(side_impact.replace(target_beta=3))
    assert solution.objective == pytest.approx(27.782913, rel=0.003)
    assert solution.meets_target


def test_pma_finds_the_first_order_optimum_and_its_miss_is_shown(side_impact):
    with pytest.warns(rb.ReliabilityWarning, match=r"'pubic' is 0\.76.*rb\.Calibrated"):
        solution = rb.solve(side_impact, rb.PMA())
    assert solution.objective == pytest.approx(24.180448, abs=1e-5)
    assert (solution.converged, solution.meets_target) == (True, False)
    assert solution.analysis.reliability["pubic"] == pytest.approx(0.9, abs=1e-6)
    assert "MISSED" in str(solution)
    unverified = rb.solve(side_impact.replace(target_beta=3), rb.PMA(), verify=False)
    assert unverified.objective == pytest.approx(27.066679, abs=1e-5)
    assert unverified.meets_target is unverified.verification is None


def test_two_variables(two_variable):
    assert rb.solve(two_variable, rb.PMA(), verify=False).objective == pytest.approx(6.725659, abs=1e-6)
    np.testing.assert_allclose(row(rb.solve(two_variable).design), [3.4539277, 3.2749865], atol=3e-3)


def test_equal_seeds_give_equal_designs(two_variable):
    first, again, other = (rb.solve(two_variable, seed=seed, verify=False).design for seed in (1, 1, 2))
    assert first == again != other


def test_arrays_equalities_and_targets_by_name():
    problem = rb.Problem(
        {"x": rb.Normal(rb.Design(0, [10, 10, 10]), 0.5), "y": rb.Design(-np.inf, np.inf, 0)},
        {"each": lambda x: x - 1, "idle": lambda x: 20 - x[0]},
        objective=lambda x, y: x.sum() + y,
        equalities={"tie": lambda x, y: y - 2 * x[0]},
        constraints={"floor": lambda x: x[2] - 4},
        target_beta={"each": [1, 2, 3]},
    )
    with pytest.warns(rb.ReliabilityWarning, match="'idle' has no target"):
        solution = rb.solve(problem, rb.PMA())
    np.testing.assert_allclose([*solution.design["x"], solution.design["y"]], [1.5, 2, 4, 3], atol=1e-6)
    assert solution.meets_target


@pytest.mark.parametrize("method", [rb.PMA(), rb.Calibrated()])
def test_an_optimum_that_no_limit_state_touches(method):
    solution = rb.solve(sized().replace(objective=lambda R: (R - 300) ** 2), method)
    assert solution.design["R"] == pytest.approx(300, abs=1e-2)


@pytest.mark.parametrize("method", [rb.PMA(), rb.Calibrated()])
def test_a_limit_state_without_scatter_ends_on_its_safe_side(method):
    problem = rb.Problem(
        {"d": rb.Design(0, 9), "u": rb.Normal(0, 1)},
        {"fixed": lambda d: d - 5, "random": lambda d, u: d - u},
        objective=lambda d: d,
        target_beta=2,
    )
    solution = rb.solve(problem, method)
    assert solution.design["d"] == pytest.approx(5, abs=1e-5)
    assert solution.meets_target


def test_pma_holds_every_design_point_of_a_limit_state():
    problem = rb.Problem(
        {"a": rb.Design(0, 9, 8), "b": rb.Design(0, 9, 1), "u": rb.Normal([0, 0], 1)},
        lambda a, b, u: jnp.minimum(a - u[0], b - u[1]),
        objective=lambda a, b: a + 2 * b,
        target_beta=3,
    )
    assert rb.solve(problem, rb.PMA(), verify=False).objective == pytest.approx(9, abs=1e-6)


def test_failure_is_loud_and_keeps_the_result(side_impact):
    with pytest.raises(rb.InfeasibleError, match="constraint 'cap'") as caught:
        rb.solve(sized(constraints={"cap": lambda R: 40 - R}), rb.PMA())
    assert caught.value.result.converged is False
    quiet = rb.solve(sized(upper=150), throw=False)
    assert (quiet.converged, quiet.meets_target, quiet.status.startswith("infeasible")) == (False, False, True)
    with pytest.raises(rb.ConvergenceError, match="step limit"):
        rb.solve(side_impact, rb.PMA(), optimizer=rb.SLSQP(max_steps=1))


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_competing_failure_regions_share_the_risk_optimally(scale):
    def true_beta(d):
        return stats.norm.isf(1 - stats.norm.cdf(d).prod()) - 2

    exact = optimize.minimize(lambda d: d[0] + 5 * d[1], [2.5, 2.5], constraints={"type": "ineq", "fun": true_beta})
    problem = rb.Problem(
        {"a": rb.Design(0, 9, 8), "b": rb.Design(0, 9, 1), "u": rb.Normal([0, 0], 1)},
        lambda a, b, u: jnp.minimum(a - u[0], scale * (b - u[1])),
        objective=lambda a, b: a + 5 * b,
        target_beta=2,
    )
    assert rb.solve(problem).objective == pytest.approx(exact.fun, rel=0.003)


@pytest.mark.filterwarnings("ignore:.*sample limit")
def test_a_trace_reports_an_unsure_verification_as_false():
    problem = sized()
    g = Lowered.of(problem, variables_of(problem), {"R": 200.0}).g
    sampled = rb.MonteCarlo(20)._analyze_rows(g, key_from(0))
    targets = NearTargets(np.array([3.0]), np.array([True]))
    assert meets_targets(sampled, targets) is None
    assert not meets_targets_in_trace(sampled, targets)
