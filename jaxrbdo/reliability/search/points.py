"""What any design-point search returns."""

from ...numerics.tracing import Array, backend, pytree


@pytree
class Points:
    """The first axis is the row of the limit states; the second, where there is one, is the start."""

    u: Array
    gradient: Array  # of g, in u
    value: Array  # the signed beta of a forward search; g itself of an inverse one
    found: Array  # converged, and no copy of a better point
    best: Array
    code: Array
    evaluations: Array  # points at which g was run, for all rows together
    gradient_evaluations: Array  # those at which its gradient was taken too

    def at_best(self, field: Array) -> Array:
        xp = backend(field, self.best)
        return xp.asarray(field)[xp.arange(len(self.best)), self.best]
