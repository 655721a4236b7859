"""Fitting a mixture to one row's failure region.

It starts with a part on each design point. Pilot samples and the witnesses of a subset simulation then stand
for the region. Those that the mixture serves worst start new searches, which add parts; and
expectation-maximisation moves, widens and weighs the parts, as far as the samples can tell from noise.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, pytree, repeat_while, select
from ...numerics.special import dot, ndtri, unit
from ..search.descent import Task, descend
from ..search.formulations import Nearest
from ..search.points import FoundMPPs
from .importance import chunk_size, draw_chunk
from .mixture import ImportanceDensity, mixture_around
from .subset import SubsetRun

_ROUNDS = 3
_PICKS = 12  # new parts in a round
_MOST_MEMBERS = 256
_KIN = 8  # witnesses come from Markov chains, so this many count as one independent sample


@pytree
class Fit:
    parts: ImportanceDensity  # without the defensive ones; a vacant place has no share
    prior: Array  # a floor under the shares, so that no design point is dropped on the word of a few samples
    distance: Array  # about beta
    log_pf: Array  # a rough guess
    round: Array
    is_good: Array
    evaluations: Array
    gradient_evaluations: Array

    @property
    def mixture(self) -> ImportanceDensity:
        return mixture_around(self.parts.centres, self.parts.shares, self.distance, self.parts.scales)


def centres_of(g: LimitStates, points: FoundMPPs, row: Array) -> tuple[Array, Array]:
    """The row's design points and, for a system, its nearest members'; and which places are filled."""
    xp = backend(points, row)
    u, found = xp.asarray(points.u)[row], xp.asarray(points.found)[row]
    if g.systems:
        is_member = xp.asarray(g.members)[row] & points.at_best(points.found)
        count = min(max(len(gate.leaves) for gate in g.systems), _MOST_MEMBERS)
        nearest = xp.argsort(xp.where(is_member, abs(points.at_best(points.value)), np.inf))[:count]
        u, found = xp.concatenate([u, points.at_best(points.u)[nearest]]), xp.concatenate([found, is_member[nearest]])
    return xp.where(found[:, None], u, 0.0), found


def _maximised(parts: ImportanceDensity, prior: Array, u: Array, mass: Array, kin: Array) -> ImportanceDensity:
    """One step of expectation-maximisation. Changes within their noise are not made: in many dimensions they
    would cost more than they gain."""
    xp, dimension = backend(parts, u, mass), u.shape[1]
    ratios = parts.log_ratios(u)
    claims = xp.exp(ratios - ratios.max(axis=1, keepdims=True)) * (parts.shares > 0)
    claims = claims * (mass / xp.maximum(claims.sum(axis=1), 1e-300))[:, None]
    shares = claims.sum(axis=0)
    claims = claims / xp.maximum(shares, 1e-300)
    count = 1 / xp.maximum(kin @ claims**2, 1e-300) * (shares > 1e-100)

    means, outward = claims.T @ u, unit(parts.centres)
    along = dot(means - parts.centres, outward)
    across = means - parts.centres - along[:, None] * outward
    noise = 1.3 * dimension * (kin**2 @ claims**2)  # chains mix worst in the directions that g ignores
    trust = xp.nan_to_num(xp.maximum(1 - noise / dot(across, across), 0.0)) * (count > 0)
    centres = parts.centres + (count / (count + 2) * along)[:, None] * outward + trust[:, None] * across

    # The spread across the part's direction: along it, the failure region is thin but its tail is not.
    outward = unit(centres)
    radial = (claims * (u @ outward.T - dot(centres, outward)) ** 2).sum(axis=0)
    spread = dot(u, u) @ claims - dot(2 * means - centres, centres) - radial
    freedom = xp.maximum(dimension - dot(outward, outward), 1)
    change = spread / freedom - parts.scales**2
    is_real = (count > 8) & (abs(change) > 3 * xp.sqrt(2 / (count * freedom)) + 1 / count)
    narrowest = max(0.75, 1 - dimension / 100)  # below sqrt(1/2) the weights would have no variance
    scales = xp.sqrt(xp.clip(parts.scales**2 + xp.where(is_real, change, 0.0), narrowest**2, 100.0))
    return ImportanceDensity(centres, scales, 0.8 * shares + 0.2 * prior / prior.sum())


def _picks(u: Array, burden: Array) -> Array:
    """The most burdensome samples, no two of them close together."""
    xp, directions, picks = backend(u, burden), unit(u), []
    for _ in range(_PICKS):
        picks.append(burden.argmax())
        burden = xp.where(directions @ directions[picks[-1]] > 0.95, -np.inf, burden)
    return xp.stack(picks)


def _with_new_parts(g: LimitStates, row: Array, fit: Fit, starts: Array, wanted: Array) -> Fit:
    """A part on the design point that each start leads to; on the start itself, if that point is known already."""
    xp, parts = backend(g, row, fit, starts), fit.parts
    descents = descend(g, Task(Nearest(), row + np.zeros(_PICKS, int), np.ones(_PICKS)), starts, wanted, 50)
    ends = xp.where(descents.converged[:, None], descents.point.u, starts)
    known = xp.concatenate([parts.centres * (parts.shares > 0)[:, None], ends])
    is_earlier = np.arange(len(known)) < len(parts.shares) + np.arange(_PICKS)[:, None]
    is_known = (is_earlier & (unit(ends) @ unit(known).T > 0.995)).any(axis=1)

    place = xp.arange(len(parts.shares)) - (len(parts.shares) - (fit.round + 1) * _PICKS)
    index = xp.clip(place, 0, _PICKS - 1)
    is_new = (place == index) & wanted[index]
    centres = select(is_new, select(is_known, starts, ends)[index], parts.centres)
    steps = descents.steps.sum()
    return dataclasses.replace(
        fit,
        parts=ImportanceDensity(centres, parts.scales, xp.where(is_new, 0.05, parts.shares)),
        prior=xp.where(is_new, 0.1, fit.prior),
        evaluations=fit.evaluations + steps,
        gradient_evaluations=fit.gradient_evaluations + steps,
    )


def _first_fit(centres: Array, found: Array, scout: SubsetRun) -> Fit:
    """Besides the design points there is one free part, for a region that lies around none of them."""
    xp, dimension, reached = backend(centres, scout), centres.shape[1], scout.pf > 0
    squares = xp.where(found, dot(centres, centres), np.inf)
    distance = xp.where(reached, xp.maximum(-ndtri(scout.pf), 1.0), xp.where(found.any(), squares.min() ** 0.5, 5.0))
    prior = xp.where(found, xp.exp((squares.min() - squares) / 4), 0.0)

    free, ones = ImportanceDensity(np.zeros((1, dimension)), np.ones(1), np.ones(1)), np.ones(len(scout.witnesses))
    free = select(reached, _maximised(free, np.ones(1), scout.witnesses, ones / len(ones), _KIN * ones), free)
    vacant = _ROUNDS * _PICKS
    prior = xp.concatenate([xp.where(prior > 1e-3, prior, 0.0), np.full(1, 0.2), np.zeros(vacant)])
    parts = ImportanceDensity(
        xp.concatenate([centres, free.centres, np.zeros((vacant, dimension))]),
        xp.concatenate([np.ones(len(centres)), free.scales, np.ones(vacant)]),
        prior / prior.sum(),
    )
    zero = np.int64(0)
    return Fit(parts, prior, distance, np.float64(0), zero, np.False_, zero, zero)


def fit_mixture(g: LimitStates, row: Array, key: Array, points: FoundMPPs, scout: SubsetRun) -> Fit:
    xp, size, witnesses = backend(g, row, key, points, scout), chunk_size(g), len(scout.witnesses)
    kin = np.repeat([1.0, _KIN], [size, witnesses])

    def improved(fit: Fit) -> Fit:
        mixture = fit.mixture
        u, log_weights, values = draw_chunk(g, row, mixture, draws.substream(key, fit.round))
        log_mass = xp.where(values <= 0, log_weights - np.log(size), -np.inf)
        log_mass = xp.concatenate([log_mass, xp.full(witnesses, xp.log(scout.pf / witnesses))])
        u = xp.concatenate([u, scout.witnesses])
        log_weights = xp.concatenate([log_weights, mixture.log_weights(scout.witnesses)])
        is_found = log_mass.max() > -np.inf
        largest = xp.where(is_found, log_mass.max(), 0.0)
        mass = xp.exp(log_mass - largest)
        total = xp.where(is_found, mass.sum(), 1.0)
        log_pf = largest + xp.log(total / xp.where(scout.pf > 0, 2, 1))  # pilot and witnesses each sum to pf

        # A plane at this distance has a second moment of about 2 + 2 beta.
        burden, usual = log_mass - largest - xp.log(total) + log_weights - log_pf, 2 + 2 * fit.distance
        is_good = is_found & (xp.exp(burden).sum() < 3 * usual)
        picks = _picks(u, burden)
        wanted = ~is_good & (log_weights[picks] - log_pf > xp.log(3 * usual)) & (burden[picks] > -np.inf)
        fit = _with_new_parts(g, row, fit, u[picks], wanted)
        parts = _maximised(fit.parts, fit.prior, u, mass / total, kin)
        parts = select(is_found, _maximised(parts, fit.prior, u, mass / total, kin), fit.parts)
        done = {"round": fit.round + 1, "is_good": is_good, "evaluations": fit.evaluations + size}
        return dataclasses.replace(fit, parts=parts, log_pf=log_pf, **done)

    first = _first_fit(*centres_of(g, points, row), scout)
    return repeat_while(lambda fit: ~fit.is_good & (fit.round < _ROUNDS), improved, first, traced=xp is not np)
