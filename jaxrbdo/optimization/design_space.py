"""What the bounds of the design allow, before any optimization."""

import numpy as np

from ..errors import ProblemError
from ..numerics.backend import Array
from .core.run import Run
from .strategies.deterministic import at_means

_SCOUTS = 64
_CLIMBS = 3


def space_filling(run: Run, count: int) -> np.ndarray:
    """Designs of a Latin hypercube over the bounds, spread out further where that is quick."""
    from scipy.stats import qmc

    spreading = "random-cd" if count * len(run.lower) <= 400 and count > 2 else None
    shares = qmc.LatinHypercube(len(run.lower), optimization=spreading, rng=run.key.tolist()).random(count)
    return run.lower + shares * (run.upper - run.lower)


def ranges_over_bounds(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each row at the means, by local searches from the best of some scouts."""
    from scipy.optimize import Bounds, minimize

    rows, width, scouts = np.arange(len(run.beta)), run.upper - run.lower, space_filling(run, _SCOUTS)
    if not len(rows):
        return np.zeros(0), np.zeros(0)
    values = np.array([at_means(run, d, rows).value for d in scouts])

    def extreme(row: Array, sign: float) -> float:
        own = np.nan_to_num(sign * values[:, row], nan=np.inf)
        scale = np.ptp(own[np.isfinite(own)]) if np.isfinite(own).any() else 0.0

        def scaled(shares: np.ndarray) -> tuple[float, np.ndarray]:
            g = at_means(run, run.lower + shares * width, rows[row : row + 1])
            slope = np.nan_to_num(sign * g.jacobian[0] * width / scale, posinf=0.0, neginf=0.0)
            return np.nan_to_num(sign * g.value[0] / scale, nan=1e300, posinf=1e300, neginf=-1e300), slope

        starts = (scouts[np.argsort(own)[: _CLIMBS * (scale > 0)]] - run.lower) / np.where(width > 0, width, 1.0)
        ends = [minimize(scaled, x, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1)).fun * scale for x in starts]
        return sign * min([own.min(), *ends])

    return np.array([extreme(row, 1.0) for row in rows]), np.array([extreme(row, -1.0) for row in rows])


def narrowed_bounds(run: Run, deviations: float) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of each designed mean, pulled in by so many of its variable's standard deviations there."""
    design, options = run.model.design, run.variables.options()

    def stds(d: np.ndarray) -> np.ndarray:
        joint = run.at(d).joint
        named = joint.layout.split(np.asarray(joint.moments()[1]))
        own = {name: np.asarray(named.get(name, 0.0)) for name in design.names}
        vector = design.join({k: std if std.shape == design.shape[k] else std.max() for k, std in own.items()})
        return np.where(np.isin(np.arange(design.size), list(options)), 0.0, vector)

    if not design.shape.keys() & run.at(run.lower).joint.layout.names:
        raise ProblemError("narrow has nothing to act on: no rb.Design is the mean of a distribution.")
    lower, upper = run.lower + deviations * stds(run.lower), run.upper - deviations * stds(run.upper)
    for k in np.flatnonzero(~(lower <= upper)):
        raise ProblemError(
            f"narrow={deviations:g} leaves nothing between the bounds of {design.labels[k]!r}; lower it."
        )
    return lower, upper
