"""The first-order reliability method, forward and inverse."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ...errors import ProblemError, one_of, unknown_name, whole_number
from ...inputs.labels import by_name, in_order
from ...inputs.values import as_floats, fit_shape
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, pytree, stop_gradient
from ...status import Severity
from ...tables import VIOLATED, as_json
from ..results.analysis import Namer
from ..results.design_points import Describer, PointAnalysis
from ..results.sensitivity import ByVariable, Linearization, linearize, sensitivities
from ..search.global_search import MOST_STEPS, search_inverse_mpps
from ..search.hlrf_amv_cmv_hmv import FORWARD, INVERSE, Trail, follow_published
from ..search.outward import search_mpps
from ..search.points import FoundMPPs
from ..search.ranking import ranked
from ..systems.system_rows import with_systems
from .method import Method

_MOST_HISTORY = 2**25  # numbers


@pytree
class FormAnalysis(PointAnalysis):
    """What `FORM` finds.

    Attributes:
        all_betas: `[limit state][k]`, the beta of each of `all_design_points`.
    """

    all_betas: dict[str, Array]
    _linearization: Linearization

    @property
    def mean_sensitivity(self) -> ByVariable:
        """`[limit state][variable]`, d beta / d mean, at a fixed std and correlation."""
        return sensitivities(self._linearization, self._rows)[0]

    @property
    def std_sensitivity(self) -> ByVariable:
        """`[limit state][variable]`, d beta / d std, at a fixed mean and correlation."""
        return sensitivities(self._linearization, self._rows)[1]

    def _columns(self) -> dict[str, list[str]]:
        return super()._columns() | count_column(self, self.all_betas)

    def to_dict(self) -> dict[str, Any]:
        to_mean, to_std = as_json(sensitivities(self._linearization, self._rows))
        return super().to_dict() | {"mean_sensitivity": to_mean, "std_sensitivity": to_std}


@pytree
class InverseFormAnalysis(PointAnalysis):
    """`beta` and `pf` are those asked for.

    Attributes:
        performance: The lowest g at the distance beta: to first order, the quantile of g at pf.
            The limit state meets that beta if this is positive.
        all_performances: `[limit state][k]`, g at each of `all_design_points`.
    """

    performance: dict[str, Array]
    all_performances: dict[str, Array]

    def _marks(self) -> list[str]:
        return [VIOLATED if value < 0 else "" for value in self._flat("performance")]

    def _columns(self) -> dict[str, list[str]]:
        performance = [f"{value:.6g}" for value in self._flat("performance")]
        return {"asked beta": super()._columns()["beta"], "performance (safe if positive)": performance}


def count_column(result: PointAnalysis, all_betas: dict[str, Array]) -> dict[str, list[str]]:
    """A column for the table, if some limit state has several design points."""
    counts = result._rows.join({name: np.isfinite(betas).sum(axis=-1) for name, betas in all_betas.items()})
    return {"design points": [str(count or "") for count in counts]} if counts.max() > 1 else {}


def form_analysis(method: str, g: LimitStates, points: FoundMPPs, trail: Trail | None = None) -> FormAnalysis:
    """The systems come from their members, whatever `points` holds for their rows."""
    points = ranked(g, points)
    u, gradient = points.u[:, 0], points.gradient[:, 0]
    beta, code = with_systems(g, points.value[:, 0], gradient, points.code)
    name = Namer(g, code)
    describe = Describer(g, points, name)
    exists = describe.exists & (name.code[: g.components] < Severity.ERROR)
    return FormAnalysis(
        **name.common(method, beta, points.evaluations, points.gradient_evaluations),
        **describe.fields(trail),
        all_betas=describe.at_each(points.value),
        _linearization=linearize(g, u, gradient, exists, describe.std),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Searching(Method):
    """The settings of a design-point search."""

    search: str = "global"
    starts: int | None = None
    max_steps: int = MOST_STEPS
    _published: ClassVar[tuple[str, ...]] = FORWARD
    _rests_on_slopes = True

    def __post_init__(self) -> None:
        own, choices = type(self).__name__, ("global", *self._published)
        if isinstance(self.search, str) and self.search in {*FORWARD, *INVERSE} - {*choices}:
            owner = "FORM" if self.search in FORWARD else "InverseFORM"
            raise ProblemError(
                f"{own}: search={self.search!r} belongs to {owner}; {own} takes {', '.join(map(repr, choices))}."
            )
        one_of(f"{own}: search", self.search, choices)
        if self.starts is not None:
            if self.search != "global":
                raise ProblemError(f"{own}: search={self.search!r} has one start; drop starts, or use search='global'.")
            self._set(starts=whole_number(f"{own}: starts", self.starts, 3, 256))
        self._set(max_steps=whole_number(f"{own}: max_steps", self.max_steps, 1, 100_000))

    def _points(self, g: LimitStates, beta: Array = None) -> tuple[FoundMPPs, Trail | None]:
        """Search the rows that are not systems: forward, or on the spheres `beta`."""
        g, beta = stop_gradient(g), stop_gradient(beta)
        if self.search == "global":
            wanted = np.arange(g.rows.size) < g.components
            settings = {"starts": self.starts, "steps": self.max_steps}
            if beta is None:
                return search_mpps(g, wanted, **settings), None
            return search_inverse_mpps(g, beta, wanted, **settings), None
        origin = np.zeros((g.components, g.dimension))
        if origin.size * self.max_steps > _MOST_HISTORY:
            raise ProblemError(
                f"{type(self).__name__}: the history (limit states x variables x max_steps) would hold "
                f"{origin.size * self.max_steps:,} numbers; the limit is {_MOST_HISTORY:,}. Lower max_steps."
            )
        rows = np.arange(g.components)
        last = follow_published(g, rows, beta, origin, search=self.search, steps=self.max_steps, record=True)
        return last.as_points(last.beta if beta is None else last.value), last.trail


@dataclasses.dataclass(frozen=True, kw_only=True)
class FORM(Searching):
    """beta is the distance from the origin of standard normal space to the nearest point of g = 0.

    Exact for a limit state that is linear there. It can be far off for a curved one, or for one with
    several design points. The "global" search runs `starts` local searches (8 by default, or 3 for an
    external function) in one batch, each for at most `max_steps`. "hlrf" is the published iteration, which can
    stop on a saddle.
    """

    _has_smooth_beta = True

    def _analyze(self, g: LimitStates, key: Array) -> FormAnalysis:
        return form_analysis("FORM", g, *self._points(g))


@dataclasses.dataclass(frozen=True)
class InverseFORM(Searching):
    """The lowest g on the sphere of radius `beta` (one number, or a dict by limit state).

    `search` is "global", or one of the published "amv", "cmv" and "hmv", which can stop on a saddle.
    """

    beta: Any
    _published: ClassVar[tuple[str, ...]] = INVERSE

    def __post_init__(self) -> None:
        super().__post_init__()

        def checked(where: str, beta: Any, name: str | None = None) -> Array:
            return as_floats(where, in_order(where, beta, name))[()]

        given = by_name("InverseFORM: beta", self.beta)
        if isinstance(given, Mapping):
            self._set(beta={k: checked(f"InverseFORM: beta[{k!r}]", v, k) for k, v in given.items()})
        else:
            self._set(beta=checked("InverseFORM: beta", given))

    def _betas(self, g: LimitStates) -> Array:
        names = g.rows.names
        given = self.beta if isinstance(self.beta, Mapping) else dict.fromkeys(names, self.beta)
        for name in given.keys() - names:
            raise unknown_name("InverseFORM: beta", name, "limit state", names)
        for name in names - given.keys():
            raise ProblemError(f"InverseFORM: beta has no entry for {name!r}; give one for every limit state.")
        return g.rows.join({k: fit_shape(f"InverseFORM: beta of {k!r}", given[k], g.rows.shape[k]) for k in names})

    def _analyze(self, g: LimitStates, key: Array) -> InverseFormAnalysis:
        if g.systems:
            raise ProblemError(
                f"InverseFORM has no performance measure for a system such as {g.rows.order[-1]!r}; "
                "analyze problem.replace(systems=None), or use rb.FORM()."
            )
        beta = self._betas(g)
        points, trail = self._points(g, beta)
        points = ranked(g, points, beta)
        name = Namer(g, points.code, beta)
        describe = Describer(g, points, name)
        return InverseFormAnalysis(
            **name.common("InverseFORM", beta, points.evaluations, points.gradient_evaluations),
            **describe.fields(trail),
            performance=name(points.value[:, 0]),
            all_performances=describe.at_each(points.value),
        )
