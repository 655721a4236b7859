"""The first-order reliability method, forward and inverse."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, one_of, unknown_name, whole_number
from ..model.limit_states import LimitStates
from ..model.values import as_floats, fit_shape
from ..numerics.special import unit
from ..numerics.tracing import Array, backend, frozen, is_traced, pytree, to_host
from ..status import Code
from .method import Method
from .result import Analysis, Namer
from .search.derivatives import differentiable_lowest, differentiable_nearest
from .search.global_search import MOST_STEPS, STARTS, search_lowest, search_nearest
from .search.points import Points


@pytree
class FormAnalysis(Analysis):
    """Attributes:
    design_point: `[limit state][variable]`, the most likely failure, in the variable's own units.
    importance: `[limit state][variable]`, the squared direction cosines. They sum to 1.
    """

    design_point: dict[str, dict[str, Array]]
    importance: dict[str, dict[str, Array]]


@pytree
class InverseFormAnalysis(FormAnalysis):
    """`beta` and `pf` are those asked for.

    Attributes:
        performance: The lowest g at the distance beta: to first order, the quantile of g at pf.
            The limit state meets that beta if this is positive.
    """

    performance: dict[str, Array]

    def _columns(self) -> dict[str, list[str]]:
        performance = [f"{value:.6g}" for value in self._flat("performance")]
        return {"asked beta": super()._columns()["beta"], "performance (safe if positive)": performance}


@jax.jit
def _describe(g: LimitStates, u: Array, gradient: Array) -> tuple[Array, Array]:
    """Design points in the variables' units, and importance factors.

    These come from the gradient in the *correlated* normals, which belongs to the variables one by one.
    """
    if g.joint.correlated:
        index = np.array(g.joint.correlated)
        solved = jax.scipy.linalg.solve_triangular(g.joint.factor, gradient[:, index].T, trans="T", lower=True)
        gradient = gradient.at[:, index].set(solved.T)
    return jax.vmap(g.joint)(u), unit(gradient) ** 2


def _at_design_points(g: LimitStates, name: Namer, u: Array, gradient: Array, exists: Array) -> dict[str, Any]:
    x, importance = to_host(_describe(g, u, gradient))
    xp = backend(x, exists)
    return {
        "design_point": name.by_variable(xp.where(exists[:, None], x, np.nan), g.joint.layout),
        "importance": name.by_variable(xp.where(exists[:, None], importance, np.nan), g.joint.layout),
    }


def form_analysis(method: str, g: LimitStates, points: Points) -> FormAnalysis:
    beta, u, gradient = (points.at_best(field) for field in (points.value, points.u, points.gradient))
    exists = (points.code != Code.NO_FAILURE_POINT) & (points.code != Code.NO_SAFE_POINT)
    if is_traced(g):
        moving_beta, u, gradient = differentiable_nearest(g, u, jnp.where(exists, beta, 0.0))
        beta = jnp.where(exists, moving_beta, beta)
    name = Namer(g, points.code)
    common = name.common(method, beta, points.evaluations, points.gradient_evaluations)
    return FormAnalysis(**common, **_at_design_points(g, name, u, gradient, exists))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Searching(Method):
    search: str = "global"
    starts: int = STARTS
    max_steps: int = MOST_STEPS

    def __post_init__(self) -> None:
        own = type(self).__name__
        one_of(f"{own}: search", self.search, ("global",))
        self._set(starts=whole_number(f"{own}: starts", self.starts, 3, 256))
        self._set(max_steps=whole_number(f"{own}: max_steps", self.max_steps, 1, 100_000))


@dataclasses.dataclass(frozen=True, kw_only=True)
class FORM(_Searching):
    """beta is the distance from the origin of standard normal space to the nearest point of g = 0.

    Exact for a limit state that is linear there. It can be far off for a curved one, or for one with
    several design points. `starts` local searches run in one batch, each for at most `max_steps`.
    """

    def _analyze(self, g: LimitStates, key: Array) -> FormAnalysis:
        everywhere = np.ones(g.rows.size, bool)
        return form_analysis("FORM", g, search_nearest(frozen(g), everywhere, starts=self.starts, steps=self.max_steps))


@dataclasses.dataclass(frozen=True)
class InverseFORM(_Searching):
    """The lowest g on the sphere of radius `beta` (one number, or a dict by limit state)."""

    beta: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.beta, Mapping):
            self._set(beta={k: as_floats(f"InverseFORM: beta[{k!r}]", v)[()] for k, v in self.beta.items()})
        else:
            self._set(beta=as_floats("InverseFORM: beta", self.beta)[()])

    def _betas(self, g: LimitStates) -> Array:
        names = g.rows.names
        given = self.beta if isinstance(self.beta, Mapping) else dict.fromkeys(names, self.beta)
        for name in given.keys() - names:
            raise unknown_name("InverseFORM: beta", name, "limit state", names)
        for name in names - given.keys():
            raise ProblemError(f"InverseFORM: beta has no entry for {name!r}; give one for every limit state.")
        return g.rows.join({k: fit_shape(f"InverseFORM: beta of {k!r}", given[k], g.rows.shape[k]) for k in names})

    def _analyze(self, g: LimitStates, key: Array) -> InverseFormAnalysis:
        beta, everywhere = self._betas(g), np.ones(g.rows.size, bool)
        points = search_lowest(frozen(g), frozen(beta), everywhere, starts=self.starts, steps=self.max_steps)
        value, u, gradient = (points.at_best(field) for field in (points.value, points.u, points.gradient))
        if is_traced(g, beta):
            value, u, gradient = differentiable_lowest(g, beta, u, value)
        name = Namer(g, points.code, beta)
        common = name.common("InverseFORM", beta, points.evaluations, points.gradient_evaluations)
        described = _at_design_points(g, name, u, gradient, everywhere)
        return InverseFormAnalysis(**common, **described, performance=name(value))
