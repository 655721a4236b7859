"""From a `Problem` to a `Model`: pure functions of the design vector d and the standard normals u."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, unknown_name
from ..numerics.ledger import ledger
from ..numerics.program import Program, trace
from ..numerics.special import ndtri
from ..numerics.tracing import Array, backend, frozen, is_traced, known, pytree, static, to_host
from .functions import Function, call_with
from .joint import Joint, joint_of
from .layout import Layout
from .limit_states import LimitStates
from .problem import Problem, functions_in
from .statistic import Estimator
from .systems import Gate, gates_of
from .tracer import Tracer, slot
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
    constants: tuple[str, ...] = static()  # the fixed values that no design moves
    observed: dict[str, Array]
    estimators: tuple[Estimator, ...]  # of the statistics in those three

    @property
    def noises(self) -> list[float]:
        """One for each function that is external."""
        goals = *self.objective, *self.constraints, *self.equalities, *(each.function for each in self.estimators)
        return [function.noise for function in (*self.limit_states, *goals) if function.noise is not None]

    @property
    def is_external(self) -> bool:
        return bool(self.noises)

    def at(self, d: Array) -> LimitStates:
        joint, fixed = self.inputs(d)
        settings = self.rows, self.systems, self.raise_on_nan
        return LimitStates(joint.with_factor(), fixed, self.limit_states, *settings, self.observed).with_spreads()

    def value_and_gradients(
        self, d: Array, row: Array, u: Any, inputs: Inputs = _from_normal
    ) -> tuple[Array, Array, Any]:
        """One row at one point, with its gradients in the design and in u, which `inputs` turns into variables."""
        (x, fixed), pull_back = jax.vjp(lambda d, u: inputs(self.at(d), u), d, u)

        def with_gradient(function: Callable[..., Array]) -> Callable[..., Any]:
            def of_moving(x: Array, fixed: dict[str, Array], row: Array) -> Array:
                return function(x, fixed | {name: frozen(fixed[name]) for name in self.constants}, row)

            return jax.value_and_grad(of_moving, argnums=(0, 1))

        value, gradient = self.at(d).switch(row, x, fixed, with_gradient)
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
            values[slot(k)] = estimate.reshape(2, *self.estimators[k].function.outputs[0][1])
        functions = (*self.objective, *self.constraints, *self.equalities)
        return jnp.concatenate([value.ravel() for f in functions for value in f(values).values()])


_responses = jax.jit(Model.responses)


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


_inputs: weakref.WeakKeyDictionary[Problem, tuple[Program, Any]] = weakref.WeakKeyDictionary()


def _traced_inputs(problem: Problem, variables: Variables) -> tuple[Program, Any]:
    """A problem is immutable, so this is done once unless a variable is a function."""

    def inputs(d: Array) -> tuple[Joint, dict[str, Array]]:
        distributions, fixed = variables.at(d)
        return joint_of(distributions, problem.correlation, problem.correlation_kind), fixed

    traced = _inputs.get(problem) or trace(inputs, jax.ShapeDtypeStruct((variables.layout.size,), float))
    if not any(map(callable, problem.variables.values())) and not is_traced(traced[0]):
        _inputs[problem] = traced
    return traced


@jax.jit
def _typical(inputs: Program, d: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    joint, fixed = inputs(d)
    low, median, high = (joint.from_correlated(jnp.full(joint.layout.size, z)) for z in (-1.0, 0.0, 1.0))
    means = joint.moments()[0]
    return fixed | joint.layout.split(jnp.where(jnp.isnan(means), median, means)), joint.layout.split((high - low) / 2)


def _cast(inputs: Program, variables: Variables, d: Array) -> list[dict[str, Array]]:
    """The means, and points one spread away in every variable. None if the numbers are not known."""
    if (numbers := known((inputs, variables.design_vector("", None) if d is None else d, variables.observed))) is None:
        return []
    with jax.ensure_compile_time_eval():
        means, spreads = to_host(_typical(*numbers[:2]))
    spreads |= {name: np.std(values, axis=0) for name, values in numbers[2].items()}
    for name, design in variables.designs.items():
        width = np.inf if (ends := known((design.lower, design.upper))) is None else ends[1] - ends[0]
        spreads.setdefault(name, 0.03 * np.where(np.isfinite(width), width, np.maximum(abs(means[name]), 1.0)))
    signs = np.random.RandomState(0).choice
    around = (
        {k: x + spreads.get(k, 0.0) * signs([-1, 1], np.shape(x)) for k, x in sorted(means.items())} for _ in range(4)
    )
    return [means, *around]


def lower(
    problem: Problem,
    variables: Variables,
    *,
    at: Array = None,
    dtype: Any = float,
    goals: bool = False,
    response: tuple[str, str, Any] | None = None,
) -> Model:
    """Trace the user's functions as they are now. A `response`, as from `functions_in`, replaces the limit states.

    External functions are first run at the design `at`.
    """

    program, (joint, fixed) = _traced_inputs(problem, variables)
    shapes = {name: value.shape for name, value in fixed.items()} | joint.layout.shape
    arguments = {name: jax.ShapeDtypeStruct(shapes[name], dtype) for name in variables.names}

    ledger().raise_on_nan = problem.on_nan == "raise"
    tracer = Tracer(variables, arguments, joint.layout.size, functools.cache(lambda: _cast(program, variables, at)))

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
    model = Model(
        program,
        limit_states,
        objective,
        constraints,
        equalities,
        design=variables.layout,
        rows=rows,
        systems=gates,
        raise_on_nan=problem.on_nan == "raise",
        constants=(*variables.constants, *variables.observed),
        observed=variables.observed,
        estimators=tuple(tracer.estimators.values()),
    )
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
            call_with(where, function, values)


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
