"""How much of a sampler goes into one kernel call.

On a CPU a call costs little, and NumPy sorts and sums as fast as XLA with nothing to compile. So the loops stay on
the host there. An accelerator would wait for the host at every turn, so it gets whole loops.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from ...model.limit_states import LimitStates
from ...numerics.cores import has_accelerator
from ...numerics.kernels import sampling_kernel
from ...numerics.tally import DeviceLoop

T = TypeVar("T")

_WORK_PER_CALL = 2**32  # about a quarter of a second of one core, so that Ctrl-C and the progress bar respond
_ACCELERATOR_WORK_PER_CALL = 2**40  # a second of a device that is as fast as 64 cores
_WORK_PER_TURN = 2**30  # a millisecond of it, which is all that idle lanes can waste
_MOST_LANES = 64


def _is_accelerated(g: LimitStates) -> bool:
    """An external solver runs on the host, whatever the device."""
    return has_accelerator() and not g.cost.is_external


def evaluations_a_call(g: LimitStates) -> int:
    """How many evaluations one kernel call may take on. It is zero if a single one takes longer than a call should."""
    return (_ACCELERATOR_WORK_PER_CALL if _is_accelerated(g) else _WORK_PER_CALL) // g.work


def device_loop(g: LimitStates, evaluations: int, held: int) -> DeviceLoop | None:
    """The loop on an accelerator over pieces of so many evaluations, or None if the loop is the host's.

    A piece holds `held` samples in memory at a time.
    """
    pieces = evaluations_a_call(g) // evaluations if _is_accelerated(g) else 0
    if pieces == 0:
        return None
    lanes = max(1, min(_WORK_PER_TURN // (evaluations * g.work), g.batch // held, pieces, _MOST_LANES))
    return DeviceLoop(lanes, turns=pieces // lanes)


def one_call_on_accelerator(function: Callable[..., T]) -> Callable[..., T]:
    """A function of limit states and arrays that serves both back ends, as one kernel on an accelerator."""
    kernel = sampling_kernel(function)

    @functools.wraps(function)
    def run(g: LimitStates, *args: Any, **named: Any) -> T:
        return kernel(g, *args, **named) if _is_accelerated(g) else function(g, *args, **named)

    return run
