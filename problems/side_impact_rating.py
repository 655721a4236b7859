"""The side impact's safety-rating score, out of 16: the best rating at no more than the starting weight.

From Youn, Choi, Yang and Gu (2004). Head and abdomen take their full 4 points each in every published design. The
ribs' points fall from 4 at 22 mm to 0 at 44 mm (printed as 42, which fits none of the paper's scores), and the
pelvis's from 4 at 3 kN to 0 at 6 kN.
"""

import inspect
from typing import Any

import jax.numpy as jnp

import jaxrbdo as rb

original: Any = rb.load("side_impact")
RIBS = ("rib_u", "rib_m", "rib_l")


def called(function: Any, inputs: dict[str, Any]) -> Any:
    return function(*(inputs[name] for name in inspect.signature(function).parameters))


def score(**inputs: Any) -> Any:
    deflection = jnp.max(jnp.array([32.0 - called(original.limit_states[rib], inputs) for rib in RIBS]))
    force = 4.0 - called(original.limit_states["pubic"], inputs)
    return 8 + 4 * jnp.clip((44 - deflection) / 22, 0, 1) + 4 * jnp.clip((6 - force) / 3, 0, 1)


problem = original.replace(
    objective=lambda **inputs: -score(**inputs),
    constraints={"weight": lambda **inputs: 29.05 - called(original.objective, inputs)},
)
