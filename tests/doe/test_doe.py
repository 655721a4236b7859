import csv
import itertools
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.cli import main
from jaxrbdo.problems import seat_frame

SEAT = seat_frame.LEVELS
PAIR = [("tC", "tD")]


def factors(*levels):
    return {f"f{k}": list(range(count)) for k, count in enumerate(levels)}


def are_independent(a, b):
    counts = stats.contingency.crosstab(a, b).count
    return np.allclose(counts, stats.contingency.expected_freq(counts))


@pytest.mark.parametrize(
    ("levels", "pairs", "name"),
    [
        ([2] * 15, 0, "L16(2^15)"),
        ([2] * 5, 10, "L16(2^15)"),
        ([4] * 5, 0, "L16(4^5)"),
        ([2] + [3] * 7, 1, "L18(2^1 3^7)"),
        ([3] * 8, 1, "L27(3^13)"),
        ([2] + [4] * 9, 0, "L32(2^1 4^9)"),
        ([2] * 11 + [3] * 12, 0, "L36(2^11 3^12)"),
        ([5] * 11, 0, "L50(2^1 5^11)"),
        ([3] * 25, 0, "L54(2^1 3^25)"),
        ([4] * 12, 2, "L64(4^21)"),
        ([3] * 5, 10, "L81(3^40)"),
        ([3, 4, 4], 0, "L16(4^5)"),
    ],
)
def test_the_smallest_array_that_keeps_interactions_clear(levels, pairs, name):
    named = factors(*levels)
    interactions = list(itertools.combinations(named, 2))[:pairs]
    plan = rb.doe.orthogonal_array(named, interactions)
    assert plan.name == name
    assert all(are_independent(a, b) for a, b in itertools.combinations(plan.values(), 2))
    for a, b in interactions:
        assert all(are_independent(plan[a] * 10 + plan[b], plan[c]) for c in named if c not in (a, b))


def test_few_factors_get_distinct_runs():
    assert len(set(zip(*rb.doe.orthogonal_array(factors(2, 2, 2, 2)).values(), strict=True))) == 16


def test_a_latin_hypercube_is_better_than_a_random_one():
    plan = rb.doe.latin_hypercube({"a": (0, 1), "b": (10, 30), "c": (-1e-6, 0)}, 20)
    shares = np.c_[plan["a"], (plan["b"] - 10) / 20, plan["c"] * 1e6 + 1]
    assert (np.arange(20) == np.sort((20 * shares).astype(int), axis=0).T).all()
    random = [stats.qmc.discrepancy(stats.qmc.LatinHypercube(3, scramble=False, rng=k).random(20)) for k in range(100)]
    assert stats.qmc.discrepancy(shares) < min(random)


def test_a_plan_keeps_names_as_text_and_never_overwrites(tmp_path):
    plan, path = rb.doe.orthogonal_array({"=1+1": [0.1, 0.25], "Maß, links": [1, 2]}), tmp_path / "plan.csv"
    plan.write(path, "@y")
    assert path.read_text("utf-8-sig").startswith("run,'=1+1,\"Maß, links\",'@y\n")
    assert all(np.array_equal(rb.read_table(path)[name], plan[name]) for name in plan)
    with pytest.raises(rb.ProblemError, match="row 2, column '@y': the value is missing"):
        rb.doe.anova(rb.read_table(path), "@y", list(plan))
    with pytest.raises(rb.ProblemError, match="exists"):
        plan.write(path)


@pytest.fixture(scope="module")
def seat_runs():
    return seat_frame.reconstructed_runs()


def test_table_1(seat_runs):
    table = rb.doe.anova(seat_runs, "d", SEAT, PAIR)
    assert set(table.pooled) == {"sB^2", "tA^2", "tB^2", "tD^2", "tC*tD"}
    assert (table.error_sum_of_squares, table.error_degrees_of_freedom) == (pytest.approx(117.359, abs=1e-3), 14)
    printed = {"sA": 89.01, "sA^2": 12.14, "sB": 5.341, "sC": 509.7, "sC^2": 17.75, "sD": 172.5, "sD^2": 3.92}
    printed |= {"tA": 41.72, "tB": 18.08, "tC": 274.7, "tC^2": 11.21, "tD": 97.09}
    assert table.f_ratio == pytest.approx(printed, rel=1e-3)  # eq. 19 has four digits
    assert (table.contribution["sD^2"], table.error_contribution) == pytest.approx((0.2304, 2.0517), abs=1e-3)
    assert sum(table.contribution.values()) + table.error_contribution == pytest.approx(100)


def test_equation_19(seat_runs):
    surface = rb.doe.chebyshev(seat_runs, "d", SEAT, PAIR)
    assert "+ 98.96*((tC - 1.4)**2 - 0.0266667)" in str(surface) and "sD^2" not in surface.coefficients
    x = {name: np.random.default_rng(0).uniform(levels[0], levels[2], 5) for name, levels in SEAT.items()}
    assert surface(**x) == pytest.approx(seat_frame.displacement(**x), abs=1e-9)
    assert eval(surface.formula, {}, x) == pytest.approx(surface(**x), rel=1e-5)
    problem = seat_frame.problem.replace(limit_states=50 - surface)
    assert rb.solve(problem, rb.RIA(rb.FOSM()), verify=False).objective == pytest.approx(153.80837, abs=1e-3)


@given(st.lists(st.integers(-50, 50), min_size=4, max_size=4, unique=True), st.permutations(range(16)))
def test_unequal_levels_in_any_order_of_rows(levels, order):
    a, b = np.array(list(itertools.product(levels, [1.0, 2, 5, 11])))[list(order)].T
    y = a**3 / 1e4 - a + b**2 + np.sin(a * b)
    table = rb.doe.anova({"a": a, "b": b, "y": y}, "y", ["a", "b"], pool=None)
    left = [np.sum((y - np.polynomial.Polynomial.fit(a, y, degree)(a)) ** 2) for degree in range(4)]
    assert [table.sum_of_squares[k] for k in ("a", "a^2", "a^3")] == pytest.approx(-np.diff(left), abs=1e-6)


@pytest.fixture(scope="module")
def noisy():
    plan = dict(rb.doe.latin_hypercube({"a": (0, 2), "b": (100, 300), "c": (-1, 1)}, 40))
    return plan | {"y": 3 * plan["a"] ** 2 + plan["a"] * plan["b"] / 50 + np.random.default_rng(1).normal(0, 0.1, 40)}


def test_stepwise_finds_the_terms_and_its_own_error(noisy):
    surface = rb.doe.stepwise(noisy, "y", ["a", "b", "c"], risk=0.01)
    assert set(surface.coefficients) == {"1", "a", "b", "a^2", "a*b"}
    assert float(jax.grad(lambda a: surface(a=a, b=200, c=0))(1.0)) == pytest.approx(10, abs=0.1)

    def error(k):
        others = rb.doe.stepwise({name: np.delete(x, k) for name, x in noisy.items()}, "y", ["a", "b", "c"], risk=0.01)
        return noisy["y"][k] - eval(others.formula, {}, {name: x[k] for name, x in noisy.items()})

    assert surface.loo_error == pytest.approx(np.sqrt(np.mean([error(k) ** 2 for k in range(40)])), rel=1e-3)


def test_the_residual_as_a_variable_and_a_design_outside_the_data(noisy):
    surface = rb.doe.stepwise(noisy, "y", ["a", "b"])
    variables = {"a": rb.Design(0, 3, 1), "b": 200.0, "e": surface.residual}
    problem = rb.Problem(variables, 7.2 - surface.with_residual("e"), objective=lambda a: -a, target_beta=2)
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx((7.2 - surface(a=1, b=200)) / surface.loo_error)
    with pytest.warns(rb.ReliabilityWarning, match="outside its data: a = 2.5"):
        rb.solve(problem.replace(limit_states=lambda a, b, e: 29.3 - surface(a=a, b=b) - e), rb.PMA())


def test_doubtful_tables_warn(seat_runs):
    with pytest.warns(rb.ReliabilityWarning, match="not orthogonal"):
        rb.doe.anova({name: x[1:] for name, x in seat_runs.items()}, "d", SEAT)
    plan = dict(rb.doe.orthogonal_array(factors(*[4] * 5)))
    with pytest.warns(rb.ReliabilityWarning, match="weaker half"):
        assert list(rb.doe.chebyshev(plan | {"y": 2 * plan["f1"]}, "y", list(plan)).coefficients) == ["1", "f1"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: rb.doe.stepwise(t, "d", SEAT), "Too few runs: 27, where 45 terms need at least 47"),
        (lambda t: rb.doe.anova(t | {"z": 2 * t["tA"]}, "d", ["tA", "z"]), "'z' is aliased with 'tA'"),
        (lambda t: rb.doe.anova(t, "D", SEAT), "Did you mean 'd'"),
        (lambda t: rb.doe.anova(t | {"d": [np.nan, *t["d"][1:]]}, "d", SEAT), "row 1"),
        (lambda t: rb.doe.anova(t, "tA", ["d"]), "at most 8 levels"),
        (lambda t: rb.doe.anova(t, "d", SEAT, pool=["tA2"]), "Did you mean 'tA\\^2'"),
        (lambda _: rb.doe.orthogonal_array(factors(*[5] * 12)), "No orthogonal array"),
        (lambda _: rb.doe.orthogonal_array({"a": [1, 1]}), "different levels"),
        (lambda _: rb.doe.orthogonal_array(SEAT, ("tC", "tD")), "list of pairs"),
        (lambda _: rb.doe.latin_hypercube({"a": (2, 1)}), "lower, upper"),
    ],
)
def test_refusals(seat_runs, call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call(seat_runs)


def fill_in(path, black_box):
    """As a user would: run each row elsewhere, and save the rows in another order."""
    with path.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(row | black_box({k: float(v) for k, v in row.items() if v}) for row in rows[::-1])


@pytest.mark.parametrize("given", ["a=1,2,4 b=0,1,2 --interaction a b", "a=1:4 b=0:2 --runs 12"])
def test_the_command_line(tmp_path, capsys, given):
    path = tmp_path / "runs.csv"
    assert main(["doe", "plan", *given.split(), "--response", "y", "-o", str(path)]) == 0
    fill_in(path, lambda x: {"y": x["a"] ** 2 + x["a"] * x["b"]})
    capsys.readouterr()
    assert (
        main(
            ["doe", "fit", str(path), *["--response", "y", "--factors", "a", "b", "--interaction", "a", "b", "--json"]]
        )
        == 0
    )
    formula = json.loads(capsys.readouterr().out)["y"]["surface"]["formula"]
    assert eval(formula, {"a": 3, "b": 1.5}) == pytest.approx(13.5, abs=1e-3)
    assert main(["doe", "plan", "a=1,x"]) == 2


@pytest.mark.slow
def test_from_a_black_box_to_a_confirmed_design(side_impact, tmp_path):
    def black_box(x):
        named = side_impact.limit_states.items()
        return {name: f(*(x[k] for k in f.__code__.co_varnames[: f.__code__.co_argcount])) for name, f in named}

    ranges = {f"x{k}": (0.4, 1.6) if k < 8 else (0.17, 0.37) if k < 10 else (-30, 30) for k in range(1, 12)}
    rb.doe.latin_hypercube(ranges).write(tmp_path / "runs.csv", list(side_impact.limit_states))
    fill_in(tmp_path / "runs.csv", black_box)
    table = rb.read_table(tmp_path / "runs.csv")
    surfaces = {name: rb.doe.stepwise(table, name, ranges) for name in side_impact.limit_states}
    solution = rb.solve(side_impact.replace(limit_states=surfaces))
    assert solution.objective == pytest.approx(24.34563, abs=0.02)
    true = rb.analyze(side_impact, rb.MonteCarlo(1e6), design=solution.design)
    assert min(true.reliability.values()) == pytest.approx(0.9, abs=2e-3)
