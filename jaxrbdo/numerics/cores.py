"""Spreading sampling over cores, devices and processes. No result depends on how many there are."""

import contextlib
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..budget import current_budget
from ..errors import ProblemError
from .backend import take
from .programs.digest import digest_of

T = TypeVar("T")

_CALLBACKS = {"io_callback", "pure_callback"}
# These wait on XLA's own pool of threads, so several of them at once can hold every thread and never end.
_SELF_THREADED = {
    *("cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve", "tridiagonal_solve"),
    *("fft", "ffi_call"),
}
_INHERITED: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def has_accelerator() -> bool:
    """Whether kernels run on a GPU or a TPU."""
    return jax.default_backend() != "cpu"


def worker_count(primitives: frozenset[str]) -> int:
    """Threads worth starting in this process for a program. An accelerator fills itself from one."""
    is_cpu = not has_accelerator()
    devices = jax.local_device_count()
    if primitives & (_CALLBACKS | _SELF_THREADED if is_cpu else _CALLBACKS):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores, devices) if is_cpu else devices


def on_every_core(function: Callable[[Any], T], items: Sequence[Any], workers: int) -> list[T]:
    """`function` of each item, in threads, which take the local devices in turn."""
    if len(items) == 1 or workers == 1:
        return list(map(function, items))

    # A new thread starts from the process's settings, not from those of the caller's `with` blocks.
    errors = np.geterr()
    settings = {setting: setting.value for setting in _INHERITED}

    def on(device: Any, item: Any) -> T:
        with np.errstate(**errors), contextlib.ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            if jax.local_device_count() > 1:  # with one, a default device would only have every kernel traced again
                stack.enter_context(jax.default_device(device))
            return function(item)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(on, itertools.cycle(jax.local_devices()), items))


def require_float64_in_every_thread(what: str) -> None:
    """Raise unless float64 is on globally. JAX may run a callback in its own thread, and would round to float32."""
    with ThreadPoolExecutor(1) as pool:
        if not pool.submit(lambda: jax.enable_x64.value).result():
            raise ProblemError(
                f"{what} needs float64 in every thread, but `with jax.enable_x64(True)` reaches only one: "
                "call jax.config.update('jax_enable_x64', True)."
            )


def is_sharded(workers: int) -> bool:
    """Whether sampling is to be spread over several local devices."""
    return workers > 1 and jax.local_device_count() > 1


def over_devices(function: Callable[..., T], shared: Any, items: Any) -> T:
    """Inside a kernel: `function(shared, item)` with one item on each local device, stacked."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("draws",))
    spec = jax.sharding.PartitionSpec

    def on_one(shared: Any, items: Any) -> T:
        return jax.tree.map(lambda leaf: leaf[None], function(shared, take(items, 0)))

    sharded = jax.shard_map(
        on_one, mesh=mesh, in_specs=(spec(), spec("draws")), out_specs=spec("draws"), check_vma=False
    )
    return sharded(shared, items)


def terms_of(*work: Any) -> bytes:
    """A digest of the work and its external functions, on which the processes that share it must agree."""
    if jax.process_count() == 1:
        return b""
    return digest_of((work, [runner.functions for runner in current_budget().runners]))


def over_processes(share: Callable[[int], T], work: Any) -> list[T]:
    """`share(k)` in process k, and every share in every process. All must agree on `work`."""
    if jax.process_count() == 1:
        return [share(0)]
    from jax.experimental.multihost_utils import process_allgather

    digests = process_allgather(np.frombuffer(digest_of(work), np.int32))
    if (digests != digests[0]).any():
        raise ProblemError(
            "Under jax.distributed the processes share one analysis, but they differ in the problem, the design, the "
            "method's settings or the seed. Make the same calls in each, on the same kind of hardware."
        )
    gathered = process_allgather(share(jax.process_index()))
    return [take(gathered, k) for k in range(jax.process_count())]
