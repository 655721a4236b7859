import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PUBLISHED_90, row, standard
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.model import limit_states
from jaxrbdo.model.lowering import limit_states_at, lower, variables_of
from jaxrbdo.numerics import draws, progress
from jaxrbdo.reliability.sampling import accelerator, crude

TWO_PLANES = standard(lambda u: jnp.array([1, -0.5]) - u)
normals = jax.jit(draws.normals, static_argnums=(2, 3))


def test_side_impact_matches_the_exact_probabilities(side_impact):
    exact = 1 - np.array([1, 0.99998469, 0.99895651, 0.8999674, 1, 1, 0.99999994, 0.63149932, 0.98873921, 0.94911594])
    result = rb.analyze(side_impact, rb.MonteCarlo(4e6), design=PUBLISHED_90)
    assert np.all(abs(row(result.pf) - exact) <= 4 * np.sqrt((exact + 1e-7) / 4e6))
    assert result.evaluations == 4_000_000


@given(st.integers(1, 2**16))
def test_counts_are_exact_for_any_number_of_samples(samples):
    u = np.asarray(normals(draws.key_from(3), 0, 2**16, 2))[:, :samples]
    pf = rb.analyze(TWO_PLANES, rb.MonteCarlo(samples), seed=3).pf["g"]
    np.testing.assert_array_equal(pf, np.mean(u >= [[1], [-0.5]], axis=1))


def test_the_counter_runs_past_two_to_the_32():
    variables, key = variables_of(TWO_PLANES), draws.key_from(0)
    g = limit_states_at(lower(TWO_PLANES, variables), np.zeros(0))
    before = crude.Counts(np.int64(2**32 - 1000), np.full(2, 2**31), np.zeros(2, int), np.zeros(2, int))
    counts = crude.count_failures(g, key, lambda _: 2**32 + 5000, before)
    u = np.hstack([normals(key, 2**32 - 1000, 1000, 2), normals(key, 2**32, 5000, 2)])
    np.testing.assert_array_equal(counts.failures, 2**31 + np.sum(u >= [[1], [-0.5]], axis=1))
    assert np.isin(u[:, 1000:], normals(key, 0, 5000, 2)).mean() < 0.01


def test_results_depend_on_the_seed_alone(monkeypatch):
    def pf(seed):
        return rb.analyze(TWO_PLANES, rb.MonteCarlo(cov=0.005), seed=seed).pf["g"]

    first = pf(5)
    assert np.all(pf(6) != first)
    np.testing.assert_array_equal(pf(jax.random.key(5)), first)
    np.testing.assert_allclose(jax.jit(jax.vmap(pf))(jnp.array([5, 6]))[0], first, rtol=1e-14)
    monkeypatch.setattr(limit_states, "worker_count", lambda _: 7)
    monkeypatch.setattr(accelerator, "_WORK_PER_CALL", 10**6)
    np.testing.assert_array_equal(pf(5), first)


def test_a_target_cov_is_reached_without_waste():
    result = rb.analyze(standard(lambda u: 3 - u[0]), rb.MonteCarlo(cov=0.02))
    assert 0.015 < result.cov["g"] <= 0.02
    assert result.pf["g"] == pytest.approx(stats.norm.sf(3), rel=0.07)


def test_a_cov_out_of_reach_is_said():
    with pytest.warns(rb.ReliabilityWarning, match="sample limit"):
        result = rb.analyze(standard(lambda u: 3 - u[0]), rb.MonteCarlo(50_000, cov=0.02))
    assert (result.converged, result.evaluations) == (False, 50_000)


@pytest.mark.parametrize("expected", [0.1, 0.5, 2, 5, 30, 500])
def test_the_interval_covers_even_with_few_failures(expected):
    samples, failures = 10_000, np.arange(10_001)
    low, high = crude.binomial_interval(failures, samples)
    pf = expected / samples
    assert stats.binom.pmf(failures, samples, pf)[(low <= pf) & (pf <= high)].sum() > 0.93


def test_no_failures_seen():
    result = rb.analyze(standard(lambda u: 5 - u[0]), rb.MonteCarlo(10_000))
    assert result.pf["g"] == 0 == result.interval["g"][0]
    assert 3e-4 < result.interval["g"][1] < 4e-4
    assert "no failures were seen" in result.status["g"]


def test_nan_counts_as_failure_and_is_reported():
    problem = rb.Problem({"X": rb.Normal(4, 2)}, lambda X: jnp.sqrt(X) - 0.5**0.5)
    with pytest.warns(rb.ReliabilityWarning, match=r"2\.3% were NaN, as at X=-"):
        result = rb.analyze(problem, rb.MonteCarlo(1e6))
    assert result.pf["g"] == pytest.approx(0.0400592, rel=0.02)
    with pytest.raises(rb.ProblemError, match="NaN, as at X=-"):
        rb.analyze(problem.replace(on_nan="raise"), rb.MonteCarlo(1e12))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "shown"), [(Terminal, 0, 1), (Terminal, 99, 0), (io.StringIO, 0, 0)]
)
def test_a_progress_bar_shows_on_long_runs_in_a_terminal(monkeypatch, stream, quiet_seconds, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    monkeypatch.setenv("TERM", "xterm")
    rb.analyze(TWO_PLANES, rb.MonteCarlo(1e5))
    assert ("Sampling" in sys.stderr.getvalue()) == shown


@pytest.mark.slow
def test_a_billion_samples_fit_in_a_gigabyte():
    script = (
        "import jaxrbdo as rb; result = rb.analyze(rb.load('side_impact'), rb.MonteCarlo(1e9)); "
        "print(result.evaluations, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    samples, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert samples == 10**9
    assert kilobytes < 2**20
