"""One code path for plain calls and for calls under `jit`, `vmap` or `grad`.

Every eager `jax.numpy` operation compiles a program of its own, which costs more than most analyses.
So the glue between compiled kernels runs on NumPy when it can, and on `jax.numpy` when it is traced.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

T = TypeVar("T")
Array = Any  # a NumPy array, a JAX array or a tracer


_leaves = jax.tree_util.default_registry.flatten


def static(**options: Any) -> Any:
    """A field of a `pytree` that is structure and not data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can pass through its transformations."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def is_traced(*trees: Any) -> bool:
    """Whether any number in the trees is a tracer of `jit`, `vmap` or `grad`."""
    for tree in trees:
        if type(tree) is not np.ndarray:
            for kind in set(map(type, _leaves(tree)[0])):
                if issubclass(kind, jax.core.Tracer):
                    return True
    return False


def backend(*trees: Any) -> Any:
    """The array module to compute on these trees with, by convention called `xp`."""
    return jnp if is_traced(*trees) else np


def to_host(tree: T) -> T:
    """The same tree, with NumPy arrays wherever the values are known."""
    leaves, structure = _leaves(tree)
    return structure.unflatten([leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf) for leaf in leaves])


def known(tree: T) -> T | None:
    """The values behind the tracers, which `grad` alone has and `jit` or `vmap` have not."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def stop_gradient(tree: T) -> T:
    """The same values out of autodiff's sight."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` on trees. The condition runs along the leading axes."""
    xp = backend(condition, if_true, if_false)
    shape = np.shape(condition)

    def choose(a: Array, b: Array) -> Array:
        trailing = max(getattr(a, "ndim", 0), getattr(b, "ndim", 0)) - len(shape)
        return xp.where(condition.reshape(shape + (1,) * trailing) if trailing > 0 else condition, a, b)

    condition = xp.asarray(condition)
    return jax.tree.map(choose, if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Every array of the tree, at this index."""
    xp = backend(index)
    return jax.tree.map(lambda leaf: (leaf if xp is np else xp.asarray(leaf))[index], tree)


def batched_like(inputs: Any, value: T) -> T:
    """The same value, which `vmap` batches wherever it batches one of the inputs.

    For the first state of a loop. Otherwise `vmap` traces the loop again for each part that turns out to be batched,
    and so again for each loop around it.
    """
    floats = [x for x in jax.tree.leaves(inputs) if is_traced(x) and x.size and jnp.issubdtype(x.dtype, jnp.floating)]
    if not floats:
        return value
    any_mask = sum(x.ravel()[0] for x in floats) > 0
    return jax.tree.map(lambda leaf: jnp.where(any_mask, leaf, leaf), value)


def with_entry(tree: T, index: Any, entry: T) -> T:
    """The tree with `entry` at this index of every array. Out of a trace the arrays are changed in place."""
    if is_traced(tree, index, entry):
        return jax.tree.map(lambda leaf, new: jnp.asarray(leaf).at[index].set(new), tree, entry)
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(entry), strict=True):
        leaf[index] = new
    return tree


def repeat_while(condition: Callable[[T], Array], step: Callable[[T], T], state: T, *, traced: bool) -> T:
    """Repeat `step` on the state while `condition` holds.

    It is a Python loop, which compiles only what it reaches and can be interrupted; or a JAX loop if `traced`. The
    caller has to say which, since `step` can close over tracers that the first state does not show.
    """
    if traced:
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, and else `otherwise`, without computing."""
    if is_traced(condition):
        return jax.lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


def host_or_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Run a function that serves both back ends: under `jit` if an argument is traced, and else as it is.

    NumPy is made as quiet about NaN and infinity as JAX is. Keyword-only arguments are static.
    """
    compiled = jax.jit(function, static_argnames=keyword_names(function))

    @functools.wraps(function)
    def run(*args: Any, **settings: Any) -> T:
        if is_traced(args):
            return compiled(*args, **settings)
        with np.errstate(all="ignore"):
            return function(*args, **settings)

    return run


def one_member_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """For a long adaptive loop without a derivative: on a CPU, `vmap` runs it for one member after another.

    In lockstep every member would take every branch, and as many turns of each loop as the slowest. An accelerator
    has the lanes for that. Keyword-only arguments are static.
    """

    @functools.wraps(function)
    def run(*args: Any, **settings: Any) -> T:
        if not is_traced(args) or jax.default_backend() != "cpu":
            return function(*args, **settings)
        return sequential_vmap(functools.partial(function, **settings))(*args)

    return run


def keyword_names(function: Callable[..., Any]) -> list[str]:
    return inspect.getfullargspec(inspect.unwrap(function)).kwonlyargs
