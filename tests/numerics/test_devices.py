import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import PUBLISHED_90, margin, row

import jaxrbdo as rb
from jaxrbdo.model.lowering import limit_states_at, lower, variables_of
from jaxrbdo.reliability.sampling import crude

SCRIPT = """
import json, sys, jax
devices, processes, own, port = map(int, sys.argv[1:])
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, own, coordinator_bind_address=address)
import jaxrbdo as rb
from jaxrbdo.reliability.sampling import crude

counted, count_here = [], crude._count_here
crude._count_here = lambda *span: counted.append(int(span[-1] - span[-2])) or count_here(*span)
problem = rb.Problem({"R": rb.Lognormal(200, 20), "S": rb.Gumbel(100, 20)}, lambda R, S: R - S)
methods = rb.MonteCarlo(1_000_003), rb.MonteCarlo(5, draws="sobol"), rb.ImportanceSampling(50_000)
found = [float(rb.analyze(problem, method).pf["g"]) for method in methods]
try:
    rb.analyze(problem, rb.MonteCarlo(10), seed=own)
except rb.ProblemError:
    counted.append("refused")
print(json.dumps([found, counted]))
"""


@pytest.mark.slow
def test_counts_are_the_same_on_several_devices_and_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def run(devices, processes):
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        commands = ([sys.executable, "-c", SCRIPT, *map(str, (devices, processes, k, port))] for k in range(processes))
        started = [subprocess.Popen(c, cwd=tmp_path, stdout=subprocess.PIPE, env=environment) for c in commands]
        try:
            return [json.loads(process.communicate(timeout=300)[0].splitlines()[-1]) for process in started]
        finally:
            for process in started:
                process.kill()

    (alone,), (sharded,), shared = run(1, 1), run(3, 1), run(2, 2)
    assert alone[0] == sharded[0] == shared[0][0] == shared[1][0]
    assert [(counted[0], counted[-1]) for _, counted in shared] == [(500_001, "refused"), (500_002, "refused")]


@pytest.mark.parametrize("method", [rb.MonteCarlo(1e6), rb.MonteCarlo(1e6, dtype="float32"), rb.FORM()])
def test_the_kernels_lower_for_cuda_without_a_host_callback(method):
    def beta(mean):
        problem = margin(rb.Lognormal(mean, 20), rb.Gumbel(100, 20), correlation={("R", "S"): 0.2})
        return rb.analyze(problem, method).beta["g"]

    text = jax.export.export(jax.jit(beta), platforms=["cuda"])(200.0).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert "stablehlo.while" in text and targets and all(target.startswith("cu") for target in targets), targets


def test_chunks_follow_the_back_end(side_impact, monkeypatch):
    variables = variables_of(side_impact)
    g = limit_states_at(lower(side_impact, variables), variables.design_vector("", None))
    on_cpu = crude.chunk_size(g)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert crude.chunk_size(g) >= 100 * on_cpu


def test_float32_counts_nearly_the_same_draws(side_impact):
    single, double = (
        row(rb.analyze(side_impact, rb.MonteCarlo(1e6, dtype=dtype), design=PUBLISHED_90).pf)
        for dtype in ("float32", "float64")
    )
    assert np.abs(single - double).max() <= 2e-5
    variables = variables_of(side_impact)
    g = limit_states_at(lower(side_impact, variables, dtype=np.float32), variables.design_vector("", None))
    jaxpr = jax.make_jaxpr(crude._responses)(g, np.zeros((11, 8), np.float32))
    assert {e.outvars[0].aval.dtype.name for e in jaxpr.eqns if e.primitive.name == "mul"} == {"float32"}
    with pytest.raises(rb.ProblemError, match="In float32, rounding moves 'g'"):
        rb.analyze(margin(rb.Normal(1e8 + 3, 1), rb.Normal(1e8, 1)), rb.MonteCarlo(dtype="float32"))
