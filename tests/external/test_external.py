import math
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from cases import margin
from scipy import stats

import jaxrbdo as rb

PAIR = {"R": rb.Lognormal(200e6, 20e6), "S": rb.Gumbel(100e6, 20e6)}
TRACED = margin(*PAIR.values())


class Box:
    """A black box that keeps its own count."""

    def __init__(self, function=lambda R, S: math.fsum([R, -S])):
        self.function, self.points = function, []

    def __call__(self, **inputs):
        self.points.append(tuple(np.concatenate([np.ravel(x) for x in inputs.values()])))
        return self.function(**inputs)

    def check(self, *results):
        assert sum(result.evaluations for result in results) == len(self.points) == len(set(self.points))


@pytest.mark.parametrize(
    ("method", "error", "most"),
    [
        (rb.FORM(), 1e-5, 150),
        (rb.FORM(search="hlrf"), 1e-5, 28),
        (rb.SORM(), 1e-4, 160),
        (rb.FOSM(), 1e-6, 23),
        (rb.EDR(), 1e-9, 6),
        (rb.UDR(), 1e-9, 14),
        (rb.MonteCarlo(3000), 1e-9, 3001),
        (rb.MonteCarlo(1000, draws="latin"), 1e-9, 1001),
        (rb.ImportanceSampling(), 0.03, 16_000),
        (rb.SubsetSimulation(1000), 1e-9, 4001),
    ],
)
def test_every_analysis_agrees_and_counts_truly(method, error, most):
    box = Box()
    result = rb.analyze(rb.Problem(PAIR, rb.external(box)), method)
    assert result.beta["g"] == pytest.approx(rb.analyze(TRACED, method).beta["g"], abs=error)
    box.check(result)
    assert result.evaluations <= most


def test_auto_keeps_to_its_budget_and_says_so():
    box = Box()
    with pytest.warns(rb.ReliabilityWarning, match="allowed 3,000 runs"):
        result = rb.analyze(rb.Problem(PAIR, rb.external(box, budget=3000)), rb.Auto())
    box.check(result)
    assert result.evaluations <= 3000 and result.used["g"] == "ImportanceSampling"
    assert result.interval["g"][0] < rb.analyze(TRACED, rb.Auto(0.005)).pf["g"] < result.interval["g"][1]
    with pytest.raises(rb.ConvergenceError, match="needs 5,000 external runs"):
        rb.analyze(rb.Problem(PAIR, rb.external(box, budget=3000)), rb.MonteCarlo(5000))
    assert len(box.points) == result.evaluations + 1


def curves(x1, x2):
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


@pytest.mark.parametrize("method", [rb.SORA(), rb.SORA(search="hmv"), rb.PMA(), rb.SingleLoop(), rb.RIA()])
def test_every_strategy(two_variable, method):
    box = Box(curves)
    solution = rb.solve(two_variable.replace(limit_states=rb.external(box)), method, verify=False)
    assert solution.objective == pytest.approx(6.725659, abs=1e-4)
    assert solution.analysis.beta["g1"] == pytest.approx(3, abs=1e-3)
    box.check(solution)
    assert solution.evaluations < 1500


def test_an_external_objective_leaves_the_limit_states_their_count(two_variable):
    box = Box(lambda x1, x2: x1 + x2)
    solution = rb.solve(two_variable.replace(objective=rb.external(box)), rb.PMA(), verify=False)
    in_jax = rb.solve(two_variable, rb.PMA(), verify=False)
    assert solution.method == "PMA" and solution.analysis.method == "FORM"
    assert solution.analysis is solution.first_order
    assert solution.evaluations == in_jax.evaluations > len(box.points)
    assert solution.gradient_evaluations == in_jax.gradient_evaluations


@pytest.mark.filterwarnings("ignore:.*(sample limit|could not tell)")
@pytest.mark.slow
def test_calibrated_corrects_and_verifies_within_the_budget(two_variable):
    box = Box(lambda x, y: x - 0.15 * y**2)
    variables = {"x": rb.Normal(rb.Design(0, 9), 1), "y": rb.Normal(0, 1)}
    problem = rb.Problem(variables, rb.external(box), objective=lambda x: x, target_reliability=0.9)
    solution = rb.solve(problem, rb.Calibrated())
    box.check(solution, solution.verification)
    assert solution.method == "ShiftedSORA"
    assert len(box.points) <= 20_000
    assert solution.objective == pytest.approx(1.456, abs=0.07)  # the first-order answer is 1.282
    with pytest.raises(rb.ConvergenceError, match="budget of 30 external runs ran out") as caught:
        rb.solve(two_variable.replace(limit_states=rb.external(curves, budget=30)), rb.Calibrated())
    assert set(caught.value.result.design) == {"x1", "x2"}


@pytest.mark.parametrize("method", [rb.SORA(), rb.PMA()])
def test_noisy_output(two_variable, method):
    def rounded(x1, x2):
        return {name: round(value, 4) for name, value in curves(x1, x2).items()}

    problem = two_variable.replace(limit_states=rb.external(rounded, noise=1e-3))
    solution = rb.solve(problem, method, verify=False)
    assert solution.objective == pytest.approx(6.725659, abs=3e-3)
    assert rb.analyze(problem, rb.FORM(), design=solution.design).beta["g1"] == pytest.approx(3, abs=0.01)


def test_a_users_gradient_spares_the_differences():
    box, slopes = Box(), Box(lambda R, S: {"R": 1, "S": -1})
    result = rb.analyze(rb.Problem(PAIR, rb.external(box, gradient=slopes)), rb.FORM(search="hlrf"))
    assert result.beta["g"] == pytest.approx(rb.analyze(TRACED, rb.FORM()).beta["g"], abs=1e-8)
    assert result.gradient_evaluations == len(slopes.points) >= result.evaluations - 1


def test_inside_other_functions_with_arrays_and_constants():
    box = Box(lambda t, scale: {"stress": scale * np.asarray(t), "mass": np.sum(t)})
    solver = rb.external(box)
    problem = rb.Problem(
        {"t": rb.Normal(rb.Design(np.zeros(2), 9.0), 1e-3), "k": 2.0},
        {"strong": lambda t, k: solver(t=1e6 * t, scale=k)["stress"] / 1e6 - np.array([2, 4])},
        objective=lambda t, k: solver(t=1e6 * t, scale=k)["mass"],
        target_beta=3,
    )
    solution = rb.solve(problem, rb.SORA(), verify=False)
    assert solution.design["t"] == pytest.approx([1.003, 2.003], abs=1e-6)
    box.check(solution)
    assert {point[0] for point in box.points} == {2.0}  # a constant is never perturbed


def test_a_search_runs_only_its_own_limit_state():
    near, far = Box(), Box(lambda R, S: R - 1e8)
    rb.analyze(rb.Problem(PAIR, {"near": rb.external(near), "far": rb.external(far)}), rb.FORM(search="hlrf"))
    assert len(set(near.points) & set(far.points)) <= 7


def test_moments_sobol_samples_and_observations():
    box = Box(lambda a, b: a + 2 * b)
    problem, solver = rb.Problem({"a": rb.Normal(9, 1), "b": rb.Normal(0, 1)}), rb.external(box, budget=4000)
    assert rb.moments(problem, solver).variance == pytest.approx(5, rel=0.1) and len(box.points) <= 4000
    assert rb.sobol(problem, solver).first["b"] == pytest.approx(0.8, abs=0.05) and len(box.points) <= 8000
    box.points.clear()
    assert len(rb.sample(problem.replace(limit_states=solver), 10).responses["g"]) == len(box.points) - 1 == 10
    observed = rb.Problem({"a": rb.Epistemic(np.arange(12.0)), "b": rb.Normal(0, 1)}, solver)
    result = rb.analyze(observed, rb.Bayesian(rb.FORM(search="hlrf")))
    assert result.conditional["g"] == pytest.approx(stats.norm.cdf(np.arange(12) / 2), abs=1e-6)


@pytest.mark.slow
def test_transformations():
    solver = rb.external(lambda R, S: math.log(R / S))

    def beta(mean):
        problem = rb.Problem({"R": rb.Lognormal(mean, cov=0.1), "S": rb.Lognormal(1, cov=0.1)}, solver)
        return rb.analyze(problem, rb.FORM(search="hlrf")).beta["g"]

    sigma = math.sqrt(2 * math.log(1.01))
    assert float(jax.grad(beta)(2.0)) == pytest.approx(1 / (2 * sigma), rel=1e-4)
    assert np.asarray(jax.jit(jax.vmap(beta))(np.array([1.5, 2]))) == pytest.approx(np.log([1.5, 2]) / sigma, rel=1e-4)


def test_a_changed_solver_is_not_answered_from_memory():
    limit = [1.0]
    problem = rb.Problem({"x": rb.Normal(0, 1)}, rb.external(lambda x: limit[0] - x))
    for limit[0] in (1.0, 2.0):
        assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(limit[0], abs=1e-5)


def test_failed_runs_follow_on_nan():
    box = Box(lambda X: math.sqrt(X) - 0.5**0.5)
    problem = rb.Problem({"X": rb.Normal(4, 2)}, rb.external(box, retries=0))
    with pytest.warns(rb.ReliabilityWarning) as caught:
        result = rb.analyze(problem, rb.MonteCarlo(10_000))
    assert result.pf["g"] == pytest.approx(0.0400592, rel=0.15) and result.nan_point["g"]["X"] < 0
    assert "at X=-" in str(caught[-1].message) and "raised ValueError" in str(caught[-1].message)
    box.points.clear()
    with pytest.raises(rb.ProblemError, match=r"at X=-.* it raised ValueError"):
        rb.analyze(problem.replace(on_nan="raise"), rb.MonteCarlo(10_000))
    assert box.points[-1][0] < 0 <= min(box.points[:-1])[0]


def test_ctrl_c_stops_at_once(two_variable):
    def interrupted(x1, x2):
        if len(box.points) == 40:
            raise KeyboardInterrupt
        return curves(x1, x2)

    box = Box(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        rb.solve(two_variable.replace(limit_states=rb.external(box)), rb.SORA())
    assert len(box.points) == 40 and "x1" in caught.value.result.design


def test_a_batch_runs_in_parallel():
    barrier = threading.Barrier(4, timeout=20)

    def together(x):
        if x != 0:
            barrier.wait()
        return 1 - x

    with ThreadPoolExecutor(4) as pool:
        problem = rb.Problem({"x": rb.Normal(0, 1)}, rb.external(together, executor=pool))
        assert rb.analyze(problem, rb.MonteCarlo(64)).nan_share["g"] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_with_a_worker_killed_in_mid_run(tmp_path):
    from dask.distributed import Client, LocalCluster

    def fragile(R, S, flag=str(tmp_path / "killed")):
        if S > 140e6 and not os.path.exists(flag):
            open(flag, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return R - S - 70e6

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings, local_directory=tmp_path) as cluster, Client(cluster) as client:
        result = rb.analyze(rb.Problem(PAIR, rb.external(fragile, executor=client)), rb.MonteCarlo(300))
    assert (tmp_path / "killed").exists() and result.evaluations == 301
    assert result.pf["g"] == rb.analyze(rb.Problem(PAIR, lambda R, S: R - S - 70e6), rb.MonteCarlo(300)).pf["g"]


SCRIPT = """
import os, signal, sys
import jaxrbdo as rb

def solver(x1, x2, done=[]):
    if len(done) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    done.append(print(x1, x2, flush=True))
    return [x1**2 * x2 / 20 - 1, (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1]

problem = rb.load("two_variable").replace(limit_states=rb.external(solver, cache="runs.db"))
assert abs(rb.solve(problem, rb.SORA(), verify=False).objective - 6.725659) < 1e-4
"""


@pytest.mark.slow
def test_a_killed_process_resumes_and_two_share_a_cache(tmp_path):
    def start(killed_after):
        return subprocess.Popen([sys.executable, "solve.py", str(killed_after)], cwd=tmp_path, stdout=subprocess.PIPE)

    def runs(process, exit_code=0):
        lines = process.communicate(timeout=200)[0].splitlines()
        assert process.returncode == exit_code
        return lines

    (tmp_path / "solve.py").write_text(SCRIPT)
    first, second = runs(start(50), -signal.SIGKILL), runs(start(-1))
    assert len(first) == 50 and len(second) > 1 and set(first) & set(second) == {first[-1]}  # the check
    for path in tmp_path.glob("runs.db*"):
        path.unlink()
    together = [runs(process) for process in [start(-1), start(-1)]]
    assert {*together[0], *together[1]} == {*first, *second} and len(runs(start(-1))) == 1


def test_the_cache_is_for_one_model(tmp_path):
    box, path = Box(), tmp_path / "runs.db"
    results = [rb.analyze(rb.Problem(PAIR, rb.external(box, cache=path)), rb.FORM()) for _ in range(2)]
    assert results[0].beta == results[1].beta and results[1].evaluations == 1  # the check
    with pytest.raises(rb.ProblemError, match="made for other inputs"):
        rb.analyze(rb.Problem({"x": rb.Normal(0, 1)}, rb.external(box, cache=path)), rb.FORM())
    with pytest.raises(rb.ProblemError, match="made for other versions"):
        rb.external(box, cache=path, version="finer mesh")
    with pytest.warns(rb.ReliabilityWarning, match="other code"):
        rb.external(curves, cache=path)
    database = sqlite3.connect(path)
    database.execute("PRAGMA user_version = 2")
    database.close()
    with pytest.raises(rb.ProblemError, match="has format 2"):
        rb.external(box, cache=path)
    (tmp_path / "notes.txt").write_text("mine" * 100)
    with pytest.raises(rb.ProblemError, match="cannot be used"):
        rb.external(box, cache=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine" * 100


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda R, S: None, "must return a number"),
        (lambda R, S: R > S, "must return a number"),
        (lambda R, S: 1 / 0, "must work at its first point, but at R=2"),
        (lambda R, S: [R, S] if S > 110e6 else R, "must not change"),
        (lambda R, S: float(f"{R - S:.1g}"), "too noisy"),
        (lambda R, S: R - S + 1e7 * math.sin(R * S), "too noisy"),
        (lambda R, T: R, "Did you mean"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.analyze(rb.Problem(PAIR, rb.external(function)), rb.FORM())
