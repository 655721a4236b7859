"""Plots for two of the bundled problems."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..errors import ProblemError
from ..model.lowering import variables_of
from ..model.problem import Problem
from ..reliability.sample import sample
from .axes import axes_for, finished, named_designs, plain


def _bundled(name: str) -> Any:
    return importlib.import_module(f"..problems.{name}", __package__)


def crash_stars(
    problem: Problem | None = None,
    designs: Mapping[str, Any] | None = None,
    samples: int = 1000,
    *,
    seed: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Samples of the head injury criterion against the chest's deceleration, on the contours of the star rating.

    Args:
        problem: From `frontal_crash.make_problem`; by default its synthetic stand-in.
        designs: One design, or a dict of them by label.
    """
    crash = _bundled("frontal_crash")
    clouds = {}
    for label, design in named_designs(designs).items():
        margins = sample(problem or crash.problem, samples, design=design, seed=seed).responses
        if not margins.keys() >= {"hic", "chest_g"}:
            raise ProblemError("crash_stars takes a problem made by jaxrbdo.problems.frontal_crash.make_problem.")
        clouds[label] = [(1 - margins[name]) * crash.LIMITS[name] for name in ("hic", "chest_g")]
    ax = axes_for(ax)
    every = np.concatenate(list(clouds.values()), axis=1)
    for label, (hic, chest_g) in clouds.items():
        ax.scatter(hic, chest_g, s=6, alpha=0.5, linewidths=0, label=plain(label) or None, zorder=3)
    low = np.minimum(np.nanmin(every, axis=1), [0, 25])
    high = np.maximum(np.nanmax(every, axis=1), [1400, 75])
    x, y = np.meshgrid(*np.linspace(low, high, 200).T)
    percent = np.asarray(crash.injury_probability(x, y))
    ends = [11, 21, 36, 46]
    ax.contourf(x, y, percent, [0, *ends, 100], cmap="Greys", alpha=0.25)
    names = {end: f"{5 - k} stars below" for k, end in enumerate(ends)}
    ax.clabel(ax.contour(x, y, percent, ends, colors="0.4", linewidths=0.8), fmt=names, fontsize="small", zorder=5)
    title = "Synthetic stand-in" if problem is None else ""
    return finished(ax, "head injury criterion", "chest deceleration, g", title)


def control_arm(design: Mapping[str, Any] | None = None, *, ax: Axes | None = None) -> Axes:
    """The stand-in control arm from above: its greatest stress along each tube, under the mean loads."""
    arm = _bundled("control_arm")
    variables = variables_of(arm.problem)
    thickness = variables.design_vector("design", design)
    load = np.array([values.mean() for values in arm.observed.values()])
    stress = np.asarray(arm.stresses(thickness, load)).reshape(-1, 2, 4).max(axis=2) / 1000
    shares = np.linspace(0, 1, 13)
    ends = arm.ENDS[..., 1::-1]
    points = ends[:, :1] + shares[:, None] * np.diff(ends, axis=1)
    pieces = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    along = stress[:, :1] + (shares[1:] + shares[:-1]) / 2 * np.diff(stress)
    widths = np.repeat(55 * thickness[arm.ZONE], len(shares) - 1)
    tubes = LineCollection(list(pieces), array=along.ravel(), linewidths=widths, cmap="viridis", capstyle="round")
    tubes.set_clim(0, max(arm.ALLOWABLE / 1000, stress.max()))
    ax = axes_for(ax)
    ax.figure.colorbar(
        ax.add_collection(tubes), ax=ax, label=f"von Mises stress, ksi ({arm.ALLOWABLE / 1000:g} allowed)"
    )
    spots = ends.reshape(-1, 2)[np.unique(arm.hot_spots // 4)]
    ax.plot(*spots.T, "o", color="C3", markerfacecolor="none", markersize=13, label="hot spots")
    for zone in range(len(thickness)):
        middle = ends[arm.ZONE.tolist().index(zone)].mean(axis=0)
        ax.annotate(f"X{zone + 1}", middle, xytext=(7, 7), textcoords="offset points", fontsize="small")
    ax.set(aspect="equal", xmargin=0.08, ymargin=0.1)
    ax.autoscale_view()
    return finished(ax, "outboard, in", "forward, in", "Control arm (stand-in); width shows wall thickness")
