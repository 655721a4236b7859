"""SORA's step 5 by Monte Carlo simulation: sections 3.3 and 3.4 of the thesis on decoupled and robust design.

    S     = the mean of u over the failed samples         (eq. 3.2)
    U_MPP = beta_target * S / |S|                         (eq. 3.3, 3.4)
    U_MPP = beta_target * S / |S| * CF                    (eq. 3.11)

The correction factor CF = beta_FORM / beta_SIM (eq. 3.9) makes up for the curvature that eq. 3.4 ignores.
The thesis calls S / |S| alpha. It points to failure, so it is the opposite of the alpha of eq. 2.9 and of `MPPs`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, unknown_name
from ...numerics.draws import substream
from ...numerics.special import Z95, hazard, ndtr, ndtri, norm, unit
from ...reliability.sampling.directions import failure_directions
from ...reliability.search.outward import search_mpps
from ...status import Code, Severity
from ..core.run import Run
from ..first_order.inverse_mpps import update_inverse_mpps
from ..first_order.mpp_set import MPPSet
from ..first_order.mpps import AT_ORIGIN, MPPs
from ..first_order.safeguards import ACTIVE, CONVERGED
from ..optimizers.minimize import Optimum

_STANDARD_ERROR = 0.003  # of a simulated beta, by default
_MOST_SAMPLES = 10**8
_FEWEST_FAILURES = 30


def assess_by_simulation(mpps: MPPSet, optimum: Optimum, samples: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Move the MPPs of the simulated limit states, and return `errors` with their errors in beta filled in."""
    run = mpps.run
    d = optimum.design
    is_simulated = mpps.is_simulated[mpps.current.rows]
    points = mpps.current[is_simulated]
    margin = mpps.margins_in(optimum)[is_simulated]
    target = points.beta
    size = samples[points.rows]

    # Eq. 3.2, on the same random numbers in every cycle.
    failures, mean_u = failure_directions(run.at(d), substream(run.key, 1), samples)
    run.count(samples.max(), 0)
    failures = failures[points.rows]
    mean_u = mean_u[points.rows]

    # Eq. 3.5, which the thesis prints without its minus sign.
    beta_sim = -ndtri(failures / size)

    # Eq. 3.6 is a relative error of pf. The hazard turns it into one of beta; eq. 3.7 and 3.10 multiply by the target
    # instead, which leaves a band so wide that little is ever corrected.
    pf = ndtr(-target)
    sampling_error = Z95 * np.sqrt((1 - pf) / (size * pf)) / hazard(target)

    # Eq. 3.7-3.9, with two changes of ours. A limit state with twice the beta that it needs is not corrected, where the
    # thesis caps both betas at that value. And the band of eq. 3.7 is one standard error, not two.
    is_corrected = beta_sim < 2 * target
    beta_form = _first_order_beta(run, d, points, margin, beta_sim, is_corrected)
    factor = np.where(is_corrected, correction_factor(beta_form, beta_sim, target, sampling_error / 2), 1.0)

    # Eq. 3.3. Failures on opposite sides cancel in the mean, and then inverse FORM gives the direction.
    is_clear = (norm(mean_u) > np.maximum(0.5 * beta_sim, 0.2)) & (failures >= _FEWEST_FAILURES)
    by_inverse_form = _inverse_mpps(run, d, points, mpps.search, ~is_clear)
    direction = unit(np.where(is_clear[:, None], mean_u, by_inverse_form))

    # Eq. 3.4 and 3.11.
    u = (target * factor)[:, None] * direction

    # Eq. 3.10, and its mirror image: an active limit state must not be safer than it needs to be.
    is_unsafe = beta_sim < target - sampling_error
    is_too_safe = (margin < ACTIVE) & (beta_sim > target + sampling_error)
    # At an infeasible design nothing more can be won once the shift stands still.
    is_stuck = (margin < -ACTIVE) & (norm(u - points.u) < sampling_error)
    is_off_target = (is_unsafe | is_too_safe) & ~is_stuck

    errors = errors.copy()
    errors[is_simulated] = np.where(is_off_target, np.minimum(abs(beta_sim - target), 1.0), 0.0)
    if errors.max() > CONVERGED:
        mpps.current.move(is_simulated, u)
        mpps.current.evaluate(run, d)
    mpps.current.code[is_simulated] = Code.CONVERGED
    return errors


def correction_factor(beta_form: np.ndarray, beta_sim: np.ndarray, target: np.ndarray, error: np.ndarray) -> np.ndarray:
    """CF: by how much the first-order beta must exceed the target for the simulated one to reach it."""
    agree = abs(beta_sim - beta_form) <= error  # eq. 3.7

    # Step 5 of section 3.4.
    beta_form = np.minimum(beta_form, 2 * target)
    beta_sim = np.minimum(beta_sim, 2 * target)

    # Eq. 3.8 near zero, and else eq. 3.9. The floor and the limits are ours, for betas below zero.
    offset = np.where(np.minimum(beta_form, beta_sim) < 0.2 * target, 1.0, 0.0)
    factor = np.maximum(offset + beta_form, 0.1) / np.maximum(offset + beta_sim, 0.1)
    return np.where(agree, 1.0, np.clip(factor, 0.2, 5.0))


def _first_order_beta(
    run: Run, d: np.ndarray, points: MPPs, margin: np.ndarray, beta_sim: np.ndarray, is_needed: np.ndarray
) -> np.ndarray:
    """beta_FORM where it is needed. Where FORM does not converge it is beta_SIM, so that nothing is corrected."""
    # The length of an active shift is the first-order beta along its own direction, and costs no search.
    shift = norm(points.u)
    along_shift = shift + np.minimum(margin, 0.0)
    needs_search = is_needed & ~((margin < ACTIVE) & (shift > AT_ORIGIN))
    if not needs_search.any():
        return along_shift

    found = search_mpps(run.at(d), np.isin(np.arange(len(run.beta)), points.rows[needs_search]))
    run.count(found.evaluations, found.gradient_evaluations)
    beta = found.at_best(found.value)[points.rows]
    converged = (found.code[points.rows] < Severity.ERROR) & np.isfinite(beta)
    return np.where(needs_search, np.where(converged, beta, beta_sim), along_shift)


def _inverse_mpps(run: Run, d: np.ndarray, points: MPPs, search: str, chosen: np.ndarray) -> np.ndarray:
    """Each point's u, put back on the sphere of its target, and for the chosen ones moved by inverse FORM."""
    shift = norm(points.u)
    to_sphere = np.where(shift > AT_ORIGIN, points.beta / np.maximum(shift, AT_ORIGIN), 0.0)
    moved = points.copy()
    moved.move(np.ones(len(points), bool), points.u * to_sphere[:, None])
    moved.evaluate(run, d)
    update_inverse_mpps(run, d, moved, search, chosen)
    return moved.u


def sample_sizes(run: Run, assessment: Any) -> np.ndarray:
    """The size of each row's simulation under SORA's setting `assessment`; zero where it is not simulated."""
    rows = run.model.rows
    pf = ndtr(-run.beta)
    usual = np.minimum((1 - pf) / pf / (_STANDARD_ERROR * hazard(run.beta)) ** 2, _MOST_SAMPLES)

    samples = np.zeros(len(run.beta), np.int64)
    by_name = assessment if isinstance(assessment, Mapping) else dict.fromkeys(rows.names, assessment)
    for name, choice in by_name.items():
        if name not in rows.names:
            raise unknown_name("SORA: assessment", name, "limit state or system", rows.names)
        span = rows.span[name]
        if choice == "simulation":
            samples[span] = usual[span]
        elif choice != "inverse_form":
            samples[span] = choice.samples
    samples[~run.has_target] = 0

    is_impossible = (samples > 0) & ((samples * pf < _FEWEST_FAILURES) | (run.beta <= 0))
    if is_impossible.any():
        row = is_impossible.argmax()
        raise ProblemError(
            f"SORA cannot simulate {rows.labels[row]!r} at beta {run.beta[row]:.3g} with {samples[row]:,} samples: "
            f"it needs a positive beta and {_FEWEST_FAILURES} failures. Take more samples, or use rb.Calibrated()."
        )
    return samples
