"""Whatever SciPy offers for one variable, as one of our distributions."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...numerics.backend import backend, is_traced
from ..design import Design
from ..labels import aligned
from ..values import as_floats, common_shape
from .closed_form import Normal, Uniform
from .discrete import MOST_VALUES, Discrete
from .distribution import Distribution
from .from_data import Histogram, KernelDensity, bins_of
from .from_scipy import FromScipy, parameters_of
from .mixture import Mixture

_NEGLIGIBLE = 1e-40  # the probability of a value beyond which a discrete family is cut off
_MOST_LEFT_OUT = 1e-15  # the same for a tail that reaches the limit on the count of values


def converted(entry: Any, stats: Any) -> Any:
    """Our distribution for one of the module `stats`, and anything else as it is."""
    if isinstance(entry, stats.gaussian_kde):
        return KernelDensity(entry)
    if isinstance(entry, stats.rv_histogram) or (isinstance(entry, stats.rv_discrete) and hasattr(entry, "xk")):
        entry = entry()  # it has its numbers already
    if isinstance(entry, stats.rv_continuous | stats.rv_discrete):
        raise ProblemError("this SciPy distribution is not frozen; call it with its parameters, as in norm(0, 1).")
    family = getattr(entry, "dist", None)
    if isinstance(family, stats.rv_histogram):
        return _histogram(entry)
    if isinstance(family, stats.rv_continuous):
        return FromScipy(entry)
    if isinstance(family, stats.rv_discrete):
        return _frozen_discrete(entry)
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(entry).__mro__):
        return entry
    if hasattr(entry, "iccdf"):
        return _random_variable(entry, stats)
    raise ProblemError(
        f"{type(entry).__name__} is not a distribution of one variable, such as scipy.stats.gamma(3, scale=2)."
    )


def _histogram(frozen: Any) -> Distribution:
    edges, masses = bins_of(frozen.dist)
    if masses.all():  # where the table of any SciPy family serves, it keeps the variable's place among the draws
        try:
            return FromScipy(frozen)
        except ProblemError:
            pass
    return Histogram(edges, masses, **parameters_of(frozen))


def _frozen_discrete(frozen: Any) -> Discrete:
    family = frozen.dist
    title = f"scipy.stats.{family.name}"
    given, labels = aligned(title, parameters_of(frozen))
    loc = given.pop("loc")
    del given["scale"]
    if is_traced(given) or any(isinstance(value, Design) for value in (loc, *given.values())):
        raise ProblemError(f"the parameters of {title} cannot be designed or traced; those of rb.Discrete can.")
    loc = as_floats(f"{title}: loc", loc)
    if hasattr(family, "xk"):
        values, masses = np.asarray(family.xk, float), family.pk
    else:
        standard = family(**given)
        values, masses = _masses(title, standard.pmf, standard.support(), standard.median)
    xp = backend(loc)
    shape = (*common_shape(title, {"loc": loc.shape, "the others": masses.shape[:-1]}), len(values))
    discrete = Discrete(xp.broadcast_to(values, shape) + xp.broadcast_to(loc[..., None], shape), masses)
    discrete._set(_labels=labels)
    return discrete


def _masses(title: str, pmf: Callable, support: tuple[Any, Any], median: Callable) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers that have any probability to speak of, and those probabilities along a last axis."""
    if np.isnan(support).any():
        raise ProblemError(f"{title} has parameters out of their range.")
    middle = median()
    lower = np.min(support[0])
    upper = np.max(support[1])
    reach = 16
    while True:
        first = max(np.min(middle) - reach, lower)
        last = min(np.max(middle) + reach, upper)
        if not last - first < MOST_VALUES:
            raise ProblemError(
                f"{title} has more than {MOST_VALUES:,} values that matter; use a continuous family, or rb.Discrete."
            )
        values = np.arange(first, last + 1, dtype=float)
        masses = np.moveaxis(pmf(values.reshape(-1, *[1] * np.ndim(middle))), 0, -1)
        at_cut = max(masses[..., 0].max() * (first > lower), masses[..., -1].max() * (last < upper))
        is_whole = (abs(masses.sum(axis=-1) - 1) < 1e-8).all()
        is_last_try = 2 * len(values) > MOST_VALUES
        if is_whole and at_cut < (_MOST_LEFT_OUT / len(values) if is_last_try else _NEGLIGIBLE):
            is_kept = (masses > _NEGLIGIBLE).reshape(-1, len(values)).any(axis=0)
            return values[is_kept], masses[..., is_kept]
        if first == lower and last == upper:
            raise ProblemError(f"the probabilities of {title} do not add up to 1.")
        reach *= 2


def _random_variable(variable: Any, stats: Any) -> Distribution:
    """One of SciPy's newer classes, such as `Normal`, or what `truncate` and `make_distribution` give."""
    if isinstance(variable, stats.Mixture):
        return Mixture(variable.components, variable.weights)
    if isinstance(variable, stats.Normal):
        return Normal(variable.mu, variable.sigma)
    if isinstance(variable, stats.Uniform):
        return Uniform(variable.a, variable.b)
    title = f"scipy.stats.{variable}"
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):  # the class is not public
        return Discrete(*_masses(title, variable.pmf, variable.support(), variable.median))
    if np.ndim(variable.support()[0]):
        raise ProblemError(f"{title} is an array; declare each variable by itself, or use a frozen distribution.")
    names = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation"}
    names |= {name: name for name in ("cdf", "logpdf", "support", "mean")}
    return FromScipy.standing_for(title, types.SimpleNamespace(**{k: getattr(variable, v) for k, v in names.items()}))
