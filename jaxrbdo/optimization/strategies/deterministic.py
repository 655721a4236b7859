"""Design without probabilities: every limit state safe at the means, or at factored values."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, unknown_name
from ...inputs.labels import by_name, in_order
from ...inputs.values import ReadOnlyDict, as_floats
from ...model.limit_states import LimitStates
from ...model.model import Model
from ...numerics.backend import Array, is_traced
from ...numerics.batching import for_each
from ...reliability.bayesian.method import Bayesian
from ..core.probabilistic_constraints import AtMeans, factored
from ..core.run import Outcome, Run, Strategy
from ..optimizers.nlp import Linearized, row_scales


@for_each
def _at_means(model: Model, item: tuple[Array, Array, dict[str, Array]]) -> tuple[Array, Array]:
    d, row, factors = item
    return model.value_and_gradients(d, row, factors, factored)[:2]


def at_means(run: Run, d: np.ndarray, rows: np.ndarray, factors: dict[str, np.ndarray] | None = None) -> Linearized:
    """Row `rows[k]` at the design `d`, or at `d[k]`. The factors' first axis is that of all the model's rows."""
    run.count(len(rows), len(rows))
    own = {name: factor[rows] for name, factor in (factors or {}).items()}
    return Linearized(*_at_means(run.model, (np.broadcast_to(d, (len(rows), d.shape[-1])), rows, own), run.batch))


@dataclasses.dataclass(frozen=True)
class Deterministic(Strategy):
    """Hold every limit state at zero or above with the random variables at their means.

    It needs neither a target nor a random variable. Targets only choose the limit states to hold, and serve
    the verification, which such a design usually fails.

    Args:
        safety_factors: By variable, a factor on the value that the limit states see, such as
            `{"load": 1.5, "strength": 1 / 1.1}`. An entry can also be a limit state's own dict of factors.
    """

    safety_factors: Mapping[str, Any] | None = None
    _needs_targets = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "safety_factors", _checked("Deterministic: safety_factors", self.safety_factors, True))

    def _bayesian(self) -> Bayesian:
        return Bayesian()

    def _factors(self, g: LimitStates) -> dict[str, np.ndarray]:
        """By variable, with the rows along the first axis."""
        shapes = g.joint.layout.shape | {name: np.shape(value) for name, value in g.fixed.items()}
        factors: dict[str, np.ndarray] = {}

        def enter(where: str, span: slice, rows: tuple[int, ...], name: str, factor: Array) -> None:
            if name not in shapes:
                raise unknown_name(where, name, "variable", shapes)
            if factor.shape not in ((), shapes[name], rows + shapes[name]):
                raise ProblemError(f"{where}[{name!r}] must be one number or have shape {shapes[name]}.")
            own = np.broadcast_to(factor, rows + shapes[name]).reshape(-1, *shapes[name])
            factors.setdefault(name, np.ones((g.rows.size, *shapes[name])))[span] = own

        where, given = "Deterministic: safety_factors", self.safety_factors or {}
        for name, entry in sorted(given.items(), key=lambda item: isinstance(item[1], Mapping)):
            if not isinstance(entry, Mapping):
                enter(where, slice(None), (), name, entry)
            elif name not in g.rows.names:
                raise unknown_name(where, name, "limit state", g.rows.names)
            else:
                for variable, factor in entry.items():
                    enter(f"{where}[{name!r}]", g.rows.span[name], g.rows.shape[name], variable, factor)
        return factors

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        g = run.at(start)
        rows = np.flatnonzero(run.has_target) if run.has_target.any() else np.arange(g.components)
        factors = self._factors(g)
        scale = 0.1 * row_scales(at_means(run, start, rows, factors), run.minimizer.scales(start))
        optimum = run.optimize(lambda d: at_means(run, d, rows, factors).scaled(scale), start)
        margins = optimum.at.inequalities.value
        faults = tuple(
            f"{g.rows.labels[rows[k]]!r} is {margins[k] * scale[k]:.4g}" for k in np.flatnonzero(margins < -1e-5)
        )

        def screen(designs: np.ndarray) -> np.ndarray:
            worst = margins.argmin()
            return at_means(run, designs, np.full(len(designs), rows[worst]), factors).value < -1e-4 * scale[worst]

        held = AtMeans(rows, 1 / scale, np.zeros((len(rows), 0)), {name: f[rows] for name, f in factors.items()})
        found = {"faults": faults, "screen": screen, "stationary": run.stationary(optimum, held)}
        return Outcome(optimum.design, optimum.code, least_margin=optimum.least_margin, **found)  # type: ignore[arg-type]


def _checked(where: str, factors: Any, may_nest: bool) -> Mapping[str, Any] | None:
    if factors is None:
        return None
    factors = by_name(where, factors)
    if not isinstance(factors, Mapping):
        raise ProblemError(f"{where} must be a dict by variable, such as {{'load': 1.5}}, not {factors!r}.")

    def checked(where: str, name: str, entry: Any) -> Any:
        entry = in_order(where, entry, name)
        if is_traced(entry):
            raise ProblemError(f"{where} cannot be traced; to differentiate in a factor, put it in the limit state.")
        return _checked(where, entry, False) if may_nest and isinstance(entry, Mapping) else as_floats(where, entry)

    return ReadOnlyDict({name: checked(f"{where}[{name!r}]", name, entry) for name, entry in factors.items()})
