"""A short column under axial load and bending: the least cross-section at beta 2.5.

From Kuschel and Rackwitz (1997). The first-order optimum has an area of 216.712.
"""

import jaxrbdo as rb

problem = rb.Problem(
    variables={
        "b": rb.Design(5, 15, start=10),  # width
        "h": rb.Design(15, 25, start=15),  # depth
        "P": rb.Normal(500, 100),  # axial force
        "M": rb.Normal(2000, 400),  # bending moment
        "Y": rb.Lognormal(5, 0.5),  # yield stress
    },
    correlation={("P", "M"): 0.5},
    objective=lambda b, h: b * h,
    limit_states={"yielding": lambda b, h, P, M, Y: 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2},
    target_beta=2.5,
)
