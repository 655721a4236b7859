"""What a surrogate may ask of the runner behind an external function."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxrbdo as rb
from jaxrbdo.budget import current_budget, with_budget


@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_a_runner_tells_what_it_has(tmp_path):
    def root(x):
        return math.sqrt(x) if x >= 0 else math.nan

    @with_budget
    def fill(solver):
        solver(x=4.0)
        [runner] = current_budget().runners
        runner.at(np.array([[9.0], [-1.0]]))
        assert runner.external is solver and runner.workers == 3 and not runner.has_gradient

    @with_budget
    def look(solver):
        solver(x=4.0)
        [runner] = current_budget().runners
        assert runner.are_stored(np.array([[4.0], [9.0], [16.0]])).tolist() == [True, True, False]
        stored = runner.stored_runs()
        assert stored.points.tolist() == [[4], [9]] and stored.values.tolist() == [[2], [3]]
        assert runner.workers == 1 and current_budget().points == 1 and current_budget().runs == 1  # the check

    with ThreadPoolExecutor(3) as pool:
        fill(rb.external(root, executor=pool, cache=tmp_path / "runs.db"))
    look(rb.external(root, cache=tmp_path / "runs.db"))
