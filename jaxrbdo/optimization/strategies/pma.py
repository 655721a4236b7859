"""The performance measure approach (Tu and Choi 1999): a double loop over inverse FORM."""

import dataclasses

import numpy as np

from ..core.run import Outcome, Run
from ..first_order.safeguards import Following, OnSphere
from ..optimizers.nlp import Linearized


@dataclasses.dataclass(frozen=True, kw_only=True)
class PMA(OnSphere):
    """Search for the lowest g on the sphere of the target beta at every design, and hold it at zero or above.

    Each search starts from the last one's point, and only nearly active limit states are searched.
    First-order: the design can miss its target where a limit state is curved, as the verification will show.

    Args:
        search: "global", or the published "amv", "cmv" or "hmv", which can stop on a saddle.
    """

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        return _Nested(run, start, self.search).solve(start)


class _Nested(Following):
    def margins(self, d: np.ndarray) -> Linearized:
        self.points.measure(self.run, d, self.points.is_near(d))
        self.search_again(d)
        return self.points.planes(d)
