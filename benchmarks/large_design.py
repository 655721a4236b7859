"""Time and memory of `solve` on a synthetic problem, each case in a process of its own.

Each limit state is a load against the summed strength of its own scattered members, and a tenth of the next
one's. `python large_design.py PMA 1000 100` runs one case: a strategy, design variables and limit states.
"""

import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbdo as rb

CASES = [
    ("PMA", 100, 10),
    ("PMA", 100, 100),
    ("SORA", 100, 100),
    ("Calibrated", 100, 100),
    ("SORA", 1000, 100),
    ("Optax", 10_000, 10),
]


def problem_of(variables: int, limit_states: int) -> rb.Problem:
    prices, members = np.random.default_rng(0).uniform(1, 2, variables), variables // limit_states

    def margins(x: jax.Array, load: jax.Array) -> jax.Array:
        strength = jnp.sqrt(x).reshape(limit_states, members).mean(axis=1)
        return strength + 0.1 * jnp.roll(strength, 1) - load

    return rb.Problem(
        {"x": rb.Lognormal(rb.Design(np.ones(variables), 20), cov=0.1), "load": rb.Normal(2, 0.2)},
        margins,
        objective=lambda x: prices @ x,
        target_beta=3,
    )


def run_case(strategy: str, variables: int, limit_states: int) -> None:
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("backend_compile_duration"))
    )
    began = time.perf_counter()
    method, optimizer = (rb.PMA(), rb.Optax()) if strategy == "Optax" else (getattr(rb, strategy)(), None)
    solution = rb.solve(problem_of(variables, limit_states), method, optimizer=optimizer, verify=False)
    seconds, megabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = f"{solution.objective:.2f} | {seconds:.0f} s | {sum(compiling):.1f} s | {megabytes:.0f} MB"
    print(f"| {strategy} | {variables:,} | {limit_states} | {figures} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        run_case(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        print("| Strategy | Design variables | Limit states | Objective | Time | Of it compiling | Peak memory |")
        print("|---" * 7 + "|", flush=True)
        for case in CASES:
            subprocess.run([sys.executable, __file__, *map(str, case)], check=True)
