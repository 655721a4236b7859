"""What one run of a traced program costs, from its operations alone, in tenths of a nanosecond on one CPU core.

The prices are rough, within a factor of about three. That is enough to choose between samplers whose counts of
evaluations differ a hundredfold, and unlike a clock it gives the same choice every time.
"""

import math
from typing import Any

from .jaxprs import equations

_TURNS_OF_A_WHILE_LOOP = 100  # a guess: an adaptive solver takes hundreds, and Newton's method ten

# For each element. XLA has vector code for exp and tanh, and calls the C library for most others.
_ELEMENTWISE = {
    **dict.fromkeys(["div", "sqrt", "rsqrt", "gather", "scatter", "scatter-add", "dynamic_slice"], 5),
    **dict.fromkeys(["exp", "tanh", "logistic", "erf"], 20),
    **dict.fromkeys(["log", "log1p", "expm1", "sin", "cos", "tan", "atan", "atan2", "erfc", "erf_inv", "cbrt"], 80),
    **dict.fromkeys(["pow", "lgamma", "digamma", "fft", "sort", "top_k"], 200),
}

# For each matrix of order n: a call, and terms in n^2 and n^3.
_LAPACK = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve", "tridiagonal_solve"], (1000, 30, 0.3)),
    **dict.fromkeys(["qr", "geqrf", "householder_product", "hessenberg"], (3000, 100, 1.5)),
    **dict.fromkeys(["eigh", "svd"], (4000, 600, 5)),
    **dict.fromkeys(["eig", "schur"], (10_000, 1500, 30)),
}
_CALLBACK = 10_000


def price_of(jaxpr: Any) -> int:
    return int(sum(runs * _price(equation) for equation, runs in equations(jaxpr.eqns, 1, _TURNS_OF_A_WHILE_LOOP)))


def _price(equation: Any) -> float:
    name = equation.primitive.name
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(shape) for shape in shapes]
    if name in _LAPACK:
        call, square, cube = _LAPACK[name]
        order = max(shapes[0][-2:])
        return math.prod(shapes[0][:-2]) * (call + square * order**2 + cube * order**3)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return sum(sizes) / 3 + sizes[-1] * math.prod(shapes[0][axis] for axis in contracted)
    if name in ("pure_callback", "io_callback", "ffi_call"):
        return _CALLBACK
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name] * sizes[-1]
    return sum(sizes) / 3
