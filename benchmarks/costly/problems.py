"""Three usual test problems and their true pf. Every peer's environment imports this, so it needs only NumPy."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Variable(NamedTuple):
    family: str  # Normal, Lognormal or Gumbel, which is the class's name in both jaxrbdo and Pystra
    mean: float
    std: float

    def gumbel_location_and_scale(self):
        scale = self.std * np.sqrt(6) / np.pi
        return self.mean - np.euler_gamma * scale, scale


@dataclasses.dataclass(frozen=True)
class Problem:
    """Independent variables, and a margin that takes them by name and is at most zero on failure."""

    title: str
    variables: dict[str, Variable]
    margin: Callable

    def gradient(self, **x):
        """By complex steps, which are exact to rounding as an adjoint solver's are."""
        step = 1e-30
        return {name: float(self.margin(**x | {name: x[name] + step * 1j}).imag / step) for name in x}


def four_branches(x1, x2):
    k = 6
    bowl = 3 + 0.1 * (x1 - x2) ** 2
    diagonal = (x1 + x2) / np.sqrt(2)
    return np.min([bowl - diagonal, bowl + diagonal, x1 - x2 + k / np.sqrt(2), x2 - x1 + k / np.sqrt(2)], axis=0)


def oscillator(mass, spring1, spring2, reach, force, duration):
    """An undamped mass on two springs under a rectangular pulse, which may move three times the yield displacement."""
    stiffness = spring1 + spring2
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * reach - swing * np.sign(swing.real)  # abs would lose the complex step


def _truss_flexibilities():
    """By virtual work, the sag at midspan for a unit of each load and of EA: that of the chords, and of the diagonals.

    It is a Warren truss of six bays, 24 m long and 2 m high, with a load on each of its six upper joints.
    """
    joints = np.arange(0, 25, 2)
    loaded = joints[1::2, None]

    def moments(at):
        return np.minimum(joints, at) * (24 - np.maximum(joints, at)) / 24

    chords = (moments(loaded) / 2) @ (moments(12) / 2) * 4
    shear, unit_shear = np.diff(moments(loaded)) / 2, np.diff(moments(12)) / 2
    diagonals = (np.sqrt(2) * shear) @ (np.sqrt(2) * unit_shear) * np.sqrt(8)
    return chords, diagonals


_CHORDS, _DIAGONALS = _truss_flexibilities()


def truss(E1, E2, A1, A2, P1, P2, P3, P4, P5, P6):
    """The 23-bar truss, which may sag by 0.12 m."""
    loads = np.array([P1, P2, P3, P4, P5, P6])
    return 0.12 - _CHORDS @ loads / (E1 * A1) - _DIAGONALS @ loads / (E2 * A2)


PROBLEMS = {
    "branches": Problem("Four branches", dict.fromkeys(["x1", "x2"], Variable("Normal", 0, 1)), four_branches),
    "oscillator": Problem(
        "Oscillator",
        {
            "mass": Variable("Normal", 1, 0.05),
            "spring1": Variable("Normal", 1, 0.1),
            "spring2": Variable("Normal", 0.1, 0.01),
            "reach": Variable("Normal", 0.5, 0.05),
            "force": Variable("Normal", 1, 0.2),
            "duration": Variable("Normal", 1, 0.2),
        },
        oscillator,
    ),
    "truss": Problem(
        "Truss",
        {
            "E1": Variable("Lognormal", 2.1e11, 2.1e10),
            "E2": Variable("Lognormal", 2.1e11, 2.1e10),
            "A1": Variable("Lognormal", 2e-3, 2e-4),
            "A2": Variable("Lognormal", 1e-3, 1e-4),
            **{f"P{k}": Variable("Gumbel", 5e4, 7.5e3) for k in range(1, 7)},
        },
        truss,
    ),
}
