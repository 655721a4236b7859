"""Warm time and peak memory when one size of a synthetic job grows tenfold: python -m benchmarks.scaling"""

import resource
import subprocess
import sys

import numpy as np

import jaxrbdo as rb

from .peers.timing import duration, timed

METHODS = {"FORM": rb.FORM(), "the default": None}
CASES = [
    *((method, (100, 1), (1000, 1)) for method in METHODS),
    *((method, (20, 10), (20, 100)) for method in METHODS),
    ("Monte Carlo", (20, 10, 10**7), (20, 10, 10**8)),
]


def run_case(method, variables, limit_states, samples=None):
    """Lognormal loads, of which each limit state bears its own mixture, at a beta of about 4.4."""
    shares = np.random.default_rng(0).uniform(size=(limit_states, variables))
    capacity = shares.sum(axis=1) + 0.5 * np.linalg.norm(shares, axis=1)
    problem = rb.Problem({"x": rb.Lognormal(np.ones(variables), 0.1)}, lambda x: capacity - shares @ x)
    chosen = rb.MonteCarlo(samples) if samples else METHODS[method]
    rb.analyze(problem, rb.MonteCarlo(10) if samples else chosen)
    seconds, _ = timed(lambda: rb.analyze(problem, chosen))
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def measured(method, sizes):
    output = subprocess.check_output([sys.executable, "-m", "benchmarks.scaling", method, *map(str, sizes)])
    return map(float, output.split())


if __name__ == "__main__":
    if sys.argv[1:]:
        run_case(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        print("| Analysis | Variables, limit states, samples | Time | Ratio | Peak memory |\n" + "|---" * 5 + "|")
        for method, small, large in CASES:
            (before, memory_before), (after, memory_after) = measured(method, small), measured(method, large)
            sizes = ", ".join(f"{a:,}" if a == b else f"{a:,} to {b:,}" for a, b in zip(small, large, strict=True))
            figures = f"{duration(before)} to {duration(after)} | {after / before:.1f}"
            print(f"| {method} | {sizes} | {figures} | {memory_before:.0f} to {memory_after:.0f} MB |", flush=True)
