"""Monte Carlo on the side impact at default settings, as a ratio to chunked NumPy in the same run."""

import inspect
import statistics
import time

import numpy as np

import jaxrbdo as rb

ROUNDS = 5
OURS, THEIRS = 50_000_000, 5_000_000

problem = rb.load("side_impact")
means = np.array([0.5, 1.309, 0.5, 1.321, 0.58, 1.5, 0.5, 0.345, 0.192, 0, 0])
stds = np.array([0.03] * 7 + [0.006] * 2 + [10] * 2)
names = list(problem.variables)
design = dict(zip(names[:9], means, strict=False))
functions = {name: (g, list(inspect.signature(g).parameters)) for name, g in problem.limit_states.items()}


def with_numpy(samples, chunk):
    rng, failures = np.random.default_rng(0), dict.fromkeys(functions, 0)
    for _ in range(samples // chunk):
        x = rng.standard_normal((len(names), chunk))
        x *= stds[:, None]
        x += means[:, None]
        values = dict(zip(names, x, strict=True))
        for name, (g, inputs) in functions.items():
            failures[name] += np.count_nonzero(g(*(values[k] for k in inputs)) <= 0)
    return {name: count / (samples // chunk * chunk) for name, count in failures.items()}


def with_jaxrbdo(samples):
    return rb.analyze(problem, rb.MonteCarlo(samples), design=design).pf


def timed(function, *args):
    began = time.perf_counter()
    answer = function(*args)
    return time.perf_counter() - began, answer


if __name__ == "__main__":
    cold, _ = timed(with_jaxrbdo, 1)
    chunk = min((2**k for k in range(11, 18)), key=lambda chunk: timed(with_numpy, 2**20, chunk)[0])
    rates = []
    for _ in range(ROUNDS):
        (our_time, ours), (their_time, theirs) = timed(with_jaxrbdo, OURS), timed(with_numpy, THEIRS, chunk)
        rates.append((OURS / our_time / 1e6, THEIRS / their_time / 1e6))
    for name, pf in ours.items():
        assert abs(pf - theirs[name]) <= 5 * np.sqrt((pf + 1 / THEIRS) / THEIRS), f"{name} disagrees"
    print(f"jaxrbdo  {statistics.median(a for a, _ in rates):5.1f} million samples a second, {cold:.1f} s to compile")
    print(
        f"NumPy    {statistics.median(b for _, b in rates):5.1f} million samples a second, at its best chunk, {chunk}"
    )
    print(f"ratio    {statistics.median(a / b for a, b in rates):5.1f} (median of {ROUNDS} rounds; the answers agree)")
