"""How the time and memory of a Bayesian solve grow with the count of observations."""

import resource
import time

import numpy as np

import jaxrbdo as rb

example = rb.load("bayesian_example")
print("| Method | Observations | Objective | Warm time | Peak memory |\n|---|---|---|---|---|")
for name, method in (("Sampled", None), ("FORM", rb.RIA(rb.Bayesian(rb.FORM())))):
    for count in (50, 500, 5000):
        observed = rb.Epistemic(np.random.default_rng(0).normal(1, 0.1, count).round(4))
        problem = example.replace(variables={**example.variables, "X3": observed})
        for _ in range(2):
            began = time.perf_counter()
            objective = rb.solve(problem, method, verify=False).objective
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        print(f"| {name} | {count:,} | {objective:.4f} | {time.perf_counter() - began:.1f} s | {peak} MB |", flush=True)
