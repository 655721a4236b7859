"""A user's function as data: its traced program, and the numbers in it.

`jit` keyed on a function's identity goes stale when a global changes, and compiles again for every new
lambda. So user functions are traced afresh on each call, and kernels are keyed on what the trace *does*.
Literals and closed-over arrays become arguments, which also lets derivatives reach them.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from ..backend import Array, pytree, static
from .jaxprs import equations, inner_jaxprs
from .price import price_of
from .runtime_errors import with_nan_for_errors
from .steps import inputs_through_steps

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
_LACKING_A_MODE = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
_OPEN_ENDED = {"while", "pure_callback", "io_callback", "debug_callback", "ffi_call"}


class Structure:
    """A traced program without its numbers. Equal programs share one instance."""

    def __init__(self, jaxpr: Any, arguments: int, out_tree: Any, fingerprint: Hashable) -> None:
        self.jaxpr = jaxpr
        self.out_tree = out_tree
        self.fingerprint = fingerprint
        # Newer versions of JAX list the constants among the `invars`, so the arguments are counted from the end.
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._constants = inputs[: len(inputs) - arguments]
        self._arguments = inputs[len(inputs) - arguments :]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self.fingerprint == other.fingerprint)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation, _ in equations(self.jaxpr.eqns))

    @functools.cached_property
    def uses(self) -> list[bool]:
        """Whether each argument leads to an output."""
        used = dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))[1]
        return list(used[len(used) - len(self._arguments) :])

    @functools.cached_property
    def _through_steps(self) -> set[Any]:
        return inputs_through_steps(self.jaxpr)

    @functools.cached_property
    def steps(self) -> list[bool]:
        """Whether each argument reaches an operation that can hide its slope from autodiff."""
        return [argument in self._through_steps for argument in self._arguments]

    @property
    def has_steps(self) -> bool:
        """Whether any argument or constant reaches such an operation."""
        return bool(self._through_steps)

    @functools.cached_property
    def modes(self) -> tuple[bool, bool]:
        """Whether forward and whether reverse derivatives exist."""
        if not self.primitives & _LACKING_A_MODE:
            return True, True
        shapes = [
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in vs] for vs in (self._constants, self._arguments)
        ]

        def exists(derivative: Callable[..., Any]) -> bool:
            try:
                jax.eval_shape(lambda constants, args: derivative(lambda a: self.run(constants, a), args), *shapes)
            except (TypeError, ValueError, NotImplementedError):
                return False
            return True

        has_forward = "custom_vjp_call" not in self.primitives and exists(lambda f, args: jax.jvp(f, (args,), (args,)))
        return has_forward, exists(lambda f, args: jax.vjp(f, args)[1](f(args)))

    def run(self, constants: list[Array], args: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *args)

    @functools.cached_property
    def width(self) -> int:
        """Numbers in the largest array that one run makes."""
        return max((_size(equation.outvars) for equation, _ in equations(self.jaxpr.eqns)), default=1)

    @functools.cached_property
    def tape(self) -> int:
        """Numbers that a reverse derivative keeps from the turns of loops."""
        return sum(runs * _size(equation.outvars) for equation, runs in equations(self.jaxpr.eqns) if runs > 1) // 4

    @functools.cached_property
    def work(self) -> int:
        """A rough count of the operations in one run."""
        return sum(runs * _size(e.outvars + e.invars) for e, runs in equations(self.jaxpr.eqns)) // 3

    @functools.cached_property
    def price(self) -> int:
        """The same with each operation at what it costs."""
        return price_of(self.jaxpr)


@pytree
class Program:
    """A traced function that can be called: its structure, which keys the kernels, and its numbers."""

    structure: Structure = static()
    literals: Array
    constants: list[Array]
    can_raise: bool = static(default=False)  # as it was written; here its errors give NaN

    @property
    def may_not_return(self) -> bool:
        """Whether an input far out of its range could make it raise, or loop for ever."""
        return self.can_raise or bool(self.structure.primitives & _OPEN_ENDED)

    def __call__(self, *args: Any) -> Any:
        literals = jax.lax.stop_gradient(jnp.asarray(self.literals))
        scalars = [jax.lax.index_in_dim(literals, i, keepdims=False) for i in range(len(literals))]
        constants = [*self.constants, *scalars]
        outputs = self.structure.run(constants, jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure.out_tree, outputs)


def trace(function: Callable[..., Any], *args: Any) -> tuple[Program, Any]:
    """The program of `function` for arguments of these shapes, and the shapes that it returns."""
    # The new lambda defeats make_jaxpr's own cache, which is keyed on identity too.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    non_raising = with_nan_for_errors(closed.jaxpr)
    jaxpr, literals = _lift_literals(non_raising)
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    signature = len(closed.in_avals), jax.tree.structure(shapes)
    structure = _shared(Structure(jaxpr, *signature, (_fingerprint(jaxpr), signature)))
    if structure.primitives & _CUSTOM_RULES:
        rules = _fingerprint_of_derivative(Program(Structure(jaxpr, *signature, None), literals, constants), args)
        structure = _shared(Structure(jaxpr, *signature, (structure, rules)))
    return Program(structure, literals, constants, non_raising is not closed.jaxpr), shapes


@functools.lru_cache(maxsize=4096)
def _shared(structure: Structure) -> Structure:
    """The first instance seen of an equal structure, with the properties that it has cached."""
    return structure


def _lift_literals(jaxpr: Any) -> tuple[Any, np.ndarray]:
    """The program with its float literals turned into constants, and their values."""
    lifted: list[Any] = []
    values: list[float] = []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape != () or aval.dtype != np.float64:
            return atom
        lifted.append(core.Var(aval))
        values.append(float(atom.val))
        return lifted[-1]

    def with_lifted_inputs(equation: Any) -> Any:
        # XLA turns a power with a known exponent, such as x**2.0, into far cheaper operations.
        liftable = 1 if equation.primitive.name == "pow" else len(equation.invars)
        return equation.replace(invars=[*map(lift, equation.invars[:liftable]), *equation.invars[liftable:]])

    lifted_equations = list(map(with_lifted_inputs, jaxpr.eqns))
    outputs = list(map(lift, jaxpr.outvars))
    constants = [*jaxpr.constvars, *lifted]
    return jaxpr.replace(constvars=constants, eqns=lifted_equations, outvars=outputs), np.array(values)


def _fingerprint(item: Any) -> Hashable:
    """A key that is equal only for items that compute the same. What cannot be compared is unequal to everything."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        return _fingerprint_of_jaxpr(getattr(item, "jaxpr", item)), _fingerprint(getattr(item, "consts", ()))
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, jax.core.Tracer):
        return object()
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        return _fingerprint(jax.random.key_data(item))
    if isinstance(item, jax.Array) or hasattr(item, "__array__"):
        array = np.asarray(item)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(item)
    except TypeError:
        return object()
    return item


def _fingerprint_of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(a: Any) -> Hashable:
        if isinstance(a, core.Literal):
            return _fingerprint(np.asarray(a.val)), a.aval
        return numbers.setdefault(a, len(numbers))

    def equation(e: Any) -> Hashable:
        # A custom rule is a new closure in every trace; _fingerprint_of_derivative stands in for it.
        params = {"call_jaxpr": e.params["call_jaxpr"]} if e.primitive.name in _CUSTOM_RULES else e.params
        settings = tuple((name, _fingerprint(value)) for name, value in params.items())
        return e.primitive, tuple(map(atom, e.invars)), tuple(map(atom, e.outvars)), settings

    inputs = tuple((atom(v), v.aval.shape, v.aval.dtype) for v in (*jaxpr.constvars, *jaxpr.invars))
    return len(jaxpr.constvars), inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _fingerprint_of_derivative(program: Program, args: Any) -> Hashable:
    """The fingerprint of the program's derivative, which shows what its custom rules do."""

    def reverse(p: Program, args: Any) -> Any:
        outputs, pull_back = jax.vjp(p, *args)
        return pull_back(outputs)

    def forward(p: Program, args: Any) -> Any:
        return jax.jvp(lambda *a: p(*a), args, args)

    for derivative in (reverse, forward):
        try:
            return _fingerprint(jax.make_jaxpr(derivative)(program, args))
        except (TypeError, ValueError, NotImplementedError):
            continue  # this mode does not exist for the function
    return None


def have_same_numbers(first: Program, second: Program) -> bool:
    """Whether two traces of one function agree in their operations and their known numbers."""

    def numbers(program: Program) -> Iterator[Hashable]:
        yield program.literals.tobytes()
        constants = list(program.constants)
        jaxpr = program.structure.jaxpr
        atoms = list(jaxpr.outvars)
        for equation, _ in equations(jaxpr.eqns):
            yield equation.primitive.name, equation.params.get("length"), equation.params.get("start_indices")
            atoms += equation.invars
            for inner in inner_jaxprs(tuple(equation.params.values())):
                constants += getattr(inner, "consts", ())
                atoms += getattr(inner, "jaxpr", inner).outvars
        yield from (_fingerprint(constant) for constant in constants if not isinstance(constant, jax.core.Tracer))
        yield from (_fingerprint(np.asarray(atom.val)) for atom in atoms if isinstance(atom, core.Literal))

    return list(numbers(first)) == list(numbers(second))


def _size(atoms: list[Any]) -> int:
    return sum(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)
