"""Fitted distributions beside their data. `fitting` loads `scipy.stats`, so it is imported only when it is needed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import ProblemError
from ..numerics.special import ndtri, normal_density
from .axes import finished, plain, require

_LEAST_PROBABILITY = 1e-4
_TICKS = "0.001", "0.01", "0.1", "1", "10", "50", "90", "99", "99.9", "99.99", "99.999"  # in percent
_MOST_CURVES = 6


def _style(rank: int, candidate: Any) -> dict[str, Any]:
    return {"color": f"C{rank}", "linewidth": 1.1 if rank else 2.2, "label": plain(candidate.family)}


def _density(ax: Axes, result: Any, observed: Any) -> None:
    data = result._estimate.data
    bins = int(np.clip(np.sqrt(len(data.located)) + 1, 4, 40))
    edges = np.histogram_bin_edges(np.append(data.exact, data.intervals), bins)
    heights = observed.histogram(edges)
    ax.stairs(heights, edges, fill=True, color="0.8", label="data")
    margin = 0.25 * np.ptp(data.rough)
    x = np.linspace(data.rough.min() - margin, data.rough.max() + margin, 400)
    for rank, candidate in enumerate(result._ranked()[:_MOST_CURVES]):
        ax.plot(x, candidate._frozen.pdf(x), **_style(rank, candidate))
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * heights.max()))  # a density may be infinite at a bound
    title = f"{data.count:,} values" + (f", {data.censored:,} censored" if data.censored else "")
    finished(ax, result._column or "value", "density", title)


def _probability(ax: Axes, result: Any, observed: Any) -> None:
    """On normal paper, where both tails are stretched."""
    points = observed.upper
    ax.plot(points, ndtri(observed.plotting_positions()), "o", color="0.15", markersize=3, label="data", zorder=3)
    least = min(_LEAST_PROBABILITY, 0.25 / result._estimate.data.count)
    reach = -ndtri(least)
    ends = np.array([result._frozen.ppf(least), result._frozen.isf(least), points[0], points[-1]])
    margin = 0.2 * np.ptp(ends)
    furthest = 3 * np.ptp(result._estimate.data.rough)  # so that a heavy tail does not squeeze the data
    low = max(ends.min() - margin, points[0] - furthest)
    high = min(ends.max() + margin, points[-1] + furthest)
    x = np.unique(np.append(np.linspace(low, high, 600), np.quantile(points, np.linspace(0, 1, 100))))
    for rank, candidate in enumerate(result._ranked()[:_MOST_CURVES]):
        z = ndtri(np.clip(candidate._frozen.cdf(x), 1e-12, 1 - 1e-12))
        ax.plot(x, z, **_style(rank, candidate))
    ax.set_yticks(ndtri(np.array(_TICKS, float) / 100), [f"{tick}%" for tick in _TICKS])
    ax.set(xlim=(low, high), ylim=(-reach - 0.1, reach + 0.1))
    ax.grid(alpha=0.3)
    finished(ax, result._column or "value", "probability of a lower value", "The tails, on normal paper")


def _dependence(ax: Axes, result: Any) -> None:
    """The ranks as normal scores, on the contours of the best copula's density."""
    best = result.candidates[0]
    first, second = np.meshgrid(*[np.linspace(-4, 4, 161)] * 2)
    density = np.exp(best.copula._log_density(first, second)) * normal_density(first) * normal_density(second)
    ax.plot(*result._scores, "o", color="0.15", markersize=2, alpha=0.5)
    ax.contour(first, second, density, density.max() * np.array([0.001, 0.01, 0.1, 0.5]), colors="C0", linewidths=1.2)
    names = [f"normal score of {name}" for name in result.marginals]
    finished(ax, names[0], names[1], f"Copula: {best._name}")


def _panels(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(1, count, figsize=(5.2 * count, 4.2), layout="constrained")[1]
    panels = np.ravel(np.array(ax, object))
    if len(panels) != count or not all(isinstance(own, Axes) for own in panels):
        raise ProblemError(f"ax must be matplotlib axes: one, or {count} for all the panels of this fit.")
    return panels


def fit(result: Any, *, ax: Any = None) -> Any:
    """The best six families beside the data: their densities, and a probability plot out to 1 in 10,000.

    For two columns it draws the probability plot of each, and the copula. It returns the axes of these two or three
    panels, and `ax` may give as many. Given one, it draws the last panel alone. Censored data are shown by Turnbull's
    estimate, which is Kaplan and Meier's for run-outs.
    """
    from ..fitting.empirical import empirical
    from ..fitting.joint import JointFit
    from ..fitting.results import Candidate

    require(result, Candidate | JointFit, "rb.fit")  # type: ignore[arg-type]
    steps: list[tuple[Any, ...]]
    if isinstance(result, JointFit):
        steps = [(_probability, own, empirical(own._estimate.data)) for own in result.marginals.values()]
        steps.append((_dependence, result))
    else:
        observed = empirical(result._estimate.data)
        steps = [(_density, result, observed), (_probability, result, observed)]
    is_one = isinstance(ax, Axes)
    panels = [ax] if is_one else _panels(ax, len(steps))
    with np.errstate(all="ignore"):
        for panel, (draw, *arguments) in zip(panels, steps[-len(panels) :], strict=True):
            draw(panel, *arguments)
    return ax if is_one else panels
