"""Whether autodiff sees how the limit states change with each random variable."""

import itertools

import numpy as np

from ...errors import ConvergenceError, ProblemError, listing
from ...numerics.backend import Array, backend, is_traced, known, pytree, static, stop_gradient, to_host
from ..limit_states import LimitStates, gradients_at
from .memo import Memo, numbers_key
from .slope_check import INTERVALS, check_slopes

CURE = (
    "Autodiff cannot see through a bisection, a rounding or a look-up. Wrap a root-finder in jax.lax.custom_root, "
    "interpolate a table with jnp.interp, leave out the rounding, or mend the custom derivative."
)
MOST_LINES = 16  # beyond it, neighbouring variables share a line
_MOST_EVALUATIONS = 2**15
_SPAN = 3.0  # standard deviations to each side
_NEGLIGIBLE = 0.01  # of the variation by the most important variable. Its effect on beta is the square of that


class FalseSlopeError(ConvergenceError, ProblemError):
    """The model is at fault, and the method has no answer."""


@pytree
class RandomSlopes:
    """Along which lines the slope of which rows is false, or misses a jump. The masks have the shape (lines, rows)."""

    names: tuple[str, ...] = static()  # of each line's variables
    is_false: Array
    has_jump: Array

    def named(self, mask: Array) -> str:
        return listing(itertools.compress(self.names, mask.any(axis=1)))

    def cause(self) -> str:
        return f"The slope in {self.named(self.is_false)} is false. {CURE} Sampling needs no slope."


def off_centre(dimension: int) -> np.ndarray:
    """A point near the origin of standard normal space, at which no variable is exactly zero or equal to another."""
    return np.random.RandomState(0).uniform(0.1, 0.3, dimension) / max(1.0, dimension**0.5 / 3)


def lines_through(positions: Array, labels: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """For each line, a mask of the elements that move along it; and their names."""
    groups = np.array_split(positions, min(len(positions), MOST_LINES))
    masks = np.array([np.isin(np.arange(len(labels)), group) for group in groups])

    def name_of(group: Array) -> str:
        first = repr(labels[group[0]])
        return f"{first} to {labels[group[-1]]!r}" if len(group) > 1 else first

    return masks, tuple(map(name_of, groups))


_found: Memo[RandomSlopes] = Memo(256)


def random_slopes(g: LimitStates) -> RandomSlopes | None:
    """The check of g's slopes. None if no random variable passes through an operation that could hide its slope."""
    suspects = {name for f in g.functions for name in f.inputs_through_steps} & set(g.joint.layout.names)
    if not suspects or g.cost.is_external or not g.has_gradient:
        return None
    numbers = known(g)
    if numbers is None:
        return _checked(stop_gradient(g), suspects)
    return _found.get(numbers_key(numbers), lambda: _checked(numbers if is_traced(g) else g, suspects))


def _checked(g: LimitStates, suspects: set[str]) -> RandomSlopes:
    xp = backend(g)
    layout = g.joint.layout
    is_suspect = layout.join({name: name in suspects for name in layout.names})
    masks, names = lines_through(np.flatnonzero(is_suspect), layout.labels)
    sampled_rows = max(1, _MOST_EVALUATIONS // (len(masks) * INTERVALS))
    rows = np.unique(np.linspace(0, g.components - 1, min(g.components, sampled_rows)).astype(int))
    centre = off_centre(g.dimension)
    directions = 2 * _SPAN * masks / np.sqrt(masks.sum(axis=1, keepdims=True))

    def along(t: Array) -> tuple[Array, Array]:
        u = centre + (t[..., None] - 0.5) * directions[:, None]
        values, gradients = gradients_at(g, np.tile(rows, t.size), xp.repeat(u.reshape(t.size, -1), len(rows), axis=0))
        slopes = (gradients.reshape(*t.shape, len(rows), -1) * directions[:, None, None]).sum(axis=-1)
        return values.reshape(slopes.shape), slopes

    check = to_host(check_slopes(along, len(masks), traced=is_traced(g)))
    gradients = xp.nan_to_num(gradients_at(g, rows, np.tile(centre, (len(rows), 1)))[1], posinf=0.0, neginf=0.0)
    largest = xp.maximum(check.variation.max(axis=0), 2 * _SPAN * abs(gradients).max(axis=1))
    matters = check.missed > _NEGLIGIBLE * largest
    nearest_checked = np.minimum(np.searchsorted(rows, np.arange(g.components)), len(rows) - 1)

    def of_every_row(mask: Array) -> Array:
        own = mask[:, nearest_checked]
        return xp.concatenate([own, (own[:, None] & g.members[g.components :, : g.components]).any(axis=2)], axis=1)

    return RandomSlopes(names, of_every_row(matters & check.is_false), of_every_row(matters & ~check.is_false))
