"""Fitting the importance sampling density to one row's failure region.

The mixture starts with a component on each MPP. In each round, its own samples and the failure samples of a pilot
subset simulation stand for the region. Those that add most to the variance start new MPP searches, which add
components. Expectation-maximisation then moves, widens and weighs the components, as far as the samples can tell
from chance.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while, select, to_host
from ...numerics.special import dot, ndtri, unit
from ..search.conditional import conditional_mpps, looks_across_jumps, search_cost
from ..search.descent import Task, descend
from ..search.formulations import MPPProblem
from ..search.points import FoundMPPs
from .importance import chunk_size, draw_chunk
from .mixture import ImportanceDensity, mixture_around
from .subset import SubsetRun

_MOST_ROUNDS = 3
_NEW_COMPONENTS = 12  # at most, in a round
_SEARCH_STEPS = 50
_MOST_MEMBERS = 256
_CHAIN_AUTOCORRELATION = 8  # this many samples of a Markov chain count as one independent sample


@pytree
class Fit:
    """The state between rounds."""

    components: ImportanceDensity  # without the defensive ones; a vacant place has no weight
    prior: Array  # a floor under the weights, so that a few samples cannot drop an MPP
    distance: Array  # about beta
    log_pf: Array  # a rough guess
    round: Array
    is_good: Array
    evaluations: Array
    gradient_evaluations: Array

    @property
    def density(self) -> ImportanceDensity:
        """With the defensive components."""
        own = self.components
        return mixture_around(own.centres, own.component_weights, self.distance, own.scales)


def centres_of(g: LimitStates, points: FoundMPPs, row: Array) -> tuple[Array, Array]:
    """The row's MPPs and, for a system, its nearest members', with those across jumps; and which places are filled."""
    xp = backend(points, row)
    u = xp.asarray(points.u)[row]
    found = xp.asarray(points.found)[row]
    if g.systems:
        is_member = xp.asarray(g.members)[row] & points.at_best(points.found)
        count = min(max(len(gate.leaves) for gate in g.systems), _MOST_MEMBERS)
        nearest = xp.argsort(xp.where(is_member, abs(points.at_best(points.value)), np.inf))[:count]
        u = xp.concatenate([u, points.at_best(points.u)[nearest]])
        found = xp.concatenate([found, is_member[nearest]])
    if looks_across_jumps(g):
        conditional, is_conditional = to_host(conditional_mpps(g, row))
        xp = backend(u, conditional)
        u = xp.concatenate([u, conditional])
        found = xp.concatenate([found, is_conditional])
    return xp.where(found[:, None], u, 0.0), found


def fit_mixture(g: LimitStates, row: Array, key: Array, points: FoundMPPs, pilot: SubsetRun) -> Fit:
    """Improve the density in rounds, until its variance is near that which a plane would give."""

    def goes_on(fit: Fit) -> Array:
        return ~fit.is_good & (fit.round < _MOST_ROUNDS)

    def improved(fit: Fit) -> Fit:
        return _improved(g, row, draws.substream(key, fit.round), pilot, fit)

    first = _first_fit(*centres_of(g, points, row), pilot)
    first = dataclasses.replace(
        first, evaluations=np.int64(search_cost(g)), gradient_evaluations=np.int64(search_cost(g))
    )
    return repeat_while(goes_on, improved, first, traced=is_traced(g, row, key, points, pilot))


def _first_fit(mpps: Array, found: Array, pilot: SubsetRun) -> Fit:
    """A component on each MPP, one on the pilot's failures for a region around none of them, and vacant places."""
    xp = backend(mpps, pilot)
    dimension = mpps.shape[1]
    has_failures = pilot.pf > 0
    squares = xp.where(found, dot(mpps, mpps), np.inf)
    first_order_beta = xp.where(found.any(), squares.min() ** 0.5, 5.0)
    distance = xp.where(has_failures, xp.maximum(-ndtri(pilot.pf), 1.0), first_order_beta)

    standard = ImportanceDensity(np.zeros((1, dimension)), np.ones(1), np.ones(1))
    ones = np.ones(len(pilot.failure_samples))
    fitted = _em_step(standard, np.ones(1), pilot.failure_samples, ones / len(ones), _CHAIN_AUTOCORRELATION * ones)
    free = select(has_failures, fitted, standard)

    vacant = _MOST_ROUNDS * _NEW_COMPONENTS
    prior = xp.where(found, xp.exp((squares.min() - squares) / 4), 0.0)
    prior = xp.concatenate([xp.where(prior > 1e-3, prior, 0.0), np.full(1, 0.2), np.zeros(vacant)])
    components = ImportanceDensity(
        centres=xp.concatenate([mpps, free.centres, np.zeros((vacant, dimension))]),
        scales=xp.concatenate([np.ones(len(mpps)), free.scales, np.ones(vacant)]),
        component_weights=prior / prior.sum(),
    )
    return Fit(
        components=components,
        prior=prior,
        distance=distance,
        log_pf=np.float64(0),
        round=np.int64(0),
        is_good=np.False_,
        evaluations=np.int64(0),
        gradient_evaluations=np.int64(0),
    )


def _improved(g: LimitStates, row: Array, key: Array, pilot: SubsetRun, fit: Fit) -> Fit:
    """One round: sample the density, add components where it serves worst, and refit them all."""
    xp = backend(g, row, key, pilot, fit)
    size = chunk_size(g)
    pilot_size = len(pilot.failure_samples)
    density = fit.density
    u, log_weights, values = draw_chunk(g, row, density, key)

    # A sample's mass is its part of pf. The fresh samples and the pilot's each sum to pf.
    log_mass = xp.where(values <= 0, log_weights - np.log(size), -np.inf)
    log_mass = xp.concatenate([log_mass, xp.full(pilot_size, xp.log(pilot.pf / pilot_size))])
    u = xp.concatenate([u, pilot.failure_samples])
    log_weights = xp.concatenate([log_weights, density.log_weights(pilot.failure_samples)])
    has_failures = log_mass.max() > -np.inf
    largest = xp.where(has_failures, log_mass.max(), 0.0)
    mass = xp.exp(log_mass - largest)
    total = xp.where(has_failures, mass.sum(), 1.0)
    log_pf = largest + xp.log(total / xp.where(pilot.pf > 0, 2, 1))

    # The contributions sum to the estimator's second moment over pf^2, which for a plane is about 2 + 2 beta.
    log_contributions = log_mass - largest - xp.log(total) + log_weights - log_pf
    acceptable = 3 * (2 + 2 * fit.distance)
    is_good = has_failures & (xp.exp(log_contributions).sum() < acceptable)
    worst = _largest_contributors(u, log_contributions)
    is_neglected = (log_weights[worst] - log_pf > xp.log(acceptable)) & (log_contributions[worst] > -np.inf)
    fit = _with_new_components(g, row, fit, u[worst], ~is_good & is_neglected)

    autocorrelation = np.repeat([1.0, _CHAIN_AUTOCORRELATION], [size, pilot_size])
    components = fit.components
    for _ in range(2):
        components = _em_step(components, fit.prior, u, mass / total, autocorrelation)
    return dataclasses.replace(
        fit,
        components=select(has_failures, components, fit.components),
        log_pf=log_pf,
        round=fit.round + 1,
        is_good=is_good,
        evaluations=fit.evaluations + size,
    )


def _largest_contributors(u: Array, log_contributions: Array) -> Array:
    """The indices of the samples that add most to the variance, no two of them in nearly the same direction."""
    xp = backend(u, log_contributions)
    directions = unit(u)
    indices = []
    for _ in range(_NEW_COMPONENTS):
        indices.append(log_contributions.argmax())
        log_contributions = xp.where(directions @ directions[indices[-1]] > 0.95, -np.inf, log_contributions)
    return xp.stack(indices)


def _with_new_components(g: LimitStates, row: Array, fit: Fit, starts: Array, wanted: Array) -> Fit:
    """Add a component on the MPP that each wanted start leads to; on the start itself, if that MPP has one."""
    xp = backend(g, row, fit, starts)
    old = fit.components
    places = len(old.centres)
    task = Task(MPPProblem(), row + np.zeros(_NEW_COMPONENTS, int), np.ones(_NEW_COMPONENTS))
    descents = descend(g, task, starts, wanted, _SEARCH_STEPS)
    ends = xp.where(descents.converged[:, None], descents.point.u, starts)
    known = xp.concatenate([old.centres * (old.component_weights > 0)[:, None], ends])
    is_earlier = np.arange(len(known)) < places + np.arange(_NEW_COMPONENTS)[:, None]
    is_known = (is_earlier & (unit(ends) @ unit(known).T > 0.995)).any(axis=1)

    # Each round has its own block of the vacant places, counted from the end.
    offset = xp.arange(places) - (places - (fit.round + 1) * _NEW_COMPONENTS)
    start_of_place = xp.clip(offset, 0, _NEW_COMPONENTS - 1)
    is_new = (offset == start_of_place) & wanted[start_of_place]
    centres = select(is_new, select(is_known, starts, ends)[start_of_place], old.centres)
    steps = descents.steps.sum()
    return dataclasses.replace(
        fit,
        components=ImportanceDensity(centres, old.scales, xp.where(is_new, 0.05, old.component_weights)),
        prior=xp.where(is_new, 0.1, fit.prior),
        evaluations=fit.evaluations + steps,
        gradient_evaluations=fit.gradient_evaluations + steps,
    )


def _em_step(old: ImportanceDensity, prior: Array, u: Array, mass: Array, autocorrelation: Array) -> ImportanceDensity:
    """One step of expectation-maximisation, on samples of these masses.

    A change within its sampling error is not made: in many dimensions it would cost more than it gains.
    """
    xp = backend(old, u, mass)
    ratios = old.log_ratios(u)
    responsibilities = xp.exp(ratios - ratios.max(axis=1, keepdims=True)) * (old.component_weights > 0)
    responsibilities = responsibilities * (mass / xp.maximum(responsibilities.sum(axis=1), 1e-300))[:, None]
    weights = responsibilities.sum(axis=0)
    responsibilities = responsibilities / xp.maximum(weights, 1e-300)  # each component's now sum to one
    effective_samples = xp.where(weights > 1e-100, 1 / xp.maximum(autocorrelation @ responsibilities**2, 1e-300), 0.0)

    means = responsibilities.T @ u
    # Chains mix worst in the directions that g ignores, hence the square.
    error_across = 1.3 * u.shape[1] * (autocorrelation**2 @ responsibilities**2)
    centres = _moved_centres(old.centres, means, error_across, effective_samples)
    scales = _refitted_scales(old.scales, centres, means, u, responsibilities, effective_samples)
    return ImportanceDensity(centres, scales, 0.8 * weights + 0.2 * prior / prior.sum())


def _moved_centres(centres: Array, means: Array, error_across: Array, effective_samples: Array) -> Array:
    """The centres, moved towards the samples' means, with shrinkage along and across their directions.

    `error_across` is the squared distance that chance alone would give across.
    """
    xp = backend(centres, means)
    outward = unit(centres)
    along = dot(means - centres, outward)
    across = means - centres - along[:, None] * outward
    kept_along = effective_samples / (effective_samples + 2)
    kept_across = xp.nan_to_num(xp.maximum(1 - error_across / dot(across, across), 0.0))
    kept_across = xp.where(effective_samples > 0, kept_across, 0.0)
    return centres + (kept_along * along)[:, None] * outward + kept_across[:, None] * across


def _refitted_scales(
    scales: Array, centres: Array, means: Array, u: Array, responsibilities: Array, effective_samples: Array
) -> Array:
    """The samples' spread across each component's direction, where it differs significantly from the old scale.

    The spread along that direction is left out: there the failure region is thin, but its tail is not.
    """
    xp = backend(centres, u, responsibilities)
    dimension = u.shape[1]
    outward = unit(centres)
    squares_along = (responsibilities * (u @ outward.T - dot(centres, outward)) ** 2).sum(axis=0)
    squares_across = dot(u, u) @ responsibilities - dot(2 * means - centres, centres) - squares_along
    freedom = xp.maximum(dimension - dot(outward, outward), 1)
    change = squares_across / freedom - scales**2
    by_chance = 3 * xp.sqrt(2 / (effective_samples * freedom)) + 1 / effective_samples
    is_significant = (effective_samples > 8) & (abs(change) > by_chance)
    narrowest = max(0.75, 1 - dimension / 100)  # below sqrt(1/2) the importance weights have infinite variance
    return xp.sqrt(xp.clip(scales**2 + xp.where(is_significant, change, 0.0), narrowest**2, 100.0))
