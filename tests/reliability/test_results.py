import json
import pickle

import jax
import numpy as np
import pytest
from cases import sized, standard

import jaxrbdo as rb

HOSTILE = "<b>[red]$x$\x1b[2J"


@pytest.fixture(scope="module", params=["form", "inverse", "sampled", "solution"])
def result(request):
    problem = sized().replace(limit_states={HOSTILE: lambda R, S: R - S, "never": lambda R: 1 + R**2})
    if request.param == "solution":
        return rb.solve(problem)
    method = {"form": rb.FORM(), "inverse": rb.InverseFORM(2), "sampled": rb.MonteCarlo(1000)}[request.param]
    return rb.analyze(problem, method)


def test_a_result_is_a_pytree_of_numbers(result):
    passed = jax.jit(lambda r: r)(result)
    assert type(passed) is type(result)
    assert str(passed) == str(result)


def test_a_result_survives_pickling(result):
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_to_dict_is_strict_json(result):
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["converged"] is True


def test_names_stay_text(result):
    assert "<b>[red]$x$\\x1b[2J" in str(result)
    assert "&lt;b&gt;[red]" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_rows_are_marked_and_a_long_table_keeps_them():
    offsets = np.r_[np.full(98, 5.0), 3, 2]
    result = rb.analyze(standard(lambda u: offsets - u[0], target_beta=3), rb.FOSM())
    rows = result._repr_html_().split("<tr")
    assert "g[98]" in rows[-3] and ">active<" in rows[-3] and "g[99]" in rows[-2] and ">MISSED<" in rows[-2]
    assert "(40 more)" in rows[-1] and str(result).count("MISSED") == 1


def test_dataframes_hold_the_numbers(two_variable):
    solution = rb.solve(two_variable)
    frame = solution.to_dataframe()
    assert frame.loc["g1", "verification_beta"] == solution.verification.beta["g1"]
    assert frame["state"].tolist() == ["active", "active", ""]
    assert solution.verification.to_dataframe().loc["g2", "pf_high"] == solution.verification.interval["g2"][1]
    drawn = rb.sample(two_variable, 10)
    assert drawn.to_dataframe()["g3"].tolist() == drawn.responses["g3"].tolist()
    assert rb.moments(two_variable, "g1", rb.EDR()).to_dataframe().shape == (1, 5)
    assert rb.sobol(two_variable, "g1").to_dataframe()["first"].sum() == pytest.approx(1, abs=0.01)
    plan = rb.doe.orthogonal_array({"a": [1, 2, 3], "b": [1, 2, 3]})
    table = plan.to_dataframe().assign(y=lambda runs: 2 * runs.a)
    assert rb.doe.anova(table, "y", ["a", "b"]).to_dataframe().loc["a", "contribution"] == pytest.approx(100)
    assert rb.doe.chebyshev(table, "y", ["a"]).to_dataframe().loc["a", "coefficient"] == pytest.approx(2)
    assert plan.to_dict()["factors"]["a"] == plan["a"].tolist()


def test_problems_and_distributions_display():
    variables = {"<R>": rb.Normal(rb.Design(1, 2), cov=0.1), "S": rb.Gumbel(1, 2), "k": [1, 2]}
    problem = rb.Problem(variables, {"g": lambda S, k: k - S}, correlation={("<R>", "S"): 0.5}, target_beta=3)
    assert "&lt;R&gt;" in problem._repr_html_() and "<R>" not in problem._repr_html_()
    assert all(text in str(problem) for text in ("Gumbel(mean=1, std=2)", "function(S, k)", "target_beta = 3"))
    assert "Design(1, 2, start=1.5)" in variables["<R>"]._repr_html_()
