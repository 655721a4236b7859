"""Output that is printed to a few digits, or is noisy, with no setting to say so."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrbdo as rb

slow = pytest.mark.slow
RESISTANCE = stats.lognorm(math.sqrt(math.log1p(0.07**2)), scale=400 / math.sqrt(1 + 0.07**2))
LOAD = stats.gumbel_r(130 - np.euler_gamma * 26 * 6**0.5 / math.pi, 26 * 6**0.5 / math.pi)
VARIABLES = {"R": rb.Lognormal(400, 28), "S": rb.Gumbel(130, 26)}


def true_beta(factor=1.0372):
    pf = integrate.quad(lambda r: RESISTANCE.pdf(r) * LOAD.sf(r / factor), 200, 700, epsabs=0)[0]
    return -stats.norm.ppf(pf)


def first_order_beta(factor=1.0372):
    def distance(r):
        return math.hypot(stats.norm.ppf(RESISTANCE.cdf(r)), stats.norm.isf(LOAD.sf(r / factor)))

    return optimize.minimize_scalar(distance, bounds=(200, 400)).fun


def printed(value, digits=5):
    return float(f"{value:.{digits}g}")


def margin_over(function, **settings):
    run = rb.external(function, **settings)
    return rb.Problem(VARIABLES, lambda R, S: R - run(S=S))


@pytest.mark.filterwarnings("ignore:.*sample limit")
@pytest.mark.parametrize("digits", [5, pytest.param(7, marks=slow), pytest.param(10, marks=slow)])
@pytest.mark.parametrize(
    ("method", "beta", "error"),
    [
        (rb.FORM(), first_order_beta(), 1e-3),
        (rb.FORM(search="hlrf"), first_order_beta(), 1e-3),
        (rb.SORM(), true_beta(), 5e-3),
        (rb.FOSM(), (400 - 1.0372 * 130) / math.hypot(28, 1.0372 * 26), 1e-2),
        pytest.param(rb.ImportanceSampling(), true_beta(), 0.02, marks=slow),
        pytest.param(rb.Auto(), true_beta(), 0.02, marks=slow),
    ],
)
def test_every_analysis(digits, method, beta, error):
    runs = []
    result = rb.analyze(margin_over(lambda S: runs.append(S) or printed(1.0372 * S, digits)), method)
    assert result.beta["g"] == pytest.approx(beta, abs=error)
    assert result.evaluations == len(runs) == len(set(runs))


MARGINS = {
    "the margin itself": lambda R, S: printed(R - 1.0372 * S),
    "one term": lambda R, S: R - printed(1.0372 * S),
    "scaled afterwards": lambda R, S: R - printed(1.0372 * S / math.pi) * math.pi,
    "eight digits, scaled": lambda R, S: R - printed(1.0372 * S / math.e, 8) * math.e,
    "the inputs": lambda R, S: printed(R) - 1.0372 * printed(S),
    "a ratio": lambda R, S: math.log(R / printed(1.0372 * S)),
    "two decimals": lambda R, S: R - round(1.0372 * S, 2),
    "single precision": lambda R, S: float(np.float32(R) - np.float32(1.0372 * S)),
    "an iteration's error": lambda R, S: R - 1.0372 * S + 3e-3 * math.sin(1e7 * R * S),
}


@pytest.mark.parametrize("case", MARGINS)
def test_every_kind_of_rounding(case):
    result = rb.analyze(rb.Problem(VARIABLES, rb.external(MARGINS[case])), rb.SORM())
    assert result.all_betas["g"] == pytest.approx([first_order_beta()], abs=2e-3)
    assert result.beta["g"] == pytest.approx(true_beta(), abs=0.01)


def test_printed_values_beside_an_exact_gradient():
    problem = margin_over(lambda S: printed(1.0372 * S), gradient=lambda S: {"S": 1.0372})
    assert rb.analyze(problem, rb.SORM()).beta["g"] == pytest.approx(true_beta(), abs=5e-3)


def test_a_kink_near_the_first_point_is_not_taken_for_noise():
    problem = rb.Problem({"x": rb.Normal(0, 1)}, rb.external(lambda x: 3 - x - 2 * max(x - 0.03, 0)))
    assert rb.analyze(problem, rb.FOSM()).beta["g"] == pytest.approx(3, abs=1e-8)


@pytest.mark.parametrize("noise", [1e-3, pytest.param(1e-4, marks=slow), pytest.param(1e-2, marks=slow)])
def test_noise_makes_no_twin_of_a_design_point(noise):
    loads = {"a": rb.Gumbel(10, 2), "b": rb.Gumbel(10, 2)}
    result = rb.analyze(rb.Problem(loads, rb.external(lambda a, b: 26 - a - b, noise=noise)), rb.SORM())
    assert len(result.all_betas["g"]) == 1
    assert result.pf["g"] == pytest.approx(0.0331, rel=0.03)


def test_noise_merges_no_distinct_design_points():
    normals = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}
    solver = rb.external(lambda a, b: 4 - a * b, noise=1e-3)
    assert rb.analyze(rb.Problem(normals, solver), rb.SORM()).all_betas["g"] == pytest.approx([8**0.5] * 2, abs=0.01)


def test_a_search_that_noise_stops_at_a_saddle_warns():
    normals = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}
    problem = rb.Problem(normals, rb.external(lambda a, b: 3 - b - 0.25 * a**2, noise=1e-3))
    with pytest.warns(rb.ReliabilityWarning, match="starts"):
        rb.analyze(problem, rb.SORM())
    assert rb.analyze(problem, rb.SORM(starts=8)).pf["g"] == pytest.approx(6.670757e-3, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*(sample limit|could not tell)")
@pytest.mark.parametrize(
    "method",
    [rb.SORA(), *(pytest.param(m, marks=slow) for m in (rb.PMA(), rb.RIA(), rb.SingleLoop(), rb.Calibrated()))],
    ids=repr,
)
@pytest.mark.parametrize("digits", [5, pytest.param(7, marks=slow)])
def test_every_strategy(method, digits):
    runs = []

    def solver(area, S):
        runs.append(S)
        return {"stress": printed(S / area, digits), "mass": printed(7.85 * area, digits)}

    run = rb.external(solver)
    problem = rb.Problem(
        VARIABLES | {"area": rb.Design(0.3, 3)},
        lambda R, S, area: R - run(area, S)["stress"],
        objective=lambda area: run(area, 100.0)["mass"],
        target_beta=3,
    )
    solution = rb.solve(problem, method, verify=False)
    beta, error = (true_beta, 0.04) if method == rb.Calibrated() else (first_order_beta, 3e-3)
    assert beta(1 / solution.design["area"]) == pytest.approx(3, abs=error)
    assert solution.evaluations == len(runs)


@slow
@pytest.mark.parametrize("method", [rb.SORA(), rb.PMA(), rb.RIA(), rb.SingleLoop()], ids=repr)
def test_three_printed_limit_states(two_variable, method):
    def curves(x1, x2):
        ratios = [x1**2 * x2 / 20, (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120, 80 / (x1**2 + 8 * x2 + 5)]
        return [printed(ratio) - 1 for ratio in ratios]

    solution = rb.solve(two_variable.replace(limit_states=rb.external(curves)), method, verify=False)
    assert solution.objective == pytest.approx(6.725659, abs=3e-3)


@slow
def test_the_gradient_of_beta():
    run = rb.external(lambda S: printed(1.0372 * S))

    def beta(mean):
        problem = rb.Problem({"R": rb.Normal(mean, 28), "S": rb.Normal(130, 26)}, lambda R, S: R - run(S))
        return rb.analyze(problem, rb.FORM()).beta["g"]

    for gradient in (jax.grad(beta), jax.jit(jax.grad(beta))):
        assert float(gradient(300.0)) == pytest.approx(1 / math.hypot(28, 1.0372 * 26), rel=5e-3)


@pytest.mark.filterwarnings("ignore:.*(no failures|not reach|allowed)")
def test_output_that_is_too_coarse_is_blamed():
    problem = margin_over(lambda S: printed(1.0372 * S, 2), budget=1000)
    with pytest.raises(rb.ProblemError, match="too noisy or too coarsely rounded"):
        rb.analyze(problem, rb.FORM())
    with pytest.warns(rb.ReliabilityWarning, match="too noisy or too coarsely rounded"):
        rb.analyze(problem, rb.Auto(), throw=False)


def test_an_output_of_pure_noise_does_not_spoil_the_others():
    run = rb.external(lambda S: {"stress": 1.0372 * S, "residual": 1e-9 * math.sin(1e9 * S)})
    with pytest.warns(rb.ReliabilityWarning, match="residual is too noisy"):
        result = rb.analyze(rb.Problem(VARIABLES, lambda R, S: R - run(S)["stress"]), rb.FORM())
    assert result.beta["g"] == pytest.approx(first_order_beta(), abs=1e-5)
