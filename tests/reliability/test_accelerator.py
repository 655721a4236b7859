"""What an accelerator needs of the samplers, counted on a CPU that is said to be one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbdo as rb
from jaxrbdo.model.lowering import limit_states_at, lower, variables_of
from jaxrbdo.numerics import draws, kernels
from jaxrbdo.reliability.sampling import accelerator, crude, directions, importance, subset
from jaxrbdo.reliability.sampling.mixture import mixture_around
from jaxrbdo.reliability.sampling.precision import FixedCov

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the verbs silence NumPy for the samplers

KEY = draws.key_from(1)
ROW = np.int64(0)
PLANE = rb.Problem({"u": rb.Normal(np.zeros(2), 1)}, lambda u: 3 - u[0])


def limit_states(problem):
    return limit_states_at(lower(problem, variables_of(problem)), np.zeros(0))


@pytest.fixture
def pretend_accelerator(monkeypatch):
    return lambda: monkeypatch.setattr(accelerator, "has_accelerator", lambda: True)


@pytest.fixture
def with_calls(monkeypatch):
    """A function that gives the result of a computation, and how many kernel calls brought results to the host."""
    calls = []

    def to_host(tree, original=kernels.to_host):
        calls.append(not kernels.is_traced(tree))
        return original(tree)

    def run(compute, *args):
        calls.clear()
        return compute(*args), sum(calls)

    monkeypatch.setattr(kernels, "to_host", to_host)
    return run


def monte_carlo(kind):
    return lambda scale: rb.analyze(PLANE, rb.MonteCarlo(20_001 * scale, draws=kind)).pf["g"]


def importance_sampling(scale):
    density = mixture_around(np.array([[3.0, 0.0]]), np.ones(1), np.float64(3))
    samples = (20_001 * scale,) * 2
    estimate = importance.importance_estimate(
        limit_states(PLANE), ROW, KEY, density, np.float64(-6), None, FixedCov(np.float64(1)), samples
    )
    return estimate.pf, estimate.cov, estimate.evaluations


def subset_simulation(scale):
    """It stops at the limit on evaluations, since the CoV is out of reach."""
    levels = subset.Levels(20)
    estimate = subset.subset_estimate(limit_states(PLANE), ROW, KEY, levels, FixedCov(np.float64(1e-3)), 5000 * scale)
    assert estimate.evaluations > 4000 * scale
    return estimate.pf, estimate.cov, estimate.evaluations


def failure_directions(scale):
    return np.hstack(directions.failure_directions(limit_states(PLANE), KEY, np.array([40_001 * scale]))[1])


@pytest.mark.parametrize(
    ("sampler", "more_looks"),
    [
        *(pytest.param(monte_carlo(kind), 0, id=kind) for kind in ("random", "latin", "sobol")),
        (importance_sampling, 0),
        (subset_simulation, 3),
        (failure_directions, 0),
    ],
)
def test_ten_times_the_samples_take_no_more_calls(sampler, more_looks, pretend_accelerator, with_calls, monkeypatch):
    monkeypatch.setattr("jaxrbdo.model.limit_states.worker_count", lambda _: 1)
    on_cpu = sampler(10)
    pretend_accelerator()
    _, few = with_calls(sampler, 1)
    found, many = with_calls(sampler, 10)
    assert 1 <= few <= 4
    assert many <= few + more_looks
    np.testing.assert_allclose(found, on_cpu, rtol=1e-6)


def test_long_sampling_is_cut_into_calls_by_its_work(pretend_accelerator, with_calls, monkeypatch):
    pretend_accelerator()
    whole = importance_sampling(10)
    monkeypatch.setattr(accelerator, "_ACCELERATOR_WORK_PER_CALL", 64 * 2048 * limit_states(PLANE).work)
    cut, calls = with_calls(importance_sampling, 10)
    assert calls == 2
    np.testing.assert_allclose(cut, whole, rtol=1e-12)


def test_a_subset_simulation_is_one_call(pretend_accelerator, with_calls):
    arguments = limit_states(PLANE), ROW, KEY, np.float64(1e-30), subset.Levels(20)
    on_cpu = subset.run_subset(*arguments)
    pretend_accelerator()
    run, calls = with_calls(subset.run_subset, *arguments)
    assert calls == 1 < run.last.number
    np.testing.assert_allclose(run.failure_samples, on_cpu.failure_samples, atol=1e-5)
    assert with_calls(subset.more_failure_samples, *arguments[:3], run)[1] == 1


@pytest.mark.slow
def test_the_gradient_of_a_sampled_beta(pretend_accelerator):
    def beta(capacity):
        return rb.analyze(PLANE.replace(limit_states=lambda u: capacity - u[0]), rb.MonteCarlo(1e5)).beta["g"]

    pretend_accelerator()
    assert jax.grad(beta)(2.0) == pytest.approx(1, rel=0.1)


def test_nans_reach_the_host_from_any_lane(pretend_accelerator):
    g = limit_states(PLANE.replace(limit_states=lambda u: 3 - u[0] + 0 * jnp.sqrt(3.5 - u[1])))
    density = mixture_around(np.array([[3.0, 0.0]]), np.ones(1), np.float64(3))
    arguments = g, ROW, KEY, density, np.float64(-6), None, FixedCov(np.float64(1)), (20_000, 20_000)
    on_cpu = importance.importance_estimate(*arguments)
    pretend_accelerator()
    estimate = importance.importance_estimate(*arguments)
    assert estimate.nan_share == pytest.approx(on_cpu.nan_share) and estimate.nan_share > 0
    assert estimate.nan_point[1] > 3.5


def test_an_external_solver_is_run_at_the_same_points(pretend_accelerator):
    def points():
        seen = []
        solver = rb.external(lambda u: seen.append(tuple(u)) or 2 - u[0])
        rb.analyze(PLANE.replace(limit_states=solver), rb.SubsetSimulation(100))
        return seen

    on_cpu = points()
    pretend_accelerator()
    assert points() == on_cpu and len(on_cpu) > 100


def test_each_chunk_is_drawn_once(monkeypatch):
    firsts = []

    def random_words(key, first, count, rows, original=draws.random_words):
        jax.debug.callback(lambda first: firsts.append(int(first)), first)
        return original(key, first, count, rows)

    g = limit_states(rb.Problem({"drawn_once": rb.Normal(0, 1)}, lambda drawn_once: 1 - drawn_once))  # a new kernel
    size = crude.chunk_size(g)
    monkeypatch.setattr(draws, "random_words", random_words)
    monkeypatch.setattr("jaxrbdo.model.limit_states.worker_count", lambda _: 1)
    monkeypatch.setattr(accelerator, "_WORK_PER_CALL", (2 * size + 100) * g.work)
    crude.count_failures(g, KEY, lambda _: 7 * size - 5, crude.Counts.none(1))
    jax.effects_barrier()
    assert sorted(firsts) == list(range(0, 7 * size, size))


def test_float32_products_ask_for_full_precision():
    weights = np.arange(9, dtype=np.float32).reshape(3, 3)
    layer = jax.jit(lambda x: jnp.tanh(weights @ x))

    def pf(mean):
        variables = {"x": rb.Normal(mean * np.ones(3), 1)}
        problem = rb.Problem(variables, lambda x: 3 - x @ layer(x), correlation=0.2 + 0.8 * np.eye(3))
        return rb.analyze(problem, rb.MonteCarlo(100, dtype="float32")).pf["g"]

    products = re.findall(r"stablehlo\.dot_general.*f32>\n", jax.jit(pf).lower(0.0).as_text())
    assert len(products) >= 3  # the correlation's, and two of the limit state's
    assert all("[HIGHEST, HIGHEST]" in product for product in products)
