"""Another function may answer for an external one, and the runs made so far can be read."""

import jax
import numpy as np
import pytest

import jaxrbdo as rb
from jaxrbdo.external.substitutes import with_substitute

VARIABLES = {"d": rb.Design(1, 30), "S": rb.Normal(10, 2)}


def test_a_substitute_answers_in_every_function_and_no_run_is_made():
    runs = []
    stress = rb.external(lambda d, S: runs.append(1) or S / d)
    problem = rb.Problem(
        VARIABLES,
        {"g": jax.jit(lambda d, S: 1 - stress(d=d, S=S))},
        objective=rb.Mean(lambda d, S: d + stress(d, S), rb.FirstOrder()),
        target_beta=3,
    )
    for factor in (1.0, 1.5):
        exact = with_substitute(problem, lambda _, x, factor=factor: factor * x["S"] / x["d"])
        solution = rb.solve(exact, rb.PMA(), verify=False)
        assert solution.objective == pytest.approx(16 * factor + 10 / 16)
    assert not runs


def test_the_runs_of_the_last_call_can_be_read():
    solver = rb.external(lambda d, S: {"stress": S / d, "sizes": np.array([d, 2 * d])})
    result = rb.analyze(rb.Problem(VARIABLES, lambda d, S: 1 - solver(d, S)["stress"]), rb.FORM(search="hlrf"))
    (runs,) = solver._runs()
    inputs, outputs = runs.inputs.split_last(runs.points), runs.outputs.split_last(runs.values)
    assert len(runs.points) == result.evaluations
    np.testing.assert_array_equal(outputs["stress"], inputs["S"] / inputs["d"])
