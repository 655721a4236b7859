"""What the bounds of the design allow, before any optimization: starts, the limit states' ranges, narrower bounds."""

import numpy as np

from ..errors import ProblemError
from .core.run import Run
from .strategies.deterministic import at_means

_TRIAL_DESIGNS = 64
_LOCAL_SEARCHES = 3  # from the best of those
_MOST_SPREAD_OUT = 400  # numbers in a Latin hypercube whose discrepancy is lowered
_HUGE = 1e300


def space_filling(run: Run, count: int) -> np.ndarray:
    """Designs of a Latin hypercube over the bounds, spread out further where that is quick."""
    from scipy.stats import qmc

    size = len(run.lower)
    spreading = "random-cd" if count > 2 and count * size <= _MOST_SPREAD_OUT else None
    shares = qmc.LatinHypercube(size, optimization=spreading, rng=run.key.tolist()).random(count)
    return run.lower + shares * (run.upper - run.lower)


def ranges_over_bounds(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each row over the bounds, with the random variables at their means."""
    rows = np.arange(len(run.beta))
    if not len(rows):
        return np.zeros(0), np.zeros(0)
    designs = space_filling(run, _TRIAL_DESIGNS)
    values = np.array([at_means(run, d, rows).value for d in designs])
    least = [_least(run, row, 1.0, designs, values[:, row]) for row in rows]
    greatest = [-_least(run, row, -1.0, designs, values[:, row]) for row in rows]
    return np.array(least), np.array(greatest)


def _least(run: Run, row: np.integer, sign: float, designs: np.ndarray, values: np.ndarray) -> float:
    """The least of `sign * g`, by local searches from the best of some designs at which g has these values."""
    from scipy.optimize import Bounds, minimize

    values = np.nan_to_num(sign * values, nan=np.inf)
    finite = values[np.isfinite(values)]
    scale = np.ptp(finite) if len(finite) else 0.0
    if not scale > 0:
        return values.min()
    width = run.upper - run.lower

    def scaled(shares: np.ndarray) -> tuple[float, np.ndarray]:
        g = at_means(run, run.lower + shares * width, np.array([row]))
        value = np.nan_to_num(sign * g.value[0] / scale, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        gradient = np.nan_to_num(sign * g.jacobian[0] * width / scale, posinf=0.0, neginf=0.0)
        return value, gradient

    best = designs[np.argsort(values)[:_LOCAL_SEARCHES]]
    starts = (best - run.lower) / np.where(width > 0, width, 1.0)
    ends = [minimize(scaled, x, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1)).fun * scale for x in starts]
    return min([values.min(), *ends])


def narrowed_bounds(run: Run, deviations: float) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of each designed mean, pulled in by so many of its variable's standard deviations there."""
    design = run.model.design
    if not design.shape.keys() & run.at(run.lower).joint.layout.names:
        raise ProblemError("narrow has nothing to act on: no rb.Design is the mean of a distribution.")
    lower = run.lower + deviations * _stds_of_designed_means(run, run.lower)
    upper = run.upper - deviations * _stds_of_designed_means(run, run.upper)
    is_empty = ~(lower <= upper)
    if is_empty.any():
        label = design.labels[is_empty.argmax()]
        raise ProblemError(f"narrow={deviations:g} leaves nothing between the bounds of {label!r}; lower it.")
    return lower, upper


def _stds_of_designed_means(run: Run, d: np.ndarray) -> np.ndarray:
    """For each design variable, the std of the random variable whose mean it is. Zero for choices and for others."""
    design = run.model.design
    g = run.at(d)
    if fields := [name for name in g.scores if name in design.names]:
        raise ProblemError(f"narrow cannot act on the mean of the field {fields[0]!r}; narrow its bounds yourself.")
    of_random = g.joint.layout.split(np.asarray(g.joint.moments()[1]))
    of_design = {}
    for name in design.names:
        std = np.asarray(of_random.get(name, 0.0))
        of_design[name] = std if std.shape == design.shape[name] else std.max()
    is_choice = np.isin(np.arange(design.size), list(run.variables.options()))
    return np.where(is_choice, 0.0, design.join(of_design))
