"""What a method finds, as flat arrays over the rows. The library computes with these, and the verbs name them."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, static
from ...status import Code
from .analysis import Analysis
from .naming import Namer, NanMask, all_converged, as_count, named_statuses


@pytree
class RowAnalysis:
    """Each array has an entry for each row, which is one scalar limit state or one system.

    A method that finds more extends this class with its own arrays, and `named` with their names. Nothing that
    only the user wants, such as an MPP in its own units, is computed before `named` is called.

    Attributes:
        g: The limit states that were analyzed.
        code: The status codes as the method gave them. Read `status`, which adds the checks of the model.
        interval: The 95% interval (low, high) of pf, if it was sampled.
        cov: The standard error of pf over pf, if a sampler of `g` itself gave it.
        nan_share: The probability of a NaN response, if those were counted.
        has_false_slope: The rows whose answer rests on a slope that autodiff got wrong, if there are any.
    """

    method: str = static()
    g: LimitStates
    beta: Array
    pf: Array
    reliability: Array
    code: Array
    evaluations: Array
    gradient_evaluations: Array
    interval: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)
    cov: Array = dataclasses.field(default=None, kw_only=True)
    nan_share: Array = dataclasses.field(default=None, kw_only=True)
    has_false_slope: Array = dataclasses.field(default=None, kw_only=True)

    @property
    def status(self) -> Array:
        """The status code of each row."""
        code = self.name.code
        if self.has_false_slope is not None:
            code = backend(code, self.has_false_slope).where(self.has_false_slope, Code.FALSE_SLOPE, code)
        return code if is_traced(code) else np.asarray(code)

    def with_nan_for_errors(self) -> Self:
        """For computing on under a transformation: beta and the probabilities are NaN where a row has no answer.

        They are then what `named` would give, laid end to end. Out of a transformation nothing changes.
        """
        if not self.name.is_traced:
            return self
        mask = NanMask(self.name.code, self.name.zero)
        return dataclasses.replace(
            self,
            beta=mask(self.beta),
            pf=mask(self.pf),
            reliability=mask(self.reliability),
            interval=None if self.interval is None else (mask(self.interval[0]), mask(self.interval[1])),
            cov=None if self.cov is None else mask(self.cov),
        )

    def details(self) -> dict[int, str]:
        """Words for the warning or error about a row, where its status alone says too little."""
        return {}

    def nan_point(self, row: int) -> dict[str, Array]:
        """The variables at a sample at which the row was NaN. It is for the methods that give `nan_share`."""
        raise NotImplementedError

    def named(self) -> Analysis:
        """The result for the user."""
        return Analysis(**self.common_fields())

    @functools.cached_property
    def name(self) -> Namer:
        return Namer(self.g, self.code, self.parameters())

    def parameters(self) -> Any:
        """The settings of the method that a user can differentiate in."""
        return None

    def name_if_slopes_hold(self, values: Array) -> dict[str, Array]:
        """Like `name`, for numbers that a false slope spoils: under a transformation those are NaN too."""
        named = self.name(values)
        if self.has_false_slope is None or not self.name.is_traced:
            return named
        factors = self.g.rows.split(backend(self).where(self.has_false_slope, np.nan, 1.0))
        return {name: value * factors[name] for name, value in named.items()}

    def common_fields(self) -> dict[str, Any]:
        """The fields of `Analysis`."""
        return {
            "method": self.method,
            "_rows": self.g.rows,
            "beta": self.name_if_slopes_hold(self.beta),
            "pf": self.name_if_slopes_hold(self.pf),
            "reliability": self.name_if_slopes_hold(self.reliability),
            "status": named_statuses(self.g.rows, self.status),
            "converged": all_converged(self.status),
            "evaluations": as_count(self.evaluations),
            "gradient_evaluations": as_count(self.gradient_evaluations),
        }
