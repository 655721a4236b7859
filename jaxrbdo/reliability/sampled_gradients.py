"""The gradients of sampled probabilities: from the crossings of lines where they serve, and else from short paths."""

from ..model.limit_states import LimitStates
from ..numerics.backend import Array, backend, host_or_jit, is_traced, one_member_at_a_time, select, take
from ..status import Sampler
from .lines.gradient import gradient_by_lines
from .lines.rows import LinePlan
from .sampling.estimate import Estimate
from .sampling.pf_gradient import pf_gradients, stacked


@host_or_jit
@one_member_at_a_time
def sampled_gradients(
    g: LimitStates, key: Array, estimate: Estimate, lines: LinePlan | None, wanted: Array
) -> tuple[list[Array], Array]:
    """For each float leaf of g, the gradient of pf, of shape (rows, replicates, ...); and which rows' are sound."""
    if lines is None:
        return pf_gradients(g, key, estimate.pf, estimate.cov, wanted)
    xp = backend(g, estimate, lines, wanted)
    has_lines = xp.asarray(wanted & (estimate.sampler == Sampler.LINES) & (estimate.pf > 0))

    def of_row(row: Array) -> tuple[list[Array], Array]:
        return gradient_by_lines(g, row, take(lines, row), xp.asarray(estimate.pf)[row], has_lines[row])

    by_lines, lines_serve = stacked(of_row, g.rows.size, is_traced(g, estimate, lines, wanted))
    by_paths, paths_serve = pf_gradients(g, key, estimate.pf, estimate.cov, wanted & ~lines_serve)
    return select(lines_serve, by_lines, by_paths), lines_serve | paths_serve
