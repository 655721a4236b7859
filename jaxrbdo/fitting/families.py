"""The families that can be fitted, each as a SciPy distribution of a vector theta.

theta is (log spread, location, shapes...), on its first axis. For a family from zero the location and the spread are
those of the logarithm. So exp(theta[0]) is always the natural unit of theta[1], whatever the units of the data.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from ..errors import ProblemError, unknown_name
from ..inputs.marginals.closed_form import Exponential, Gumbel, Lognormal, Normal, Uniform, Weibull
from ..inputs.marginals.distribution import Distribution
from ..inputs.marginals.extremes import Frechet, GumbelMin
from ..inputs.marginals.from_scipy import adopted
from ..inputs.marginals.tabulated import Beta, Gamma, StudentT, Triangular

MOST_PARAMETERS = 4
ANY = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """
    Attributes:
        source: Our class, or SciPy's family.
        arguments: SciPy's (shapes..., loc, scale) from theta.
        named: The parameters that the user sees, from SciPy's arguments.
        size: The length of theta.
        support: The range of the values, as far as it does not depend on theta.
    """

    source: Any
    scipy: Any
    arguments: Callable[..., tuple[Any, ...]]
    named: Callable[..., dict[str, Any]]
    size: int = 2
    support: tuple[float, float] = ANY

    @property
    def is_ours(self) -> bool:
        return isinstance(self.source, type)

    @property
    def name(self) -> str:
        return self.source.__name__ if self.is_ours else str(self.source.name)

    def parameters(self, theta: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in self.named(*self.arguments(*theta)).items()}

    def frozen(self, theta: np.ndarray) -> Any:
        return self.scipy(*map(float, self.arguments(*theta)))

    def distribution(self, theta: np.ndarray) -> Distribution:
        if not self.is_ours:
            return adopted(self.frozen(theta))
        return getattr(self.source, "native", self.source)(**self.parameters(theta))

    def constructor(self) -> str:
        """What takes the parameters, as the user would write it."""
        if not self.is_ours:
            return f"scipy.stats.{self.name}"
        return f"rb.{self.name}" + (".native" if hasattr(self.source, "native") else "")

    def __reduce__(self) -> tuple[Any, ...]:
        return family_of, (self.source,)  # a lambda cannot be pickled


def _location_scale(log_spread: Any, location: Any, *shapes: Any) -> tuple[Any, ...]:
    return *shapes, location, np.exp(log_spread)


def _lognormal(log_spread: Any, location: Any) -> tuple[Any, ...]:
    return np.exp(log_spread), 0.0, np.exp(location)


def _power(log_spread: Any, location: Any) -> tuple[Any, ...]:
    return np.exp(-log_spread), 0.0, np.exp(location)


def _gamma(log_cov: Any, log_mean: Any) -> tuple[Any, ...]:
    return np.exp(-2 * log_cov), 0.0, np.exp(log_mean + 2 * log_cov)


def _beta(log_spread: Any, logit_mean: Any) -> tuple[Any, ...]:
    precision = np.exp(-2 * log_spread)
    return precision / special.expit(-logit_mean), precision / special.expit(logit_mean), 0.0, 1.0


def _student(log_spread: Any, location: Any, dof: Any) -> tuple[Any, ...]:
    return np.clip(dof, 0.5, 1e4), location, np.exp(log_spread)


def _location_and_scale(location: Any, scale: Any) -> dict[str, Any]:
    return {"location": location, "scale": scale}


def _shape_and_scale(shape: Any, _: Any, scale: Any) -> dict[str, Any]:
    return {"shape": shape, "scale": scale}


def _corners(peak: Any, lower: Any, width: Any) -> dict[str, Any]:
    return {"lower": lower, "mode": lower + peak * width, "upper": lower + width}


_OURS = (
    Family(Normal, stats.norm, _location_scale, lambda mean, std: {"mean": mean, "std": std}),
    Family(Lognormal, stats.lognorm, _lognormal, lambda s, _, scale: {"mu": np.log(scale), "sigma": s}, 2, POSITIVE),
    Family(Gumbel, stats.gumbel_r, _location_scale, _location_and_scale),
    Family(GumbelMin, stats.gumbel_l, _location_scale, _location_and_scale),
    Family(Weibull, stats.weibull_min, _power, _shape_and_scale, 2, POSITIVE),
    Family(Frechet, stats.invweibull, _power, _shape_and_scale, 2, POSITIVE),
    Family(Gamma, stats.gamma, _gamma, _shape_and_scale, 2, POSITIVE),
    Family(Exponential, stats.expon, lambda s: (0.0, np.exp(s)), lambda _, mean: {"rate": 1 / mean}, 1, POSITIVE),
    Family(Beta, stats.beta, _beta, lambda a, b, *_: {"a": a, "b": b}, 2, (0.0, 1.0)),
    Family(StudentT, stats.t, _student, lambda dof, *rest: {"dof": dof} | _location_and_scale(*rest), 3),
    Family(Uniform, stats.uniform, _location_scale, lambda lower, width: {"lower": lower, "upper": lower + width}),
    Family(Triangular, stats.triang, _location_scale, _corners, 3),
)
USUAL = (Normal, Lognormal, Gumbel, Weibull, Gamma)


def _from_scipy(family: Any) -> Family:
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    if len(names) > MOST_PARAMETERS:
        raise ProblemError(f"fit: {family.name} has {len(names)} parameters; the limit is {MOST_PARAMETERS}.")
    return Family(family, family, _location_scale, lambda *values: dict(zip(names, values, strict=True)), len(names))


def _by_name(name: str) -> Any:
    """Ours in any case, or else SciPy's. The prefix "scipy.stats." settles "gamma", which is both."""
    known = {family.name: family.source for family in _OURS} | {"GEV": stats.genextreme}
    for own, source in known.items():
        if own.lower() == name.lower().removeprefix("rb."):
            return source
    known |= {own: family for own, family in vars(stats).items() if isinstance(family, stats.rv_continuous)}
    if (bare := name.removeprefix("scipy.").removeprefix("stats.")) not in known:
        raise unknown_name("fit", name, "family that can be fitted", known)
    return known[bare]


def family_of(given: Any) -> Family:
    source = _by_name(given) if isinstance(given, str) else given
    if isinstance(source, stats.rv_continuous):
        return _from_scipy(source)
    for family in _OURS:
        if family.source is source:
            return family
    if isinstance(source, Distribution) or hasattr(source, "dist"):
        raise ProblemError("fit takes a family without its parameters, such as rb.Weibull or scipy.stats.genextreme.")
    name = getattr(source, "__name__", getattr(source, "name", source))
    raise ProblemError(
        f"fit cannot fit {name!r}. It takes {', '.join(family.name for family in _OURS)}, "
        "or a continuous SciPy family such as scipy.stats.genextreme."
    )


def families_of(given: Any) -> list[Family]:
    """One family or several, each once."""
    several = given if isinstance(given, list | tuple | set | frozenset) else [given]
    if not several:
        raise ProblemError("fit: the list of families is empty; leave it out for the usual ones.")
    return list({family.source: family for family in map(family_of, several)}.values())
