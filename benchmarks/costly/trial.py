"""One library on one problem, for some seeds: python -m benchmarks.costly.trial with_pystra truss 1 2 3

Each seed adds a line of JSON to a file in the working directory, since some libraries take over standard output.
"""

import json
import os
import sys
import time

from . import libraries
from .problems import PROBLEMS

MOST_RUNS, MOST_SECONDS = 150, 60
OUTCOMES = "outcomes.jsonl"


class Solver:
    """The black box, which counts its own calls. At a cap it ends the process, and so the remaining seeds."""

    def __init__(self, problem):
        self.problem = problem
        self.runs = 0
        self.gradients = 0
        self.began = time.process_time()

    @property
    def seconds(self):
        return time.process_time() - self.began

    def value(self, **x):
        if self.runs >= MOST_RUNS or self.seconds > MOST_SECONDS:
            self.report(cap=f"{MOST_RUNS} runs" if self.runs >= MOST_RUNS else f"{MOST_SECONDS} s")
            os._exit(0)  # a library may take an exception for a failed run, and go on
        self.runs += 1
        return float(self.problem.margin(**x))

    def gradient(self, **x):
        self.gradients += 1
        return self.problem.gradient(**x)

    def report(self, **outcome):
        counts = {"runs": self.runs, "gradients": self.gradients, "seconds": self.seconds}
        with open(OUTCOMES, "a") as file:
            print(json.dumps(counts | outcome), file=file)


if __name__ == "__main__":
    function, name, *seeds = sys.argv[1:]
    for seed in seeds:
        solver = Solver(PROBLEMS[name])
        pf, converged = getattr(libraries, function)(solver.problem, solver, int(seed))
        solver.report(pf=float(pf), converged=bool(converged))
