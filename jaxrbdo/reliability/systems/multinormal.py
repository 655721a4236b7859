"""The multinormal approximation: the reliability of systems whose members are planes in standard normal space.

Each minimal cut set is a polyhedron, sampled on fixed quasi-random points. A point that lies in several is shared
among them in proportion to its depth in each. So pf is a sum of positive terms, which keeps its relative accuracy
in the tail. Its gradient is an integral of its own, over each member's surface.

Member i fails where n_i . u >= beta_i. Its unit normal n_i points into the failure region, so it is -alpha_i.
"""

import functools

import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...model.systems import Gate
from ...numerics.backend import Array, backend, host_or_jit, is_traced, stop_gradient, to_host, when
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtri, normal_density
from .cut_sets import MOST_CUTS, MOST_ENTRIES, MOST_IN_CUT, MOST_MEMBERS, cut_table, dual
from .polyhedra import DEPENDENT, FAR, fold, nearest_point_multipliers, quantile, sample_inside

_WORK = 2**29  # sets the count of points, within these bounds for each cut set:
_POINTS = 2**10, 2**14
_SURFACE_POINTS = 2**8, 2**13  # likewise for each member of a cut set, in the gradient
_LONGEST_DUAL = 32  # members of a series whose gradient is taken from its survival, at a cost of their cube
_CERTAIN = 1e3  # stands for an infinite beta
_SOBOL_BITS = 30
_LEAST_DEPTH = 1e-12  # rounding can put a point of the boundary outside
_APART = 1e-9  # in beta, between members that share a surface


def system_betas(gates: tuple[Gate, ...], beta: Array, alpha: Array) -> Array:
    """The reliability index of each system, where component i is the plane g = beta[i] + alpha[i] @ u.

    The rows of alpha are unit gradients, and are ignored where beta is infinite. Any other NaN in a member makes
    its systems NaN. `require_tractable` states the size limit.
    """
    require_tractable(gates)
    if not gates:
        return np.zeros(0)
    beta, alpha = to_host((beta, alpha))
    normals = -alpha
    return backend(beta, normals).stack([_system_beta(beta, normals, gate=gate) for gate in gates])


def require_tractable(gates: tuple[Gate, ...]) -> None:
    for number, gate in enumerate(gates, 1):
        if cut_table(gate) is None:
            raise ProblemError(
                f"Entry {number} of systems is too large for the multinormal approximation, which takes "
                f"{MOST_MEMBERS} limit states in {MOST_CUTS:,} minimal cut sets of at most {MOST_IN_CUT} members, "
                f"and {MOST_ENTRIES:,} for the count of sets times the largest. Sample it, as with rb.MonteCarlo()."
            )


@host_or_jit
def _system_beta(beta: Array, normals: Array, *, gate: Gate) -> Array:
    xp = backend(beta, normals)
    governing = _governing(gate, xp.asarray(beta, float))
    leaves = np.array(gate.leaves)
    beta = beta[leaves]
    normals = normals[leaves]
    is_plane = xp.isfinite(beta) & xp.isfinite(normals).all(axis=1)
    has_nan_member = (~is_plane & ~xp.isinf(beta)).any()
    normals = _in_own_span(xp.where(is_plane[:, None], normals, 0.0))
    beta = xp.clip(xp.where(xp.isnan(beta), 0.0, beta), -_CERTAIN, _CERTAIN)

    index = _index_by_rarer_outcome(gate, beta, normals)
    would_underflow = abs(governing) > FAR - 1
    return xp.where(would_underflow, governing, index) * xp.where(has_nan_member, np.nan, 1.0)


def _index_by_rarer_outcome(gate: Gate, beta: Array, normals: Array) -> Array:
    """The system's beta. Near pf = 1 the digits are in the probability of survival, so that is integrated too."""
    pf = _probability(gate, beta, normals)
    survival = dual(gate)
    if cut_table(survival) is None:
        return _index(pf)
    is_likely = pf > 0.5
    rarer = when(is_likely, lambda: _probability(survival, -beta, -normals), pf)
    return backend(pf).where(is_likely, -1, 1) * _index(rarer)


def _governing(gate: Gate, beta: Array) -> Array:
    """The weakest member of a series and the strongest of a parallel system: the answer where pf underflows."""
    xp = backend(beta)
    members = xp.concatenate([beta[np.array(gate.rows, int)], *(_governing(g, beta)[None] for g in gate.gates)])
    return members.min() if gate.is_series else members.max()


def _index(pf: Array) -> Array:
    """-Phi^-1(pf), with a finite derivative at 0 and 1."""
    xp = backend(pf)
    is_inside = (pf > 0) & (pf < 1)
    return xp.where(is_inside, -quantile(xp.where(is_inside, pf, 0.5)), xp.where(pf > 0, -np.inf, np.inf))


def _in_own_span(normals: Array) -> Array:
    """The normals in a basis of their own span. A turn out of it changes no correlation, to first order."""
    if normals.shape[1] <= len(normals):
        return normals
    xp = backend(normals)
    basis, triangle = xp.linalg.qr(stop_gradient(normals).T)
    return normals @ (basis * xp.where(xp.diagonal(triangle) < 0, -1.0, 1.0))


@functools.lru_cache(maxsize=8)
def _points(count: int, steps: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points: uniform rows for the conditioning, and normal rows for the other directions."""
    from scipy.stats import qmc

    half_a_cell = 2.0 ** -(_SOBOL_BITS + 1)
    points = qmc.Sobol(steps + dimension, bits=_SOBOL_BITS, rng=0).random(count).T + half_a_cell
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
    mirrors = random.choice([-1.0, 1.0], (polyhedra, dimension, 1))
    uniforms, draws = _points(count, steps, dimension)
    return uniforms, draws, shifts, mirrors


def _probability(gate: Gate, beta: Array, normals: Array) -> Array:
    """The system's pf, with `_gradient` for its derivative."""
    if not is_traced(beta, normals):
        return _integral(gate, beta, normals)

    def change(_: Array, planes: tuple[Array, Array], change_in: Tangent) -> Array:
        gradient = with_derivative(_gradient(gate, *stop_gradient(planes)), planes, _refuse_second_derivative)
        return change_in(lambda moved: sum(map(jnp.vdot, gradient, moved)))

    return with_derivative(_integral(gate, *stop_gradient((beta, normals))), (beta, normals), change)


def _refuse_second_derivative(*_: object) -> Array:
    raise ProblemError(
        "A system's pf has a first derivative only; for a Hessian analyze problem.replace(systems=None)."
    )


def _padded(beta: Array, normals: Array) -> tuple[Array, Array]:
    """The members and one more, which has always failed. The padding of a cut table picks it."""
    xp = backend(beta, normals)
    return xp.append(beta, -_CERTAIN), xp.concatenate([normals, xp.zeros((1, normals.shape[1]))])


def _depths(table: np.ndarray, beta: Array, normals: Array, u: Array) -> Array:
    """How far each column of u lies inside each cut set; zero outside."""
    return backend(beta, normals, u).maximum((normals @ u - beta[:, None])[table].min(axis=1), 0.0)


def _share(depths: Array, number: Array) -> Array:
    """The part of each point that belongs to this cut set."""
    return (depths[number] + _LEAST_DEPTH) / (depths.sum(axis=0) + _LEAST_DEPTH)


def _integral(gate: Gate, beta: Array, normals: Array) -> Array:
    """The system's pf: the sum over its cut sets of the probability that belongs to each."""
    xp = backend(beta, normals)
    table = cut_table(gate)
    assert table is not None
    cuts = len(table)
    beta, normals = _padded(beta, normals)
    uniforms, draws, shifts, mirrors = _points_for(cuts, table.shape[1], table, normals.shape, _POINTS)

    def add_cut(total: Array, item: tuple[Array, ...]) -> Array:
        number, members, multipliers, shift, mirror = item
        shifted = (uniforms + shift) % 1
        u, weight = sample_inside(beta[members], normals[members], multipliers, shifted, mirror * draws)
        if cuts > 1:
            weight = weight * _share(_depths(table, beta, normals, u), number)
        return total + xp.where(beta[members].max() > FAR, 0.0, weight.mean())

    items = (np.arange(cuts), table, nearest_point_multipliers(beta[table], normals[table]), shifts, mirrors)
    return fold(add_cut, np.float64(0), items, traced=xp is not np)


def _given_surface(member: Array, beta: Array, normals: Array) -> tuple[Array, Array]:
    """Every member as a plane within the surface of that one, which counts as failed."""
    correlation = normals @ normals[member]
    rest = normals - correlation[:, None] * normals[member]
    spread = jnp.linalg.norm(rest, axis=1)
    is_parallel = spread**2 <= DEPENDENT
    spread = jnp.where(is_parallel, np.inf, spread)
    # Of members that share a surface just one may be critical, so they are set a hair apart.
    apart = beta + _APART * np.arange(len(beta))
    has_failed = apart <= jnp.round(correlation) * apart[member]
    certain = jnp.where(has_failed, -_CERTAIN, _CERTAIN)
    beta_within = jnp.clip((beta - correlation * beta[member]) / spread, -_CERTAIN, _CERTAIN)
    return jnp.where(is_parallel, certain, beta_within), rest / spread[:, None]


def _gradient(gate: Gate, beta: Array, normals: Array) -> tuple[Array, Array]:
    """The gradient of pf in beta and in the normals. A plane changes pf only where its member is critical, so

        d pf / d beta_i = -phi(beta_i) P(i is critical | n_i . u = beta_i),
        d pf / d n_i = phi(beta_i) E(u where i is critical, else 0 | n_i . u = beta_i).

    A member is critical where the rest of one of its cut sets has failed, and no cut set without it has.
    """
    table = cut_table(gate)
    assert table is not None
    paths = cut_table(dual(gate))
    is_series = paths is not None and len(paths) == 1 and len(table) > 1
    if is_series and len(table) <= _LONGEST_DUAL:
        # A series survives in one polyhedron, whose integrand has no steps.
        return _gradient(dual(gate), -beta, -normals)
    numbers, places = np.nonzero(table >= 0)
    others = table.shape[1] - 1
    beta, normals = _padded(beta, normals)
    uniforms, draws, shifts, mirrors = _points_for(len(numbers), others, table, normals.shape, _SURFACE_POINTS)
    draws = draws - draws.mean(axis=1, keepdims=True)  # so that turning a lone plane changes nothing

    def add_face(gradient: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[Array, Array]:
        number, members, member, shift, mirror = item
        beta_within, normals_within = _given_surface(member, beta, normals)
        multipliers = nearest_point_multipliers(beta_within[members][None], normals_within[members][None])[0]
        shifted = (uniforms + shift) % 1
        u, weight = sample_inside(beta_within[members], normals_within[members], multipliers, shifted, mirror * draws)
        u += normals[member][:, None] * (beta[member] - normals[member] @ u)  # onto the member's surface
        if len(table) > 1:
            depths = _depths(table, beta_within, normals_within, u)
            fails_anyway = (depths > 0) & (table != member).all(axis=1)[:, None]
            weight *= _share(depths, number) * ~fails_anyway.any(axis=0)
        weight = jnp.where(beta_within[members].max() > FAR, 0.0, weight)
        weight = weight * normal_density(beta[member]) / len(weight)
        in_beta, in_normals = gradient
        return in_beta.at[member].add(-weight.sum()), in_normals.at[member].add(u @ weight)

    items = (numbers, table[numbers], table[numbers, places], shifts, mirrors)
    in_beta, in_normals = fold(add_face, (jnp.zeros(beta.shape), jnp.zeros(normals.shape)), items, traced=True)
    return in_beta[:-1], in_normals[:-1]
