"""Sequential optimization and reliability assessment (Du and Chen 2004)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, unknown_name
from ...inputs.values import ReadOnlyDict
from ...numerics.draws import substream
from ...numerics.special import Z95, hazard, ndtr, ndtri, norm, unit
from ...reliability.methods.monte_carlo import MonteCarlo
from ...reliability.sampling.directions import failure_directions
from ...reliability.search.outward import search_mpps
from ...status import Code, Severity
from ..core.run import Outcome, Run
from ..first_order.mpps import Tracked
from ..first_order.safeguards import SETTLED, Following, OnSphere
from ..optimizers.minimize import Optimum

_STANDARD_ERROR = 0.003  # of a simulated beta, by default
_MOST_SAMPLES = 10**8
_FEWEST_FAILURES = 30


@dataclasses.dataclass(frozen=True)
class SORA(OnSphere):
    """Alternate a deterministic optimization, with each limit state shifted to its design point, and an assessment.

    The shift is held in standard normal space, so spreads can be design variables and inputs need not be normal.

    Args:
        assessment: "inverse_form", which gives the answer of `PMA`; or "simulation", which corrects the shift by
            sampling; or `MonteCarlo(samples)` for a simulation of that size. A dict chooses by limit state, and
            those that it leaves out take inverse FORM.
        search: For inverse FORM: "global", "amv", "cmv" or "hmv".
    """

    assessment: Any = "inverse_form"

    def __post_init__(self) -> None:
        super().__post_init__()
        is_named = isinstance(self.assessment, Mapping)
        if is_named:
            object.__setattr__(self, "assessment", ReadOnlyDict(self.assessment))
        for choice in self.assessment.values() if is_named else [self.assessment]:
            is_plain = isinstance(choice, MonteCarlo) and choice == MonteCarlo(choice.samples)
            if not is_plain and not (isinstance(choice, str) and choice in ("inverse_form", "simulation")):
                raise ProblemError(
                    "SORA: assessment must be 'inverse_form', 'simulation', rb.MonteCarlo(samples) with no other "
                    f"setting, or a dict of those by limit state, not {choice!r}."
                )

    @property
    def _runs_on_device(self) -> bool:
        return self.search == "global" and self.assessment == "inverse_form"

    def _samples(self, run: Run) -> np.ndarray:
        """For each row; 0 where it is not simulated."""
        rows, samples, pf = run.model.rows, np.zeros(len(run.beta), np.int64), ndtr(-run.beta)
        usual = np.minimum((1 - pf) / pf / (_STANDARD_ERROR * hazard(run.beta)) ** 2, _MOST_SAMPLES)
        named = self.assessment if isinstance(self.assessment, Mapping) else dict.fromkeys(rows.names, self.assessment)
        for name, choice in named.items():
            if name not in rows.names:
                raise unknown_name("SORA: assessment", name, "limit state or system", rows.names)
            if choice != "inverse_form":
                samples[rows.span[name]] = usual[rows.span[name]] if choice == "simulation" else choice.samples
        samples *= run.has_target
        for row in np.flatnonzero((samples > 0) & ((samples * pf < _FEWEST_FAILURES) | (run.beta <= 0))):
            raise ProblemError(
                f"SORA cannot simulate {rows.labels[row]!r} at beta {run.beta[row]:.3g} with {samples[row]:,} samples: "
                f"it needs a positive beta and {_FEWEST_FAILURES} failures. Take more samples, or use rb.Calibrated()."
            )
        return samples

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        samples = self._samples(run)
        if samples.any():
            run.cost.allow(10 * int(samples.max()))  # one simulation a cycle
        following = (
            _Simulated(run, start, self.search, samples) if samples.any() else Following(run, start, self.search)
        )
        return following.solve(start)


def correction_factor(
    first_order: np.ndarray, simulated: np.ndarray, target: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """By how much a first-order beta must exceed its target for the simulated one to reach it."""
    agree = abs(simulated - first_order) <= error
    first_order, simulated = np.minimum(first_order, 2 * target), np.minimum(simulated, 2 * target)
    offset = np.where(np.minimum(first_order, simulated) < 0.2 * target, 1.0, 0.0)  # keeps the ratio sound near zero
    factor = np.maximum(offset + first_order, 0.1) / np.maximum(offset + simulated, 0.1)
    return np.where(agree, 1.0, np.clip(factor, 0.2, 5.0))


class _Simulated(Following):
    """The mean of the failed samples gives the direction of the shift, and the correction factor its length."""

    def __init__(self, run: Run, start: np.ndarray, search: str, samples: np.ndarray) -> None:
        super().__init__(run, start, search)
        self.samples, self.surveyed = samples, self.surveyed & (samples == 0)

    def stationary(self, optimum: Optimum, held: Tracked) -> None:
        """A corrected shift meets no optimality condition."""

    def search_again(self, d: np.ndarray) -> None:
        points = self.points
        points.search_sphere(self.run, d, self.search, points.is_near(d) & (self.samples[points.rows] == 0))

    def settle(self, d: np.ndarray, held: np.ndarray) -> np.ndarray:
        errors, run = super().settle(d, held), self.run
        chosen = self.samples[self.points.rows] > 0
        points, held, g = self.points[chosen], held[chosen], run.at(d)
        rows, target, samples = points.rows, points.beta, self.samples[points.rows]
        failures, directions = failure_directions(g, substream(run.key, 1), self.samples)
        run.count(samples.max(), 0)
        simulated, pf = -ndtri(failures[rows] / samples), ndtr(-target)
        error = Z95 * np.sqrt((1 - pf) / (samples * pf)) / hazard(target)  # in beta

        # An active shift is the first-order beta along its own direction, and costs no search.
        is_active, is_short = held < 10 * SETTLED, simulated < target - error
        first_order, has_shift = norm(points.u) + np.minimum(held, 0.0), norm(points.u) > 1e-3
        searched = (simulated < 2 * target) & ~(is_active & has_shift)
        if searched.any():
            nearest = search_mpps(g, np.isin(np.arange(len(run.beta)), rows[searched]))
            run.count(nearest.evaluations, nearest.gradient_evaluations)
            found = np.where(nearest.code < Severity.ERROR, nearest.at_best(nearest.value), np.inf)[rows]
            first_order = np.where(searched, np.where(np.isfinite(found), found, simulated), first_order)
        factor = np.where(simulated < 2 * target, correction_factor(first_order, simulated, target, error / 2), 1.0)

        # Failures on opposite sides cancel in the mean, which then points nowhere.
        is_clear = (norm(directions[rows]) > np.maximum(0.5 * simulated, 0.2)) & (failures[rows] >= _FEWEST_FAILURES)
        points.u *= target[:, None] / np.maximum(norm(points.u), 1e-300)[:, None] * has_shift[:, None]
        points.seen_at[:] = np.nan
        points.measure(run, d)
        points.search_sphere(run, d, self.search, ~is_clear)
        u = (target * factor)[:, None] * unit(np.where(is_clear[:, None], directions[rows], points.u))

        # At an infeasible design nothing more can be won once the shift stands still.
        is_still = norm(u - self.points.u[chosen]) < error
        is_off = (is_short | is_active & (simulated > target + error)) & ~((held < -10 * SETTLED) & is_still)
        errors[chosen] = np.where(is_off, np.minimum(abs(simulated - target), 1.0), 0.0)
        if errors.max() > SETTLED:
            self.points.move(chosen, u)
            self.points.measure(run, d)
        self.points.code[chosen] = Code.CONVERGED
        return errors
