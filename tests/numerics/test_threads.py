"""Threads may call the library at once, and none of them touches the warning filters that all share."""

import io
import json
import os
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import integrate, stats

import jaxrbdo as rb
from jaxrbdo.inputs.marginals.quiet_scipy import frozen_quietly
from jaxrbdo.numerics import progress
from jaxrbdo.numerics.imports import if_imported


def at_once(calls):
    gate = threading.Barrier(len(calls))

    def run(call):
        gate.wait()
        return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


def test_only_the_command_sets_warning_filters():
    package = Path(rb.__file__).parent
    setting = re.compile(r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\(")
    found = {path for path in package.rglob("*.py") if setting.search(path.read_text(encoding="utf-8"))}
    assert found == {package / "cli" / "__init__.py"}


def test_scipy_distributions_are_built_quietly_under_unchanged_filters():
    """SciPy's root finders warn in the far tails of these."""
    frozen = stats.beta(2, 5.01), stats.invgauss(0.011), stats.invgauss(2.01)

    def pf(own):
        problem = rb.Problem({"x": own}, lambda x: own.isf(1e-3) - x)
        return rb.analyze(problem, rb.FORM()).pf["g"]

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        found = at_once([lambda own=own: pf(own) for own in frozen])
        assert warnings.filters == before
    assert not heard and found == pytest.approx([1e-3] * 3, rel=1e-5)


def test_families_that_call_others_are_quiet():
    class Derived(type(stats.beta)):
        def _ppf(self, q, a, b):
            return super()._ppf(q, a, b)

    class Wrapped(stats.rv_continuous):
        def _ppf(self, q, a, b):
            return stats.beta.ppf(q, a, b)

    tails = np.logspace(-300, -1, 60)
    for family, shapes in ((stats.wald, ()), (Derived(a=0, b=1), (2, 5)), (Wrapped(a=0, b=1, shapes="a, b"), (2, 5))):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            expected = family(*shapes).ppf(tails), family(*shapes).isf(tails)
        with np.errstate(all="ignore"):
            quiet = frozen_quietly(family, shapes)
            np.testing.assert_array_equal((quiet.ppf(tails), quiet.isf(tails)), expected)


def test_only_the_quiet_copy_of_a_family_is_quiet():
    class Rough(stats.rv_continuous):
        def _pdf(self, x, rate):
            return rate * np.exp(-rate * x)

        def _cdf(self, x, rate):
            integrate.quad(lambda t: np.sin(1 / t), 0, 1, limit=2)
            return -np.expm1(-rate * x)

    family = Rough(a=0)
    assert frozen_quietly(family, (2.0,)).cdf(1) == pytest.approx(1 - np.exp(-2))
    with pytest.warns(integrate.IntegrationWarning):
        family(2.0).cdf(1)


def test_threads_get_the_results_of_serial_calls(tmp_path):
    book = openpyxl.Workbook()
    for row in (["F"], [1.5], [2.5]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")

    def work(mean):
        variables = {"R": rb.Normal(rb.Design(1, 20, 8), 1), "S": rb.Normal(mean, 1)}
        problem = rb.Problem(variables, lambda R, S: R - S, objective=lambda R: R, target_beta=3)
        return (
            rb.analyze(problem, rb.MonteCarlo(1e5), seed=mean).to_dict(),
            rb.sobol(problem, "g", samples=256).to_dict(),
            rb.read_table(tmp_path / "data.xlsx")["F"].tolist(),
            rb.solve(problem, rb.PMA()).to_dict(),
        )

    found = at_once([lambda mean=mean: work(mean) for mean in (4, 5)])
    assert found == [work(4), work(5)]
    assert [own[-1]["objective"] for own in found] == pytest.approx([4 + 3 * 2**0.5, 5 + 3 * 2**0.5], rel=1e-5)


def test_overlapping_progress_bars_give_standard_error_back(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    runs = [progress.progress(label) for label in ("first", "second")]
    for run in runs:
        run.__enter__()(1, 2)
    for run in runs:  # not in reverse, as nested calls would end
        run.__exit__(None, None, None)
    assert sys.stderr is terminal and "first" in terminal.getvalue()


def test_a_module_that_another_thread_is_importing_is_seen_whole(tmp_path, monkeypatch):
    (tmp_path / "slow_module.py").write_text("import sys, time\nsys.has_begun.set()\ntime.sleep(0.2)\nlast = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "has_begun", threading.Event(), raising=False)
    assert if_imported("slow_module") is None
    calls = lambda: __import__("slow_module").last, lambda: sys.has_begun.wait(60) and if_imported("slow_module").last
    assert at_once(calls) == [1, 1]
    del sys.modules["slow_module"]


FIRST_CALLS = """
import json, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import jaxrbdo as rb

sys.setswitchinterval(1e-4)
calls = [
    lambda: rb.solve(rb.load("two_variable")),
    lambda: rb.analyze(rb.load("short_column"), rb.MonteCarlo(4096, draws="sobol")),
    lambda: rb.analyze(rb.load("two_variable"), rb.SORM()),
    lambda: rb.sobol(rb.Problem({"a": rb.Normal(0, 1), "b": rb.Gamma(3, 1)}, lambda a, b: a * b), "g", samples=256),
    lambda: rb.doe.orthogonal_array({"t": [1, 2], "s": [1, 2]}),
    lambda: rb.doe.latin_hypercube({"t": (1, 2)}, 5),
]
with ThreadPoolExecutor(int(sys.argv[1])) as pool:
    results = list(pool.map(lambda call: (result := call(), result.to_dataframe())[0].to_dict(), calls))
print(json.dumps([results, sorted(map(repr, warnings.filters))]))
"""


@pytest.mark.slow
def test_first_calls_in_a_new_process():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    serial, threaded = (
        json.loads(subprocess.check_output([sys.executable, "-c", FIRST_CALLS, threads], env=environment, timeout=600))
        for threads in "16"
    )
    assert threaded == serial
