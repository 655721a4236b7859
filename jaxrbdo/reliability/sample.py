"""The verb `sample`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..budget import with_budget
from ..errors import ProblemError, listing, warn, whole_number
from ..inputs.layout import Layout
from ..inputs.values import short_text
from ..model.checks.parameter_slopes import with_checked_slopes
from ..model.limit_states import LimitStates
from ..model.lowering import limit_states_at, lower, variables_of
from ..model.problem import Problem
from ..numerics import draws
from ..numerics.backend import Array, is_traced, pytree, static
from ..numerics.kernels import sampling_kernel
from ..status import Code, Status
from ..tables import MOST_ROWS, Frame, Result, Table, element_label
from .analyze import refuse_observations
from .sampling.crude import chunk_size

MOST_NUMBERS = 2**27  # 1 GiB


@pytree
class Sample(Result):
    """Draws with their responses. The first axis of every array runs over the samples.

    Attributes:
        variables: The random variables, by name.
        responses: The limit states and the systems, by name. Only the sign of a system's has a meaning.
        converged: False if a parameter was out of range under a transformation, where nothing can be
            raised, or if a response was NaN there with `on_nan="raise"`. The numbers are then NaN.
    """

    samples: int = static()
    _variables: Layout = static()
    _rows: Layout = static()
    variables: dict[str, Array]
    responses: dict[str, Array]
    status: Status
    converged: Any

    def _frame(self) -> Frame:
        named = (("", self._variables, self.variables), (" (limit state)", self._rows, self.responses))
        columns: dict[str, Array] = {}
        for mark, layout, values in named:
            for name in layout.names:
                for index in np.ndindex(layout.shape[name]):
                    label = element_label(name, index)
                    columns[label + mark * (label in columns)] = values[name][:, *index]
        return Frame("sample", range(self.samples), columns)

    def _blocks(self) -> list[str | Table]:
        title = f"{self.samples:,} samples" + (f": {self.status}" if self.status.code else "")
        blocks: list[str | Table] = [title, _summary("variable", self._variables, self.variables)]
        return [*blocks, _summary("limit state", self._rows, self.responses)] if self.responses else blocks


def _summary(kind: str, layout: Layout, named: dict[str, Array]) -> Table:
    header = [kind, "mean", "std", "min", "median", "max"] + ["share failed"] * (kind == "limit state")
    rows: list[list[str]] = []
    for name in layout.names:
        for index in np.ndindex(layout.shape[name]):
            numbers = []
            if len(rows) < MOST_ROWS:  # the rest are only counted
                x = np.asarray(named[name])[:, *index]
                with np.errstate(all="ignore"):
                    numbers = [x.mean(), x.std(), x.min(), np.median(x), x.max(), np.mean(~(x > 0))]
            rows.append([element_label(name, index), *(f"{number:.5g}" for number in numbers)][: len(header)])
    return Table(header, rows)


@sampling_kernel
def _normals(key: Array, first: Array, *, size: int, dimension: int) -> Array:
    return draws.normals(key, first, size, dimension)


@sampling_kernel
def _evaluate(g: LimitStates, u: Array, remaining: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    def one(u: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        x = g.joint(u)
        return g.joint.layout.split(x), g.named(x)

    return jax.vmap(one, in_axes=1)(g.only(jnp.arange(u.shape[1]) < remaining, u))


def _chunk(g: LimitStates, key: Array, size: int, samples: int, first: Array) -> Any:
    return _evaluate(g, _normals(key, first, size=size, dimension=g.dimension), samples - first)


def drawn_with_responses(g: LimitStates, key: Array, samples: int) -> tuple[dict[str, Array], dict[str, Array]]:
    size = chunk_size(g)
    chunk, firsts = functools.partial(_chunk, g, key, size, samples), np.arange(0, samples, size)
    if is_traced(g, key):
        chunks = jax.lax.map(chunk, firsts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:samples], chunks)
    whole = [{name: np.empty((samples, *of.shape[name])) for name in of.names} for of in (g.joint.layout, g.rows)]
    for first in firsts:
        for arrays, parts in zip(whole, chunk(first), strict=True):
            for name, part in parts.items():
                arrays[name][first : first + size] = part[: samples - first]
    return whole[0], whole[1]


def _report_nans(g: LimitStates, x: dict[str, Array], responses: dict[str, Array]) -> None:
    for name, values in responses.items():
        is_nan = np.isnan(values).reshape(len(values), -1).any(axis=1)
        if is_nan.any():
            point = listing((f"{k}={short_text(np.asarray(v[is_nan.argmax()]))}" for k, v in x.items()), 30)
            message = f"sample, limit state {name!r}: {100 * is_nan.mean():.2g}% were NaN, as at {point}."
            if g.raise_on_nan:
                raise ProblemError(f"{message} Mend the function, or keep the NaNs with on_nan='fail'.")
            warn(message)


@with_budget
def sample(problem: Problem, samples: int, *, design: Mapping[str, Any] | None = None, seed: Any = 0) -> Sample:
    """Draws of the random variables, and the limit states at each: the draws of `MonteCarlo` with this seed.

    Args:
        samples: How many. The result holds at most 2^27 numbers (1 GiB).
        design: Values by design-variable name. Those left out stay at their start.
        seed: An int or a JAX key. More samples from one seed extend fewer.
    """
    variables = variables_of(problem)
    samples = whole_number("sample: samples", samples, 1, MOST_NUMBERS)
    key, d = draws.key_from(seed), variables.design_vector("design", design)
    model = lower(problem, variables, at=d)
    g = limit_states_at(model, d, variables)
    refuse_observations(g, "sample")
    if not g.dimension:
        raise ProblemError("variables holds no random variable; declare one, as in rb.Normal(0, 1).")
    if samples > (most := MOST_NUMBERS // (g.dimension + g.rows.size)):
        raise ProblemError(
            f"sample: samples is {samples:,}, but at most {most:,} of this problem fit in the limit of 1 GiB. "
            "Draw batches with different seeds, or count failures with rb.MonteCarlo."
        )
    g.cost.request(samples, "sample")
    x, responses = drawn_with_responses(g, key, samples)
    nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_COUNTED
    code: Array
    converged: Any
    if is_traced(x):
        met_nan = jnp.array([jnp.isnan(values).any() for values in responses.values()], bool).any()
        code = jnp.where(g.joint.is_valid(), jnp.where(met_nan, nan_code, Code.CONVERGED), Code.BAD_INPUT)
        converged = code < Code.NAN_FOUND
        x, responses = jax.tree.map(lambda leaf: leaf * jnp.where(converged, 1.0, jnp.nan), (x, responses))
    else:
        _report_nans(g, x, responses)
        has_nan = any(np.isnan(values).any() for values in responses.values())
        code, converged = np.int64(nan_code if has_nan else Code.CONVERGED), True
    drawn = Sample(samples, g.joint.layout, g.rows, x, responses, Status(code), converged)
    return with_checked_slopes(drawn, model, variables, d)
