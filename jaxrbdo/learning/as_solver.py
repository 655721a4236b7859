"""A costly JAX model as a solver, whose gradients come from autodiff."""

import inspect
import itertools
from typing import Any

import jax
import numpy as np

from ..errors import ProblemError
from ..external.function import external
from ..model.functions import Function
from ..model.limit_states import LimitStates
from ..model.problem import Problem
from ..numerics.backend import Array, is_traced, to_host


@jax.jit
def _values(functions: tuple[Function, ...], inputs: dict[str, Array], others: dict[str, Array]) -> dict[str, Array]:
    return {name: value for function in functions for name, value in function(inputs | others).items()}


_jacobians = jax.jit(jax.jacrev(_values, argnums=1))


def with_limit_states_as_solver(problem: Problem, g: LimitStates, constants: tuple[str, ...]) -> Problem:
    """The problem with all its limit states in one external function, so that one run teaches them all."""
    if is_traced(g):
        raise ProblemError(
            "ActiveLearning of a JAX model cannot be traced. Call it first, and differentiate an analysis or a solve "
            "of its result's surrogate.problem."
        )
    if g.stated is not None:
        raise ProblemError(
            "ActiveLearning of a JAX model takes no Given variable or Field. Wrap the costly part in rb.external."
        )
    functions = g.functions
    used = {name for f in functions for name in itertools.compress(f.inputs, f.program.structure.uses)}
    names = sorted(used - set(constants))
    through_steps = {name for function in functions for name in function.inputs_through_steps} & set(names)
    at_centre = to_host(g.fixed) | g.joint.layout.split(np.zeros(g.dimension))
    others = {name: value for name, value in at_centre.items() if name not in names}
    order = [name for function in functions for name, _ in function.outputs]

    def limit_states(**inputs: Any) -> dict[str, Array]:
        values = to_host(_values(functions, {name: inputs[name] for name in names}, others))
        return {name: values[name] for name in order}

    def gradient(**inputs: Any) -> dict[str, dict[str, Array]]:
        jacobians = to_host(_jacobians(functions, {name: inputs[name] for name in names}, others))
        # Through a step, as in a bisection or a look-up, a slope of zero may be false. NaN leaves it unknown.
        for slopes in jacobians.values():
            slopes.update({name: np.where(slopes[name] == 0, np.nan, slopes[name]) for name in through_steps})
        return jacobians

    if all(name.isidentifier() for name in names):
        parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        limit_states.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return problem.replace(limit_states=external(limit_states, gradient=gradient if g.has_gradient else None))
