"""From what a user's function returns to flat vectors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..inputs.labels import Labels, in_order, is_pandas, labels_of, matched
from ..inputs.layout import Layout

BARE = ""  # the name of an output that is not in a dict


def arrays_by_name(returned: Any, labels: dict[str, Labels]) -> dict[str, np.ndarray]:
    """The outputs of one run. A pandas Series keeps the order of its first run, which `labels` remembers."""
    named = dict(returned) if isinstance(returned, Mapping) else {BARE: returned}
    for name in [name for name, value in named.items() if is_pandas(value)]:
        first = labels.setdefault(name, labels_of(named[name]))
        for axis, index in enumerate(first[: named[name].ndim]):
            named[name] = matched("An external function's output", named[name], axis, "that of its first run", index)
    try:
        arrays = {name: np.asarray(value) for name, value in named.items()}
    except ValueError:
        arrays = {}
    if not arrays or not all(isinstance(k, str) and v.dtype.kind in "iuf" and v.size for k, v in arrays.items()):
        raise ProblemError(f"An external function must return a number, an array or a dict of those, not {returned!r}.")
    return arrays


def flat_values(arrays: dict[str, np.ndarray], outputs: Layout) -> np.ndarray:
    """The outputs end to end. One bare NaN stands for all of them."""
    if BARE in arrays and np.isnan(arrays[BARE]).all():
        return np.full(outputs.size, np.nan)
    shapes = {name: array.shape for name, array in arrays.items()}
    if shapes != outputs.shape:
        raise ProblemError(
            f"An external function returned the shapes {shapes}, where {outputs.shape} were expected. They "
            "must not change, also within a cache. Before use under jit or vmap, call it once with plain numbers."
        )
    return outputs.join(arrays).astype(float)


def flat_jacobian(returned: Any, inputs: Layout, outputs: Layout) -> np.ndarray:
    """What `gradient=` returned, output by output, with NaN for what it left out."""
    jacobian = np.full((outputs.size, inputs.size), np.nan)
    try:
        for output, slopes in ({BARE: returned} if BARE in outputs.names else returned).items():
            for name, slope in slopes.items():
                block = jacobian[outputs.span[output], inputs.span[name]]
                block[:] = np.reshape(np.asarray(in_order("gradient", slope, name)), block.shape)
    except ProblemError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ProblemError(
            "gradient must return a dict of derivatives by input name; for a function that returns a dict, one "
            f"such dict for each output. It returned {returned!r}."
        ) from None
    return jacobian.ravel()
