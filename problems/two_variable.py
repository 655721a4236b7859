"""Two means and three curved limit states at beta 3: the standard small example of RBDO.

From Tu, Choi and Park (1999). The first-order optimum costs 6.725659, and the true one 6.728914.
"""

import jaxrbdo as rb

problem = rb.Problem(
    variables={
        "x1": rb.Normal(mean=rb.Design(0, 10, start=5), std=0.3),
        "x2": rb.Normal(mean=rb.Design(0, 10, start=5), std=0.3),
    },
    objective=lambda x1, x2: x1 + x2,
    limit_states={
        "g1": lambda x1, x2: x1**2 * x2 / 20 - 1,
        "g2": lambda x1, x2: (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": lambda x1, x2: 80 / (x1**2 + 8 * x2 + 5) - 1,
    },
    target_beta=3.0,
)
