"""The side impact in the forms that the peers take."""

import inspect

import numpy as np

import jaxrbdo as rb

problem = rb.load("side_impact")
NAMES = list(problem.variables)
MEANS = np.array([0.5, 1.309, 0.5, 1.321, 0.58, 1.5, 0.5, 0.345, 0.192, 0, 0])
STDS = np.array([0.03] * 7 + [0.006] * 2 + [10] * 2)
_INPUTS = {name: list(inspect.signature(g).parameters) for name, g in problem.limit_states.items()}


def margins(**x):
    return {name: g(*(x[k] for k in _INPUTS[name])) for name, g in problem.limit_states.items()}


class _Formula(str):
    """Arithmetic on it writes the formula."""


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "pow": "^"}.items():
    setattr(_Formula, f"__{_name}__", lambda a, b, sign=_sign: _Formula(f"({a}{sign}{b})"))
    setattr(_Formula, f"__r{_name}__", lambda b, a, sign=_sign: _Formula(f"({a}{sign}{b})"))

FORMULAS = {name: str(text) for name, text in margins(**{name: _Formula(name) for name in NAMES}).items()}
