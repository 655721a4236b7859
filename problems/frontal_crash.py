"""A frontal crash's restraints: the least risk of injury under nine criteria, on SYNTHETIC stand-in surfaces.

The variables, the criteria and the star rating are those of a thesis's study with General Motors. Its response surfaces
are not public, so `make_problem` takes yours. The stand-in is invented, with several optima: it says nothing about any
car. `python -m jaxrbdo.problems.frontal_crash` runs the study on it.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbdo as rb

Surfaces = Callable[..., Mapping[str, Any]]

DESIGN = {  # the bounds of each mean; the std is 5% of it
    "tether_length": (175, 300),  # mm
    "vent_area": (1.366, 3.534),
    "twist_shaft": (2500, 6000),  # N
    "knee_bolster": (1, 1.5),
    "inflator_output": (1, 1.4),
    "pretension_spool": (25, 55),  # mm
    "firing_time": (0.005, 0.01),  # s
    "column_stroke": (25, 75),  # mm
    "airbag_size": (1, 1.25),
}
NOISE = {  # mean and std
    **dict.fromkeys(("FBD", "FSD", "FAC", "FAH"), (0.45, 0.1166667)),
    **dict.fromkeys(("FDB", "FDT"), (0.3, 0.06667)),
    **{"DTx1": (3.029, 0.0127), "DTx3": (2.884, 0.0127), "Dty": (-0.395, 0.0127)},
    **{"DTz1": (0.885, 0.00635), "DTz3": (0.903, 0.00635), "AFT1": (0.15, 0.001), "AFT2": (0.02, 0.001)},
    **{"PvA1": (-0.38397, 0.02181945), "PvA2": (-0.35779, 0.021819443), "PvA3": (0.357793, 0.021819443)},
    "CBL": (4459, 148.273333),
}
LIMITS = {  # 50 and 5 are the dummy's percentile. The source prints the last limit as 53 once, and as 52 in its table.
    **{"hic": 1000, "chest_g": 60},
    **{"ntf_50": 1, "nte_50": 1, "hic_50": 700, "chest_compression_50": 63},
    **{"ntf_5": 1, "ncf_5": 1, "chest_compression_5": 52},
}


def injury_probability(hic: Any, chest_g: Any) -> Any:
    """Of a serious injury to the head or the chest, in percent (eq. 5.1)."""
    head, chest = jax.nn.sigmoid(0.00351 * hic - 5.02), jax.nn.sigmoid(0.069 * chest_g - 5.55)
    return 100 * (head + chest - head * chest)


def star_rating(percent: Any) -> Any:
    """Eq. 5.2, whose whole part is the stars. It jumps from 2 to 1, so optimize the probability instead."""
    bands = (11, 5, 11.0), (21, 4, 10.01), (36, 3, 15.01), (46, 2, 10.01)
    return jnp.select(
        [percent < end for end, _, _ in bands], [k + (end - percent) / width for end, k, width in bands], 1.0
    )


def synthetic_surfaces(**x: Any) -> dict[str, Any]:
    """The STAND-IN. Both a short and a long tether work, as do an early and a late pretensioner."""
    scaled = [(2 * x[name] - low - high) / (high - low) for name, (low, high) in DESIGN.items()]
    tether, vent, shaft, knee, inflator, spool, firing, column, bag = scaled
    noise = jnp.stack([(x[name] - mean) / std for name, (mean, std) in NOISE.items()])
    scatter = np.cos(np.outer(np.arange(1, 10), np.arange(1, 18)) * 0.7) @ noise / 3  # about one std for each criterion
    head = 0.25 * jnp.cos(3.6 * tether) - 0.05 * tether + 0.2 * vent - 0.2 * inflator + 0.15 * (shaft + 0.3) ** 2
    chest = 0.04 * jnp.cos(4 * firing) + 0.015 * firing + 0.06 * (shaft + 0.6) ** 2 + 0.04 * (knee - 0.2) ** 2
    shares = {
        "hic": 0.42 * jnp.exp(head + 0.1 * bag + 0.1 * tether * bag + 0.12 * scatter[0]),
        "chest_g": 0.72 + chest - 0.04 * spool - 0.05 * column + 0.02 * inflator * vent + 0.02 * scatter[1],
        "ntf_50": 0.62 + 0.16 * inflator - 0.12 * vent + 0.05 * tether**2 + 0.05 * scatter[2],
        "nte_50": 0.55 + 0.12 * bag - 0.1 * shaft + 0.08 * tether * vent + 0.05 * scatter[3],
        "hic_50": 0.5 * jnp.exp(0.3 * column - 0.3 * bag - 0.1 * knee + 0.1 * scatter[4]),
        "chest_compression_50": 0.78 + 0.06 * spool + 0.07 * shaft - 0.03 * column + 0.025 * scatter[5],
        "ntf_5": 0.7 + 0.2 * inflator - 0.06 * bag + 0.05 * inflator * tether + 0.05 * scatter[6],
        "ncf_5": 0.5 - 0.2 * vent + 0.15 * knee**2 + 0.06 * scatter[7],
        "chest_compression_5": 0.92 + 0.05 * spool + 0.03 * shaft + 0.02 * inflator + 0.02 * scatter[8],
    }
    return {name: share * LIMITS[name] for name, share in shares.items()}


def by_name(function: Callable[..., Any], x: dict[str, Any]) -> Any:
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return function(**{name: value for name, value in x.items() if takes_all or name in parameters})


def make_problem(surfaces: Surfaces | Mapping[str, Callable[..., Any]], constant_std: bool = False) -> rb.Problem:
    """The study's problem on your surfaces.

    Args:
        surfaces: One function that returns a dict with the keys of `LIMITS`, or such a dict of functions.
            Each takes the variables of `DESIGN` and `NOISE` by name.
        constant_std: Hold each std at 5% of mid-range, as the study's robust designs do.
    """

    def responses(x: dict[str, Any]) -> Mapping[str, Any]:
        found = by_name(surfaces, x) if callable(surfaces) else {k: by_name(f, x) for k, f in surfaces.items()}
        if missing := [name for name in LIMITS if name not in found]:
            raise rb.ProblemError(f"surfaces lacks {', '.join(missing)}.")
        return found

    def margins(**x: Any) -> dict[str, Any]:
        found = responses(x)
        return {name: 1 - found[name] / limit for name, limit in LIMITS.items()}

    def injury(**x: Any) -> Any:
        found = responses(x)
        return injury_probability(found["hic"], found["chest_g"])

    def designed(low: float, high: float) -> rb.Normal:
        mean = rb.Design(low, high)
        return rb.Normal(mean, 0.025 * (low + high)) if constant_std else rb.Normal(mean, cov=0.05)

    variables = {k: designed(*bounds) for k, bounds in DESIGN.items()} | {k: rb.Normal(*m) for k, m in NOISE.items()}
    return rb.Problem(variables, margins, objective=injury, target_reliability=0.97)


def study(surfaces: Any = synthetic_surfaces, starts: int = 12) -> dict[str, Any]:
    """The optima from many starts, with the feasibility check; those within narrowed bounds; and two robust designs."""
    plain, robust = make_problem(surfaces), make_problem(surfaces, constant_std=True)
    optima, injury = rb.multistart(plain, rb.SORA(), starts=starts), robust.objective
    assert callable(injury)
    goals = {"weighted sum": rb.WeightedSum(injury, 0.9), "90th percentile": rb.Percentile(injury, 0.9)}
    return {
        "multistart": optima,
        "bounds narrowed by two std": rb.multistart(plain, rb.SORA(), starts=starts, narrow=2),
        **{name: rb.solve(robust.replace(objective=goal), start=optima[0].design) for name, goal in goals.items()},
    }


problem = make_problem(synthetic_surfaces)

if __name__ == "__main__":
    for title, result in study().items():
        best = result if hasattr(result, "design") else result[0]
        print(f"== {title}, on synthetic surfaces: worth {star_rating(best.objective):.3f} stars\n\n{result}\n")
