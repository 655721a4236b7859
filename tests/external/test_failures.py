"""Runs that crash or hang, executors that break, and several callers at once."""

import functools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import psutil
import pytest
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.budget import current_budget, with_budget

X = {"x": rb.Normal(0, 1)}
SPAWN = multiprocessing.get_context("spawn")
needs_a_shell = pytest.mark.skipif(sys.platform != "linux", reason="runs sh, and reads /proc")


def sampled(limit_state, samples=200, **settings):
    return rb.analyze(rb.Problem(X, limit_state, **settings), rb.MonteCarlo(samples))


def local_cluster(folder, workers=2):
    from dask.distributed import LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    return LocalCluster(n_workers=workers, local_directory=folder, **settings)


@pytest.mark.parametrize("workers", [0, 3])
def test_passing_crashes_change_nothing(workers):
    chance = random.Random(0)
    calls = []

    def flaky(x):
        calls.append(x)
        if chance.random() < 0.05:
            raise OSError("no licence")
        return 2 - x

    with ThreadPoolExecutor(3) as pool:
        result = sampled(rb.external(flaky, executor=pool if workers else None), 4000)
    assert result.pf["g"] == sampled(lambda x: 2 - x, 4000).pf["g"]
    assert result.evaluations == len(calls) > 4100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(sample limit|could not tell)")
def test_passing_crashes_leave_the_design_as_it_is():
    def design(share):
        chance = random.Random(1)
        solver = rb.external(lambda d, x: (d - x) / (chance.random() >= share))
        problem = rb.Problem(X | {"d": rb.Design(0, 9)}, solver, objective=lambda d: d, target_beta=3)
        return rb.solve(problem, rb.Calibrated()).design["d"]

    assert design(0.05) == design(0.001) == design(0) == pytest.approx(3, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*NaN at")
@pytest.mark.parametrize(("retries", "attempts"), [(None, 3), (0, 1), (4, 5)])
def test_a_point_that_always_raises_counts_as_failed(retries, attempts):
    calls = []
    solver = rb.external(lambda x: calls.append(x) or 1 / (x < 1), retries=retries)
    with pytest.warns(rb.ReliabilityWarning) as caught:
        result = sampled(solver)
    assert "raised ZeroDivisionError" in str(caught[-1].message)
    assert result.pf["g"] == sampled(lambda x: 1 - x).pf["g"]
    assert {calls.count(x) for x in calls if x >= 1} == {attempts}


def test_a_retry_gets_its_arrays_unchanged():
    seen = []

    def scaling_in_place(t):
        seen.append(t.tolist())
        t *= 1000
        return float(t.sum()) / (len(seen) > 1)

    assert rb.external(scaling_in_place)(t=[1.0, 2.0]) == 3000
    assert seen == [[1, 2], [1, 2]]


def test_a_solver_that_breaks_down_is_no_failure_of_the_structure():
    calls = []
    with pytest.raises(rb.Error, match="has stopped working"):
        sampled(rb.external(lambda x: calls.append(x) or (3 - x) / (len(calls) < 50)))


def test_an_error_of_the_library_is_no_failure_of_the_structure():
    def inner(x):
        rb.Normal(0, 1 - x)  # refused beyond x = 1
        return 1.0

    with pytest.raises(rb.ProblemError, match="not its solver's"):
        sampled(rb.external(inner))


@pytest.mark.slow
def test_a_function_that_cannot_be_sent_is_no_failure_of_the_structure(tmp_path):
    def local(x):
        return 2 - x

    settings = {"cache": tmp_path / "runs.db", "watch": []}
    sampled(rb.external(local, **settings), 20)
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(rb.Error, match="pickle can send"):
        sampled(rb.external(local, executor=pool, **settings))


def hanging(how, record):
    """A solver that hangs beyond x = 2. What it starts has a child of its own, whose id is written to `record`."""
    script = f"sleep 600 & echo $! >> {record}; wait"

    def solver(x):
        if x > 2:
            if how == "subprocess":
                subprocess.run(["sh", "-c", script], capture_output=True)
            elif how == "system":
                os.system(script)
            elif how == "sleep":
                time.sleep(600)
            while how == "loop":
                time.sleep(0.001)
        return 1.0

    return solver


def assert_ended(record):
    pids = [int(pid) for pid in record.read_text().split()]
    assert pids
    time.sleep(0.1)
    assert all(not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie" for pid in pids)


def assert_times_out(solver, executor):
    external = rb.external(solver, executor=executor, timeout=0.4, retries=0)
    assert external(x=0.0) == 1
    with pytest.warns(rb.ReliabilityWarning, match="x=3.0 it raised TimeoutError.*timeout of 0.4 s"):
        assert external(x=3.0) != 1
    assert external(x=1.0) == 1  # the worker is free again


@needs_a_shell
@pytest.mark.parametrize("pooled", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("how", ["subprocess", "system", "loop", "sleep"])
def test_a_timeout_ends_a_run_with_its_children(how, pooled, tmp_path):
    threads = threading.active_count()
    with subprocess.Popen(["sleep", "60"]) as bystander, ThreadPoolExecutor(1) as pool:
        try:
            assert_times_out(hanging(how, tmp_path / "pids"), pool if pooled else None)
            assert bystander.poll() is None
        finally:
            bystander.kill()
    if how in ("subprocess", "system"):
        assert_ended(tmp_path / "pids")
    assert threading.active_count() <= threads + (how == "sleep")


def workers_of(executor):
    rb.external(functools.partial(round, ndigits=1), executor=executor)(number=1.0)
    return current_budget().runners[0].workers


class Hanging:
    def __init__(self, record):
        self.record = record

    def __call__(self, x):
        return hanging("subprocess", self.record)(x)


@pytest.mark.slow
@needs_a_shell
def test_a_timeout_on_a_process_pool(tmp_path):
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert_times_out(Hanging(tmp_path / "pids"), pool)
    assert_ended(tmp_path / "pids")


@pytest.mark.slow
@needs_a_shell
@pytest.mark.filterwarnings("ignore")
def test_a_timeout_on_dask_whose_workers_need_no_jaxrbdo(tmp_path):
    from dask.distributed import Client

    with local_cluster(tmp_path, 1) as cluster, Client(cluster) as client:
        assert_times_out(hanging("subprocess", tmp_path / "pids"), client)
        assert with_budget(lambda: workers_of(client))() == 1
        assert not any(client.run(lambda: "jaxrbdo" in sys.modules).values())
    assert_ended(tmp_path / "pids")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_worker_that_dies_and_whose_reruns_raise(tmp_path):
    from dask.distributed import Client

    def dying(x, flag=str(tmp_path / "killed")):
        if os.path.exists(flag):
            raise OSError("the licence went with the worker")
        if x > 1.5:
            open(flag, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return 3 - x

    with local_cluster(tmp_path) as cluster, Client(cluster) as client, pytest.raises(rb.Error, match="stopped"):
        sampled(rb.external(dying, executor=client), 60)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_one_external_in_two_threads(wrap):
    scratch = []

    def solver(x):  # with one scratch file, so not safe for threads
        scratch.append(x)
        time.sleep(1e-4)
        return 1.3 - scratch[-1]

    run = rb.external(solver)
    limit_state = wrap(lambda x: run(x))
    counts = [600, 900]
    alone = [sampled(limit_state, count) for count in counts]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda count: sampled(limit_state, count), counts))
    assert [result.pf["g"] for result in together] == [result.pf["g"] for result in alone]
    assert [result.evaluations for result in together] == [601, 901]
    assert alone[1].pf["g"] == pytest.approx(stats.norm.sf(1.3), abs=0.03)


@pytest.mark.parametrize("where", [pytest.param("serial", marks=pytest.mark.slow), "a pool", "the same pool"])
def test_an_external_that_analyses_another(where):
    with ThreadPoolExecutor(2) as pool:
        inner = rb.external(lambda y, x: 3 - x - y, executor=pool if where == "the same pool" else None)
        inner_counts = set()

        def spare_beta(x):
            result = rb.analyze(rb.Problem({"y": rb.Normal(0, 1), "x": x}, inner), rb.EDR())
            inner_counts.add(int(result.evaluations))
            return result.beta["g"] - 2.5

        result = sampled(rb.external(spare_beta, executor=None if where == "serial" else pool), 12)
    assert result.pf["g"] == sampled(lambda x: 0.5 - x, 12).pf["g"] > 0
    assert result.evaluations == 13 and len(inner_counts) == 1
