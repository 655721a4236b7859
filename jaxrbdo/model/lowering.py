"""From a `Problem` to a `Model`: pure functions of the design vector d and the standard normals u."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, listing, unknown_name
from ..numerics.program import Program, trace
from ..numerics.special import ndtri
from ..numerics.tracing import Array, backend, is_traced, known, pytree, static, to_host
from .extrapolation import listening
from .functions import Function, call_by_name, inputs_of, trace_function
from .joint import Joint, joint_of
from .layout import Layout
from .limit_states import LimitStates
from .problem import Problem, functions_in
from .statistic import Estimator, Measure, Statistic
from .systems import Gate, gates_of
from .values import fit_shape
from .variables import Variables

Inputs = Callable[[LimitStates, Any], tuple[Array, dict[str, Array]]]


def _from_normal(g: LimitStates, u: Array) -> tuple[Array, dict[str, Array]]:
    return g.joint(u), g.fixed


@pytree
class Model:
    inputs: Program  # from d to the joint distribution and the fixed values
    limit_states: tuple[Function, ...]
    objective: tuple[Function, ...]  # these three are traced only for `solve`
    constraints: tuple[Function, ...]
    equalities: tuple[Function, ...]
    design: Layout = static()
    rows: Layout = static()
    systems: tuple[Gate, ...] = static()
    raise_on_nan: bool = static()
    observed: dict[str, Array]
    estimators: tuple[Estimator, ...]  # of the statistics in those three

    def at(self, d: Array) -> LimitStates:
        joint, fixed = self.inputs(d)
        settings = self.rows, self.systems, self.raise_on_nan
        return LimitStates(joint.with_factor(), fixed, self.limit_states, *settings, self.observed).with_spreads()

    def value_and_gradients(
        self, d: Array, row: Array, u: Any, inputs: Inputs = _from_normal
    ) -> tuple[Array, Array, Any]:
        """One row at one point, with its gradients in the design and in u, which `inputs` turns into variables."""
        (x, fixed), pull_back = jax.vjp(lambda d, u: inputs(self.at(d), u), d, u)
        value, gradient = self.at(d).switch(row, x, fixed, lambda f: jax.value_and_grad(f, argnums=(0, 1)))
        return value, *pull_back(gradient)

    def responses(self, d: Array) -> list[LimitStates]:
        """Each estimator's function, in the form of limit states."""
        joint, fixed = self.inputs(d)
        alone = [(estimator.function,) for estimator in self.estimators]
        return [LimitStates(joint.with_factor(), fixed, own, outputs_of(own), (), False, {}) for own in alone]

    def searched(self, d: Array) -> list[Any]:
        if not any(estimator.searches for estimator in self.estimators):
            return [None] * len(self.estimators)
        return [estimator.search(g) for estimator, g in zip(self.estimators, _responses(self, d), strict=True)]

    def estimates(self, d: Array, searched: list[Any] | None = None) -> list[tuple[Array, Array]]:
        parts = self.estimators, self.responses(d), searched or self.searched(d)
        return [estimator.estimate(g, found) for estimator, g, found in zip(*parts, strict=True)]

    def goals(self, d: Array, searched: list[Any] | None = None) -> Array:
        """The objective, the constraints and the equalities in one vector. All but statistics are at the means."""
        joint, fixed = self.inputs(d)
        values = fixed | joint.layout.split(joint.moments()[0])
        for k, (estimate, _) in enumerate(self.estimates(d, searched) if self.estimators else ()):
            values[_slot(k)] = estimate.reshape(2, *self.estimators[k].function.outputs[0][1])
        functions = (*self.objective, *self.constraints, *self.equalities)
        return jnp.concatenate([value.ravel() for f in functions for value in f(values).values()])


_responses = jax.jit(Model.responses)


def _slot(estimator: int) -> str:
    return f"\0{estimator}"  # the name of no variable


def outputs_of(functions: tuple[Function, ...]) -> Layout:
    return Layout.of({name: shape for function in functions for name, shape in function.outputs})


def variables_of(problem: Any) -> Variables:
    """The first step of every verb."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"Expected an rb.Problem (rb.load reads one by name), not {type(problem).__name__}.")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ProblemError(
            "jaxrbdo needs float64, but it was turned off: call jax.config.update('jax_enable_x64', True)."
        )
    return Variables(problem.variables)


def refuse_observed_inputs(where: str, function: Function, variables: Variables) -> None:
    if names := [repr(name) for name in function.inputs if name in variables.observed]:
        raise ProblemError(f"{where} cannot handle the Epistemic variable {listing(names)}. Fit a distribution to it.")


class _Tracer:
    def __init__(self, variables: Variables, arguments: dict[str, Any], dimension: int) -> None:
        self.variables, self.arguments, self.dimension = variables, arguments, dimension
        self.estimators: dict[Measure, Estimator] = {}

    def __call__(self, where: str, name: str, function: Any, *, many: bool = False) -> Function:
        if isinstance(function, Statistic):
            return self.statistic(where, name, function)
        with listening() as announced:
            traced = trace_function(where, name, function, self.arguments, many=many)
        if announced:
            self.variables.limited.append((where, function))
        return traced

    def statistic(self, where: str, name: str, statistic: Statistic) -> Function:
        if not self.dimension:
            raise ProblemError(f"{where} is a statistic, but variables holds no random variable.")
        for measure in statistic._measures:
            if measure not in self.estimators:
                function = self(where, name, measure.function)
                refuse_observed_inputs(f"{where}, a statistic,", function, self.variables)
                self.estimators[measure] = measure.lowered(function, self.dimension)
        slots = {measure: _slot(list(self.estimators).index(measure)) for measure in statistic._measures}
        shapes = {slot: (2, *self.estimators[measure].function.outputs[0][1]) for measure, slot in slots.items()}

        def combined(**estimates: Array) -> Array:
            return statistic._value({measure: estimates[slot] for measure, slot in slots.items()})

        return trace_function(where, name, combined, {k: jax.ShapeDtypeStruct(v, float) for k, v in shapes.items()})


def lower(
    problem: Problem, variables: Variables, *, goals: bool = False, response: tuple[str, str, Any] | None = None
) -> Model:
    """Trace the user's functions as they are now. A `response`, as from `functions_in`, replaces the limit states."""

    def inputs(d: Array) -> tuple[Joint, dict[str, Array]]:
        distributions, fixed = variables.at(d)
        return joint_of(distributions, problem.correlation, problem.correlation_kind), fixed

    program, (joint, fixed) = trace(inputs, jax.ShapeDtypeStruct((variables.layout.size,), float))
    shapes = {name: value.shape for name, value in fixed.items()} | joint.layout.shape
    arguments = {name: jax.ShapeDtypeStruct(shapes[name], float) for name in variables.names}

    tracer = _Tracer(variables, arguments, joint.layout.size)

    def traced(field: str) -> tuple[Function, ...]:
        many = field == "limit_states" and callable(problem.limit_states)
        return tuple(tracer(*entry, many=many) for entry in functions_in(problem, field))

    limit_states = traced("limit_states") if response is None else (tracer(*response, many=True),)
    objective, constraints, equalities = (
        traced(field) if goals else () for field in ("objective", "constraints", "equalities")
    )
    if objective and outputs_of(objective).size != 1:
        raise ProblemError(f"The objective must return one number, not shape {objective[0].outputs[0][1]}.")
    systems = problem.systems or {}
    gates = gates_of(systems, outputs_of(limit_states))
    rows = Layout.of(outputs_of(limit_states).shape | dict.fromkeys(systems, ()))
    functions = (limit_states, objective, constraints, equalities)
    settings = variables.layout, rows, gates, problem.on_nan == "raise"
    model = Model(program, *functions, *settings, variables.observed, tuple(tracer.estimators.values()))
    _targets_by_name(problem, rows)  # a misspelt target is an error under every verb
    return model


@jax.jit
def _at(model: Model, d: Array) -> tuple[LimitStates, Array]:
    g = model.at(d)
    return g, g.joint.is_valid()


def limit_states_at(model: Model, d: Array, variables: Variables | None = None) -> LimitStates:
    """Given the variables, it raises if their distributions are known to be invalid there."""
    g, valid = _at(model, d)
    if variables is not None and not is_traced(g) and not valid:
        variables.at(d)  # with known numbers, each distribution names its own fault
        raise g.joint.explain_invalid()
    return g


def warn_of_extrapolation(variables: Variables, g: LimitStates) -> None:
    """Call each function that holds a fitted one at the means, where that one can see if it is outside its data."""
    if variables.limited and (numbers := known((g.joint, g.fixed))) is not None:
        joint, fixed = to_host(numbers)
        values = fixed | joint.layout.split(to_host(joint.moments()[0]))
        for where, function in variables.limited:
            call_by_name(where, function, {name: values[name] for name in inputs_of(where, function, values)})


def _targets_by_name(problem: Problem, rows: Layout) -> dict[str, Array]:
    field = "target_beta" if problem.target_reliability is None else "target_reliability"
    given = getattr(problem, field)
    if not isinstance(given, Mapping):
        given = {} if given is None else {name: given for name in rows.names if name not in (problem.systems or {})}
    for name in given:
        if name not in rows.names:
            raise unknown_name(field, name, "limit state or system", rows.names)
    levels = {name: fit_shape(f"{field} of {name!r}", v, rows.shape[name]) for name, v in given.items()}
    return levels if field == "target_beta" else {name: ndtri(level) for name, level in levels.items()}


def targets_of(problem: Problem, rows: Layout) -> tuple[Array, np.ndarray]:
    """The target beta of each row (0 where there is none), and which rows have one."""
    targets = _targets_by_name(problem, rows)
    betas = rows.join({name: targets.get(name, 0.0) for name in rows.names})
    has_target = rows.join({name: name in targets for name in rows.names}).astype(bool)
    return backend(betas).asarray(betas, float), has_target
