"""Sobol intervals cover, or a warning says that they cannot be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbdo as rb

NORMALS = rb.Problem({"u": rb.Normal(np.zeros(2), 1)})


def exponential(slopes):
    """exp(slopes @ u), with its first-order and total indices."""
    squares = np.square(slopes)
    first = np.expm1(squares) / np.expm1(squares.sum())
    return lambda u: jnp.exp(u @ np.array(slopes)), np.concatenate([first, first * np.exp(squares.sum() - squares)])


@pytest.mark.parametrize("samples", [256, 4096, None])
def test_a_heavy_tail_always_warns(samples):
    function = exponential([2.0, 1.0])[0]
    for seed in range(10):
        with pytest.warns(rb.ReliabilityWarning, match="cannot be trusted.*logarithm"):
            result = rb.sobol(NORMALS, function, samples=samples, seed=seed)
        assert not result.converged and "do not trust" in str(result)


def test_under_jit_it_is_not_converged():
    function = exponential([2.0, 1.0])[0]
    assert not jax.jit(lambda seed: rb.sobol(NORMALS, function, samples=1024, seed=seed).converged)(0)


@pytest.mark.filterwarnings("ignore:sobol. the indices and their intervals")
@pytest.mark.parametrize(("slopes", "samples"), [([0.7, 0.3], 4096), ([1.0, 0.5], 8192)])
def test_intervals_that_pass_without_a_warning_cover(slopes, samples):
    function, truth = exponential(slopes)
    results = [rb.sobol(NORMALS, function, samples=samples, seed=seed) for seed in range(80)]
    low, high = np.swapaxes(
        [np.hstack([r.first_interval["u"], r.total_interval["u"]]) for r in results if r.converged], 0, 1
    )
    assert len(low) > 30 and np.mean((low < truth) & (truth < high)) > 0.9


@pytest.mark.parametrize("samples", [128, 4096])
def test_ordinary_responses_do_not_warn(samples):
    a = np.array([0, 1, 4.5, 9, 99, 99])
    uniforms = rb.Problem({"x": rb.Uniform(np.zeros(6), 1)})
    for seed in range(20):
        assert rb.sobol(
            uniforms, lambda x: jnp.prod((abs(4 * x - 2) + a) / (1 + a)), samples=samples, seed=seed
        ).converged
        assert rb.sobol(NORMALS, lambda u: u[0] + 2 * u[1], samples=samples, seed=seed).converged
