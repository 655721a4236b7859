"""Several families fitted to one column, ranked, and the doubts about the best."""

from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from .estimate import Estimate, estimate
from .families import USUAL, families_of
from .goodness import p_value
from .observations import observations_of
from .results import TAIL, Candidate, Fit

CLOSE_AIC = 4.0  # a family within this of the best is not ruled out by the data
TAIL_FACTOR = 10.0  # between two tail probabilities that disagree
_REJECTED = 0.01


def _candidate(found: Estimate, column: str, seed: int) -> Candidate:
    return Candidate(
        family=found.family.name,
        parameters=found.family.parameters(found.theta),
        standard_errors=found.standard_errors(),
        log_likelihood=found.log_likelihood,
        aic=2 * found.family.size - 2 * found.log_likelihood,
        p_value=p_value(found, seed),
        _estimate=found,
        _column=column,
    )


def _tail_disagreements(candidates: tuple[Candidate, ...]) -> list[str]:
    """For each tail, how the close families differ at the quantile of the one that reaches furthest."""
    close = [own for own in candidates if own.aic <= candidates[0].aic + CLOSE_AIC]
    found = []
    for side, word, sign in ((0, "below", 1), (1, "above", -1)):
        widest = close[np.argmin([sign * own._tails[side] for own in close])]
        x = widest._tails[side]
        chances = [own._frozen.sf(x) if side else own._frozen.cdf(x) for own in close]
        narrower = [k for k, chance in enumerate(chances) if chance < TAIL / TAIL_FACTOR]
        for k in narrower[:1]:  # the best of them
            found.append(
                f"a value {word} {x:.5g} has a probability of {TAIL:.0e} under {widest.family} "
                f"and {chances[k]:.1g} under {close[k].family}"
            )
    return found


def _warn_of_doubts(where: str, result: Fit) -> None:
    if result._estimate.factor is None:
        warn(
            f"{where}: the likelihood of {result.family} has no smooth peak, as when a bound lies on a value or the "
            "data leave a parameter open. It has no standard errors, test or predictive. Do not rely on its tails."
        )
    if result.p_value <= _REJECTED:
        warn(
            f"{where}: the test rejects {result.family} (p-value {result.p_value:.3f}). Look at rb.plot.fit for "
            "outliers, two populations or coarse rounding, and try other families."
        )
    elif disagreements := _tail_disagreements(result.candidates):
        warn(
            f"{where}: families that fit about equally well disagree in the tail: {'; '.join(disagreements)}. "
            "The data cannot settle this. Choose the family on physical grounds, or check the design with each."
        )


def fit_column(column: str, values: Any, families: Any, seed: int) -> Fit:
    where = f"fit of {column!r}" if column else "fit"
    data = observations_of(where, values)
    candidates = []
    left_out = []
    for family in families_of(USUAL if families is None else families):
        try:
            candidates.append(_candidate(estimate(family, data), column, seed))
        except ProblemError as error:
            left_out.append(str(error))
    if not candidates:
        raise ProblemError(f"{where}: {left_out[0]}")
    if families is not None:
        for reason in left_out:
            warn(f"{where} leaves a family out: {reason}")
    ranked = tuple(sorted(candidates, key=lambda own: own.aic))
    result = Fit(**vars(ranked[0]), candidates=ranked, _left_out=tuple(left_out))
    with np.errstate(all="ignore"):
        _warn_of_doubts(where, result)
    return result
