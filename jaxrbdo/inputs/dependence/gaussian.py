"""The Gaussian copula: normal scores that are correlated so as to give a stated Pearson or Spearman correlation."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, is_traced, pytree, static, to_host
from ...numerics.implicit import nan_derivative_where, tied_to
from ..marginals.vector import Marginals
from . import nataf
from .factorization import factor_of, is_near_singular, is_of_singular, is_semidefinite
from .interface import Dependence, Independent

MOST_CORRELATED = 2000


@functools.partial(jax.jit, static_argnums=1)
def _hermite_coefficients(marginals: Marginals, positions: tuple[int, ...]) -> Array:
    values = jax.vmap(lambda z: marginals.from_scores(jnp.full(marginals.size, z)))(nataf.quadrature()[0])
    index = np.array(positions)
    return nataf.hermite_coefficients(values[:, index], jax.lax.stop_gradient(marginals.moments()[1])[index])


def pearson_of_scores(marginals: Marginals, positions: tuple[int, ...], of_scores: Array) -> Array:
    """The Pearson correlation of these variables, from that of their jointly normal scores."""
    return nataf.pearson_correlation(_hermite_coefficients(marginals, positions), of_scores)


@pytree
class GaussianCopula(Dependence):
    """The matrices are over the dependent variables alone."""

    pearson: Array  # `fitted_to` works it out, if the ranks' correlation was given
    spearman: Array = None
    factor: Array = None  # of the scores' correlation, from `fitted_to`
    may_be_singular: bool = static(default=False)

    @classmethod
    def of(cls, dependent: tuple[int, ...], matrix: Array, kind: str, marginals: Marginals) -> "GaussianCopula":
        if len(dependent) > MOST_CORRELATED:
            raise ProblemError(f"correlation ties {len(dependent):,} variables; the limit is {MOST_CORRELATED:,}.")
        # The step to normal space moves the eigenvalues, unless the variables are there already.
        margin = 1e-9 if kind == "pearson" and marginals.are_normal(dependent) else 1e-3
        may_be_singular = is_near_singular(matrix, margin)
        if kind == "spearman":
            return cls(dependent, None, spearman=matrix, may_be_singular=may_be_singular)
        return cls(dependent, matrix, may_be_singular=may_be_singular)

    def normal_scores(self, u: Array) -> Array:
        if len(self.dependent) == len(u):
            return self.factor @ u
        index = np.array(self.dependent)
        source = np.arange(len(u))
        source[index] = len(u) + np.arange(len(index))
        return jnp.concatenate([u, self.factor @ u[index]])[source]

    def fitted_to(self, marginals: Marginals) -> "GaussianCopula":
        of_scores = self._score_correlation(marginals)
        factor = factor_of(of_scores, self.may_be_singular)
        if self.may_be_singular:
            factor = self._vetted(factor)
            of_scores = factor @ factor.T
        if self.spearman is None:
            return dataclasses.replace(self, factor=factor)
        pearson = pearson_of_scores(marginals, self.dependent, of_scores)
        return dataclasses.replace(self, pearson=pearson, factor=factor)

    @jax.jit
    def _score_correlation(self, marginals: Marginals) -> Array:
        if self.spearman is not None:  # ranks do not depend on the marginals
            return jnp.where(np.eye(len(self.dependent), dtype=bool), 1.0, 2 * jnp.sin(np.pi / 6 * self.spearman))
        if marginals.are_normal(self.dependent):
            return self.pearson
        return nataf.normal_correlation(_hermite_coefficients(marginals, self.dependent), self.pearson)

    @property
    def _given(self) -> Array:
        return self.pearson if self.spearman is None else self.spearman

    def _vetted(self, factor: Array) -> Array:
        """The factor, or NaN if the matrix as given is indefinite.

        A singular one lies on the edge of the valid matrices, so a derivative in its entries is NaN.
        """
        is_singular = is_of_singular(factor)
        factor += jnp.where(is_singular, nan_derivative_where(is_singular, tied_to(self._given)), 0.0)
        return jnp.where(is_semidefinite(self._given), factor, jnp.nan)

    def of_only(self, is_kept: np.ndarray) -> Dependence:
        among = np.flatnonzero(is_kept[list(self.dependent)])
        if len(among) < 2:
            return Independent()
        new_positions = np.cumsum(is_kept) - 1
        return GaussianCopula(
            dependent=tuple(new_positions[np.array(self.dependent)[among]].tolist()),
            pearson=self.pearson[among][:, among],
            factor=factor_of(self.factor[among] @ self.factor[among].T, self.may_be_singular),
            may_be_singular=self.may_be_singular,
        )

    @property
    def hides_slopes(self) -> bool:
        return self.may_be_singular and (is_traced(self) or bool(is_of_singular(to_host(self.factor))))

    def gradient_in_scores(self, gradient: Array) -> Array:
        index = np.array(self.dependent)
        solved = jax.scipy.linalg.solve_triangular(self.factor, gradient[index], trans="T", lower=True)
        return gradient.at[index].set(solved)

    def pearson_factor(self) -> Array:
        factor = factor_of(self.pearson, self.may_be_singular)
        return self._vetted(factor) if self.may_be_singular else factor

    def score_factor(self) -> Array:
        return self.factor

    def numbers_to_check(self) -> Array:
        return self.factor

    def explain_invalid(self, marginals: Marginals, labels: list[str]) -> ProblemError:
        labels = [labels[i] for i in self.dependent]
        if not is_semidefinite(self._given):
            return ProblemError(
                "The correlation matrix as given is not positive definite, nor semi-definite: it has the eigenvalue "
                f"{np.linalg.eigvalsh(self._given)[0]:.2g}, so its entries contradict each other. If they were "
                "rounded, give more digits."
            )
        coefficients = _hermite_coefficients(marginals, self.dependent)
        lacks_variance = np.isnan(coefficients[:, 0])
        if self.spearman is None and lacks_variance.any():
            return ProblemError(
                f"Variable {labels[lacks_variance.argmax()]!r} has no finite variance, or too extreme a shape, for a "
                "Pearson correlation; give rank correlations, with correlation_kind='spearman'."
            )
        unreachable = np.argwhere(np.isnan(self._score_correlation(marginals)))
        if len(unreachable):
            i, j = unreachable[0]
            wanted = np.asarray(self.pearson)[i, j]
            limit = nataf.pearson_correlation(coefficients, jnp.full(self.pearson.shape, np.sign(wanted)))[i, j]
            return ProblemError(
                f"The correlation {wanted:g} of {labels[i]!r} and {labels[j]!r} is out of reach of "
                f"their distributions, whose limit is {limit:.7f}."
            )
        return ProblemError(
            "The correlation matrix is valid as given, but not positive definite after the Nataf step to "
            "normal space: these marginals cannot have it. Weaken the strongest correlations."
        )
