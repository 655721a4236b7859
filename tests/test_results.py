import json
import pickle

import jax
import pytest
from cases import sized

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
