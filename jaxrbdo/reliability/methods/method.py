"""What `analyze` asks of a method."""

from typing import ClassVar

from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ..results.analysis import Analysis


class Method:
    """A small immutable value. Its one job: an `Analysis` of the limit states at a design."""

    _has_smooth_beta: ClassVar[bool] = False  # in the design, so that RIA can hold it at a target
    _rests_on_slopes: ClassVar[bool] = False  # its answer is wrong if those in the random variables are

    def _analyze(self, g: LimitStates, key: Array) -> Analysis:
        raise NotImplementedError

    def _set(self, **checked: object) -> None:
        """Store checked settings on a frozen dataclass."""
        self.__dict__.update(checked)
