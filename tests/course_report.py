"""The two parameter sets of the course report on the side impact's upper rib and pubic force."""

import numpy as np

import jaxrbdo as rb


def course_problem(modified):
    means = [0.8262, 1.3288, 0.5, 1.5, 0.5, 1.1423, 0.9093, 0.3035, 0.6 if modified else 0.2294, 0, 0]
    stds = np.array([0.1 if modified else 0.03] * 7 + [0.006, 0.006, 10, 10])
    limit_states = rb.load("side_impact").limit_states
    variables = {f"x{i}": rb.Normal(*moments) for i, moments in enumerate(zip(means, stds, strict=True), 1)}
    return rb.Problem(variables, {name: limit_states[name] for name in ("rib_u", "pubic")})
