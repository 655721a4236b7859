"""The study whose runs are in first_release.sqlite. Release 0.1.0 (commit c071f11) made it by running this file."""

import math

import jaxrbdo as rb

VARIABLES = {"R": rb.Lognormal(200, 20), "S": rb.Gumbel(100, 20)}
RUNS = []


def solver(R, S):
    RUNS.append((R, S))
    return {"yield": R - S, "buckling": math.sqrt(250 * R) - S}


def study(cache):
    problem = rb.Problem(VARIABLES, rb.external(solver, cache=cache))
    return [rb.analyze(problem, method) for method in (rb.FORM(search="hlrf"), rb.MonteCarlo(100))]


if __name__ == "__main__":
    print(study("first_release.sqlite"), len(RUNS))
