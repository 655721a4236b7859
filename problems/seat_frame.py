"""A car seat's frame: the cheapest thicknesses and steels that keep its crash displacement within 50 mm.

From Kashiwamura, Shiratori and Yu, "Statistical optimization method". Their constraint, mean plus one standard
deviation, is `RIA(FOSM())` at beta 1, which costs 153.808 yen and truly fails 19.7% of the time. The last term of the
cost is outside the brace, where the printed optimum needs it.

`discrete` offers only the three levels of the experiment. `least_spread` is the paper's robust formulation; it gives
no limits, so those here are ours.
"""

from collections.abc import Callable
from typing import Any

import jaxrbdo as rb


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
    thicknesses = {f"t{member}": rb.Normal(design([1.2, 1.4, 1.6]), cov=0.03) for member in "ABCD"}
    return thicknesses | {f"s{member}": rb.Normal(design([196, 245, 294]), cov=0.05) for member in "ABCD"}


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
