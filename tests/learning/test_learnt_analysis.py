"""`analyze` by active learning, against closed forms and quadrature."""

import dataclasses
import json
import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from black_boxes import FOUR_BRANCHES_PF, PARABOLA_PF, STANDARD, assert_pf, counted, four_branches, parabola
from scipy import integrate, stats

import jaxrbdo as rb
from jaxrbdo.learning import study
from jaxrbdo.numerics import progress
from jaxrbdo.reliability.methods.auto import AutoAnalysis


def black_box(function, variables=STANDARD, **settings):
    return rb.Problem(variables, rb.external(function, **settings))


@pytest.fixture(scope="module")
def learnt():
    solver = counted(parabola)
    problem = black_box(solver)
    return problem, rb.analyze(problem), solver


def test_it_is_the_default_and_keeps_every_field(learnt):
    _, result, solver = learnt
    assert_pf(result, PARABOLA_PF)
    assert result.method == "ActiveLearning" and result.converged and result.used["g"] == "surrogate"
    assert result.evaluations == len(solver.runs) == result.learnt_from <= 40
    fields = json.loads(json.dumps(result.to_dict()))
    assert {field.name for field in dataclasses.fields(AutoAnalysis) if field.name[0] != "_"} <= set(fields)
    assert f"predicted {result.tested_on} fresh ones" in str(result)
    assert pickle.loads(pickle.dumps(result)).pf == result.pf


def test_equal_seeds_give_equal_results_and_no_run_compiles_anything(learnt, compilations):
    problem, result, _ = learnt
    before = compilations()
    assert rb.analyze(problem).interval == result.interval
    assert_pf(rb.analyze(black_box(four_branches)), FOUR_BRANCHES_PF)
    assert compilations() == before


def test_the_surrogate_is_a_jax_function(learnt):
    problem, result, solver = learnt
    runs = len(solver.runs)
    value, slopes = jax.jit(jax.value_and_grad(result.surrogate, argnums=(0, 1)))(3.2, 1.0)
    assert [value, *slopes] == pytest.approx([0, -1, 0.4], abs=0.01)
    assert rb.analyze(result.surrogate.problem, rb.FOSM()).beta["g"] == pytest.approx(3, abs=0.02)
    assert result.surrogate.of(problem.limit_states)(a=1.0, b=2.0) == pytest.approx(2.8, abs=0.01)
    assert len(solver.runs) == runs


@pytest.mark.slow
def test_an_input_that_never_varied_has_no_value_and_no_slope_elsewhere():
    problem = black_box(lambda a, b, k: k - a - b, STANDARD | {"k": rb.Design(0, 9, start=4)})
    surrogate = rb.analyze(problem).surrogate
    assert surrogate(1.0, 1.0, 4.0) == pytest.approx(2) and np.isnan(surrogate(1.0, 1.0, 5.0))
    assert np.isnan(jax.grad(surrogate, 2)(1.0, 1.0, 4.0)) and jax.grad(surrogate)(1.0, 1.0, 4.0) == pytest.approx(-1)


@pytest.mark.slow
def test_a_branch_behind_a_gentle_slope_is_found():
    """Nothing near the origin leads to a > 4, which has nearly all the probability."""

    def hidden(a, b):
        return min(0.85 - 0.1 * a if a <= 3.5 else 4 - a, 2.3 - b if b <= 2 else 0.5 - 0.1 * b)

    assert_pf(rb.analyze(black_box(hidden)), stats.norm.sf(4) + stats.norm.sf(5))


@pytest.mark.parametrize("digits", [3, 5])
def test_printed_output(digits):
    run = rb.external(lambda S: float(f"{1.0372 * S:.{digits}g}"))
    problem = rb.Problem({"R": rb.Lognormal(400, 28), "S": rb.Gumbel(130, 26)}, lambda R, S: R - run(S))
    assert rb.analyze(problem).beta["g"] == pytest.approx(4.454, abs=0.02)


def test_noise_is_smoothed_away():
    rng = np.random.default_rng(0)
    assert_pf(rb.analyze(black_box(lambda a, b: parabola(a, b) + 0.02 * rng.standard_normal())), PARABOLA_PF)


def test_a_region_where_the_solver_always_fails_counts_as_failure():
    with pytest.warns(rb.ReliabilityWarning) as caught:
        result = rb.analyze(black_box(lambda a, b: np.nan if b > 3 else 3 - a))
    assert_pf(result, 1 - stats.norm.cdf(3) ** 2)
    assert result.nan_share["g"] == pytest.approx(stats.norm.sf(3), rel=0.12) and result.nan_point["g"]["b"] > 2.9
    assert any("raised or gave NaN" in str(warning.message) for warning in caught)


def test_gradients_save_runs_and_a_wrong_one_is_dropped():
    variables = {"x": rb.Normal(np.zeros(8), 1)}
    weights = np.arange(1, 9) / np.linalg.norm(np.arange(1, 9))

    def margin(x):
        return np.exp(0.9) - np.exp(0.3 * weights @ x)

    def slopes(x):
        return {"x": -0.3 * weights * np.exp(0.3 * weights @ x)}

    with_slopes = rb.analyze(black_box(margin, variables, gradient=slopes))
    with pytest.warns(rb.ReliabilityWarning, match="disagrees with the change in its output"):
        without = rb.analyze(black_box(margin, variables, gradient=lambda x: {"x": -slopes(x)["x"]}))
    for result in (with_slopes, without):
        assert_pf(result, stats.norm.sf(3))
    assert with_slopes.gradient_evaluations == with_slopes.evaluations - 1 < without.evaluations - 1


def test_a_jax_model_gets_its_gradients_by_autodiff():
    result = rb.analyze(rb.Problem(STANDARD, parabola), rb.ActiveLearning())
    assert_pf(result, PARABOLA_PF)
    assert 0 < result.gradient_evaluations < result.evaluations < 30


def test_batches_fill_the_executor():
    with ThreadPoolExecutor(6) as pool:
        result = rb.analyze(black_box(four_branches, executor=pool))
    assert_pf(result, FOUR_BRANCHES_PF)
    assert all((stage.runs - 1) % 6 == 0 for stage in result._learnt.stages)


def test_it_resumes_from_a_cache_and_starts_from_its_runs(tmp_path):
    problem = black_box(parabola, cache=tmp_path / "runs.db", watch=[])
    first, again, other = (rb.analyze(problem, seed=seed) for seed in (0, 0, 1))
    assert again.evaluations == 0 and again.pf == first.pf
    assert other.evaluations == other.tested_on and other.learnt_from == first.learnt_from + other.tested_on
    assert_pf(other, PARABOLA_PF)


def test_it_starts_from_a_table(learnt):
    problem, without, _ = learnt
    table = pd.DataFrame(np.random.default_rng(0).uniform(-4, 4, (30, 2)), columns=["b", "a"])
    table["margin"] = parabola(table["a"], table["b"])
    result = rb.analyze(problem, rb.ActiveLearning(runs=table))
    assert_pf(result, PARABOLA_PF)
    assert result.evaluations <= without.evaluations - 10
    with pytest.raises(rb.ProblemError, match=r"lacks columns: .* needs 'a'"):
        rb.analyze(problem, rb.ActiveLearning(runs=table.drop(columns="a")))
    with pytest.raises(rb.ProblemError, match="input 'a' is missing"):
        rb.analyze(problem, rb.ActiveLearning(runs=table.assign(a=np.nan)))


def test_confirm_spends_its_runs_and_corrects_a_wrong_surrogate():
    """The solver changes once the surrogate is learnt, so that only the true samples can know."""
    learning_runs = rb.analyze(black_box(lambda a, b: 3 - a)).evaluations
    solver = counted(lambda a, b: (3 if len(solver.runs) <= learning_runs else 2.95) - a)
    result = rb.analyze(black_box(solver), rb.ActiveLearning(confirm=400))
    assert result.evaluations == learning_runs + 400 and result.true_samples == 400
    assert_pf(result, stats.norm.sf(2.95), within=0.1)
    assert result.interval["g"][0] > stats.norm.sf(3)


def test_a_surrogate_that_does_not_learn_gives_way_to_true_samples(monkeypatch):
    monkeypatch.setattr(study, "MOST_LEARNING_RUNS", 12)
    with pytest.warns(rb.ReliabilityWarning, match="stopped improving, so true samples"):
        result = rb.analyze(black_box(four_branches), rb.ActiveLearning(0.15))
    assert result.used["g"] == "surrogate and true samples" and f"{result.true_samples} true samples" in str(result)
    assert_pf(result, FOUR_BRANCHES_PF, within=0.25)


def test_a_small_budget_is_kept_and_the_shortfall_told():
    solver = counted(four_branches)
    with pytest.warns(rb.ReliabilityWarning, match="the runs ended before .* allowed 20 runs"):
        result = rb.analyze(black_box(solver, budget=20))
    assert len(solver.runs) <= 20 and not result.converged


def test_the_solver_keeps_its_blas_threads():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(2):
        usual, seen = threads(), []
        rb.analyze(black_box(lambda a, b: seen.append(threads()) or 3 - a))
        assert all(own == usual for own in seen) and threads() == usual


def test_a_remote_failure_costs_no_learning():
    result = rb.analyze(black_box(lambda a, b: 9 - a))
    assert result.beta["g"] == pytest.approx(9, abs=0.05) and result.interval["g"] == (0, 1e-10)
    assert result.converged and "below 1e-10" in result.status["g"]


def test_progress_shows_the_runs_and_the_interval(learnt, monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=shown.append)
    display = types.SimpleNamespace(HTML=str, display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    rb.analyze(learnt[0])
    assert " 11 runs, pf " in shown[0] and " to " in shown[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: rb.ActiveLearning(tolerance=0), "tolerance must be"),
        (lambda _: rb.ActiveLearning(batch=0), "batch must be"),
        (lambda _: rb.ActiveLearning(confirm=-1), "confirm must be"),
        (lambda _: rb.ActiveLearning(runs="runs.csv"), "rb.read_table"),
        (lambda p: jax.jit(lambda seed: rb.analyze(p, rb.ActiveLearning(), seed=seed).pf)(1), "not under jit"),
        (lambda p: rb.analyze(p.replace(variables=STANDARD | {"b": rb.Epistemic([0, 1])}), rb.ActiveLearning()), "Epi"),
    ],
)
def test_refusals(learnt, call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call(learnt[0])


@pytest.mark.slow
def test_too_many_inputs_fall_back_on_the_solver_itself():
    problem = black_box(lambda x: 8 - x.sum(), {"x": rb.Normal(np.zeros(64), 1)})
    with pytest.warns(rb.ReliabilityWarning, match="64 inputs that vary, and a surrogate takes at most 30"):
        result = rb.analyze(problem)
    assert result.method == "Auto" and result.pf["g"] == pytest.approx(stats.norm.sf(1), rel=0.07)


@pytest.mark.slow
def test_outputs_systems_correlation_and_load_cases_share_their_runs():
    def solver(x, y, z):
        return {"s": np.array([1.0, 0.8]) * x * y + z * np.array([1, -1]), "w": x**2 / y}

    def problem_with(run):
        return rb.Problem(
            {"x": rb.Lognormal(2, 0.3), "y": rb.Weibull(3, 0.4), "z": rb.Normal(0, 0.5), "R": rb.Normal(10, 0.6)},
            {
                "a": lambda x, y, z, R: R - run(x, y, z)["s"],
                "b": lambda x, y, z: 4 - jax.vmap(lambda k: run(k * x, y, z)["w"])(jnp.array([1, 1.1])).max(),
            },
            systems={"any": rb.Series("a", "b")},
            correlation={("x", "y"): 0.4},
        )

    result = rb.analyze(problem_with(rb.external(solver)))
    sampled = rb.analyze(problem_with(solver), rb.MonteCarlo(3e7))
    assert result.evaluations < 150
    for name, pf in sampled.pf.items():
        assert result.pf[name] == pytest.approx(pf, rel=0.06)


@pytest.mark.slow
def test_one_solver_feeds_another():
    first, second = rb.external(lambda a: np.exp(0.2 * a)), rb.external(lambda t, b: np.log(t) / 0.2 + b)
    result = rb.analyze(rb.Problem(STANDARD, lambda a, b: 4 - second(first(a), b)))
    assert_pf(result, stats.norm.sf(4 / 2**0.5))


@pytest.mark.slow
def test_a_resonance_among_eight_variables():
    """The damped oscillator of Der Kiureghian and De Stefano, whose response peaks along an oblique ridge."""

    def margin(mp, ms, kp, ks, zp, zs, S0, Fs):
        wp, ws = (kp / mp) ** 0.5, (ks / ms) ** 0.5
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
        variance = np.pi * S0 / (4 * zs * ws**3) * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
        return Fs - 3 * ks * variance**0.5

    means = {"mp": 1.5, "ms": 0.01, "kp": 1, "ks": 0.01, "zp": 0.05, "zs": 0.02, "S0": 100, "Fs": 15}
    covs = [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]
    variables = {name: rb.Lognormal(mean, cov=cov) for (name, mean), cov in zip(means.items(), covs, strict=True)}
    result = rb.analyze(black_box(margin, variables))
    assert_pf(result, rb.analyze(rb.Problem(variables, margin), rb.MonteCarlo(3e7)).pf["g"])
    assert result.evaluations < 300


@pytest.mark.slow
@pytest.mark.parametrize("is_kinked", [False, True])
def test_intervals_cover_over_seeds(is_kinked):
    def wavy(a, b):
        return 3 - a + 0.3 * np.sin(2 * b)

    wavy_pf = integrate.quad(lambda b: stats.norm.pdf(b) * stats.norm.sf(wavy(0, b)), -9, 9)[0]
    function, true = (four_branches, FOUR_BRANCHES_PF) if is_kinked else (wavy, wavy_pf)
    results = [rb.analyze(black_box(function), seed=seed) for seed in range(20)]
    assert sum(r.interval["g"][0] <= true <= r.interval["g"][1] for r in results) >= 17
    assert max(abs(r.pf["g"] / true - 1) for r in results) < 0.08
    assert np.median([r.evaluations for r in results]) <= 80


@pytest.mark.slow
def test_the_gradient_of_pf_is_sampled_on_the_surrogate():
    solver = counted(lambda R, S: R - S)

    def beta(mean):
        return rb.analyze(black_box(solver, {"R": rb.Normal(mean, 1), "S": rb.Normal(1, 1)})).beta["g"]

    assert jax.value_and_grad(beta)(5.0) == pytest.approx((4 / 2**0.5, 1 / 2**0.5), rel=0.04)
    assert len(solver.runs) < 40
