"""Speed on this machine's default device, as a table to send us: python -m benchmarks.device

It needs no other library. On an accelerator it runs again on the CPU, for the ratio.
"""

import json
import os
import platform
import subprocess
import sys

import jax
import numpy as np

import jaxrbdo as rb

from .peers.timing import duration, timed

side_impact = rb.load("side_impact")
rare = rb.Problem(
    {"R": rb.Lognormal(np.full(10, 30.0), cov=0.1), "S": rb.Gumbel(100, 20)}, lambda R, S: R.sum() - S - R[0] ** 0.8
)


def _beta(mean):
    problem = rb.Problem({"R": rb.Lognormal(mean, cov=0.1), "S": rb.Gumbel(100, 20)}, lambda R, S: R - S)
    return rb.analyze(problem, rb.FORM()).beta["g"]


_betas = jax.jit(jax.vmap(_beta))

WORK = {
    "Monte Carlo, 1e8 samples": lambda: rb.analyze(side_impact, rb.MonteCarlo(1e8)).pf["pubic"],
    "The same in float32": lambda: rb.analyze(side_impact, rb.MonteCarlo(1e8, dtype="float32")).pf["pubic"],
    "Line sampling to 0.02%": lambda: rb.analyze(rare, rb.LineSampling(0.0002)).pf["g"],
    "Importance sampling to 0.2%": lambda: rb.analyze(rare, rb.ImportanceSampling(cov=0.002)).pf["g"],
    "Subset simulation to 2%": lambda: rb.analyze(rare, rb.SubsetSimulation()).pf["g"],
    "100,000 FORMs under `vmap`": lambda: _betas(np.linspace(150, 300, 100_000))[-1],
    "The default solve of the side impact": lambda: rb.solve(side_impact).objective,
}


def measure():
    """By name: the first call's time, the second's, and the answer."""
    figures = {}
    for name, work in WORK.items():
        first, _ = timed(lambda work=work: float(work()))
        figures[name] = [first, *timed(lambda work=work: float(work()))]
    return figures


def main():
    devices = jax.devices()
    host = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{len(devices)} x {devices[0].device_kind}; {host}; JAX {jax.__version__}")
    here = on_cpu = measure()
    if jax.default_backend() != "cpu":
        command = [sys.executable, "-m", "benchmarks.device", "--json"]
        on_cpu = json.loads(subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}))
    print("\n| Work | First call | Again | Answer | The CPU's time over this | The CPU's answer |\n" + "|---" * 6 + "|")
    for name, (first, again, answer) in here.items():
        _, on_cpu_again, on_cpu_answer = on_cpu[name]
        cells = [name, duration(first), duration(again), f"{answer:.5g}", f"{on_cpu_again / again:.3g}"]
        print(f"| {' | '.join(cells)} | {on_cpu_answer:.5g} |")


if __name__ == "__main__":
    print(json.dumps(measure())) if "--json" in sys.argv else main()
