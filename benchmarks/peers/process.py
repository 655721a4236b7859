"""Whole processes, beside what JAX alone takes to start."""

import os
import subprocess
import sys
import tempfile

from .timing import race, show


def _python(*arguments, **environment):
    done = subprocess.run([sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True)
    return done.stdout


def command():
    def solve(cache):
        return _python("-m", "jaxrbdo", "solve", "side_impact", XDG_CACHE_HOME=cache)

    with tempfile.TemporaryDirectory() as folder:
        solve(folder)
        rivals = {"empty cache": lambda: solve(tempfile.mkdtemp(dir=folder)), "second run": lambda: solve(folder)}
        results = race(rivals | {"start": lambda: _python("-c", "import jax, scipy.optimize")})
    for name in rivals:
        assert b"Objective 24.34" in results[name][1]
        work = f"`jaxrbdo solve side_impact`, {name}"
        show(work, results[name][0], None, "`import jax, scipy.optimize`", results["start"][0])


def importing():
    def seconds(statement):
        script = f"import time; t = time.perf_counter(); import jax; u = time.perf_counter(); {statement}; "
        times = [_python("-c", script + "print(time.perf_counter() - t, u - t)").split() for _ in range(5)]
        return map(float, sorted(times)[2])

    for statement in ("import jaxrbdo", "from jaxrbdo import solve"):
        ours, theirs = seconds(statement)
        show(f"`{statement}`", ours, None, "`import jax`", theirs)
