"""A black box as a JAX function that can be differentiated to any order."""

import collections
import functools
import itertools
import math
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..numerics.backend import Array
from .differences import Differences

Movings = tuple[tuple[bool, ...], ...]  # for each differentiation, the inputs that it is in

# A kernel gets the box by its number, so that a new one compiles nothing.
_boxes: weakref.WeakValueDictionary[int, Differences] = weakref.WeakValueDictionary()
_recent: collections.deque[Differences] = collections.deque(maxlen=16)  # keeps those made inside a user's jit alive


def register(box: Differences) -> None:
    """From now on this box answers for its number."""
    _boxes[box.number] = box


def traced_outputs(box: Differences, inputs: list[Array]) -> Array:
    """The flat outputs at inputs that are traced."""
    assert box.runner.outputs is not None
    _recent.append(box)
    sizes = tuple(map(math.prod, box.runner.inputs.shapes))
    flat = [jnp.ravel(jnp.asarray(value, float)) for value in inputs]
    return _derivative(box.runner.outputs.size, sizes, ())(np.float64(box.number), *flat)


def _answer(outputs: int, movings: Movings, number: Array, points: Array) -> np.ndarray:
    """The callback. During a verb it leaves an error with the budget, and returns NaN from then on."""
    box = _boxes[int(np.ravel(number)[0])]
    budget = box.runner.budget
    points = np.asarray(points)
    masks = tuple(map(np.array, movings))
    shape = (*points.shape[:-1], outputs, *map(sum, movings))
    with budget.lock, np.errstate(all="ignore"):
        if budget.is_open and budget.stop:
            return np.full(shape, np.nan)
        try:
            if box.runner.stand_in is not None:
                return box.runner.stand_in(points, masks).reshape(shape)
            return box.derivatives(points.reshape(-1, points.shape[-1]), masks).reshape(shape)
        except BaseException as error:
            if not budget.is_open:
                raise
            budget.stop = error
            return np.full(shape, np.nan)


@functools.cache
def _derivative(outputs: int, sizes: tuple[int, ...], movings: Movings) -> Callable[..., Array]:
    """A function of the box's number and its flat inputs. Its own derivative is the next higher one."""
    answer = functools.partial(_answer, outputs, movings)
    shape = (outputs, *map(sum, movings))

    @jax.custom_jvp
    def derivative(number: Array, *inputs: Array) -> Array:
        result = jax.ShapeDtypeStruct(shape, float)
        return jax.pure_callback(answer, result, number, jnp.concatenate(inputs), vmap_method="broadcast_all")

    def rule(primals: tuple, changes: tuple) -> tuple[Array, Array]:
        moves = [not isinstance(change, SymbolicZero) for change in changes[1:]]
        if not any(moves):
            return derivative(*primals), jnp.zeros(shape)
        higher = _derivative(outputs, sizes, (*movings, tuple(np.repeat(moves, sizes).tolist())))
        # Waiting for the value fixes the order of the two callbacks, and with it the points that are run.
        value = derivative(*primals)
        inputs = (jnp.where(jnp.isnan(value).all(), np.nan, x) for x in primals[1:])
        return value, higher(primals[0], *inputs) @ jnp.concatenate(list(itertools.compress(changes[1:], moves)))

    derivative.defjvp(rule, symbolic_zeros=True)
    return derivative
