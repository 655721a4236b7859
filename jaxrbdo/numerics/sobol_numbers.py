"""Sobol's direction numbers, from the table of Joe and Kuo (2008) that SciPy ships."""

from pathlib import Path

import numpy as np


def direction_numbers(variables: int, bits: int) -> np.ndarray:
    """As 32-bit fractions, shape (bits, variables).

    Importing `scipy.stats` takes longer than most analyses, so its table is read directly while it is to be found.
    """
    try:
        return from_table(variables, bits)
    except (OSError, KeyError):
        return from_engine(variables, bits)


def from_engine(variables: int, bits: int) -> np.ndarray:
    """SciPy's points come in Gray-code order, so point 2^k - 1 is direction number k."""
    from scipy.stats import qmc

    engine = qmc.Sobol(variables, scramble=False, bits=32)
    numbers = []
    for k in range(1, bits + 1):
        engine.fast_forward(2**k - 1 - engine.num_generated)
        numbers.append((engine.random(1)[0] * 2**32).astype(np.uint32))
    return np.array(numbers)


def from_table(variables: int, bits: int) -> np.ndarray:
    """Each variable has a primitive polynomial and its first odd numbers m. Sobol's recurrence gives the later ones."""
    import scipy

    with np.load(Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz") as table:
        polynomials = table["poly"][:variables].astype(np.int64)
        first = table["vinit"][:variables].astype(np.int64)
    degrees = np.log2(polynomials).astype(int)

    m = np.zeros((bits, variables), np.int64)
    for k in range(bits):
        recurred = m[np.maximum(k - degrees, 0), np.arange(variables)]
        for back in range(1, k + 1):
            coefficient = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0) & 1)
            recurred = recurred ^ coefficient * (m[k - back] << back)
        m[k] = np.where(k < degrees, first[:, min(k, first.shape[1] - 1)], recurred)
        m[k, 0] = 1  # the first variable is van der Corput's sequence
    return (m << 31 - np.arange(bits)[:, None]).astype(np.uint32)
