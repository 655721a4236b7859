"""The side impact with its materials fixed and other bounds: seven thicknesses at beta 1.28.

The variant used to study SORA. The first-order optimum weighs 24.60446, and the true one 24.91.
"""

from typing import Any

import jaxrbdo as rb

original: Any = rb.load("side_impact")


def thickness(lower: float, upper: float, std: float = 0.03) -> rb.Normal:
    return rb.Normal(rb.Design(lower, upper), std)  # mm


def door_velocity(**inputs: Any) -> Any:
    """Its limit is 15.69 here, and not 15.7."""
    used = ("x3", "x5", "x6", "x7", "x9", "x10", "x11")
    return original.limit_states["v_door"](*(inputs[name] for name in used)) - 0.01


problem = original.replace(
    variables={
        **original.variables,
        "x2": thickness(0.45, 1.35),
        "x5": thickness(0.875, 2.625, std=0.05),
        "x6": thickness(0.4, 1.2),
        "x7": thickness(0.4, 1.2),
        "x8": rb.Normal(0.345, 0.006),
        "x9": rb.Normal(0.192, 0.006),
    },
    limit_states={**original.limit_states, "v_door": door_velocity},
    target_beta=1.28,
)
