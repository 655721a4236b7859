"""Crude sampling with a mixture among the variables, beside the same problem with its component alone."""

import time

import jaxrbdo as rb

SAMPLES = 4_000_000
LOAD = rb.Gumbel(5, 2)
LOADS = {
    "Gumbel": LOAD,
    "Gumbel with an atom": rb.Mixture([0.0, LOAD], [0.9, 0.1]),
    "Gumbel and lognormal": rb.Mixture([LOAD, rb.Lognormal(9, 3)], [0.9, 0.1]),
    "Discrete": rb.Discrete([0, 5, 12], [0.9, 0.09, 0.01]),
}


def nanoseconds(load: object, correlation: dict | None) -> float:
    """The least processor time for a sample, of five runs."""
    variables = {"R": rb.Lognormal(30, 3), "G": rb.Normal(8, 1), "W": rb.Gumbel(3, 1), "Q": load}
    problem = rb.Problem(variables, lambda R, G, W, Q: R - G - W - Q, correlation=correlation)
    times = []
    for _ in range(5):
        began = time.process_time()
        rb.analyze(problem, rb.MonteCarlo(SAMPLES))
        times.append(time.process_time() - began)
    return 1e9 * min(times) / SAMPLES


print("| One of four variables | Others | ns a sample | Ratio |\n|---|---|---|---|")
for others, correlation in (("independent", None), ("under Nataf", {("G", "W"): 0.3})):
    found = {name: nanoseconds(load, correlation) for name, load in LOADS.items()}
    for name, own in found.items():
        print(f"| {name} | {others} | {own:.0f} | {own / found['Gumbel']:.2f} |", flush=True)
