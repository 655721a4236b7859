"""A cantilever loaded in two planes: the least cross-section for stress and deflection at beta 3.

In inches and pounds, with the data of Dakota's test problem. The first-order optimum has an area of 9.52025.
"""

import jax.numpy as jnp

import jaxrbdo as rb

LENGTH = 100.0
ALLOWED_DEFLECTION = 2.2535

problem = rb.Problem(
    variables={
        "w": rb.Design(1, 10, start=2.5),  # width
        "t": rb.Design(1, 10, start=2.5),  # thickness
        "R": rb.Normal(40_000, 2000),  # yield stress
        "E": rb.Normal(2.9e7, 1.45e6),  # Young's modulus
        "X": rb.Normal(500, 100),  # horizontal load at the tip
        "Y": rb.Normal(1000, 100),  # vertical load
    },
    objective=lambda w, t: w * t,
    limit_states={
        "stress": lambda w, t, R, X, Y: 1 - 6 * LENGTH * (Y / (w * t**2) + X / (w**2 * t)) / R,
        "deflection": lambda w, t, E, X, Y: (
            1 - 4 * LENGTH**3 / (E * w * t) * jnp.hypot(Y / t**2, X / w**2) / ALLOWED_DEFLECTION
        ),
    },
    target_beta=3.0,
)
