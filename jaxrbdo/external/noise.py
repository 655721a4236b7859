"""Measuring how much a solver's outputs are rounded or noisy.

Noise is the largest error of an output as a share of its standard deviation. A few runs tell whether tiny differences
can be trusted. Only if they cannot are more made, to measure the scatter about a polynomial along a line.

`scales` holds each input's spread, and zero for an input that must stay as it is.
"""

import numpy as np

from ..budget import Noisy
from ..errors import listing
from .runner import Runner

CLEAN_STEP = 2.0**-17  # in spreads, for forward differences
CLEAN_NOISE = 1e-9  # up to which that step serves

_HARMFUL_NOISE = 0.01
_HOPELESS_NOISE = 0.1
_MOST_PRINTED_DIGITS = 11
_NEAR, _FURTHER, _FAR = CLEAN_STEP, 2.7 * CLEAN_STEP, 0.1
_WIDE_STEP = 2**0.5 / 3
# Irregular, so that they cannot fall in step with the rounding.
_ALONG_LINE = _FAR * (np.arange(1, 8) - 0.6 * (np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1)) / 7
_DEGREE = 4


def printed_digits(values: np.ndarray) -> np.ndarray:
    """The significant digits that each value needs; infinite if there are more than a program is likely to print."""
    with np.errstate(all="ignore"):
        mantissas = np.where(values == 0, 0.0, abs(values) / 10 ** np.floor(np.log10(abs(values))))
        digits = np.full(values.shape, np.inf)
        for count in range(_MOST_PRINTED_DIGITS, 0, -1):
            shifted = mantissas * 10.0 ** (count - 1)
            digits[abs(shifted - np.rint(shifted)) <= 1e-15 * shifted] = count
    return digits


def _direction(scales: np.ndarray) -> np.ndarray:
    return scales * np.linspace(0.6, 1, len(scales))


def _axes(scales: np.ndarray) -> np.ndarray:
    """One spread along each input that may move."""
    return np.diag(scales)[scales > 0]


def looks_smooth(runner: Runner, point: np.ndarray, scales: np.ndarray) -> bool:
    """Whether forward differences of `CLEAN_STEP` can be trusted here.

    Beside those differences it takes three runs along a line, and one for each set of inputs that seem to do nothing.
    """
    line = point + np.array([0, _NEAR, _FURTHER, _FAR])[:, None] * scales * np.linspace(0.6, 1, len(point))
    values = runner.at(np.vstack([line, point + CLEAN_STEP * _axes(scales)]))
    centre = values[0]
    near, further, far = values[1:4] - centre
    along_axes = values[4:] - centre
    is_judged = np.isfinite(values).all(axis=0)
    if not is_judged.any():
        return False

    slope = np.maximum(abs(far) / _FAR, np.linalg.norm(along_axes, axis=0) / CLEAN_STEP)
    round_off = 1e-14 * abs(centre)
    curvature = (far / _FAR - near / _NEAR) / (_FAR - _NEAR)
    off_parabola = further - _FURTHER * (near / _NEAR + curvature * (_FURTHER - _NEAR))
    off_plane = near - (_direction(scales)[scales > 0] / scales[scales > 0]) @ along_axes
    is_rough = (abs(off_parabola) > 5e-11 * slope + round_off) | (abs(off_plane) > 1e-8 * slope + round_off)

    has_long_inputs = np.isinf(printed_digits(line[1:, scales > 0])).all()
    is_printed = has_long_inputs & (far != 0) & np.isfinite(printed_digits(values[1:4])).all(axis=0)
    if (is_judged & (is_rough | is_printed)).any():
        return False
    return not _hides_an_input(runner, point, scales, centre, (along_axes == 0) & is_judged)


def _hides_an_input(
    runner: Runner, point: np.ndarray, scales: np.ndarray, centre: np.ndarray, is_idle: np.ndarray
) -> bool:
    """Whether a wide step moves an output that tiny ones left exactly as it was. `is_idle` is (inputs, outputs)."""
    groups = np.unique(is_idle.T[is_idle.any(axis=0)], axis=0)
    if len(groups) > len(is_idle):
        groups = np.eye(len(is_idle), dtype=bool)
    changes = runner.at(point + _WIDE_STEP * groups @ _axes(_direction(scales))) - centre
    is_all_idle = ~(groups @ ~is_idle)
    return bool((is_all_idle & (abs(changes) > 0)).any())


def measured_noise(runner: Runner, point: np.ndarray, scales: np.ndarray) -> float:
    """The noise of the noisiest output that differences can handle, rounded up to a power of two; or zero.

    It warns of outputs that are noisy enough to spoil a result, and raises if none is of any use.
    """
    noises = _noises(runner, point, scales)
    is_usable = noises <= _HOPELESS_NOISE
    if (noises > _HARMFUL_NOISE).any():
        assert runner.outputs is not None
        names = listing(runner.outputs.labels[k] or "output" for k in np.flatnonzero(noises > _HARMFUL_NOISE))
        cure = "Pass more digits in and out, tighten the solver's tolerance, or sample with rb.MonteCarlo()."
        fault = f"too noisy or too coarsely rounded (by {np.nanmax(noises):.0%} of a standard deviation)"
        if not is_usable.any():
            raise Noisy(f"An external function's {names} is {fault} for finite differences. {cure}")
        runner.doubt(f"An external function's {names} is {fault} for results that rest on its slopes. {cure}")
    noise = noises[is_usable].max(initial=0.0)
    return float(2 ** np.ceil(np.log2(noise))) if noise > CLEAN_NOISE else 0.0


def _noises(runner: Runner, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The noise of each output; NaN for one that does not vary, or is only the round-off of a zero."""
    axes = _axes(scales)
    lines = point + np.concatenate([_ALONG_LINE, -_ALONG_LINE])[:, None] * _direction(scales)
    values = runner.at(np.vstack([point, lines, point + _WIDE_STEP * axes]))
    changes = values[1:] - values[0]
    ahead, behind, along_axes = np.split(changes, [len(_ALONG_LINE), len(lines)])
    along_axes = np.nan_to_num(along_axes, posinf=0.0, neginf=0.0)
    std = np.fmax(np.linalg.norm(along_axes, axis=0) / _WIDE_STEP, np.fmax.reduce(abs(changes), axis=0))

    # Noise shows on both sides of the point, and a kink on one.
    scatters = np.stack([_scatter(ahead), _scatter(behind)])
    least, most = np.fmin.reduce(scatters), np.fmax.reduce(scatters)
    scatter = np.where(least < most / 100, least, np.sqrt((least**2 + most**2) / 2))
    error = np.fmax(3 * scatter, _rounding_error(values, std))

    is_unexplained = ~(error > CLEAN_NOISE * std)
    error = np.fmax(error, _coarse_stairs(runner, point, axes, along_axes * is_unexplained))
    return np.where((std > 0) & ~_is_round_off(runner, values), error / std, np.nan)


def _scatter(changes: np.ndarray) -> np.ndarray:
    """For each output, the standard deviation of its changes along the line about a polynomial."""
    basis = np.polynomial.chebyshev.chebvander(2 * np.append(0.0, _ALONG_LINE) / _FAR - 1, _DEGREE)
    beyond_polynomials = np.linalg.qr(basis, mode="complete")[0][:, _DEGREE + 1 :]
    return np.sqrt(np.mean((beyond_polynomials[1:].T @ changes) ** 2, axis=0))


def _rounding_error(values: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Half a unit in the last digit of a printed output, as far out as a design point may lie; zero for others."""
    values = np.where(np.isfinite(values), values, 0.0)
    largest = abs(values).max(axis=0) + 4 * std
    return np.nan_to_num(0.5 * 10 ** (np.floor(np.log10(largest)) + 1 - printed_digits(values).max(axis=0)))


def _coarse_stairs(runner: Runner, point: np.ndarray, axes: np.ndarray, along_axes: np.ndarray) -> np.ndarray:
    """For each output, the largest change between two flat places: a stair too wide for the lines to show."""

    def is_flat(starts: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        starts = np.where(is_wanted.any(axis=1, keepdims=True), starts, np.nan)
        return is_wanted & (runner.at(starts + CLEAN_STEP * axes) == runner.at(starts))

    is_stair = is_flat(point + _WIDE_STEP * axes, is_flat(point + 0 * axes, along_axes != 0))
    return (is_stair * abs(along_axes)).max(axis=0)


def _is_round_off(runner: Runner, values: np.ndarray) -> np.ndarray:
    """Whether an output is nothing beside the others in its array, as the force in an unloaded bar is."""
    assert runner.outputs is not None
    sizes = np.fmax.reduce(abs(values), axis=0)
    largest = [np.full(span.stop - span.start, np.fmax.reduce(sizes[span])) for span in runner.outputs.span.values()]
    return sizes < 1e-10 * np.concatenate(largest)
