"""A cache serves the model that filled it, and no other, and loses no finished run."""

import contextlib
import functools
import math
import os
import platform
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import first_release
import numpy as np
import pytest

import jaxrbdo as rb

X = {"x": rb.Normal(0, 1)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


def form(function, **settings):
    return rb.analyze(rb.Problem(X, rb.external(function, **settings)), rb.FORM(search="hlrf"))


def stored_count(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM runs").fetchone()[0]


def test_a_cache_of_the_first_release_serves_whole(path):
    shutil.copy(Path(first_release.__file__).with_suffix(".sqlite"), path)
    first_release.RUNS.clear()
    searched, _ = first_release.study(path)
    assert searched.beta["yield"] == pytest.approx(2.8952, abs=1e-4)
    assert stored_count(path) <= 137 + 1 and len(first_release.RUNS) <= 2 + 1  # a check for each call


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_a_nan_is_run_again(path):
    limit = [1.0]
    problem = rb.Problem(X, rb.external(lambda x: 2 - x if x < limit[0] else math.nan, cache=path))
    broken = rb.analyze(problem, rb.MonteCarlo(200))
    with contextlib.closing(sqlite3.connect(path)) as database, database:  # as the first release kept them
        nan = np.array([math.nan]).tobytes()
        database.execute("INSERT INTO runs VALUES (0, ?, ?)", (np.array([5.0]).tobytes(), nan))
    limit[0] = math.inf
    mended = rb.analyze(problem, rb.MonteCarlo(200))
    assert mended.pf["g"] == rb.analyze(rb.Problem(X, lambda x: 2 - x), rb.MonteCarlo(200)).pf["g"]
    assert mended.evaluations == round(200 * broken.pf["g"]) + 1
    assert problem.limit_states(x=5.0) == -3


def scaled(x, k):
    return 3 - k * x  # the same at the mean, whatever k is


class Scaled:
    def __init__(self, k):
        self.k = k

    def __call__(self, x):
        return scaled(x, self.k)


@pytest.mark.parametrize("settings", [{}, {"version": "1"}, {"watch": []}], ids=str)
@pytest.mark.parametrize("make", [lambda k: functools.partial(scaled, k=k), Scaled, lambda k: lambda x: scaled(x, k)])
def test_another_functions_cache_is_refused(make, settings, path):
    assert form(make(1), cache=path, **settings).beta["g"] == pytest.approx(3)
    with pytest.raises(rb.ProblemError, match="filled by another model"):
        form(make(2), cache=path, **settings)
    assert form(make(1), cache=path, **settings).evaluations == (0 if "watch" in settings else 1)


def test_two_functions_of_one_problem_cannot_share_a_file(path):
    both = {name: rb.external(Scaled(k), cache=path) for name, k in {"a": 1, "b": 2}.items()}
    with pytest.raises(rb.ProblemError, match="filled by another model"):
        rb.analyze(rb.Problem(X, both), rb.MonteCarlo(50))


def test_other_parameters_warn_even_if_the_checks_agree(path):
    def yielding(x, limit):
        return 3 - min(x, limit)

    form(functools.partial(yielding, limit=5), cache=path)
    with pytest.warns(rb.ReliabilityWarning, match="other code or parameters"):
        form(functools.partial(yielding, limit=6), cache=path)


def test_a_mended_gradient_is_run_again(path):
    def beta(slope):
        solver = rb.external(Scaled(1), gradient=lambda x: {"x": slope}, cache=path)
        return rb.analyze(rb.Problem(X, solver), rb.FOSM()).beta["g"]

    assert [beta(-2.0), beta(-1.0), beta(-1.0)] == pytest.approx([1.5, 3, 3])


@pytest.mark.parametrize("watched", [False, True])
def test_a_changed_deck_is_noticed(watched, path, tmp_path):
    deck = tmp_path / "deck.txt"
    deck.write_text("3")
    solver = rb.external(lambda x: float(deck.read_text()) - x, cache=path, watch=deck if watched else None)
    problem = rb.Problem(X, solver)
    results = [rb.analyze(problem, rb.FORM()) for _ in range(2)]
    assert results[1].beta["g"] == pytest.approx(3) and results[1].evaluations == (not watched)
    deck.write_text("2")
    with pytest.raises(rb.ProblemError, match=r"other contents of 'deck\.txt'" if watched else "another model"):
        rb.analyze(problem, rb.FORM())


def test_a_solver_that_scatters_keeps_its_cache(path):
    scatter = random.Random(0)
    problem = rb.Problem(X, rb.external(lambda x: 1 - x + scatter.gauss(0, 0.01), cache=path))
    assert len({float(rb.analyze(problem, rb.MonteCarlo(100)).pf["g"]) for _ in range(5)}) == 1


def test_a_cache_serves_where_the_solver_is_missing(path):
    has_licence = [True]

    def solver(x):
        return (3 - x) / has_licence[0]

    form(solver, cache=path)
    has_licence[0] = False
    with pytest.warns(rb.ReliabilityWarning, match="used unchecked"):
        assert form(solver, cache=path).beta["g"] == pytest.approx(3)
    with pytest.raises(rb.Error, match="stopped working"):
        rb.analyze(rb.Problem(X, rb.external(solver, cache=path)), rb.MonteCarlo(3))


def test_points_that_differ_by_round_off_are_found(path):
    def study(scale):
        variables = {"R": rb.Lognormal(200 * scale, 20), "S": rb.Gumbel(100 / scale, 20)}
        problem = rb.Problem(variables, rb.external(first_release.solver, cache=path, watch=[]))
        first_release.RUNS.clear()
        return [rb.analyze(problem, method).evaluations for method in (rb.SORM(), rb.MonteCarlo(500))]

    assert min(study(1)) > 100
    assert max(study(1 + 4e-16)) <= 1
    assert min(study(1 + 1e-7)) > 100


STUDY = """
import os, signal, sys
import jaxrbdo as rb

def solver(R, S, done=[]):
    if len(done) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGTERM)
    done.append(0)
    return R - S

variables = {"R": rb.Lognormal(rb.Design(100, 400), cov=0.1), "S": rb.Gumbel(100, 20)}
problem = rb.Problem(variables, rb.external(solver, cache="runs.db"), objective=lambda R: R, target_beta=3)
results = [rb.analyze(problem, rb.MonteCarlo(400)), rb.analyze(problem, rb.SORM())]
results.append(rb.solve(problem, rb.SORA(), verify=False))
print(sum(result.evaluations for result in results))
"""


def run_study(folder, killed_after=-1, flags=""):
    (folder / "study.py").write_text(STUDY)
    environment = os.environ | {"XLA_FLAGS": flags}
    arguments = [sys.executable, "study.py", str(killed_after)]
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag names an instruction set of x86")
def test_the_runs_serve_on_another_processor(tmp_path):
    assert int(run_study(tmp_path).stdout) > 500
    assert int(run_study(tmp_path, flags="--xla_cpu_max_isa=SSE4_2").stdout) == 3  # a check for each call


@pytest.mark.slow
def test_the_file_alone_holds_every_run_of_a_terminated_process(tmp_path):
    assert run_study(tmp_path, killed_after=300).returncode == -signal.SIGTERM
    assert stored_count(shutil.copy(tmp_path / "runs.db", tmp_path / "copy.db")) == 300


@pytest.fixture
def ctrl_c_raises():
    """A shell starts a background job with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_the_runs_in_flight(path, ctrl_c_raises):
    finished = []
    once = threading.Lock()

    def solver(x):
        if len(finished) >= 8 and once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.05)
        finished.append(x)
        return 1 - x

    with ThreadPoolExecutor(4) as pool, pytest.raises(KeyboardInterrupt):
        rb.analyze(rb.Problem(X, rb.external(solver, executor=pool, cache=path)), rb.MonteCarlo(250))
    assert 9 < stored_count(path) == len(finished) < 100
