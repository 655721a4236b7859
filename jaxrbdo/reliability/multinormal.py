"""The multinormal approximation: the reliability of systems whose members are planes in standard normal space.

Each minimal cut set is a polyhedron, sampled on fixed quasi-random points. A point that lies in several is shared
among them in proportion to its depth in each. So pf is a sum of positive terms, which keeps its relative accuracy
in the tail, and the integrand is continuous, so its first derivatives are those of pf.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError
from ..model.systems import Gate
from ..numerics.implicit import with_derivative
from ..numerics.polyhedra import FAR, fold, multipliers, quantile, sample_inside
from ..numerics.special import ndtri
from ..numerics.tracing import Array, backend, frozen, host_or_jit, is_traced, to_host
from .cut_sets import MOST_CUTS, MOST_ENTRIES, MOST_IN_CUT, MOST_MEMBERS, cut_table, dual

_WORK = 2**29  # sets the count of points, within these bounds for each cut set:
_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**14
_CERTAIN = 1e3  # stands for an infinite beta


def system_betas(gates: tuple[Gate, ...], beta: Array, alpha: Array) -> Array:
    """The reliability index of each system, where component i fails at `alpha[i] @ u >= beta[i]`.

    The rows of alpha are unit vectors, and are ignored where beta is infinite. Any other NaN in a member makes
    its systems NaN. `require_tractable` states the size limit.
    """
    require_tractable(gates)
    xp, (beta, alpha) = backend(beta, alpha), to_host((beta, alpha))
    return xp.stack([_system_beta(beta, alpha, gate=gate) for gate in gates]) if gates else np.zeros(0)


def require_tractable(gates: tuple[Gate, ...]) -> None:
    for number, gate in enumerate(gates, 1):
        if cut_table(gate) is None:
            raise ProblemError(
                f"Entry {number} of systems is too large for the multinormal approximation, which takes "
                f"{MOST_MEMBERS} limit states in {MOST_CUTS:,} minimal cut sets of at most {MOST_IN_CUT} members, "
                f"and {MOST_ENTRIES:,} for the count of sets times the largest. Sample it, as with rb.MonteCarlo()."
            )


@host_or_jit
def _system_beta(beta: Array, alpha: Array, *, gate: Gate) -> Array:
    xp, leaves = backend(beta, alpha), np.array(gate.leaves)
    governing = _governing(gate, xp.asarray(beta, float))
    beta, alpha = beta[leaves], alpha[leaves]
    is_plane = xp.isfinite(beta) & xp.isfinite(alpha).all(axis=1)
    is_broken = (~is_plane & ~xp.isinf(beta)).any()
    alpha = _in_own_span(xp.where(is_plane[:, None], alpha, 0.0))
    beta = xp.clip(xp.where(xp.isnan(beta), 0.0, beta), -_CERTAIN, _CERTAIN)

    pf = _probability(gate, beta, alpha)
    is_likely, survival = pf > 0.5, dual(gate)
    if cut_table(survival) is None:
        index = _index(pf)
    elif is_traced(pf):  # near pf = 1 the digits are in the probability of survival
        smaller = jax.lax.cond(is_likely, lambda: _probability(survival, -beta, -alpha), lambda: pf)
        index = xp.where(is_likely, -1, 1) * _index(smaller)
    else:
        index = -_index(_probability(survival, -beta, -alpha)) if is_likely else _index(pf)
    return xp.where(abs(governing) > FAR - 1, governing, index) * xp.where(is_broken, np.nan, 1.0)


def _governing(gate: Gate, beta: Array) -> Array:
    """The weakest member of a series and the strongest of a parallel system: the answer where pf underflows."""
    xp = backend(beta)
    members = xp.concatenate([beta[np.array(gate.rows, int)], *(_governing(g, beta)[None] for g in gate.gates)])
    return members.min() if gate.is_series else members.max()


def _index(pf: Array) -> Array:
    xp, is_inside = backend(pf), (pf > 0) & (pf < 1)
    return xp.where(is_inside, -quantile(xp.where(is_inside, pf, 0.5)), xp.where(pf > 0, -np.inf, np.inf))


def _in_own_span(alpha: Array) -> Array:
    """No more coordinates than members. A turn out of their span changes no correlation, to first order."""
    if alpha.shape[1] <= len(alpha):
        return alpha
    xp = backend(alpha)
    basis, triangle = xp.linalg.qr(frozen(alpha).T)
    return alpha @ (basis * xp.where(xp.diagonal(triangle) < 0, -1.0, 1.0))


@functools.lru_cache(maxsize=8)
def _points(count: int, steps: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points: uniform rows for the conditioning, and normal rows for the other directions."""
    from scipy.stats import qmc

    points = qmc.Sobol(steps + dimension, bits=30, rng=0).random(count).T + 2.0**-31
    return np.ascontiguousarray(points[:steps]), np.ascontiguousarray(ndtri(points[steps:]))


def _probability(gate: Gate, beta: Array, alpha: Array) -> Array:
    xp, table = backend(beta, alpha), cut_table(gate)
    assert table is not None
    (cuts, size), dimension = table.shape, alpha.shape[1]
    # The table's padding picks this last member, which has always failed.
    beta, alpha = xp.append(beta, -_CERTAIN), xp.concatenate([alpha, xp.zeros((1, dimension))])
    steps = min(size, dimension)
    affordable = _WORK // (cuts * (len(beta) + table.size + 4 * steps * (size + dimension)))
    count = 1 << (min(max(affordable, _FEWEST_POINTS), _MOST_POINTS).bit_length() - 1)
    uniforms, normals = _points(count, steps, dimension)
    # Each cut set sees the points shifted and mirrored in its own way, so that their errors do not add up.
    random = np.random.RandomState(0)
    shifts = random.randint(count, size=(cuts, steps, 1)) / count
    mirrors = random.choice([-1.0, 1.0], (cuts, dimension, 1))

    def of_cut(planes: tuple[Array, Array], item: tuple[Array, ...]) -> Array:
        (beta, alpha), (number, members, pull, shift, mirror) = planes, item
        u, weight = sample_inside(beta[members], alpha[members], pull, (uniforms + shift) % 1, mirror * normals)
        if cuts > 1:
            depths = xp.maximum((alpha @ u - beta[:, None])[table].min(axis=1), 0.0)
            own = depths[number] + 1e-12  # rounding can put a point of the boundary outside
            weight = weight * own / (depths.sum(axis=0) + 1e-12)
        return xp.where(beta[members].max() > FAR, 0.0, weight.mean())

    items = (np.arange(cuts), table, multipliers(beta[table], alpha[table]), shifts, mirrors)
    return _sum_over(of_cut, (beta, alpha), items)


def _refuse_second_derivative(*_: object) -> Array:
    raise ProblemError(
        "A system's pf has a first derivative only; for a Hessian analyze problem.replace(systems=None)."
    )


def _sum_over(term: Callable[[Any, Any], Array], planes: Any, items: Any) -> Array:
    """The gradient is summed term by term too, so its memory is that of one."""
    if not is_traced(planes):
        return fold(lambda total, item: total + term(planes, item), np.float64(0), items, traced=False)

    def summed(function: Callable[[Any, Any], Any], zero: Any, planes: Any, items: Any) -> Any:
        return fold(lambda total, item: jax.tree.map(jnp.add, total, function(planes, item)), zero, items, traced=True)

    def with_change(primals: tuple[Any, Any], changes: tuple[Any, Any]) -> tuple[Array, Array]:
        zeros = jax.tree.map(jnp.zeros_like, (0.0, primals[0]))
        total, gradient = summed(jax.value_and_grad(term), zeros, *frozen(primals))
        gradient = with_derivative(gradient, primals[0], _refuse_second_derivative)
        return total, sum(map(jnp.vdot, gradient, changes[0]))

    total = jax.custom_jvp(lambda planes, items: summed(term, jnp.zeros(()), planes, items))
    total.defjvp(with_change)
    return total(planes, items)
