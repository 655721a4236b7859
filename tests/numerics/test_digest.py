"""Processes under jax.distributed compare a digest, which must tell problems apart and nothing else."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrbdo.model.lowering import limit_states_at, lower, variables_of
from jaxrbdo.numerics.programs.digest import digest_of

MODELS = """
import jax, jax.numpy as jnp, numpy as np
import jaxrbdo as rb

def with_rule(slope):
    f = jax.custom_jvp(lambda x: x * x)
    f.defjvp(lambda x, t: (x[0] * x[0], slope(x[0]) * t[0]))
    return lambda R, S: R - f(S)

def called_back(f):
    return lambda R, S: R - jax.pure_callback(f, jax.ShapeDtypeStruct((), float), S, vmap_method="expand_dims")

def power(k):
    return lambda x: np.asarray(x) ** k

functions = [
    lambda R, S: R - S,
    lambda R, S: S - R,
    lambda R, S: R - S**2,
    lambda R, S: R - S**3,
    lambda R, S: R - jnp.sin(S),
    lambda R, S: R - jnp.cos(S),
    lambda R, S: R - jax.nn.relu(S) - jnp.linalg.solve(jnp.eye(2) * R, jnp.ones(2))[0],
    lambda R, S: R - jax.lax.fori_loop(0, 3, lambda k, x: 0.5 * x, S),
    lambda R, S: R - jax.lax.fori_loop(0, 3, lambda k, x: 0.6 * x, S),
    with_rule(jnp.sin),
    with_rule(jnp.cos),
    *map(called_back, [np.sin, np.cos, power(2), power(3), lambda x: x + 1, lambda x: x - 1]),
    called_back(lambda x: x * ("a" in {"a", "b"})),
]
variables = {"R": rb.Normal(5, 1), "S": rb.Normal(2, 1)}
problems = [rb.Problem(variables, g) for g in functions]
problems.append(rb.Problem(variables, functions[0], on_nan="raise"))
problems += [rb.Problem(variables | {"S": family(2, 1)}, functions[0]) for family in (rb.Gumbel, rb.GumbelMin)]
pair = {"a": functions[0], "b": functions[2]}
problems += [rb.Problem(variables, pair, systems={"s": gate("a", "b")}) for gate in (rb.Series, rb.Parallel)]
"""


def digest(problem):
    variables = variables_of(problem)
    return digest_of(limit_states_at(lower(problem, variables), variables.design_vector("", None))).hex()


def digests():
    exec(MODELS, found := {})
    return list(map(digest, found["problems"]))


def test_problems_with_the_same_numbers_differ():
    found = digests()
    assert len(set(found)) == len(found)


@pytest.mark.slow
def test_another_process_finds_the_same_digests():
    command = [sys.executable, "-c", "import test_digest; print(*test_digest.digests())"]
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output(command, env=environment, text=True).split() == digests()


def test_counters_logs_and_folders_of_a_callback_do_not_count():
    def solver(folder, calls, log):
        def run(x):
            nonlocal calls
            calls += 1
            log.append(folder)
            return run(x - 1) if x > 0 else x

        return run

    assert digest_of(solver("rank0", 0, [])) == digest_of(solver("rank1", 5, ["rank1"]))


def test_arrays_differ_by_shape_and_keys_by_value():
    items = np.zeros((2, 3)), np.zeros((3, 2)), jnp.zeros(6, int), jax.random.key(0), jax.random.key(1)
    assert len(set(map(digest_of, items))) == len(items)


SCRIPT = f"""
import sys, jax
own, address = int(sys.argv[1]), sys.argv[2]
jax.distributed.initialize(address, 2, own, coordinator_bind_address=address)
{MODELS}
def outcome(problem, method):
    try:
        return rb.analyze(problem, method).pf["g"]
    except rb.ProblemError as error:
        return "refused" if "jax.distributed" in str(error) else error

externals = [rb.Problem(variables, rb.external(g)) for g in functions[:2]]
shared = outcome(externals[0], rb.MonteCarlo(1000))
print(
    outcome(problems[2 * own], rb.MonteCarlo(1e5)),
    outcome(problems[2 * own], rb.ImportanceSampling(1e5)),
    outcome(problems[13 + own], rb.MonteCarlo(1e4)),
    outcome(externals[own], rb.MonteCarlo(1000)),
    outcome(problems[0], rb.MonteCarlo(4096, draws=["latin", "sobol"][own])),
    outcome(problems[0], rb.MonteCarlo(cov=[0.2, 0.01][own])),
    outcome(problems[0], rb.ImportanceSampling(100_000 + own)),
    *(outcome(problems[k], rb.MonteCarlo(1e5)) for k in (2, 9, 13)),
    shared,
    *(outcome(problems[0], method) for method in (rb.ImportanceSampling(1e5), rb.SubsetSimulation(), rb.Auto())),
)
"""


@pytest.mark.slow
def test_two_processes_refuse_what_differs_and_share_what_does_not():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    commands = ([sys.executable, "-c", SCRIPT, str(k), address] for k in range(2))
    started = [subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) for command in commands]
    try:
        first, second = (process.communicate(timeout=300)[0].splitlines()[-1].split() for process in started)
    finally:
        for process in started:
            process.kill()
    assert first == second and first[:7] == ["refused"] * 7
    assert first[7] == first[8] == first[9] != "refused"  # three ways to write R - S^2
    assert list(map(float, first[10:])) == pytest.approx([0.01695] * 4, rel=0.5)
