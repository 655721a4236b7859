"""Targets at and below zero, and more design variables than SLSQP takes."""

import numpy as np
import pytest

import jaxrbdo as rb


@pytest.mark.parametrize("target", [-1, 0, -2, {"g1": -1, "g2": 2, "g3": 1}], ids=str)
def test_ria_agrees_with_pma_at_negative_targets(two_variable, target):
    """The cheap designs come within reach of the pole of g3, which is far from any target."""
    problem = two_variable.replace(target_beta=target)
    expected = rb.solve(problem, rb.PMA(), verify=False).objective
    assert rb.solve(problem, rb.RIA(), verify=False).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("verb", [rb.solve, rb.multistart, rb.pareto])
def test_too_many_design_variables_are_refused_before_any_function_is_called(verb):
    def never(x):
        raise AssertionError("called")

    variables = {"x": rb.Design(np.zeros(100_000), 1), "S": rb.Normal(0, 1)}
    with pytest.raises(rb.ProblemError, match="at most 2,000 design variables, not 100,000"):
        verb(rb.Problem(variables, never, objective=never, target_beta=3))
