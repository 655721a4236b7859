"""Golinski's speed reducer: the lightest gearbox with seven scattered dimensions and eleven limits at beta 3.

The count of teeth is treated as continuous, as is usual. The first-order optimum weighs 3038.61.
"""

import jax.numpy as jnp

import jaxrbdo as rb


def dimension(lower: float, upper: float, start: float) -> rb.Normal:
    return rb.Normal(rb.Design(lower, upper, start), 0.005)


# fmt: off
problem = rb.Problem(
    variables={
        "x1": dimension(2.6, 3.6, 3.5),  # face width
        "x2": dimension(0.7, 0.8, 0.7),  # module
        "x3": dimension(17, 28, 17),  # teeth of the pinion
        "x4": dimension(7.3, 8.3, 7.3),  # first shaft, between its bearings
        "x5": dimension(7.3, 8.3, 7.72),  # second shaft
        "x6": dimension(2.9, 3.9, 3.35),  # diameter of the first shaft
        "x7": dimension(5.0, 5.5, 5.29),  # and of the second
    },
    objective=lambda x1, x2, x3, x4, x5, x6, x7: (
        0.7854*x1*x2**2*(3.3333*x3**2 + 14.9334*x3 - 43.0934) - 1.508*x1*(x6**2 + x7**2)
        + 7.477*(x6**3 + x7**3) + 0.7854*(x4*x6**2 + x5*x7**2)
    ),
    limit_states={
        "tooth_bending": lambda x1, x2, x3: 1 - 27 / (x1*x2**2*x3),
        "tooth_contact": lambda x1, x2, x3: 1 - 397.5 / (x1*x2**2*x3**2),
        "deflection_1": lambda x2, x3, x4, x6: 1 - 1.93*x4**3 / (x2*x3*x6**4),
        "deflection_2": lambda x2, x3, x5, x7: 1 - 1.93*x5**3 / (x2*x3*x7**4),
        "stress_1": lambda x2, x3, x4, x6: 1100 - jnp.sqrt((745*x4 / (x2*x3))**2 + 16.9e6) / (0.1*x6**3),
        "stress_2": lambda x2, x3, x5, x7: 850 - jnp.sqrt((745*x5 / (x2*x3))**2 + 157.5e6) / (0.1*x7**3),
        "size": lambda x2, x3: 40 - x2*x3,
        "least_width": lambda x1, x2: x1/x2 - 5,
        "greatest_width": lambda x1, x2: 12 - x1/x2,
        "length_1": lambda x4, x6: 1 - (1.5*x6 + 1.9) / x4,
        "length_2": lambda x5, x7: 1 - (1.1*x7 + 1.9) / x5,
    },
    target_beta=3.0,
)
