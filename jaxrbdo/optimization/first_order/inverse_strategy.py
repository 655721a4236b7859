"""The setting that PMA, SORA and the single loop have in common."""

import dataclasses

from ...errors import one_of
from ...reliability.search.hlrf_amv_cmv_hmv import INVERSE
from ..core.run import Strategy


@dataclasses.dataclass(frozen=True, kw_only=True)
class InverseStrategy(Strategy):
    """A strategy that keeps the lowest g on the sphere of the target beta at zero or above."""

    search: str = "global"

    @property
    def _runs_on_device(self) -> bool:
        return self.search == "global"

    def __post_init__(self) -> None:
        one_of(f"{type(self).__name__}: search", self.search, ("global", *INVERSE))
