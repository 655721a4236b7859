"""Sampling the lower tail of one limit state on the surrogates.

A short subset simulation finds the tail. Importance sampling, from normal distributions on clusters of its samples,
then measures it. This runs on NumPy after every solver run, so it is built to be quick and to compile nothing.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from ...numerics.special import ndtr, ndtri
from ...reliability.sampling.mixture import ImportanceDensity, mixture_around
from ..kriging.correlation import squared_distances
from .bands import Bands

Evaluate = Callable[[np.ndarray, bool], Bands]  # from points u, and whether to find the bands

_PARTICLES = 512
_SURVIVORS = 0.2  # the share of them that seeds the next level
_MOVES = 3  # of each particle's Markov chain, at each level
_PILOT_SAMPLES = 1024
_MOST_CLUSTERS = 12
_LARGE_PROBABILITY = 0.1  # from which a share of the weights is surer than their sum
_SLOPE_STEP = 0.3  # in beta
_REPLICATE_SAMPLES = 4096
_REPLICATES = 8, 128  # the fewest and the most


@dataclasses.dataclass(frozen=True)
class Region:
    """The tail to sample: that of some probability, or with `has_all_failures` the failure region if it is larger."""

    probability: float
    has_all_failures: bool

    def threshold(self, quantile: float) -> float:
        return max(quantile, 0.0) if self.has_all_failures else quantile


LEAST_PF = 1e-10  # no run is spent on a row that is surely safer than this
FAILURES = Region(LEAST_PF, has_all_failures=True)


@dataclasses.dataclass(frozen=True)
class Tail:
    """Weighted samples of one row. The weights of a set of them add up to its probability."""

    density: ImportanceDensity
    u: np.ndarray
    weights: np.ndarray
    bands: Bands

    @classmethod
    def drawn(
        cls, evaluate: Evaluate, density: ImportanceDensity, samples: int, seed: object, with_bands: bool = True
    ) -> "Tail":
        """On a scrambled Sobol sequence. `samples` is a power of two."""
        uniforms = qmc.Sobol(density.centres.shape[1] + 1, rng=np.random.default_rng(seed)).random(samples)  # type: ignore[arg-type]
        u = density.place(special.ndtri(uniforms[:, 1:] + 2.0**-31), uniforms[:, 0])
        return cls(density, u, np.exp(density.log_weights(u)) / samples, evaluate(u, with_bands))

    def probability(self, is_inside: np.ndarray) -> float:
        inside = float(self.weights @ is_inside)
        return inside / self.weights.sum() if inside > _LARGE_PROBABILITY else inside

    @property
    def pf(self) -> float:
        return self.probability(self.bands.mean <= 0)

    @property
    def pf_range(self) -> tuple[float, float]:
        """With every sample at the safe end of its band, and with every one at the other."""
        return min(self.probability(self.bands.high <= 0), self.pf), max(self.probability(self.bands.low <= 0), self.pf)

    def quantiles(self, values: np.ndarray, probabilities: np.ndarray | float) -> np.ndarray:
        order = np.argsort(values)
        weights = self.weights[order]
        if np.max(probabilities) > _LARGE_PROBABILITY:
            weights = weights / weights.sum()
        return np.interp(probabilities, np.cumsum(weights) - weights / 2, values[order])

    def slope(self, beta: float) -> float:
        """How much the row's quantile changes for one unit of beta."""
        outer, inner = self.quantiles(self.bands.mean, ndtr(-beta + np.array([-_SLOPE_STEP, _SLOPE_STEP])))
        return float(inner - outer) / (2 * _SLOPE_STEP)

    def mass_in(self, region: Region) -> np.ndarray:
        """The samples' shares of the region, as the lower end of the bands has it and as their middle has."""
        masses = []
        for values in [self.bands.low] if region.has_all_failures else [self.bands.low, self.bands.mean]:
            threshold = max(region.threshold(float(self.quantiles(values, region.probability))), values.min())
            inside = self.weights * (values <= threshold)
            masses.append(inside / max(inside.sum(), 1e-300))
        return np.mean(masses, axis=0)

    def distance(self, region: Region) -> float:
        """About the beta of the region."""
        probability = max(region.probability, self.pf_range[1] if region.has_all_failures else 0.0)
        return float(-ndtri(np.float64(min(probability, 0.15))))

    def improved_density(self, region: Region, rng: np.random.Generator) -> ImportanceDensity:
        return _density_on(self.u, self.mass_in(region), self.distance(region), rng)

    def serves(self, region: Region) -> bool:
        """Whether enough of the samples, in effect, lie in the region."""
        return bool(1 / max((self.mass_in(region) ** 2).sum(), 1e-300) > 0.03 * len(self.u))


def sample_tail(
    evaluate: Evaluate, dimension: int, region: Region, samples: int, rng: np.random.Generator, last: Tail | None = None
) -> Tail:
    """No subset simulation is run if `last`, the tail of a nearby design or an earlier surrogate, still serves."""
    if last is not None:
        tail = Tail.drawn(evaluate, last.improved_density(region, rng), samples, rng)
        if tail.serves(region):
            return tail
    seeds, probability = _subset_simulation(evaluate, dimension, region, rng)
    distance = float(-ndtri(np.float64(min(probability, 0.15))))
    of_seeds = np.full(len(seeds), 1 / len(seeds))
    pilot = Tail.drawn(evaluate, _density_on(seeds, of_seeds, distance, rng), _PILOT_SAMPLES, rng)

    # The pilot's wide samples show regions that the chains did not reach.
    mass = np.concatenate([0.2 * of_seeds, pilot.mass_in(region)])
    density = _density_on(np.vstack([seeds, pilot.u]), mass, pilot.distance(region), rng)
    return Tail.drawn(evaluate, density, samples, rng)


def _subset_simulation(
    evaluate: Evaluate, dimension: int, region: Region, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Points in the region, and a rough probability of it (Au and Beck 2001)."""

    def values_at(u: np.ndarray) -> np.ndarray:
        return evaluate(u, region.has_all_failures).low

    u = rng.standard_normal((_PARTICLES, dimension))
    values = values_at(u)
    survivors = int(_SURVIVORS * _PARTICLES)
    probability = _SURVIVORS
    step = 0.7
    while True:
        best = np.argsort(values)[:survivors]
        level = values[best[-1]]
        if region.has_all_failures and level <= 0:
            return u[values <= 0], probability / _SURVIVORS * np.mean(values <= 0)
        if probability <= region.probability:
            return u[best], probability
        if level == values.max():  # the row is flat, so nothing leads further
            return u, 1.0
        u, values = np.resize(u[best], u.shape), np.resize(values[best], values.shape)
        for _ in range(_MOVES):
            proposed = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
            proposed_values = values_at(proposed)
            is_accepted = proposed_values <= level
            u = np.where(is_accepted[:, None], proposed, u)
            values = np.where(is_accepted, proposed_values, values)
            step = min(step * np.exp(1.5 * (is_accepted.mean() - 0.4)), 0.95)
        probability *= _SURVIVORS


def _density_on(u: np.ndarray, mass: np.ndarray, distance: float, rng: np.random.Generator) -> ImportanceDensity:
    """Unit normals on the centres of k-means clusters. Each centre needs some samples for each dimension."""
    u, mass = u[mass > 0], mass[mass > 0] / mass.sum()
    tempered = np.sqrt(mass)  # so that a small region gets a cluster too
    effective_samples = tempered.sum() ** 2
    count = int(np.clip(effective_samples / (2 * u.shape[1] + 4), 1, _MOST_CLUSTERS))

    centres = u[[rng.choice(len(u), p=mass)]]
    while len(centres) < count:
        chances = tempered * squared_distances(u, centres).min(axis=1) ** 2 + 1e-300
        centres = np.vstack([centres, u[rng.choice(len(u), p=chances / chances.sum())]])
    for _ in range(3):
        members = mass[:, None] * (squared_distances(u, centres).argmin(axis=1)[:, None] == np.arange(len(centres)))
        members = members[:, members.any(axis=0)]
        centres = members.T @ u / members.sum(axis=0)[:, None]
    return mixture_around(centres, members.sum(axis=0) ** 0.7, distance)


def covering_density(evaluate: Evaluate, tail: Tail, region: Region, rng: np.random.Generator) -> ImportanceDensity:
    """For the failures of the surrogates' mean. Where the bands are wide, those are a small part of the tail."""
    of_bands = tail.improved_density(region, rng)
    if tail.pf_range[1] <= 2 * tail.pf:
        return of_bands
    of_mean = sample_tail(lambda u, _: evaluate(u, False), tail.u.shape[1], region, 4 * _PILOT_SAMPLES, rng)
    both = of_mean.improved_density(region, rng), of_bands
    return ImportanceDensity(
        centres=np.vstack([density.centres for density in both]),
        scales=np.concatenate([density.scales for density in both]),
        component_weights=np.concatenate([0.7 * both[0].component_weights, 0.3 * both[1].component_weights]),
    )


@dataclasses.dataclass(frozen=True)
class Sampled:
    """The pf of the surrogates' mean."""

    pf: float
    half_width: float  # of its 95% interval
    nan_share: float
    nan_point: np.ndarray


def sample_precisely(evaluate: Evaluate, density: ImportanceDensity, cov: float, rng: np.random.Generator) -> Sampled:
    """Independent scramblings, in doubling numbers, until their mean has this CoV."""
    probabilities: list[tuple[float, float]] = []
    nan_point = np.zeros(density.centres.shape[1])
    while True:
        for _ in range(len(probabilities) or _REPLICATES[0]):
            tail = Tail.drawn(evaluate, density, _REPLICATE_SAMPLES, rng, with_bands=False)
            probabilities.append((tail.pf, tail.probability(tail.bands.is_nan)))
            if tail.bands.is_nan.any():
                nan_point = tail.u[(tail.weights * tail.bands.is_nan).argmax()]
        pf, nan_share = np.mean(probabilities, axis=0)
        error = np.std(probabilities, axis=0, ddof=1)[0] / np.sqrt(len(probabilities))
        if not pf or error <= cov * pf or len(probabilities) >= _REPLICATES[1]:
            return Sampled(pf, special.stdtrit(len(probabilities) - 1, 0.975) * error, nan_share, nan_point)
