"""A solution under a JAX transformation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, warn
from ..model.lowering import limit_states_at
from ..numerics.backend import Array, stop_gradient
from ..numerics.draws import substream
from ..numerics.implicit import nan_derivative_where, tied_to
from ..numerics.special import normal_density
from ..reliability.methods.auto import sample_to
from ..reliability.methods.form import FORM
from ..reliability.sampling.pf_gradient import pf_gradients
from ..reliability.sampling.precision import NearTargets
from ..status import Severity, Status
from .core.kkt import Parameters, Stationary, differentiable_optimum
from .core.probabilistic_constraints import Sampled
from .core.run import Outcome, Run, Strategy
from .first_order.compiled import Solved
from .solution import Solution
from .verification import verdicts


def _with_derivatives(solution: Solution, p: Parameters, at: Stationary | None, failed: Array) -> Solution:
    """The cost and the design get theirs. Other numbers get NaN, since a zero would pass for an answer."""
    cost, d = (np.nan, np.zeros(p.model.design.size)) if at is None else differentiable_optimum(p, at)
    nan, nothing = tied_to(p) * jnp.where(failed, np.nan, 1.0), nan_derivative_where(True, tied_to(p))

    def blind(named: dict[str, Array]) -> dict[str, Array]:
        return {name: value + nothing for name, value in named.items()}

    def blind_analysis(analysis: Any) -> Any:
        fields = ("beta", "pf", "reliability")
        return analysis and dataclasses.replace(analysis, **{f: blind(getattr(analysis, f)) for f in fields})

    return dataclasses.replace(
        solution,
        objective=jnp.where(failed, nan, cost),
        design=p.model.design.split(jnp.where(failed, nan, d)),
        multipliers=blind(solution.multipliers),
        statistics=jax.tree.map(lambda x: x if x.dtype == bool else x + nothing, solution.statistics),
        target_beta={name: p.model.rows.split(p.beta)[name] for name in solution.target_beta},
        **{field: blind_analysis(getattr(solution, field)) for field in ("analysis", "first_order", "verification")},
    )


def differentiated(solution: Solution, run: Run, outcome: Outcome, p: Parameters) -> Solution:
    """For a solve that ran on the known values of traced numbers, as under `grad` alone."""
    at = outcome.stationary
    if not solution.converged:
        return _with_derivatives(solution, p, None, True)
    if at is None:
        raise ProblemError(
            f"This {solution.method} optimum has no derivative: it rests on a corner of a limit state or on SORA's "
            "simulation. Differentiate rb.Calibrated() instead."
        )
    if at.is_degenerate:
        warn("The optimum is degenerate (not unique, or its active set is about to change): some derivatives are NaN.")
    at = at.pruned()
    if isinstance(at.held, Sampled):
        if run.model.observed:
            raise ProblemError("A Bayesian optimum with no continuous design variable has no derivative.")
        assert outcome.analysis is not None
        pf, cov, beta = (outcome.analysis._flat(field) for field in ("pf", "cov", "beta"))
        rows, is_active = at.held.rows, at.is_active[: len(at.held.rows)]
        wanted = np.isin(np.arange(len(pf)), rows[is_active])
        slopes, is_sound = pf_gradients(run.at(at.design), substream(run.key, 3), pf, cov, wanted)
        rate = np.where(is_sound[rows], -1.0, np.nan) / normal_density(np.where(is_active, beta[rows], 0.0))
        slopes = [(slope[rows].mean(axis=1).T * np.where(is_active, rate, 0.0)).T for slope in slopes]
        at = dataclasses.replace(at, held=dataclasses.replace(at.held, slopes=slopes))
    return _with_derivatives(solution, p, at, False)


def traced_solution(
    p: Parameters, has_target: np.ndarray, method: Strategy, solved: Solved, key: Array, verify: bool
) -> Solution:
    """For a solve that is itself part of a trace."""
    rows, at, beta = p.model.rows, solved.at, stop_gradient(p.beta)
    g, failed = limit_states_at(stop_gradient(p.model), at.design), solved.code >= Severity.ERROR
    first_order, targets = FORM()._analyze(g, key), NearTargets(beta, has_target)
    verification = meets_target = None
    if verify:
        verification = sample_to(g, substream(key, 2), targets)
        missed, unsure = verdicts(verification, targets)
        meets_target = ~(missed | unsure).any() & ~failed
    targeted = [name for name, span in rows.span.items() if has_target[span].all()]
    multipliers = rows.split(at.multipliers(rows.size) * jnp.where(failed, np.nan, 1.0))
    solution = Solution(
        method=type(method).__name__,
        _variables=p.model.design,
        design=p.model.design.split(at.design),
        objective=None,
        converged=~failed,
        status=Status(solved.code),
        meets_target=meets_target,
        evaluations=solved.evaluations,
        gradient_evaluations=solved.gradient_evaluations,
        target_beta=dict.fromkeys(targeted),
        multipliers={name: multipliers[name] for name in targeted},
        degenerate=at.is_degenerate,
        analysis=first_order,
        first_order=first_order,
        verification=verification,
        history=(),
    )
    return _with_derivatives(solution, p, at, failed)
