"""Results and values that version 0.1.0 pickled open whole, although their modules have moved."""

import json
import pickle
from pathlib import Path

import pytest

import jaxrbdo as rb


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("stored_by_0_1_0.pickle").read_bytes())


def assert_holds(new, old):
    """`new` may have gained keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-9, abs=1e-12)
    else:
        assert new == old


def test_results_keep_their_numbers_and_still_print(stored):
    assert len(stored["results"]) == 15
    for name, result in stored["results"].items():
        assert_holds(json.loads(json.dumps(result.to_dict())), json.loads(stored["dicts"][name]))
        assert str(result) and len(result.to_dataframe())


def test_variables_and_methods_still_work(stored):
    assert list(map(repr, stored["values"])) == stored["reprs"]
    by_type = {type(value): value for value in stored["values"]}
    problem = rb.Problem({"d": by_type[rb.Design], "S": by_type[rb.Normal]}, lambda d, S: d - S)
    assert rb.analyze(problem, by_type[rb.FORM]).beta["g"] == pytest.approx(4)
