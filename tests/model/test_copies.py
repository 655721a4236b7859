"""Problems, methods and results as copies, as pickles, and in other processes."""

import copy
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrbdo as rb

COPIES = pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deep", "pickle"]
)


def margin(R, S):
    return R - S


def overload(R, T, k):
    return R - k * T.sum()


def cost(R):
    return R


def scatter(k):
    return rb.Normal(k, 0.5)


@rb.external
def decorated(R, S):
    return R - S


NORMALS = {"R": rb.Normal(5, 0.6), "S": rb.Normal(2, 0.8)}
MIXED = rb.Problem(
    {"R": rb.Lognormal(rb.Design(3, 20), cov=0.1), "S": stats.gumbel_r(2, 0.5), "T": scatter, "k": 2},
    {"margin": margin, "overload": overload},
    objective=cost,
    constraints={"cost": cost},
    correlation=pd.DataFrame([[1, 0.3], [0.3, 1]], columns=["T", "S"]),
    correlation_kind="spearman",
    systems={"either": rb.Series("margin", rb.Parallel("overload"))},
    target_beta={"margin": 3, "overload": 2},
)


@COPIES
def test_a_copied_problem_gives_the_same_samples(copied):
    original = rb.sample(MIXED, 20).to_dict()
    twin = copied(MIXED)
    assert str(twin) == str(MIXED)
    assert rb.sample(twin, 20).to_dict() == original
    with pytest.raises(TypeError):
        twin.variables["k"] = 3
    observed = rb.Problem({"R": rb.Choice([4, 5]), "S": rb.Epistemic(pd.Series([1.0, 2]))}, margin)
    np.testing.assert_array_equal(copied(observed).variables["S"].values, [1, 2])


@COPIES
def test_copied_methods(copied):
    methods = [rb.SORA({"g": rb.MonteCarlo(100)}), rb.Deterministic({"S": 1.5, "g": {"R": 0.9}}), rb.RIA(rb.SORM())]
    methods += [rb.InverseFORM({"g": 3}), rb.Bayesian(rb.EDR(), prior={"g": (1, 2)}), rb.Calibrated(), rb.SLSQP()]
    assert repr(copied(methods)) == repr(methods)


@COPIES
def test_copied_results(copied):
    problem = rb.Problem(NORMALS | {"R": rb.Normal(rb.Design(0, 9), 0.6)}, margin, objective=cost, target_beta=3)
    for result in (rb.analyze(problem, rb.FORM()), rb.solve(problem, rb.PMA(), verify=False)):
        assert copied(result).to_dict() == result.to_dict()
        assert str(copied(result)) == str(result)


@COPIES
def test_a_copied_external_function_keeps_its_cache(copied, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        problem = rb.Problem(NORMALS, rb.external(margin, executor=pool, cache=tmp_path / "runs.db", version="1"))
        assert rb.analyze(problem, rb.FORM()).evaluations > 0
        again = rb.analyze(copied(problem), rb.FORM())
    assert (again.beta["g"], again.evaluations) == (pytest.approx(3), 1)  # one stored run is checked
    assert rb.analyze(copied(rb.Problem(NORMALS, decorated)), rb.FORM()).beta["g"] == pytest.approx(3)


HEAD = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import jaxrbdo as rb

SPAWN = multiprocessing.get_context("spawn")
print("reading")

def margin(R, S):
    return R - S
"""
TAIL = '\nproblem = rb.Problem({"R": rb.Normal(5, 0.6), "S": rb.Normal(2, 0.8)}, margin)\n'
POOLED = "margin = rb.external(margin, executor=ProcessPoolExecutor(1, SPAWN))"
FILES = {
    "its own function": POOLED,
    "a neighbour's": "from neighbour import margin\n" + POOLED,
    "analysed as the file runs": POOLED + TAIL + "rb.analyze(problem, rb.FORM())",
    "used as the file runs": "with SPAWN.Pool(1) as pool:\n    assert pool.starmap(margin, [(3, 1)]) == [2]\n" + POOLED,
}


def test_each_load_of_a_file_can_be_pickled(tmp_path):
    (path := tmp_path / "my beam.py").write_text(HEAD + TAIL)
    before = list(sys.path)
    first, second = rb.load(path), rb.load(path)
    assert first.limit_states is not second.limit_states
    assert pickle.loads(pickle.dumps(first)).limit_states is first.limit_states
    assert sys.path == before


@pytest.mark.slow
@pytest.mark.parametrize("case", FILES)
def test_a_process_pool_in_a_problem_file(case, tmp_path):
    (tmp_path / "neighbour.py").write_text("def margin(R, S):\n    return R - S\n")
    (tmp_path / "beam.py").write_text(HEAD + FILES[case] + TAIL)
    command = [sys.executable, "-m", "jaxrbdo", "analyze", tmp_path / "beam.py", "--method", "form", "--json"]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=100, check=True).stdout
    assert json.loads(printed)["beta"]["g"] == pytest.approx(3)


@pytest.mark.slow
def test_another_process_unpickles_a_loaded_problem(tmp_path):
    (tmp_path / "beam.py").write_text(HEAD + TAIL)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).limit_states(R=5, S=1))"
    sent = pickle.dumps(rb.load(tmp_path / "beam.py"))
    assert subprocess.check_output([sys.executable, "-c", script], input=sent, timeout=100).split()[-1] == b"4"
