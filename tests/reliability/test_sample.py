import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbdo as rb

PROBLEM = rb.Problem(
    {"S": rb.Normal([1.0, 2.0], 0.5), "R": rb.Normal(rb.Design(1, 5), 1.0), "k": 1.0},
    {"each": lambda R, S, k: k * R - S, "sum": lambda R, S: R - S.sum()},
    systems={"any": rb.Series("each", "sum")},
)


def test_the_draws_are_those_of_monte_carlo():
    drawn, counted = rb.sample(PROBLEM, 1e4, seed=3), rb.analyze(PROBLEM, rb.MonteCarlo(1e4), seed=3)
    assert list(drawn.variables) == ["S", "R"]
    np.testing.assert_allclose(
        drawn.responses["each"], drawn.variables["R"][:, None] - drawn.variables["S"], atol=1e-14
    )
    for name in ("each", "sum", "any"):
        np.testing.assert_array_equal((drawn.responses[name] <= 0).mean(axis=0), counted.pf[name])


def test_more_samples_extend_fewer_and_compile_nothing(compilations):
    few, before = rb.sample(PROBLEM, 5), compilations()
    np.testing.assert_array_equal(rb.sample(PROBLEM, 9000).variables["S"][:5], few.variables["S"])
    assert compilations() == before
    assert "each[1]" in repr(few) and "share failed" in few._repr_html_()
    assert len(json.loads(json.dumps(few.to_dict()))["responses"]["any"]) == 5


def test_derivatives_pass_through_and_bad_parameters_give_nan():
    problem = rb.Problem({"x": rb.Normal(0, rb.Design(0, 5))})

    def spread(std):
        return rb.sample(problem, 5000, design={"x_std": std}).variables["x"].std()

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(spread)))(np.array([2.0, -1.0]))
    assert value[0] == pytest.approx(spread(2.0)) and slope[0] == pytest.approx(value[0] / 2)
    assert np.isnan(value[1])


def test_nan_responses_warn_or_raise():
    problem = rb.Problem({"x": rb.Normal(0, 1)}, lambda x: jnp.sqrt(x))
    with pytest.warns(rb.ReliabilityWarning, match="were NaN, as at x=-"):
        assert "NaN" in rb.sample(problem, 100).status
    with pytest.raises(rb.ProblemError, match="were NaN"):
        rb.sample(problem.replace(on_nan="raise"), 100)


@pytest.mark.parametrize(("samples", "message"), [(0, "whole number"), (2.5, "whole number"), (1e8, "limit of 1 GiB")])
def test_sizes_are_checked(samples, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.sample(PROBLEM, samples)
