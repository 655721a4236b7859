"""The multinormal approximation: the reliability of systems whose members are planes in standard normal space.

Each minimal cut set is a polyhedron, sampled on fixed quasi-random points. A point that lies in several is shared
among them in proportion to its depth in each. So pf is a sum of positive terms, which keeps its relative accuracy
in the tail. Its gradient is an integral of its own, over each member's surface.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...model.systems import Gate
from ...numerics.backend import Array, backend, host_or_jit, is_traced, stop_gradient, to_host
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtri, normal_density
from .cut_sets import MOST_CUTS, MOST_ENTRIES, MOST_IN_CUT, MOST_MEMBERS, cut_table, dual
from .polyhedra import DEPENDENT, FAR, fold, multipliers, quantile, sample_inside

_WORK = 2**29  # sets the count of points, within these bounds for each cut set:
_POINTS = 2**10, 2**14
_SURFACE_POINTS = 2**8, 2**13  # likewise for each member of a cut set, in the gradient
_LONGEST_DUAL = 32  # members of a series whose gradient is taken from its survival, at a cost of their cube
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
    basis, triangle = xp.linalg.qr(stop_gradient(alpha).T)
    return alpha @ (basis * xp.where(xp.diagonal(triangle) < 0, -1.0, 1.0))


@functools.lru_cache(maxsize=8)
def _points(count: int, steps: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points: uniform rows for the conditioning, and normal rows for the other directions."""
    from scipy.stats import qmc

    points = qmc.Sobol(steps + dimension, bits=30, rng=0).random(count).T + 2.0**-31
    return np.ascontiguousarray(points[:steps]), np.ascontiguousarray(ndtri(points[steps:]))


def _points_for(
    polyhedra: int, size: int, table: np.ndarray, shape: tuple[int, ...], bounds: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    """Points for polyhedra of `size` planes, with a shift and a mirror for each, lest their errors add up."""
    members, dimension = shape
    steps = min(size, dimension)
    affordable = _WORK // (polyhedra * (members + table.size + 4 * steps * (size + dimension)))
    count = 1 << (int(np.clip(affordable, *bounds)).bit_length() - 1)
    random = np.random.RandomState(0)
    shifts = random.randint(count, size=(polyhedra, steps, 1)) / count
    return *_points(count, steps, dimension), shifts, random.choice([-1.0, 1.0], (polyhedra, dimension, 1))


def _probability(gate: Gate, beta: Array, alpha: Array) -> Array:
    if not is_traced(beta, alpha):
        return _integral(gate, beta, alpha)

    def change(_: Array, planes: tuple[Array, Array], change_in: Tangent) -> Array:
        gradient = with_derivative(_gradient(gate, *stop_gradient(planes)), planes, _refuse_second_derivative)
        return change_in(lambda moved: sum(map(jnp.vdot, gradient, moved)))

    return with_derivative(_integral(gate, *stop_gradient((beta, alpha))), (beta, alpha), change)


def _refuse_second_derivative(*_: object) -> Array:
    raise ProblemError(
        "A system's pf has a first derivative only; for a Hessian analyze problem.replace(systems=None)."
    )


def _padded(beta: Array, alpha: Array) -> tuple[Array, Array]:
    """The padding of a cut table picks this last member, which has always failed."""
    xp = backend(beta, alpha)
    return xp.append(beta, -_CERTAIN), xp.concatenate([alpha, xp.zeros((1, alpha.shape[1]))])


def _depths(table: np.ndarray, beta: Array, alpha: Array, u: Array) -> Array:
    """How far each column of u lies inside each cut set; zero outside."""
    return backend(beta, alpha, u).maximum((alpha @ u - beta[:, None])[table].min(axis=1), 0.0)


def _share(depths: Array, number: Array) -> Array:
    return (depths[number] + 1e-12) / (depths.sum(axis=0) + 1e-12)  # rounding can put a point of the boundary outside


def _integral(gate: Gate, beta: Array, alpha: Array) -> Array:
    xp, table = backend(beta, alpha), cut_table(gate)
    assert table is not None
    cuts = len(table)
    beta, alpha = _padded(beta, alpha)
    uniforms, normals, shifts, mirrors = _points_for(cuts, table.shape[1], table, alpha.shape, _POINTS)

    def add_cut(total: Array, item: tuple[Array, ...]) -> Array:
        number, members, pull, shift, mirror = item
        u, weight = sample_inside(beta[members], alpha[members], pull, (uniforms + shift) % 1, mirror * normals)
        if cuts > 1:
            weight = weight * _share(_depths(table, beta, alpha, u), number)
        return total + xp.where(beta[members].max() > FAR, 0.0, weight.mean())

    items = (np.arange(cuts), table, multipliers(beta[table], alpha[table]), shifts, mirrors)
    return fold(add_cut, np.float64(0), items, traced=xp is not np)


def _given_surface(member: Array, beta: Array, alpha: Array) -> tuple[Array, Array]:
    """Every member as a plane within the surface of that one, which counts as failed."""
    correlation = alpha @ alpha[member]
    rest = alpha - correlation[:, None] * alpha[member]
    spread = jnp.linalg.norm(rest, axis=1)
    is_parallel = spread**2 <= DEPENDENT
    spread = jnp.where(is_parallel, np.inf, spread)
    # Of members that share a surface just one may be critical, so they are set a hair apart.
    apart = beta + 1e-9 * np.arange(len(beta))
    has_failed = apart <= jnp.round(correlation) * apart[member]
    certain = jnp.where(has_failed, -_CERTAIN, _CERTAIN)
    within = jnp.clip((beta - correlation * beta[member]) / spread, -_CERTAIN, _CERTAIN)
    return jnp.where(is_parallel, certain, within), rest / spread[:, None]


def _gradient(gate: Gate, beta: Array, alpha: Array) -> tuple[Array, Array]:
    """Of pf, in beta and in alpha. A plane that moves changes pf only where its member is critical, so

        d pf / d beta_i = -phi(beta_i) P(i is critical | alpha_i . u = beta_i),
        d pf / d alpha_i = phi(beta_i) E(u where i is critical, else 0 | alpha_i . u = beta_i).

    A member is critical where the rest of one of its cut sets has failed, and no cut set without it has.
    """
    table, paths = cut_table(gate), cut_table(dual(gate))
    assert table is not None
    if paths is not None and len(paths) == 1 < len(table) <= _LONGEST_DUAL:
        # A series survives in one polyhedron, whose integrand has no steps.
        return _gradient(dual(gate), -beta, -alpha)
    numbers, places = np.nonzero(table >= 0)
    others = table.shape[1] - 1
    beta, alpha = _padded(beta, alpha)
    uniforms, normals, shifts, mirrors = _points_for(len(numbers), others, table, alpha.shape, _SURFACE_POINTS)
    normals = normals - normals.mean(axis=1, keepdims=True)  # so that turning a lone plane changes nothing

    def add_face(gradient: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[Array, Array]:
        number, members, member, shift, mirror = item
        within, normal = _given_surface(member, beta, alpha)
        pull = multipliers(within[members][None], normal[members][None])[0]
        u, weight = sample_inside(within[members], normal[members], pull, (uniforms + shift) % 1, mirror * normals)
        u += alpha[member][:, None] * (beta[member] - alpha[member] @ u)
        if len(table) > 1:
            depths = _depths(table, within, normal, u)
            fails_anyway = (depths > 0) & (table != member).all(axis=1)[:, None]
            weight *= _share(depths, number) * ~fails_anyway.any(axis=0)
        weight = jnp.where(within[members].max() > FAR, 0.0, weight) * normal_density(beta[member]) / len(weight)
        return gradient[0].at[member].add(-weight.sum()), gradient[1].at[member].add(u @ weight)

    items = (numbers, table[numbers], table[numbers, places], shifts, mirrors)
    in_beta, in_alpha = fold(add_face, (jnp.zeros(beta.shape), jnp.zeros(alpha.shape)), items, traced=True)
    return in_beta[:-1], in_alpha[:-1]
