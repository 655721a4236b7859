"""What a model of dependence must say, and the simplest one: independence."""

import jax
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, pytree, static
from ..marginals.vector import Marginals


@pytree
class Dependence:
    """A map from independent standard normals u to the variables' normal scores z.

    `dependent` is the one test of independence. A variable that it leaves out has z = u, and no other depends on it.
    A method that needs more than the map asks for it below, and a model that cannot give it refuses by default.
    """

    dependent: tuple[int, ...] = static()  # positions in the vector of random variables, ascending

    def normal_scores(self, u: Array) -> Array:
        raise NotImplementedError

    def columns_of_scores(self, u: Array) -> Array:
        """The same for many random draws, which are the columns of u."""
        return jax.vmap(self.normal_scores, 1, 1)(u)

    def slopes_of_scores(self, size: int) -> Array:
        """dz / du at the origin, for this many variables. It is the whole map, unless some are `nonlinear`."""
        return jax.jacfwd(self.normal_scores)(np.zeros(size))

    @property
    def nonlinear(self) -> tuple[int, ...]:
        """The variables whose scores may not be linear in u. Each may depend on the u of any of them."""
        return ()

    @property
    def price(self) -> int:
        """What a draw costs beyond a product with a matrix, in the units of `LimitStates.price`."""
        return 0

    def fitted_to(self, marginals: Marginals) -> "Dependence":
        """Ready for use with these marginals, which change with the design."""
        return self

    def needed_with(self, is_kept: np.ndarray) -> np.ndarray:
        """The mask, widened by the variables without which the dependence of those cannot be stated."""
        return is_kept

    def of_only(self, is_kept: np.ndarray) -> "Dependence":
        """That of the variables that the mask picks, which must include all that they are `needed_with`."""
        raise NotImplementedError

    def numbers_to_check(self) -> Array:
        """Those that are NaN if this dependence cannot be had."""
        return None

    def explain_invalid(self, marginals: Marginals, labels: list[str]) -> ProblemError:
        raise NotImplementedError

    @property
    def hides_slopes(self) -> bool:
        """Whether the gradient in u may fail to fix that in z, as when some variables are fixed by the others."""
        return True

    def gradient_in_scores(self, gradient: Array) -> Array:
        """From the gradient in u, where that fixes it."""
        raise NotImplementedError

    def pearson_factor(self) -> Array:
        """L in C = L L^T, for the Pearson correlation C of the dependent variables."""
        raise ProblemError("This method needs a correlation matrix, which this dependence lacks; use FORM or sample.")

    def score_factor(self) -> Array:
        """L in z = L u, for the dependent variables."""
        raise ProblemError("This method needs jointly normal scores, which this dependence lacks; use FORM or sample.")


@pytree
class Independent(Dependence):
    dependent: tuple[int, ...] = static(default=())

    def normal_scores(self, u: Array) -> Array:
        return u

    def of_only(self, is_kept: np.ndarray) -> "Independent":
        return self

    @property
    def hides_slopes(self) -> bool:
        return False

    def gradient_in_scores(self, gradient: Array) -> Array:
        return gradient
