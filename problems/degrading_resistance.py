"""A resistance that degrades for 50 years under a load that is a Gaussian process: a first-passage problem.

The numbers are those of Sudret (2008), where the resistance's mean is 5 and the first-passage probability is 0.0157.
To design that mean is this project's choice.
"""

import numpy as np

import jaxrbdo as rb

YEARS = np.linspace(0, 50, 251)

problem = rb.Problem(
    variables={
        "R": rb.Normal(rb.Design(4, 8, start=5), 0.3),
        "S": rb.Field(rb.Normal(3, 0.5), YEARS, lambda lag: np.exp(-((lag / 10) ** 2))),
    },
    limit_states={"lifetime": lambda R, S: (R - 0.01 * YEARS - S).min()},
    objective=lambda R: R,
    target_beta=3.0,
)
