"""What any search for MPPs (most probable points, or design points) returns."""

import dataclasses

import numpy as np

from ...numerics.backend import Array, backend, pytree


@pytree
class FoundMPPs:
    """The points at which a search ended, MPPs or inverse MPPs.

    The first axis is the row of the limit states; the second, where there is one, is the start.
    """

    u: Array
    gradient: Array  # of g, in u
    value: Array  # the signed beta of a forward search; g itself of an inverse one
    found: Array  # converged, and no copy of a better point
    best: Array  # the start that led to each row's best point
    code: Array
    evaluations: Array  # points at which g was run, for all rows together
    gradient_evaluations: Array  # those at which its gradient was taken too
    nearest_failure: Array = None  # of the global forward search: the distance to the nearest failure seen

    @classmethod
    def none(cls, rows: int, starts: int, dimension: int) -> "FoundMPPs":
        """No points, in the shapes that the global forward search returns."""
        return cls(
            u=np.zeros((rows, starts, dimension)),
            gradient=np.zeros((rows, starts, dimension)),
            value=np.zeros((rows, starts)),
            found=np.zeros((rows, starts), bool),
            best=np.zeros(rows, int),
            code=np.zeros(rows, int),
            evaluations=np.int64(0),
            gradient_evaluations=np.int64(0),
            nearest_failure=np.zeros(rows),
        )

    def at_best(self, field: Array) -> Array:
        """The entry of a field at each row's best point."""
        xp = backend(field, self.best)
        return xp.asarray(field)[xp.arange(len(self.best)), self.best]

    def plus_evaluations_of(self, other: "FoundMPPs") -> "FoundMPPs":
        """These points, at the cost of both searches."""
        return dataclasses.replace(
            self,
            evaluations=self.evaluations + other.evaluations,
            gradient_evaluations=self.gradient_evaluations + other.gradient_evaluations,
        )
