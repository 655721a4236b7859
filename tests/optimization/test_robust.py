import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrbdo as rb
from jaxrbdo.problems import frontal_crash, seat_frame

Z90 = stats.norm.ppf(0.9)


def cost(x1, x2):
    return x1 + x2


GOALS = {
    "sum": (rb.WeightedSum(cost, 0.5, rb.FirstOrder()), 0.5, 0.5),
    "percentile": (rb.Percentile(cost, 0.9), 1, Z90),
}


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("method", [rb.SORA(), rb.SingleLoop(), rb.PMA(), rb.RIA()])
def test_table_4_2(two_variable, goal, method):
    objective, of_mean, of_std = GOALS[goal]
    solution = rb.solve(two_variable.replace(objective=objective), method, verify=False)
    assert cost(**solution.design) == pytest.approx(6.725659, abs=1e-5)
    assert solution.objective == pytest.approx(of_mean * 6.725659 + of_std * 0.3 * 2**0.5, abs=1e-5)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("method", [rb.SORA(), rb.SingleLoop()])
def test_table_4_3_with_designed_spreads(two_variable, goal, method):
    variables = {name: rb.Normal(rb.Design(0, 10, 5), rb.Design(0.2, 0.5)) for name in ("x1", "x2")}
    design = rb.solve(two_variable.replace(objective=GOALS[goal][0], variables=variables), method, verify=False).design
    assert design == pytest.approx({"x1": 3.294932, "x2": 2.89739, "x1_std": 0.2, "x2_std": 0.2}, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rb.SORA(), rb.SingleLoop()])
@pytest.mark.parametrize(("are_designed", "weight"), [(False, 24.60446), (True, 24.554757)])
def test_tables_4_4_and_4_6(method, are_designed, weight):
    problem = rb.load("side_impact_thesis")
    bounds = {f"x{k}": {2: (0.02, 0.05), 5: (0.04, 0.06)}.get(k, (0.02, 0.04)) for k in range(1, 8) if are_designed}
    spreads = {k: rb.Normal(problem.variables[k].parameters["mean"], rb.Design(*ends)) for k, ends in bounds.items()}
    for goal in (
        rb.WeightedSum(problem.objective, 0.5, rb.FirstOrder()),
        rb.Percentile(problem.objective, 0.9, rb.FORM()),
    ):
        robust = problem.replace(objective=goal, variables={**problem.variables, **spreads})
        design = rb.solve(robust, method, verify=False).design
        assert problem.objective(*(design[f"x{k}"] for k in (1, 2, 3, 4, 5, 7))) == pytest.approx(weight, abs=1e-4)


def loss(x):
    return (x - 3) ** 2


def mean_and_std(m):
    s = 0.2 * m
    return (m - 3) ** 2 + s**2, np.sqrt(4 * (m - 3) ** 2 * s**2 + 2 * s**4)


def tuned(objective, **fields):
    return rb.Problem({"x": rb.Normal(rb.Design(1.5, 5), cov=0.2)}, objective=objective, **fields)


def least(function):
    found = optimize.minimize_scalar(function, bounds=(2, 5), options={"xatol": 1e-9})
    return found.x, found.fun


@pytest.mark.parametrize("method", [None, rb.EDR(), rb.MonteCarlo(1e5)])
def test_a_weighted_sum_without_limit_states(method):
    solution = rb.solve(tuned(rb.WeightedSum(loss, 0.3, method)))
    truth = least(lambda m: np.dot([0.3, 0.7], mean_and_std(m)))
    assert (solution.design["x"], solution.objective) == pytest.approx(truth, rel=5e-3)
    assert "x" in str(solution)


def test_a_sampled_percentile_of_a_response_that_is_far_from_normal():
    solution = rb.solve(tuned(rb.Percentile(loss, 0.9)))
    truth = least(lambda m: (0.2 * m) ** 2 * stats.ncx2.ppf(0.9, 1, ((m - 3) / (0.2 * m)) ** 2))
    assert (solution.design["x"], solution.objective) == pytest.approx(truth, rel=3e-3)


@pytest.mark.parametrize(
    ("method", "rel"), [(None, 2e-3), (rb.FORM(), 1e-6), pytest.param(rb.EDR(points=5), 0.01, marks=pytest.mark.slow)]
)
def test_the_percentile_difference(method, rel):
    def growth(x):
        return jnp.exp(x / 2)

    solution = rb.solve(tuned(rb.Percentile(growth, 0.95, method) - rb.Percentile(growth, 0.05, method)))
    assert solution.objective == pytest.approx(np.ptp(stats.lognorm(0.15, scale=np.exp(0.75)).interval(0.9)), rel=rel)


@pytest.mark.slow
def test_both_epsilon_constraints_and_the_front():
    mean, std = (statistic(lambda x: -(x**2), rb.EDR()) for statistic in (rb.Mean, rb.Std))
    for objective, margin in ((std, -1.04 * 2**2 - mean), (mean, 0.1632**0.5 * 2**2 - std)):
        assert rb.solve(tuned(objective, constraints={"limit": margin})).design["x"] == pytest.approx(2, abs=1e-4)

    bounded = tuned(lambda x: -x, limit_states=lambda x: 6 - x, target_beta=2)
    front = rb.pareto(bounded, rb.SORA(), points=5)
    designs = np.linspace(6 / 1.4, 1.5, 5)
    assert [solution.design["x"] for solution in front] == pytest.approx(designs, abs=1e-3)
    assert front.mean == pytest.approx(-designs, abs=1e-3) and front.std == pytest.approx(0.2 * designs, abs=1e-3)
    assert all(solution.meets_target for solution in front) and "yes" in str(front)


def test_the_default_strategy_with_three_points():
    problem = tuned(rb.WeightedSum(lambda x: 2 * x, 0.5, rb.ThreePoint()), limit_states=lambda x: x - 1, target_beta=3)
    assert rb.solve(problem).objective == pytest.approx(1.2 * 2.5, rel=0.01)


def test_a_first_order_spread_of_zero_warns():
    with (
        pytest.warns(rb.ReliabilityWarning, match=r"On fresh samples the objective is 0\.(3600|3599)"),
        pytest.warns(rb.ReliabilityWarning, match="statistic in 'objective'.*gradient is near zero"),
    ):
        rb.solve(tuned(rb.Mean(loss, rb.FirstOrder())))


@pytest.mark.slow
def test_the_optimum_is_differentiable_in_the_weight():
    def design(weight):
        return rb.solve(tuned(rb.WeightedSum(loss, weight))).design["x"]

    assert float(jax.grad(design)(0.3)) == pytest.approx((design(0.4) - design(0.2)) / 0.2, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.Percentile(loss, 90), "between 0 and 1"),
        (lambda: rb.WeightedSum(loss, 1.5), "between 0 and 1"),
        (lambda: rb.Mean(loss, rb.FORM()), "must be rb.FirstOrder"),
        (lambda: rb.Std(loss) <= 2, "write 5 - rb.Std"),
        (lambda: rb.Std(loss) + loss, "such as rb.Mean"),
        (lambda: tuned(rb.Std(lambda y: y)), "Did you mean 'x'"),
        (lambda: tuned(loss, limit_states={"g": 2 - rb.Std(loss)}), "make it a constraint"),
        (lambda: rb.solve(tuned(rb.Percentile(loss, 0.999, rb.MonteCarlo(1000)))), "50 samples beyond"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call()


def test_the_seat_frame():
    solution = rb.solve(seat_frame.problem, rb.RIA(rb.FOSM()), verify=False)
    assert solution.objective == pytest.approx(153.80837, abs=1e-3)
    assert solution.first_order.beta["displacement"] == pytest.approx(0.971986, abs=1e-4)
    assert rb.solve(seat_frame.discrete, rb.RIA(rb.FOSM()), verify=False).objective == pytest.approx(156.110527)


def test_the_seat_frame_of_least_spread():
    names, covs = list(seat_frame.problem.variables), np.repeat([0.03, 0.05], 4)
    unit = np.repeat([1.4, 245], 4)

    def std(x):
        slopes = [seat_frame.displacement(*(x * unit + 1e-20j * axis)).imag * 1e20 for axis in np.eye(8)]
        return np.linalg.norm(slopes * covs * x * unit)

    def margins(x):
        mean = seat_frame.displacement(*x * unit)
        return [45 - mean, mean - 40, 160 - seat_frame.cost(*x * unit)]

    bounds = [(6 / 7, 8 / 7)] * 4 + [(0.8, 1.2)] * 4
    truth = optimize.minimize(std, np.ones(8), bounds=bounds, constraints={"type": "ineq", "fun": margins}, tol=1e-10)
    with pytest.warns(rb.ReliabilityWarning, match="'not too soft' is violated"):  # the first-order mean is 2% low
        solution = rb.solve(seat_frame.least_spread)
    samples = np.random.default_rng(0).normal(truth.x * unit, covs * truth.x * unit, (10**5, 8))
    margin = 45 - np.mean(seat_frame.displacement(*samples.T))
    assert solution.statistics["not too soft"].sampled == pytest.approx(margin, abs=0.05)
    assert solution.objective == pytest.approx(truth.fun, abs=1e-5)
    assert [solution.design[name] for name in names] == pytest.approx(truth.x * unit, rel=2e-3)


def test_injury_probability_and_stars():
    percent = frontal_crash.injury_probability(np.array([300, 606, 1000, 1400.0]), np.array([38, 46, 60, 70.0]))
    assert np.asarray(percent) == pytest.approx([6.8421562, 13.306096, 34.16665, 64.588908])
    assert np.asarray(frontal_crash.star_rating(percent)) == pytest.approx([5.3779858, 4.7686217, 3.1221419, 1])


def test_the_frontal_crash_takes_a_users_surfaces():
    surfaces = dict.fromkeys(frontal_crash.LIMITS, lambda FBD: FBD)
    result = rb.analyze(frontal_crash.make_problem(surfaces), rb.FOSM())
    assert len(result.beta) == 9 and result.beta["ntf_5"] == pytest.approx(0.55 / 0.1166667)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The SORA design misses")
def test_the_frontal_crash_study():
    optima, narrowed, weighted, percentile = frontal_crash.study().values()
    assert len(optima) >= 3 and all(high > 0 for _, high in optima.ranges.values())
    assert narrowed.bounds["tether_length"] == pytest.approx((192.5, 270))
    assert narrowed[0].objective > optima[0].objective
    assert weighted.meets_target and percentile.meets_target
