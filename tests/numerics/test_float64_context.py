"""With float64 off for the process and on within a `with` block, results are those of float64 or are refused."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.numerics import cores

PF = stats.norm.cdf(-3 / np.sqrt(2))


@contextlib.contextmanager
def float32_by_default():
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def several_cores(monkeypatch):
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)


def large_means(g=lambda R, S: R - S):
    """Float32 cannot tell 1e8 + 3 from 1e8."""
    return rb.Problem({"R": rb.Normal(1e8 + 3, 1), "S": rb.Normal(1e8, 1)}, g)


@pytest.mark.parametrize(
    "method", [rb.MonteCarlo(2e5), rb.ImportanceSampling(1e5), rb.SubsetSimulation(), rb.FORM()], ids=repr
)
def test_analyses_are_right_and_stay_so_after_the_block(method):
    with float32_by_default():
        problem = large_means()
        with jax.enable_x64(True):
            result = rb.analyze(problem, method)
        read_outside = result.to_dict(), str(result)
    usual = rb.analyze(problem, method)
    assert read_outside == (usual.to_dict(), str(usual))
    assert result.pf["g"] == pytest.approx(PF, rel=0.15)


def test_sensitivities_read_after_the_block():
    with float32_by_default():
        with jax.enable_x64(True):
            result = rb.analyze(large_means(), rb.FORM())
        found = result.mean_sensitivity["g"]["R"], result.std_sensitivity["g"]["R"]
    assert found == pytest.approx((2**-0.5, -3 * 2**-1.5), rel=1e-6)


def test_sobol_indices():
    with float32_by_default(), jax.enable_x64(True):
        indices = rb.sobol(large_means(), lambda R, S: (R - 1e8) - 2 * (S - 1e8))
    assert indices.first["S"] == pytest.approx(0.8, abs=0.01)


def test_an_external_function_is_refused():
    problem = large_means(rb.external(lambda R, S: R - S))
    with float32_by_default(), jax.enable_x64(True), pytest.raises(rb.ProblemError, match="float64 in every thread"):
        rb.analyze(problem, rb.MonteCarlo(1000))
