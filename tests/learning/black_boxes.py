"""Solvers with known answers. All are formulas that stand in for real programs."""

import functools
import inspect

import numpy as np
from scipy import integrate, stats

import jaxrbdo as rb

STANDARD = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}


def counted(function):
    """The function, which notes the inputs of each run in its `runs`."""

    @functools.wraps(function)
    def run(**inputs):
        run.runs.append(inputs)
        return function(**inputs)

    run.runs = []
    run.__signature__ = inspect.signature(function)
    return run


def parabola(a, b):
    return 3 - a + 0.2 * b**2


PARABOLA_PF = integrate.quad(lambda b: stats.norm.pdf(b) * stats.norm.sf(3 + 0.2 * b**2), -9, 9)[0]


def four_branches(a, b):
    along, across = (a + b) / 2**0.5, (a - b) / 2**0.5
    return min(3 + 0.2 * across**2 - abs(along), 2**0.5 * (3 - abs(across)))


FOUR_BRANCHES_PF = (
    2 * stats.norm.sf(3)
    + 2 * integrate.quad(lambda across: stats.norm.pdf(across) * stats.norm.sf(3 + 0.2 * across**2), -3, 3)[0]
)


def cantilever(b, h, P, E):
    return {"stress": 6e3 * P / (b * h**2), "tip": 4e9 * P / (E * b * h**3), "mass": 7.8e-3 * b * h + 0.01 * h}


def cantilever_problem(run, b=None, h=None):
    """The tip governs. With lognormal P and E, its beta has a closed form."""
    return rb.Problem(
        {
            "b": b or rb.Design(10, 80),
            "h": h or rb.Design(20, 200),
            "P": rb.Lognormal(2000, cov=0.2),
            "E": rb.Lognormal(210e3, cov=0.05),
            "fy": rb.Lognormal(400, 25),
        },
        {
            "yield": lambda b, h, P, E, fy: fy - run(b, h, P, E)["stress"],
            "tip": lambda b, h, P, E: 8 - run(b, h, P, E)["tip"],
        },
        objective=lambda b, h, P, E: run(b, h, P, E)["mass"],
        constraints={"slender": lambda b, h: 4 * b - h},
        target_beta=3.5,
    )


_LOAD, _MODULUS = np.log1p(0.2**2), np.log1p(0.05**2)  # the variances of their logs
LEAST_B_H3 = 4e9 * 2000 / (210e3 * 8) * np.exp((_MODULUS - _LOAD) / 2 + 3.5 * (_LOAD + _MODULUS) ** 0.5)


def assert_pf(result, true, name="g", within=0.06):
    """Near the truth, and the interval, a little widened since it is a 95% one, holds it."""
    pf, (low, high) = result.pf[name], result.interval[name]
    assert abs(pf / true - 1) < within
    assert pf - 1.7 * (pf - low) <= true <= pf + 1.7 * (high - pf)
