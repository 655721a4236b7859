"""Calling a user's function with plain numbers, for what the external and fitted functions inside it need to know."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.backend import Array, known, to_host
from ..numerics.programs.program import Program
from ..numerics.programs.tracing_context import TracingContext
from .functions import call_with
from .limit_states import LimitStates
from .variables import Variables

ProbePoints = Callable[[], list[dict[str, Array]]]  # values of all variables: the means, and then some around them

_PROBES_AROUND_MEANS = 4
_DESIGN_SPREAD = 0.03  # of a design variable's range


def dry_run(where: str, function: Any, probe_points: list[dict[str, Array]], context: TracingContext) -> None:
    """Tell each external function inside `function` the spreads of its inputs.

    The run at the first probe point is real. In the others, external functions only note their inputs.
    """
    context.phase = "nominal"
    with jax.disable_jit(), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        for values in probe_points:
            call_with(where, function, values)
            context.phase = "dry"
            if not context.inputs:
                break
    for external, points in context.inputs.items():
        if len(points) % len(probe_points) == 0 and all(point is not None for point in points):
            external.spreads = _spreads(np.reshape(points, (len(probe_points), -1, len(external.spreads))))


def _spreads(inputs: np.ndarray) -> np.ndarray:
    """How far each input moves from the first probe point. `inputs` has the shape (probe points, calls, inputs)."""
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.mean((inputs[1:] - inputs[0]) ** 2, axis=0)).max(axis=0)
        # A power of two, so that rounding elsewhere moves no point of a cache.
        return np.nan_to_num(np.exp2(np.round(np.log2(spreads))), posinf=0.0)


@jax.jit
def _means_and_spreads(inputs: Program, d: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """From quantiles where possible, since a variable need not have moments."""
    joint, fixed = inputs(d)
    low, median, high = (joint.marginals.from_scores(jnp.full(joint.layout.size, z)) for z in (-1.0, 0.0, 1.0))
    means = joint.moments()[0]
    return fixed | joint.layout.split(jnp.where(jnp.isnan(means), median, means)), joint.layout.split((high - low) / 2)


def probe_points_of(inputs: Program, variables: Variables, d: Array) -> list[dict[str, Array]]:
    """The means, and points one spread away in every variable. Nothing if the numbers are not known."""
    numbers = known((inputs, variables.design_vector("", None) if d is None else d, variables.observed))
    if numbers is None:
        return []
    inputs, d, observed = numbers
    with jax.ensure_compile_time_eval():
        means, spreads = to_host(_means_and_spreads(inputs, d))
    spreads |= {name: np.std(values, axis=0) for name, values in observed.items()}
    for name, design in variables.designs.items():
        bounds = known((design.lower, design.upper))
        width = np.inf if bounds is None else bounds[1] - bounds[0]
        size = np.where(np.isfinite(width), width, np.maximum(abs(means[name]), 1.0))
        spreads.setdefault(name, _DESIGN_SPREAD * size)

    rng = np.random.RandomState(0)

    def around_means() -> dict[str, Array]:
        return {k: x + spreads.get(k, 0.0) * rng.choice([-1, 1], np.shape(x)) for k, x in sorted(means.items())}

    return [means, *(around_means() for _ in range(_PROBES_AROUND_MEANS))]


def warn_of_extrapolation(variables: Variables, g: LimitStates) -> None:
    """Call each function that holds a fitted one at the means, where that one can see if it is outside its data."""
    if variables.limited and (numbers := known((g.joint, g.fixed))) is not None:
        joint, fixed = to_host(numbers)
        values = fixed | joint.layout.split(to_host(joint.moments()[0]))
        for where, function in variables.limited:
            call_with(where, function, values)
