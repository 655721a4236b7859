"""Two means and three limit states, with one variable that is known only by 50 observations.

The mathematical example of Youn and Wang (2008), "Bayesian reliability-based design optimization using eigenvector
dimension reduction (EDR) method", eq. 36 and 37, with safe read as G > 0. The observations are synthetic: draws of
N(1, 0.1). The true optimum at a Bayesian reliability of 90% costs 7.637303.
"""

import numpy as np

import jaxrbdo as rb

problem = rb.Problem(
    variables={
        "X1": rb.Normal(rb.Design(0, 10, start=5), 0.6),
        "X2": rb.Normal(rb.Design(0, 10, start=5), 0.6),
        "X3": rb.Epistemic(np.random.default_rng(0).normal(1, 0.1, 50).round(4)),
    },
    objective=lambda X1, X2: X1 + X2,
    limit_states={
        "G1": lambda X1, X2, X3: X1**2 * X2 * X3 / 20 - 1,
        "G2": lambda X1, X2, X3: (X1 + X2 + X3 - 6) ** 2 / 30 + (X1 - X2 - X3 - 11) ** 2 / 120 - 1,
        "G3": lambda X1, X2, X3: 80 / (X1**2 + 8 * X2 * X3 + 5) - 1,
    },
    target_reliability=0.9,
)
