"""What any design-point search returns."""

import numpy as np

from ...numerics.backend import Array, backend, pytree


@pytree
class FoundMPPs:
    """The first axis is the row of the limit states; the second, where there is one, is the start."""

    u: Array
    gradient: Array  # of g, in u
    value: Array  # the signed beta of a forward search; g itself of an inverse one
    found: Array  # converged, and no copy of a better point
    best: Array
    code: Array
    evaluations: Array  # points at which g was run, for all rows together
    gradient_evaluations: Array  # those at which its gradient was taken too
    nearest_failure: Array = None  # of the global forward search: the distance to the nearest failure seen

    @classmethod
    def none(cls, rows: int, starts: int, dimension: int) -> "FoundMPPs":
        """Of the shapes that the global forward search returns."""
        vectors = np.zeros((rows, starts, dimension))
        values = np.zeros((rows, starts))
        zeros = np.zeros(rows, int)
        return cls(vectors, vectors, values, values > 0, zeros, zeros, np.int64(0), np.int64(0), np.zeros(rows))

    def at_best(self, field: Array) -> Array:
        xp = backend(field, self.best)
        return xp.asarray(field)[xp.arange(len(self.best)), self.best]
