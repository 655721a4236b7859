"""Pystra's FORM at the means given as arguments, in Pystra's own environment. It prints its time and the betas."""

import json
import sys
import time

import pystra


def beta(mean):
    model = pystra.StochasticModel()
    model.add_variable(pystra.Lognormal("R", mean, 0.1 * mean))
    model.add_variable(pystra.Gumbel("S", 100, 20))
    return float(pystra.FORM(model, pystra.LimitState(lambda R, S: R - S)).run().beta)


if __name__ == "__main__":
    beta(200.0)
    began = time.perf_counter()
    betas = [beta(float(mean)) for mean in sys.argv[1:]]
    print(json.dumps([time.perf_counter() - began, betas]))
