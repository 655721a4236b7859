import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import row
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrbdo as rb
from jaxrbdo.optimization import choices

SIZES = np.arange(1.0, 12.5, 0.5)


def bars(prices, options=SIZES, **fields):
    """beta is (sum of sqrt(x) - 6) / 0.5, exactly."""
    variables = {"x": rb.Choice(options, shape=len(prices)), "S": rb.Normal(6, 0.5)}
    return rb.Problem(
        variables, lambda x, S: jnp.sqrt(x).sum() - S, objective=lambda x: prices @ x, **{"target_beta": 2.9} | fields
    )


def by_brute_force(prices, needed=7.45):
    grid = np.array(list(itertools.product(SIZES, repeat=len(prices))))
    return (grid[np.sqrt(grid).sum(axis=1) >= needed] @ prices).min()


@pytest.mark.parametrize("method", [rb.PMA(), rb.RIA(), rb.SORA(), rb.RIA(rb.FOSM()), rb.Calibrated()], ids=repr)
def test_enumeration_finds_the_cheapest_of_12_000_designs(method):
    prices = np.array([1.0, 1.7, 2.9])
    solution = rb.solve(bars(prices), method)
    assert solution.objective == pytest.approx(by_brute_force(prices))
    assert np.isin(solution.design["x"], SIZES).all() and solution.meets_target


def test_enumeration_without_probabilities():
    prices = np.array([1.0, 1.7, 2.9])
    assert rb.solve(bars(prices), rb.Deterministic(), verify=False).objective == by_brute_force(prices, 6)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.lists(st.floats(1, 3), min_size=3, max_size=3))
def test_branch_and_bound_agrees_with_brute_force(prices):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choices, "_SMALL_GRID", 0)
        solution = rb.solve(bars(np.array(prices)), rb.PMA(), verify=False)
    assert solution.objective == pytest.approx(by_brute_force(np.array(prices)))


def test_the_side_impact_with_two_steels(side_impact):
    steel = rb.Normal(rb.Choice([0.192, 0.345]), 0.006)
    problem = side_impact.replace(variables={**side_impact.variables, "x8": steel, "x9": steel})
    solution = rb.solve(problem, rb.PMA(), verify=False)
    assert tuple(row(solution.design)[-2:]) == (0.345, 0.192)
    assert solution.objective == pytest.approx(24.180448, abs=1e-5)


def catalogue(count):
    strength, price = jnp.linspace(1, 3, count), jnp.linspace(1, 3, count) ** 2 * jnp.ones(count).at[11].set(0.3)
    return rb.Problem(
        {"grade": rb.Choice(np.arange(count)), "t": rb.Design(1, 99), "S": rb.Normal(10, 1)},
        lambda grade, t, S: strength[grade.astype(int)] * t - S,
        objective=lambda grade, t: price[grade.astype(int)] * t,
        target_beta=2,
    )


def test_an_index_into_a_table_is_enumerated_or_refused():
    assert rb.solve(catalogue(20), rb.PMA(), verify=False).design["grade"] == 11
    with pytest.raises(rb.ProblemError, match="'grade' acts through a step or an index"):
        rb.solve(catalogue(1001), rb.PMA())


def test_limits_and_failures(monkeypatch):
    prices = np.array([1.0, 1.7, 2.9])
    with pytest.raises(rb.InfeasibleError, match=r"at best beta 8\.78"):
        rb.solve(bars(prices, target_beta=10), rb.PMA())
    with pytest.raises(rb.ProblemError, match="41 choices; the limit is 40"):
        rb.solve(bars(np.ones(41)), rb.PMA())
    monkeypatch.setattr(choices, "_SMALL_GRID", 0)
    monkeypatch.setattr(choices, "MOST_SOLVES", 3)
    with pytest.raises(rb.ConvergenceError, match="did not settle the choices"):
        rb.solve(bars(prices), rb.PMA())


@pytest.mark.parametrize("arguments", [([],), (3,), (["a"],), ([1, 2], 1.5)])
def test_bad_choices_are_refused(arguments):
    with pytest.raises(rb.ProblemError, match="Choice"):
        rb.Choice(*arguments)


def resonant(start):
    """Safe where the stiffness is below 7.4 or above 12.6, and b is at least 2."""
    return rb.Problem(
        {"k": rb.Choice(np.arange(1.0, 21), start=start), "b": rb.Design(1, 5), "w": rb.Normal(10, 0.2)},
        lambda k, w: (k - w) ** 2 - 4,
        objective=lambda k, b: (k - 9) ** 2 + b,
        constraints={"width": lambda b: b - 2},
        target_beta=3,
    )


@pytest.mark.parametrize("start", [2, 19])
def test_branch_and_bound_warns_of_separate_safe_regions_and_searches_them(start):
    with pytest.warns(rb.ReliabilityWarning, match="Branch and bound may have missed.*several local optima"):
        solution = rb.solve(resonant(start), rb.PMA(), verify=False)
    assert solution.design["k"] == 7 and solution.objective == pytest.approx(6)


def test_branch_and_bound_is_silent_on_a_convex_problem(monkeypatch):
    monkeypatch.setattr(choices, "_SMALL_GRID", 0)
    prices = np.array([1.0, 1.7, 2.9])
    assert rb.solve(bars(prices), rb.PMA(), verify=False).objective == pytest.approx(by_brute_force(prices))


@pytest.mark.slow
def test_multistart_needs_no_warning_from_branch_and_bound():
    assert rb.multistart(resonant(19), rb.PMA(), starts=4, verify=False)[0].design["k"] == 7
