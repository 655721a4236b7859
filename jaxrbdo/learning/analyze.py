"""`analyze` by active learning."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from ..model.dry_run import warn_of_extrapolation
from ..model.lowering import limit_states_at
from ..model.problem import Problem
from ..numerics.backend import Array, is_traced, known, to_host
from ..numerics.progress import running_count
from ..reliability.analyze import analyze_lowered, concluded
from ..reliability.methods.auto import Auto
from ..reliability.prologue import Lowered, refuse_observations
from .as_solver import with_limit_states_as_solver
from .blas_threads import one_thread
from .estimates import estimate_of
from .first_runs import Domain, make_first_runs, why_unsuited
from .method import NAME, ActiveLearning
from .probabilities import learn_probabilities
from .results import Learnt, LearntRows, with_learnt
from .study import Study
from .surrogate import Surrogate

_HALF_WIDTH = 3.5  # of the first runs, in standard deviations


def analyze_by_learning(
    problem: Problem,
    method: ActiveLearning,
    lowered: Lowered,
    design: Mapping[str, Any] | None,
    key: Array,
    throw: bool,
) -> Any:
    refuse_observations(lowered.g, NAME, "Use rb.Bayesian(rb.FORM()).")
    warn_of_extrapolation(lowered.variables, lowered.g)
    given_problem, given_lowered = problem, lowered
    if not lowered.g.cost.is_external:
        problem = with_limit_states_as_solver(problem, lowered.g, lowered.model.constants)
        lowered = Lowered.of(problem, lowered.variables, design)
    numbers = known((lowered.model, lowered.d, key))
    if numbers is None:
        raise ProblemError(f"{NAME} runs on the host, so it works under jax.grad alone, and not under jit or vmap.")
    model, d, known_key = to_host(numbers)
    g = limit_states_at(model, d)

    with running_count(NAME) as show, one_thread(), np.errstate(all="ignore"):
        study = Study(method, g.rows.size, known_key, show)
        domain = Domain(model, _HALF_WIDTH, d, d, {})
        if not (obstacle := why_unsuited(study, domain)):
            make_first_runs(study, domain)
            estimates = learn_probabilities(study, g, d)
    if obstacle:
        warn(f"{NAME} cannot be used: {obstacle}. The solver itself is sampled instead, as rb.Auto() does.")
        return analyze_lowered(given_problem, Auto(), given_lowered, key, throw)

    surrogate = Surrogate(problem, study.emulators)
    if is_traced(lowered.g):  # the derivative of pf is sampled on the surrogates
        lowered = Lowered.of(surrogate.problem, lowered.variables, design)
    estimate = estimate_of(estimates, study.budget.runs, study.budget.gradient_runs)
    found = LearntRows.of(NAME, lowered.g, key, estimate).from_study(study)
    result = concluded(problem, method, lowered, found, throw)
    return with_learnt(result, Learnt(surrogate, study.stages, study.sites, d))
