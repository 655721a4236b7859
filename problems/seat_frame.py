"""A car seat's frame: the cheapest thicknesses and steels that keep its crash displacement within 50 mm.

From Kashiwamura, Shiratori and Yu, "Statistical optimization method". Their constraint, mean plus one standard
deviation, is `RIA(FOSM())` at beta 1, which costs 153.808 yen and truly fails 19.7% of the time. The last term of the
cost is outside the brace, where the printed optimum needs it.

`discrete` offers only the three levels of the experiment. `least_spread` is the paper's robust formulation; it gives
no limits, so those here are ours.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxrbdo as rb

LEVELS: dict[str, list[float]] = {f"t{member}": [1.2, 1.4, 1.6] for member in "ABCD"}
LEVELS |= {f"s{member}": [196, 245, 294] for member in "ABCD"}


def displacement(tA: Any, tB: Any, tC: Any, tD: Any, sA: Any, sB: Any, sC: Any, sD: Any) -> Any:
    """Eq. 19, in mm, of the thicknesses t in mm and the yield stresses s in MPa."""
    linear = 22.04 * (tA - 1.4) + 14.51 * (tB - 1.4) + 56.56 * (tC - 1.4) + 33.62 * (tD - 1.4)
    linear += 0.1314 * (sA - 245) + 0.03218 * (sB - 245) + 0.3144 * (sC - 245) + 0.1830 * (sD - 245)
    quadratic = 0.001715 * ((sA - 245) ** 2 - 1601) + 0.002074 * ((sC - 245) ** 2 - 1601)
    return 61.24 - linear + quadratic + 98.96 * ((tC - 1.4) ** 2 - 0.02667)


def cost(tA: Any, tB: Any, tC: Any, tD: Any, sA: Any, sB: Any, sC: Any, sD: Any) -> Any:
    """Eq. 21, in yen."""
    tubes = sum((25.4 * t - t**2) * (s / 4.9 + 70) for t, s in ((tA, sA), (tB, sB), (tC, sC)))
    return 0.012331 * tubes + 0.109272 * tD * (sD / 4.9 + 70)


def variables(design: Callable[[list[float]], rb.Design]) -> dict[str, Any]:
    return {name: rb.Normal(design(own), cov=0.03 if name[0] == "t" else 0.05) for name, own in LEVELS.items()}


def reconstructed_runs() -> dict[str, np.ndarray]:
    """SYNTHETIC runs of the L27, since the paper prints none: eq. 19, plus the other sums of squares of its Table 1."""
    plan = dict(rb.doe.orthogonal_array(LEVELS, [("tC", "tD")]))
    linear = {name: np.sign(plan[name] - levels[1]) for name, levels in LEVELS.items()}
    square = {name: 3 * x**2 - 2 for name, x in linear.items()}
    pair = [own["tC"] * other["tD"] for own in (linear, square) for other in (linear, square)]
    error = np.linalg.svd([np.ones(27), *linear.values(), *square.values(), *pair])[2][-1]
    dropped = {"sB": 9.56765, "sD": 32.8567, "tA": 2.32421, "tB": 3.28609, "tD": 14.5538}
    extras = [*((square[name], squares) for name, squares in dropped.items()), (pair[0], 40.5736), (error, 47.05365)]
    return plan | {"d": displacement(**plan) + sum(x * np.sqrt(squares / (x @ x)) for x, squares in extras)}


problem = rb.Problem(
    variables=variables(lambda levels: rb.Design(levels[0], levels[-1])),
    objective=cost,
    limit_states={"displacement": lambda **x: 50 - displacement(**x)},
    target_beta=1.0,
)

discrete = problem.replace(variables=variables(rb.Choice))

least_spread = rb.Problem(
    variables=problem.variables,
    objective=rb.Std(displacement, rb.FirstOrder()),
    constraints={
        "not too soft": 45 - rb.Mean(displacement, rb.FirstOrder()),
        "not too stiff": rb.Mean(displacement, rb.FirstOrder()) - 40,
        "cost": lambda **x: 160 - cost(**x),
    },
)
