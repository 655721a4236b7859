"""Fits of two columns."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrbdo as rb

pytestmark = pytest.mark.filterwarnings("ignore::jaxrbdo.ReliabilityWarning")


def clayton(theta, count):
    """Marshall and Olkin's construction, with normal marginals."""
    rng = np.random.default_rng(0)
    u = (1 + rng.exponential(size=(count, 2)) / rng.gamma(1 / theta, size=(count, 1))) ** (-1 / theta)
    return stats.norm.ppf(u)


@pytest.mark.parametrize(("signs", "rotation"), [((1, 1), 0), ((-1, 1), 90), ((-1, -1), 180), ((1, -1), 270)])
def test_a_clayton_copula_is_recovered_in_each_rotation(signs, rotation):
    best = {own.family: own.copula for own in rb.fit(clayton(2, 600) * signs, rb.Normal).candidates[:2]}
    assert set(best) == {"clayton", "joe"}  # turned half round, Joe's is almost the same copula
    assert (best["clayton"].rotation, best["joe"].rotation) == (rotation, (rotation + 180) % 360)
    assert best["clayton"].theta == pytest.approx(2, abs=0.3)


def test_a_student_copula_is_recovered():
    pairs = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=3).rvs(800, random_state=0)
    best = rb.fit(pairs, rb.Normal).candidates[0]
    assert best.family == "student"
    assert best.parameters == pytest.approx({"rho": 0.5, "dof": 3}, rel=0.25)


@pytest.mark.slow
def test_the_result_goes_into_a_problem():
    frame = pd.DataFrame(clayton(2, 8000) * [1, -2] + 10, columns=["H", "T"])
    result = rb.fit(frame, {"H": rb.Normal, "T": "normal"})
    problem = rb.Problem(result.variables, lambda H, T: H - T + 7, copulas=result.copulas)
    pairs = clayton(2, 400_000)
    expected = np.mean(pairs[:, 0] + 2 * pairs[:, 1] + 7 < 0)
    assert rb.analyze(problem, rb.MonteCarlo()).pf["g"] == pytest.approx(expected, rel=0.2)


def test_the_result_is_json_and_a_frame():
    result = rb.fit(pd.DataFrame(clayton(2, 30), columns=["H", "T"]), rb.Normal)
    assert json.loads(json.dumps(result.to_dict()))["marginals"]["T"]["family"] == "Normal"
    assert result.to_dataframe().index[0] == result.copulas["H", "T"].family
    assert set(result.predictive) == {"H", "T"}


def test_series_are_paired_by_their_index():
    frame = pd.DataFrame(clayton(2, 40), index=[f"day {k}" for k in range(40)])
    in_order, shuffled = (rb.fit({"a": frame[0], "b": b}, rb.Normal) for b in (frame[1], frame[1].iloc[::-1]))
    assert shuffled.candidates[0].parameters == in_order.candidates[0].parameters


def test_few_pairs_leave_the_joint_tail_open():
    with pytest.warns(rb.ReliabilityWarning, match="copulas that fit about equally well disagree"):
        rb.fit(clayton(1, 20), rb.Normal)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (np.arange(11.0), "12 and 11 values"),
        (np.arange(12.0) ** 2, "all but a function"),
        (np.ones(12), "'b'.*constant"),
        (stats.CensoredData(np.arange(11.0), right=[3]), "'b' is censored"),
    ],
)
def test_columns_that_are_no_pairs_are_refused(second, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.fit({"a": np.arange(12.0), "b": second}, rb.Normal)
