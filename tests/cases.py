"""Small problems and designs that several test files share."""

import numpy as np

import jaxrbdo as rb


def design_of(*values):
    return {f"x{i}": value for i, value in enumerate(values, 1)}


PUBLISHED_90 = design_of(0.5, 1.309, 0.5, 1.24, 0.61, 1.5, 0.5, 0.345, 0.192)


def standard(g, dimension=2, **fields):
    """A problem in independent standard normals, as the array `u`."""
    return rb.Problem({"u": rb.Normal(np.zeros(dimension), 1.0)}, g, **fields)


def margin(resistance, load, **fields):
    return rb.Problem({"R": resistance, "S": load}, lambda R, S: R - S, **fields)


def sized(upper=400.0, start=80.0, **fields):
    """min m, for R N(m, 0.1 m) and S N(100, 20). At beta 3, m = 180.903272."""
    resistance = rb.Normal(rb.Design(50, upper, start), cov=0.1)
    return margin(resistance, rb.Normal(100, 20), objective=lambda R: R, **{"target_beta": 3} | fields)


def row(named):
    return np.array(list(named.values()), float)
