"""The first runs of a study: a Latin hypercube, less what earlier runs already cover."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from ..errors import ProblemError
from ..model.lowering import limit_states_at
from ..model.model import Model, outputs_of
from ..numerics.special import norm
from .emulation.bands import Kernel, predicting
from .emulation.emulator import Emulator
from .kriging.correlation import squared_distances
from .kriging.scales import InputScale
from .study import MOST_INPUTS, MOST_OUTPUTS, MOST_RUNS, Missing, Site, Study, all_rows_at
from .table import runs_in_table

_FEWEST_POINTS = 10
_FEWEST_WITH_GRADIENTS = 6
_PROBES = 4  # points at which the kernels show which of a solver's inputs vary; nothing is run
_HYPERCUBES = 30  # of which the most spread out is taken
_APART = 0.5  # in spreads: an earlier run counts as one of the first if it is this far from the others
_RETREATS = 4  # toward the centre, while too few runs work


@dataclasses.dataclass(frozen=True)
class Domain:
    """Where the first runs lie."""

    model: Model
    half_width: float  # in each coordinate of standard normal space
    lower: np.ndarray  # of the designs
    upper: np.ndarray
    options: dict[int, np.ndarray]  # of the discrete design variables, by position
    # From a design and a point u to the kernels of any solver that only the objective or the constraints call.
    other_kernels: Callable[[np.ndarray, np.ndarray], list[Kernel]] | None = None

    @functools.cached_property
    def _components(self) -> Model:
        """Without the systems, whose scales would cost runs at every design."""
        return dataclasses.replace(self.model, systems=(), rows=outputs_of(self.model.limit_states))

    @functools.cached_property
    def dimension(self) -> int:
        return limit_states_at(self._components, self.lower).dimension

    def sites(self, count: int, rng: np.random.Generator, shrinking: float = 1.0) -> list[Site]:
        is_free = self.lower < self.upper
        sampler = qmc.LatinHypercube(self.dimension + int(is_free.sum()), rng=rng)
        cube = max((sampler.random(count) for _ in range(_HYPERCUBES)), key=lambda cube: pdist(cube).min())
        centred = shrinking * (2 * cube - 1)
        u = self.half_width * centred[:, : self.dimension]
        u *= np.minimum(1, outer_radius(self.dimension, self.half_width + 1) / norm(u))[:, None]

        designs = np.tile((self.lower + self.upper) / 2, (count, 1))
        designs[:, is_free] += centred[:, self.dimension :] * (self.upper - self.lower)[is_free] / 2
        for k, values in self.options.items():
            designs[:, k] = values[abs(designs[:, k, None] - values).argmin(axis=1)]
        return [Site(point, design, "first") for point, design in zip(u, designs, strict=True)]

    def kernels(self, sites: list[Site]) -> list[Kernel]:
        kernels = [all_rows_at(limit_states_at(self._components, site.design), site.u[None]) for site in sites]
        for site in sites if self.other_kernels else ():
            kernels += self.other_kernels(site.design, site.u)  # type: ignore[misc]
        return kernels

    def suited_to(self, study: Study) -> "Domain":
        """Without the other kernels if the limit states call every solver, since those runs teach the objective too."""
        alone = dataclasses.replace(self, other_kernels=None)
        _, missing = study.with_runs_at_hand(alone.kernels(self.sites(2, np.random.default_rng(0))), {})
        return alone if len(missing) == len(study.emulators) else self


def outer_radius(dimension: int, least: float) -> float:
    """Among many variables, a point must be far out to be well away from the origin in each of them."""
    return max(least, 1.6 * math.sqrt(dimension))


def why_unsuited(study: Study, domain: Domain) -> str:
    """Why a surrogate cannot serve this problem, or nothing. It notes the solvers' sizes in the study."""
    _, missing = study.with_runs_at_hand(domain.kernels(domain.sites(_PROBES, np.random.default_rng(0))), {})
    for emulator in study.emulators:
        # A solver that no probe reaches may take its inputs from another.
        is_reached = emulator in missing or len(study.emulators) == 1
        points = np.vstack([emulator.points, *missing.get(emulator, [])])
        inputs = len(InputScale.of(points, logarithmic=False).columns) if is_reached else points.shape[1]
        study.inputs = max(study.inputs, inputs)
    calls = sum(math.ceil(len(missing.get(emulator, [0])) / _PROBES) for emulator in study.emulators)
    study.runs_a_point = max(calls, 1)

    outputs = sum(emulator.output_count for emulator in study.emulators)
    if study.inputs > MOST_INPUTS:
        return f"a solver has {study.inputs} inputs that vary, and a surrogate takes at most {MOST_INPUTS}"
    if outputs > MOST_OUTPUTS:
        return f"the solvers have {outputs:,} outputs, and a surrogate takes at most {MOST_OUTPUTS}"
    if study.affordable < (needed := _fewest_points(study) * study.runs_a_point) and study.settings.runs is None:
        return f"a first surrogate needs {needed:,} runs, and the budget leaves {study.affordable:,}"
    return ""


def _has_gradients(study: Study) -> bool:
    return all(emulator.has_gradient for emulator in study.emulators)


def _fewest_points(study: Study) -> int:
    return 3 if _has_gradients(study) else study.inputs + 3


def _point_count(study: Study) -> int:
    """2n + 2 runs of a solver with n inputs, or fewer where the budget is small."""
    runs = _FEWEST_WITH_GRADIENTS if _has_gradients(study) else max(_FEWEST_POINTS, 2 * study.inputs + 2)
    runs = min(runs * len(study.emulators), study.affordable // 2)
    wanted = study.whole_batches(max(runs // study.runs_a_point, _fewest_points(study)))
    return max(min(wanted, study.affordable // study.runs_a_point), 2)


def make_first_runs(study: Study, domain: Domain) -> None:
    """Run the solvers over the domain, fit the first surrogates, and find which outputs each row needs."""
    study.budget.default_limit = MOST_RUNS + study.settings.confirm
    sites = domain.sites(_point_count(study), study.rng)
    _, missing = study.with_runs_at_hand(domain.kernels(sites), {})
    before = study.runs
    _read_table(study, missing)
    study.read_cache_unless_it_has(missing)
    wanted = _not_covered(study, domain, sites) if study.runs > before else sites

    for retreat in range(_RETREATS + 1):
        wanted = wanted[: study.affordable // study.runs_a_point]
        study.true_values(domain.kernels(wanted))
        study.sites += wanted
        lacking = max(map(functools.partial(_lacking_runs, study), study.emulators))
        if not lacking:
            break
        if retreat == _RETREATS or not study.affordable:
            raise ProblemError(
                "ActiveLearning has too few good runs for a first surrogate: the solver fails at most points, even "
                "near the centre of the variables' ranges, or the budget is spent. Narrow the bounds, or mend it."
            )
        wanted = domain.sites(lacking + 2, study.rng, 0.5 ** (retreat + 1))
    had_gradients = _has_gradients(study)
    for emulator in study.emulators if study.affordable else ():
        emulator.check_gradient()
    if had_gradients and not _has_gradients(study):  # the values alone need more runs
        wanted = domain.sites(_point_count(study), study.rng)[: study.affordable // study.runs_a_point]
        study.true_values(domain.kernels(wanted))
        study.sites += wanted
    study.first_fit()

    with predicting(study.emulation.everything):
        g = limit_states_at(domain.model, sites[0].design)
    u = domain.half_width / 2 * study.rng.standard_normal((g.small_batch, domain.dimension))
    study.emulation.note_spreads(study.emulation.find_needs(g, u))


def _lacking_runs(study: Study, emulator: Emulator) -> int:
    varying = len(InputScale.of(emulator.points, logarithmic=False).columns)
    needed = min(varying + 2, _fewest_points(study), len(emulator.points))
    return max(needed - int((~np.isnan(emulator.values)).sum(axis=0).min()), 0)


def _read_table(study: Study, missing: Missing) -> None:
    if study.settings.runs is None:
        return
    for emulator, (points, values) in runs_in_table(study.settings.runs, study.emulators).items():
        emulator.add_spread_out(points, values, np.vstack([emulator.points, *missing.get(emulator, [])]))


def _not_covered(study: Study, domain: Domain, sites: list[Site]) -> list[Site]:
    """The sites furthest from the earlier runs: as many as those fall short of a first design."""
    missing = [study.with_runs_at_hand(domain.kernels([site]), {})[1] for site in sites]
    gaps = np.zeros(len(sites))
    lacking = 0
    for emulator in study.emulators:
        planned = [point for own in missing for point in own.get(emulator, [])]
        if not planned:
            continue
        scale = InputScale.of(np.vstack([emulator.points[:1], *planned]), logarithmic=False)
        is_comparable = np.delete(emulator.points == emulator.points[0], scale.columns, axis=1).all(axis=1)
        earlier = scale(emulator.points[is_comparable])  # with the same values of the inputs that are now fixed
        lacking = max(lacking, len(sites) + 1 - _count_apart(earlier))
        for k, own in enumerate(missing):
            if emulator in own:
                gaps[k] = max(gaps[k], squared_distances(scale(np.array(own[emulator])), earlier).min(axis=1).max())
    return [sites[k] for k in np.argsort(-gaps)[:lacking] if gaps[k] > 0]


def _count_apart(x: np.ndarray) -> int:
    """How many of the points can be picked with no two close together."""
    count = 0
    while len(x):
        x = x[((x - x[0]) ** 2).sum(axis=1) > _APART**2]
        count += 1
    return count
