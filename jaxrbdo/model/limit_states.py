"""The limit states at one design, as functions of standard normal coordinates: all that a method sees."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..inputs.joint import Joint
from ..inputs.layout import Layout
from ..inputs.marginals.closed_form import Normal
from ..numerics.backend import Array, is_traced, pytree, static, stop_gradient, take
from ..numerics.batching import for_each, for_each_in_turn, map_in_batches
from ..numerics.cores import worker_count
from .cost import Cost
from .functions import Function
from .stated import Stated
from .systems import Gate

_BATCH_NUMBERS = 2**22  # 32 MB in the largest array of a batch
_EXTERNAL_WORK = 2**24
_QUANTILE_PRICE = 60


@pytree
class LimitStates:
    """A *row* is one scalar limit state; `rows` gives them their names.

    The last rows are the systems: the least or greatest of their members, each divided by its spread.
    """

    joint: Joint
    fixed: dict[str, Array]
    functions: tuple[Function, ...]
    rows: Layout = static()
    systems: tuple[Gate, ...] = static()
    raise_on_nan: bool = static()
    observed: dict[str, Array]  # the observations run along the first axis, and `fixed` holds their means
    spreads: Array = None
    stated: Stated | None = None

    @property
    def stated_layout(self) -> Layout:
        """That of the random variables as results show them: a field by its points, and derived variables too."""
        return self.joint.layout if self.stated is None else self.stated.layout

    @property
    def scores(self) -> tuple[str, ...]:
        """The conditional variables and the fields, for which x holds standard normal scores."""
        return () if self.stated is None else self.stated.scores

    def as_stated(self, x: Array, *, are_means: bool = False) -> Array:
        """The variables x in the `stated_layout`."""
        if self.stated is None:
            return x
        function = self.stated.means if are_means else self.stated.values
        return self.stated.layout.join(function(self.fixed | self.joint.layout.split(jnp.asarray(x))))

    @property
    def observations(self) -> int:
        return len(next(iter(self.observed.values()), ()))

    def given(self, observation: dict[str, Array]) -> "LimitStates":
        """The limit states with the `Epistemic` variables fixed at one observation."""
        return dataclasses.replace(self, fixed=self.fixed | observation, observed={})

    @jax.jit
    def in_own_variables(self) -> "LimitStates":
        """The same limit states, without the random variables that no function reads."""
        read = {k for f in self.functions for k in itertools.compress(f.inputs, f.program.structure.uses)}
        idle = {name: np.zeros(shape) for name, shape in self.joint.layout.shape.items() if name not in read}
        if len(idle) == len(self.joint.layout.names):
            return self
        return dataclasses.replace(self, joint=self.joint.of_only(read), fixed=self.fixed | idle)

    @property
    def components(self) -> int:
        """The count of rows that are not systems."""
        return self.rows.size - len(self.systems)

    @property
    def members(self) -> np.ndarray:
        """Whether the row of the second axis is part of the system of the first."""
        leaves: list[list[int]] = [[]] * self.components + [gate.leaves for gate in self.systems]
        return np.array([np.isin(np.arange(self.rows.size), own) for own in leaves])

    def with_spreads(self) -> "LimitStates":
        """With the typical scatter of each row, by which a system divides its members.

        Members in different units would otherwise hide each other from a search or a sampler.
        """
        if not self.systems:
            return self
        u = np.random.RandomState(0).standard_normal((16, self.dimension))
        constant = jax.lax.stop_gradient(self)
        values = jax.vmap(lambda u: constant._components(constant.joint(u), constant.fixed, range(self.components)))(u)
        spreads = jnp.nanmean(abs(values - jnp.nanmean(values, axis=0)), axis=0)
        is_useful = (spreads > 1e-9 * jnp.nanmax(abs(values), axis=0)) & jnp.isfinite(spreads)
        return dataclasses.replace(self, spreads=jnp.where(is_useful, spreads, 1.0))

    @property
    def dimension(self) -> int:
        return self.joint.layout.size

    @functools.cached_property
    def cost(self) -> Cost:
        return Cost.of(self.functions)

    def only(self, wanted: Array, x: Array) -> Array:
        """The points, but NaN where unwanted if that spares external runs. For use inside a kernel."""
        return jnp.where(wanted, x, np.nan) if self.cost.is_external else x

    @property
    def width(self) -> int:
        """Numbers in the largest array that one evaluation makes."""
        return max(self.dimension, self.rows.size, *(f.program.structure.width for f in self.functions))

    @property
    def work(self) -> int:
        """A rough count of the operations in one evaluation, the draws included."""
        correlating = len(self.joint.dependence.dependent) ** 2 // 8
        own = sum(f.program.structure.work for f in self.functions) + _EXTERNAL_WORK * self.cost.external_runs
        return 20 * (self.dimension + 1) + correlating + own

    @property
    def price(self) -> int:
        """`work`, with LAPACK calls, loops and special functions at what they cost. It decides between samplers."""
        structures = [f.program.structure for f in self.functions]
        transformed = sum(block.size for block in self.joint.marginals.blocks if block.family is not Normal)
        return (
            self.work
            + _QUANTILE_PRICE * transformed
            + self.joint.dependence.price
            + sum(structure.price - structure.work for structure in structures)
        )

    @property
    def workers(self) -> int:
        """How many threads may sample at once."""
        return worker_count(frozenset().union(*(f.program.structure.primitives for f in self.functions)))

    @property
    def dtype(self) -> np.dtype:
        return min((f.dtype for f in self.functions), key=lambda dtype: dtype.itemsize, default=np.dtype(float))

    @property
    def has_gradient(self) -> bool:
        return all(any(f.program.structure.modes) for f in self.functions)

    @functools.cached_property
    def may_not_return(self) -> bool:
        """Whether a point far out in the tails could make a function raise, or loop for ever."""
        return any(not f.is_external and f.program.may_not_return for f in self.functions)

    @property
    def is_formula(self) -> bool:
        """Whether it always returns and calls nothing outside JAX, so that to run it again does no harm."""
        return not self.cost.is_external and not self.may_not_return

    @property
    def has_steps(self) -> bool:
        """Whether a function might jump, or hide a slope from autodiff."""
        return any(f.inputs_through_steps for f in self.functions)

    @property
    def batch(self) -> int:
        """How many points to evaluate at once, for bounded memory."""
        return max(1, _BATCH_NUMBERS // max(self.width, sum(f.program.structure.tape for f in self.functions) // 16))

    @property
    def suits_loops(self) -> bool:
        """Whether points may as well go one after another. An external solver or a GPU takes many at once."""
        return not self.cost.is_external and jax.default_backend() == "cpu"

    @property
    def takes_rows_in_turn(self) -> bool:
        """Whether a loop over rows is quicker than `vmap`, under which `switch` runs every name for every row."""
        return self.suits_loops and len(self.rows.names) > 1

    @functools.cached_property
    def small_batch(self) -> int:
        """A batch that costs about as much as a call's overhead, so padding it wastes little."""
        return max(1, min(self.batch, 128, 128 if self.cost.is_external else 2**18 // self.work))

    @functools.cached_property
    def small_batch_of_values(self) -> int:
        """The same for values without gradients, which a search asks for by the hundred."""
        return max(1, min(self.batch, 512, 2**18 // self.work)) if self.is_formula else self.small_batch

    def _call(self, function: Function, x: Array, fixed: dict[str, Array]) -> dict[str, Array]:
        random = [name for name in function.inputs if name not in fixed]
        spreads = None
        if function.needs_spreads:
            _, stds = stop_gradient(self.joint).moments()
            spreads = self.joint.layout.pick(stds, random)
        return function(fixed | self.joint.layout.pick(x, random), spreads)

    def _components(self, x: Array, fixed: dict[str, Array], needed: Collection[int]) -> Array:
        """The rows that are not systems. Those under a name that is not needed are left at zero."""
        named = {name: value for f in self.functions for name, value in self._call(f, x, fixed).items()}
        is_needed = np.isin(np.arange(self.components), list(needed))
        parts = [v if is_needed[self.rows.span[name]].any() else jnp.zeros_like(v) for name, v in named.items()]
        return jnp.concatenate([part.ravel() for part in parts])

    def with_systems(self, components: Array) -> Array:
        """Every row, from those that are not systems."""
        return jnp.concatenate([components, *(gate.combine(components / self.spreads)[None] for gate in self.systems)])

    def named(self, x: Array) -> dict[str, Array]:
        """Every limit state and system at the variables' own values x."""
        if self.systems:
            return self.rows.split(self.with_systems(self._components(x, self.fixed, range(self.components))))
        return {name: value for f in self.functions for name, value in self._call(f, x, self.fixed).items()}

    def __call__(self, u: Array) -> Array:
        """Every row at one point of standard normal space."""
        return self.rows.join(self.named(self.joint(u)))

    def switch(self, row: Array, x: Array, fixed: dict[str, Array], transform: Callable[[Callable], Callable]) -> Array:
        """One row at the variables' own values x, under a `transform` such as `jax.value_and_grad`.

        It runs only the function that the row belongs to, so no NaN of another leaks into its gradient.
        """

        def element(function: Function, name: str, x: Array, fixed: dict[str, Array], row: Array) -> Array:
            own = np.arange(self.rows.size)[self.rows.span[name]] == row
            values = self._call(function, self.only(own.any(), x), fixed)[name].ravel()  # vmap runs every branch
            return values[0] if len(values) == 1 else jnp.sum(jnp.where(own, values, 0.0))

        def system(gate: Gate, x: Array, fixed: dict[str, Array], row: Array) -> Array:
            x = self.only(row == self.components + self.systems.index(gate), x)
            return gate.combine(self._components(x, fixed, gate.leaves) / self.spreads)

        branches = [transform(functools.partial(element, f, name)) for f in self.functions for name, _ in f.outputs]
        branches += [transform(functools.partial(system, gate)) for gate in self.systems]
        starts = np.array([span.start for span in self.rows.span.values()])
        return jax.lax.switch(jnp.sum(starts <= row) - 1, branches, x, fixed, row)

    def value(self, row: Array, u: Array) -> Array:
        """One row at one point of standard normal space."""
        return self.switch(row, self.joint(u), self.fixed, lambda function: function)

    def value_and_gradient(self, row: Array, u: Array) -> tuple[Array, Array]:
        """One row at one point, with its gradient in u."""
        x, pull_back = jax.vjp(self.joint, u)
        value, gradient = self.switch(row, x, self.fixed, jax.value_and_grad)
        return value, pull_back(gradient)[0]


@for_each
def _values(g: LimitStates, u: Array) -> Array:
    return g(u)


def _gradient(g: LimitStates, item: tuple[Array, Array]) -> tuple[Array, Array]:
    return g.value_and_gradient(*item)


_gradients = for_each(_gradient)
_gradients_in_turn = for_each_in_turn(_gradient)


def _nan_where_raising(kernel: Callable[..., Any], g: LimitStates, items: Any, batch: int, nans: Any) -> Any:
    """`kernel` at each item. One at which a callback or a derivative rule raises gets `nans`, found by bisection."""
    if is_traced(g, items):
        return kernel(g, items, g.batch)
    try:
        return kernel(g, items, batch)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "callback" not in str(error).lower():
            raise
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return nans
    halves = np.array_split(np.arange(count), 2)
    results = (_nan_where_raising(kernel, g, take(items, half), batch, nans) for half in halves)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def values_at(g: LimitStates, u: Array) -> Array:
    """Every row at points of shape (..., dimension): shape (..., rows)."""
    nans = np.full((1, g.rows.size), np.nan)
    values = _nan_where_raising(_values, g, u.reshape(-1, g.dimension), g.small_batch_of_values, nans)
    return values.reshape(*u.shape[:-1], -1)


def own_values_at(g: LimitStates, u: Array, wanted: Array) -> Array:
    """Each wanted row at its own points, of shape (points, rows, dimension): shape (points, rows)."""
    if is_traced(g, u):
        rows = np.tile(np.arange(g.rows.size), len(u))
        values = map_in_batches(lambda item: g.value(*item), (rows, u.reshape(-1, g.dimension)), g.batch)
        return values.reshape(u.shape[:2])
    values = np.full(u.shape[:2], np.nan)
    for first in range(0, wanted.sum(), 64):  # every row comes back for every point, so take a few at a time
        rows = np.flatnonzero(wanted)[first : first + 64]
        values[:, rows] = values_at(g, u[:, rows])[:, np.arange(len(rows)), rows]
    return values


def gradients_at(g: LimitStates, rows: Array, u: Array) -> tuple[Array, Array]:
    """The value and the gradient of `rows[k]` at `u[k]`."""
    nans = np.full(1, np.nan), np.full((1, g.dimension), np.nan)
    kernel = _gradients_in_turn if g.takes_rows_in_turn and not is_traced(g, rows, u) else _gradients
    return _nan_where_raising(kernel, g, (rows, u), g.small_batch, nans)
