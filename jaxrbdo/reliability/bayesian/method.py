"""The method `Bayesian`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, number_between, unknown_name, whole_number
from ...inputs.labels import in_order
from ...inputs.marginals.quantiles import LEAST_SHAPE
from ...inputs.marginals.tabulated import Beta
from ...inputs.values import as_floats, fit_shape
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, is_traced, take
from ...numerics.special import ndtr, ndtri
from ...tables import probability_text
from ..methods.auto import Auto
from ..methods.form import InverseFORM
from ..methods.method import Method
from ..methods.monte_carlo import MonteCarlo
from ..sampling.precision import FixedCov, Precision
from .conditional import analyzed_conditionals
from .counting import counted_conditionals
from .posterior import Prior
from .result import BayesianAnalysis, bayesian_analysis


def _shapes(where: str, prior: Any, name: str | None = None) -> tuple[Array, Array]:
    if isinstance(prior, Beta) and all(np.all(prior.parameters[k] == v) for k, v in (("lower", 0), ("upper", 1))):
        given = prior.parameters
        if "mean" in given:
            mean, std = given["mean"], given["std"] if "std" in given else given["cov"] * given["mean"]
            weight = mean * (1 - mean) / std**2 - 1
            given = {"a": mean * weight, "b": (1 - mean) * weight}
        prior = given["a"], given["b"]
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise ProblemError(
            f"{where} must be the shapes (a, b) of a Beta distribution, an rb.Beta on 0 to 1, a dict of those by "
            f"limit state, or the result of an earlier batch, not {prior!r}."
        )
    a, b = (as_floats(where, in_order(where, shape, name)) for shape in prior)
    if not is_traced(a, b) and min(a.min(), b.min()) < LEAST_SHAPE:
        raise ProblemError(f"{where}: both shapes must be at least {LEAST_SHAPE}; (1, 1) is the uniform prior.")
    return a[()], b[()]


def require_observations(g: LimitStates) -> None:
    if not g.observed:
        raise ProblemError("Bayesian needs observations: declare a variable as rb.Epistemic(values).")


@dataclasses.dataclass(frozen=True, eq=False)
class Bayesian(Method):
    """The reliability that a few observations of the `Epistemic` variables can vouch for (Youn and Wang 2008).

    The reliability given each observation updates a Beta prior. The answer is the median of the smallest of N
    draws from the posterior, so it lies below the true reliability, and rises towards it as N grows.

    Args:
        analysis: Finds the reliability given each observation: sampling by default, or one such as `FORM()`,
            `SORM()` or `EDR()`. A count of samples is for each observation, and a `cov` is that of the Bayesian pf.
        prior: The shapes (a, b); an `rb.Beta`; or a dict of those by limit state, with (1, 1) for the rest. Or the
            result of an earlier batch at the same design, which gives the answer of both batches together.
    """

    analysis: Method = dataclasses.field(default_factory=Auto)
    prior: Any = dataclasses.field(default=(1.0, 1.0), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.analysis, Method) or isinstance(self.analysis, Bayesian | InverseFORM):
            raise ProblemError(
                "Bayesian takes an analysis that finds a probability, such as rb.FORM(), rb.EDR() or rb.MonteCarlo() "
                f"(with the brackets), not {self.analysis!r}."
            )
        if getattr(self.analysis, "dtype", "float64") != "float64":
            raise ProblemError("Bayesian samples in float64; leave out dtype.")
        if isinstance(self.prior, Mapping):
            self._set(prior={k: _shapes(f"Bayesian: prior[{k!r}]", v, k) for k, v in self.prior.items()})
        elif not isinstance(self.prior, BayesianAnalysis):
            self._set(prior=_shapes("Bayesian: prior", self.prior))

    def max_reliability(self, observations: int) -> float:
        """The Bayesian reliability if none of so many observations can fail."""
        return float(1 - self._one_prior().pf(whole_number("observations", observations, 1, 10**15), 0.0))

    def observations_needed(self, reliability: float) -> int:
        """The fewest observations with which this Bayesian reliability can be reached."""
        return self._one_prior().observations_needed(ndtri(number_between("reliability", reliability, 0, 1)))

    def _one_prior(self) -> Prior:
        if not isinstance(self.prior, tuple) or np.ndim(self.prior[0] + self.prior[1]):
            raise ProblemError("This needs one prior for all limit states: use rb.Bayesian(prior=(a, b)).")
        return Prior(*self.prior)

    def _prior_of(self, g: LimitStates) -> Prior:
        is_update = isinstance(self.prior, BayesianAnalysis)
        given = self.prior.posterior if is_update else self.prior
        if not isinstance(given, Mapping):
            given = dict.fromkeys(g.rows.names, given)
        for name in given.keys() - g.rows.names:
            raise unknown_name("Bayesian: prior", name, "limit state or system", g.rows.names)
        for name in g.rows.names - given.keys() if is_update else ():
            raise ProblemError(f"Bayesian: the earlier batch has no {name!r}; analyze both with the same limit states.")

        def joined(side: int) -> Array:
            shapes = {name: as_floats("prior", given.get(name, (1, 1))[side]) for name in g.rows.names}
            return g.rows.join({k: fit_shape(f"The prior of {k!r}", v, g.rows.shape[k]) for k, v in shapes.items()})

        return Prior(joined(0), joined(1), self.prior.observations if is_update else 0)

    def _require_reachable(self, g: LimitStates, beta: np.ndarray, has_target: np.ndarray) -> None:
        prior, count = self._prior_of(g), g.observations
        least = prior.pf(count, 0.0)
        for row in sorted(np.flatnonzero(has_target & (least > ndtr(-beta))), key=lambda row: -beta[row]):
            needed = take(prior, row).observations_needed(beta[row], count)
            raise ProblemError(
                f"The target reliability {probability_text(ndtr(beta[row]))} of {g.rows.labels[row]!r} is out of "
                f"reach: {count:,} observations give a Bayesian reliability of at most "
                f"{probability_text(1 - least[row])}. It takes {needed:,} observations; or lower the target."
            )

    @property
    def _counts(self) -> bool:
        """Whether all observations are sampled together, in place of an analysis at each."""
        return isinstance(self.analysis, Auto) or getattr(self.analysis, "draws", None) == "random"

    def _analyze(self, g: LimitStates, key: Array) -> BayesianAnalysis:
        return self._to_precision(g, key, None)

    def _to_precision(self, g: LimitStates, key: Array, precision: Precision | None) -> BayesianAnalysis:
        """`precision` takes the place of `Auto`'s."""
        require_observations(g)
        prior, inner = self._prior_of(g), self.analysis
        if isinstance(inner, Auto):
            precision = precision or FixedCov(np.float64(inner.cov))
            found = counted_conditionals(g, key, prior, precision, most=inner.max_samples)
        elif isinstance(inner, MonteCarlo) and self._counts:
            if inner._is_sized and inner.samples is not None:
                g.cost.request(inner.samples * g.observations, repr(self))
            least = inner.samples if inner.cov is None else None
            found = counted_conditionals(g, key, prior, FixedCov(np.float64(inner.cov or np.inf)), least, inner.samples)
        elif g.dimension:
            found = analyzed_conditionals(g, key, inner)
        else:  # each observation simply fails or not
            found = counted_conditionals(g, key, prior, FixedCov(np.float64(np.inf)))
        return bayesian_analysis(f"Bayesian({type(inner).__name__})", g, prior, found)
