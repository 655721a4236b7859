"""The labels of a pandas Series or DataFrame count, wherever one is accepted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb

LOADS = {"R": rb.Normal(8, 1), "wind": rb.Normal(2, 1), "wave": rb.Normal(1, 1)}
NAMES = ["wind", "wave", "R"]
FRAME = pd.DataFrame([[1, 0.8, 0.1], [0.8, 1, -0.2], [0.1, -0.2, 1]], NAMES, NAMES)
BETA = 5 / np.sqrt(3 + 2 * (0.8 - 0.1 + 0.2))
UPPER = FRAME.where(np.triu(np.ones((3, 3), bool), 1))


def beta_under(correlation, **settings):
    problem = rb.Problem(LOADS, lambda R, wind, wave: R - wind - wave, correlation=correlation, **settings)
    return rb.analyze(problem.replace(on_nan="raise"), rb.FORM()).beta["g"]


def series(**values):
    return pd.Series(values)


@given(st.permutations(NAMES), st.permutations(NAMES))
def test_rows_and_columns_in_any_order(rows, columns):
    assert beta_under(FRAME.loc[rows, columns]) == pytest.approx(BETA)
    assert beta_under(FRAME.loc[rows, columns].stack()) == pytest.approx(BETA)


@pytest.mark.parametrize(
    "correlation",
    [
        UPPER,
        UPPER.stack(),
        UPPER.stack().dropna(),
        FRAME.reset_index(drop=True),
        FRAME.convert_dtypes(),
        pd.DataFrame(FRAME.loc[list(LOADS), list(LOADS)].to_numpy()),
        pd.DataFrame(FRAME.to_numpy(), [1, 2, 0], [1, 2, 0]),
    ],
)
def test_other_forms_of_one_matrix(correlation):
    assert beta_under(correlation) == pytest.approx(BETA)


def test_a_subset_leaves_the_others_independent():
    subset = FRAME.loc[["wave", "wind"], ["wind", "wave"]]
    assert stats.norm.sf(beta_under(subset)) == pytest.approx(9.870e-3, rel=1e-3)
    normal = 2 * np.sin(np.pi / 6 * 0.8)
    assert beta_under(subset, correlation_kind="spearman") == pytest.approx(5 / np.sqrt(3 + 2 * normal))
    assert "'wave', 'wind'" in str(rb.Problem(LOADS, correlation=subset))


def test_elements_by_position_or_by_the_labels_of_their_parameters():
    data = pd.DataFrame(np.random.default_rng(0).random((30, 3)) @ np.triu(np.ones((3, 3))), columns=list("cab"))
    weights = np.array([1.0, -2, 3])
    exact = (9 - weights @ data.mean()) / np.sqrt(weights @ data.cov() @ weights)
    variables = {"x": rb.Normal(data.mean(), data.std().sort_index())}
    shuffled = data[["b", "c", "a"]]
    for table in (shuffled, shuffled.set_axis(["x[2]", "x[0]", "x[1]"], axis=1)):
        problem = rb.Problem(variables, lambda x: 9 - weights @ x, correlation=table.corr())
        assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(exact)
    with pytest.raises(rb.ProblemError, match=r"'c', which may be 'x\[0\]' or 'y\[0\]'"):
        rb.sample(rb.Problem(variables | {"y": variables["x"]}, correlation=data.corr()), 10)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (FRAME.rename(index={"wind": "Wind"}, columns={"wind": "Wind"}), "'Wind'.*Did you mean 'wind'"),
        (FRAME.rename(index={"wind": "wave"}, columns={"wind": "wave"}), "'wave' twice"),
        (FRAME.iloc[:2, 1:], "on one axis only"),
        (FRAME.replace(0.8, np.nan), "'wind' and 'wave' is nan"),
        (FRAME.replace(0.8, 1.2), "'wind' and 'wave' is 1.2"),
        (FRAME.replace(1.0, 0.9), "'wind' with itself"),
        (FRAME.mask(UPPER == 0.8, 0.7), "given as 0.7 and as 0.8"),
        (FRAME.reset_index(), "make a column of names the index"),
        (FRAME["wind"], "labelled by pairs"),
    ],
)
def test_faulty_correlation_labels_are_refused(correlation, message):
    with pytest.raises(rb.ProblemError, match=message):
        beta_under(correlation)


def sizing(**settings):
    variables = {"d": rb.Design([0, 0], 20), "S": rb.Normal([1, 5], 1)}
    return rb.Problem(variables, **{"limit_states": lambda d, S: d - S, "objective": lambda d: d.sum()} | settings)


APART = {"first": lambda d, S: d[0] - S[0], "second": lambda d, S: d[1] - S[1]}
ELEMENTS = pd.Series({"g[1]": 2.0, "g[0]": 3.0})


@pytest.mark.parametrize(
    "settings",
    [
        {"limit_states": APART, "target_beta": series(second=2, first=3)},
        {"limit_states": APART, "target_reliability": series(second=2, first=3).map(stats.norm.cdf)},
        {"target_beta": ELEMENTS},
        {"target_beta": {"g": ELEMENTS}},
        {"target_beta": pd.Series([3, 2]).sort_values()},
        {"target_beta": pd.Series([3, 2])},
    ],
)
def test_targets(settings):
    np.testing.assert_allclose(rb.solve(sizing(**settings), rb.PMA(), verify=False).design["d"], [4, 7], rtol=1e-6)


def test_inverse_form_and_safety_factors():
    for beta in (ELEMENTS, {"g": ELEMENTS}):
        np.testing.assert_allclose(rb.analyze(sizing(), rb.InverseFORM(beta)).performance["g"], [6, 3])
    factors = pd.Series({"S[1]": 2.0, "S[0]": 3.0})
    for by_name in (factors, {"S": factors}):
        np.testing.assert_allclose(rb.solve(sizing(), rb.Deterministic(by_name), verify=False).design["d"], [3, 10])


def test_designs():
    elements = pd.Series({"d[1]": 7.0, "d[0]": 4.0})
    labelled = sizing().variables | {"d": rb.Design(series(top=0, web=5), series(web=9, top=4))}
    np.testing.assert_array_equal(labelled["d"].start, [2, 7])
    for design in (elements, {"d": elements}, {"d": series(web=7, top=4)}):
        found = rb.analyze(sizing().replace(variables=labelled), rb.FORM(), design=design)
        np.testing.assert_allclose(found.beta["g"], [3, 2])


def test_parameters_of_one_distribution():
    mean, std = series(a=1.0, b=2.0), series(b=0.2, a=0.1)
    for entry in (rb.Lognormal(mean, std), rb.Normal(rb.Design(0, 5, mean), std), stats.norm(mean, std)):
        found = rb.moments(rb.Problem({"x": entry}), lambda x: x, rb.FirstOrder())
        np.testing.assert_allclose([found.mean, found.std], [[1, 2], [0.1, 0.2]])
    table = pd.DataFrame([[1.0, 2], [3, 4]], ["p", "q"], ["a", "b"])
    np.testing.assert_array_equal(rb.Normal(table, table.iloc[::-1, ::-1]).parameters["std"], table)
    np.testing.assert_array_equal(rb.Normal(table, std).parameters["std"], [0.1, 0.2])
    np.testing.assert_array_equal(rb.Normal(pd.Series({"x[1]": 2, "x[0]": 1}), 1).parameters["mean"], [1, 2])


def test_observations_and_runs_are_paired_by_index():
    data = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["a", "b"])
    problem = rb.Problem({"a": rb.Epistemic(data.a), "b": rb.Epistemic(data.b.sort_values())})
    np.testing.assert_array_equal(problem.replace(on_nan="raise").variables["b"].values, data.b)
    y = 1 + 2 * data.a - 3 * data.b
    surface = rb.doe.stepwise({"a": data.a, "b": data.b[::-1], "y": y.sort_values()}, "y", ["a", "b"])
    np.testing.assert_allclose(surface(a=data.a, b=data.b.sort_values()), y, atol=1e-9)


def test_an_external_function_keeps_the_order_of_its_first_run():
    run = rb.external(lambda S: series(a=3 - S, b=4 - 2 * S).sort_values())
    np.testing.assert_allclose(rb.analyze(rb.Problem({"S": rb.Normal(0, 1)}, run), rb.FORM()).beta["g"], [3, 2], 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.analyze(sizing(target_beta=series(top=3, web=2))), "'top', which is no limit state"),
        (lambda: sizing(target_beta={"g": series(top=3, web=2)}), r"name no elements; label them as in 'g\[0\]'"),
        (lambda: sizing(target_beta=ELEMENTS[:1]), r"no label 'g\[0\]'"),
        (lambda: sizing(target_beta=pd.Series([2, 3], ["g", "g"])), "'g' twice"),
        (lambda: rb.solve(sizing(target_beta=3), start={"d": series(a=1, b=2)}), "name no elements"),
        (lambda: rb.Bayesian(prior=(series(a=1, b=2), 1)), "name no elements"),
        (lambda: rb.Normal(series(a=1, b=2), series(a=1, c=2)), "std is labelled 'a', 'c', but mean"),
        (lambda: rb.Problem({"R": rb.Normal(series(a=1, b=2), 1), "k": series(b=1, a=2)}), "different orders"),
        (
            lambda: rb.Problem({k: rb.Epistemic(pd.Series([1, 2], i)) for k, i in {"a": [0, 2], "b": [2, 3]}.items()}),
            "'b' is labelled 2, 3",
        ),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(call, message):
    with pytest.raises(rb.ProblemError, match=message):
        call()
