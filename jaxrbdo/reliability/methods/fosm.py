"""The mean-value first-order second-moment method."""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...model.systems import Gate
from ...numerics.backend import Array, backend, host_or_jit, pytree, to_host
from ...numerics.special import unit
from ...status import Code
from ...uncertainty.first_order import PROBES, TangentPlane, first_order
from ..results.analysis import Analysis, Namer
from ..systems.multinormal import system_betas
from .method import Method


@pytree
class FosmAnalysis(Analysis):
    """What `FOSM` finds.

    Attributes:
        mean, std: Of each limit state, to first order. Systems have no entry.
        pf_bound: The most that pf can be for any response with that mean and std: 1 / (1 + beta^2), or 1 if
            beta <= 0. For a system it is the sum of its members' bounds in series, and the least in parallel.
    """

    mean: dict[str, Array]
    std: dict[str, Array]
    pf_bound: dict[str, Array]

    def _details(self) -> dict[int, str]:
        details = {
            Code.NAN_FOUND: "at or near the means",
            Code.NAN_NEARER: "at a random point near the means",
            Code.STALLED: "a slope at the means, or a variable's std, is not finite",
        }
        return {row: details[code] for row, code in enumerate(self._flat("status").tolist()) if code in details}

    def _columns(self) -> dict[str, list[str]]:
        def cells(named: dict[str, Array]) -> list[str]:
            values = [f"{value:.6g}" for name in self._rows.order for value in np.ravel(named.get(name, []))]
            return values + [""] * (self._rows.size - len(values))

        bounds = [f"{bound:.4g}" for bound in self._flat("pf_bound")]
        return {"mean": cells(self.mean), "std": cells(self.std), **super()._columns(), "bound on pf": bounds}


@dataclasses.dataclass(frozen=True)
class FOSM(Method):
    """beta is the mean of g over its std, both from the tangent plane at the means of the variables.

    It uses only their means, stds and Pearson correlation, and is exact for a linear g of normal variables.
    Otherwise it can be far off, and it changes with the way g is written: R - S and R / S - 1 differ.
    """

    _has_smooth_beta = True
    _rests_on_slopes = True

    def _analyze(self, g: LimitStates, key: Array) -> FosmAnalysis:
        plane = to_host(first_order(g))
        beta, alpha, bound, code = (part[: g.components] for part in _assess(plane, raise_on_nan=g.raise_on_nan))
        xp = backend(plane)
        beta = xp.concatenate([beta, system_betas(g.systems, beta, alpha)])
        bound = xp.concatenate([bound, *(_system_bound(gate, bound)[None] for gate in g.systems)])
        code = xp.concatenate([code, *(code[np.array(gate.leaves)].max(keepdims=True) for gate in g.systems)])
        name = Namer(g, code)

        def of_limit_states(values: Array) -> dict[str, Array]:
            return {key: part for key, part in name(values).items() if g.rows.span[key].start < g.components}

        return FosmAnalysis(
            **name.common("FOSM", beta, 1 + PROBES, 1),
            mean=of_limit_states(plane.mean),
            std=of_limit_states(plane.std),
            pf_bound=name(bound),
        )


@host_or_jit
def _assess(plane: TangentPlane, *, raise_on_nan: bool) -> tuple[Array, Array, Array, Array]:
    """Each row's beta, its unit normal, Cantelli's bound (Kashiwamura, Shiratori and Yu, eq. 18) and its status."""
    xp, is_constant = backend(plane), plane.std == 0
    finite_beta = plane.mean / xp.where(is_constant, 1.0, plane.std)
    beta = xp.where(is_constant, xp.where(plane.mean > 0, np.inf, -np.inf), finite_beta)
    bound = xp.where(beta <= 0, 1.0, xp.where(is_constant, 0.0, 1 / (1 + finite_beta**2)))
    code = xp.where(plane.is_flat, Code.FLAT, xp.where(plane.met_nan, Code.NAN_NEARER, Code.CONVERGED))
    code = xp.where(xp.isfinite(plane.std), code, Code.STALLED)
    code = xp.where(xp.isnan(plane.mean) | (plane.met_nan & raise_on_nan), Code.NAN_FOUND, code)
    undefined = xp.where(xp.isnan(plane.mean) | ~xp.isfinite(plane.std), np.nan, 1.0)
    return beta * undefined, -unit(plane.loadings), bound * undefined, code


def _system_bound(gate: Gate, bounds: Array) -> Array:
    xp = backend(bounds)
    members = xp.concatenate([bounds[np.array(gate.rows, int)], *(_system_bound(g, bounds)[None] for g in gate.gates)])
    return xp.minimum(members.sum(), 1.0) if gate.is_series else members.min()
