"""Dependent and contradictory equalities."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxrbdo as rb

LEAST_AREA = 2 * (130 / 4) ** (2 / 3)  # with h = 2 b and b h^2 = 130


def proportion(b, h):
    return h - 2 * b


def beam(*equalities):
    return rb.Problem(
        {"b": rb.Design(1, 10), "h": rb.Design(1, 20), "c": rb.Design(2, 2), "S": rb.Normal(100, 10)},
        lambda b, h, S: b * h**2 - S,
        objective=lambda b, h: b * h,
        equalities={f"e{k}": equality for k, equality in enumerate(equalities)},
        target_beta=3,
    )


DEPENDENT = {
    "twice": [proportion, lambda b, h: 2 * b - h],
    "nothing": [lambda b: 0 * b, proportion],
    "nonlinear": [lambda b, h: h**2 - 4 * b**2, lambda b, h: jnp.log(h / (2 * b)), lambda b, h: h / b - 2],
    "squared": [lambda b, h: proportion(b, h) ** 2, proportion],
    "units": [lambda b, h: 1e9 * proportion(b, h), lambda b, h: 1e-9 * proportion(b, h)],
    "fixed": [lambda c: c - 2, proportion],
}
CONTRADICTORY = {
    "parallel": [proportion, lambda b, h: proportion(b, h) - 1e-3],
    "circles": [lambda b, h: b**2 + h**2 - 64, lambda b, h: b**2 + h**2 - 81],
    "too many": [proportion, lambda b: b - 4, lambda h: h - 9],
    "fixed": [lambda c: c - 3, proportion],
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_equalities_change_nothing(name):
    for start in (None, {"b": 2, "h": 17}):
        solution = rb.solve(beam(*DEPENDENT[name]), rb.PMA(), start=start, verify=False)
        assert solution.objective == pytest.approx(LEAST_AREA, rel=1e-6)
        assert solution.multipliers["g"] == pytest.approx(2 / 3 * LEAST_AREA * 10 / 130, rel=1e-4)


@pytest.mark.parametrize("method", [rb.PMA(), rb.Calibrated()], ids=repr)
@pytest.mark.parametrize("name", CONTRADICTORY)
def test_contradictory_equalities_are_infeasible(name, method):
    with pytest.raises(rb.InfeasibleError, match=r"constraint 'e\d' is"):
        rb.solve(beam(*CONTRADICTORY[name]), method)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_forty_equalities_in_five_variables(seed, rank):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 5)), rng.uniform(1, 2, 5)
    problem = rb.Problem(
        {"x": rb.Design(np.full(5, -10), 10, start=3), "S": rb.Normal(5, 1)},
        lambda x, S: 100 + x.sum() - S,
        objective=lambda x: x @ x,
        equalities={"e": lambda x: matrix @ (x - inside)},
        target_beta=3,
    )
    shortest = np.linalg.pinv(matrix, rcond=1e-10) @ matrix @ inside
    assert rb.solve(problem, rb.PMA(), verify=False).design["x"] == pytest.approx(shortest, abs=1e-3)


@pytest.mark.parametrize(
    ("modes", "words"),
    [((0, 8), "not optimal"), ((2, 6, 7), "zero or dependent"), ((3, 4, 5), "subproblem"), ((9,), "step limit")],
)
def test_each_exit_mode_of_slsqp_has_its_message(monkeypatch, modes, words):
    for mode in modes:
        monkeypatch.setattr(
            optimize, "minimize", lambda _, x, mode=mode, **__: optimize.OptimizeResult(x=x, status=mode)
        )
        with pytest.raises(rb.ConvergenceError, match=words):
            rb.solve(beam(proportion), rb.PMA(), start={"b": 5, "h": 10})
