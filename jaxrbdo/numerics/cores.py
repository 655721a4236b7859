"""Spreading sampling over cores, devices and processes. No result depends on how many there are."""

import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..errors import ProblemError
from .tracing import take, to_host

T = TypeVar("T")

_CALLBACKS = {"io_callback", "pure_callback"}
# These wait on XLA's own pool of threads, so several of them at once can hold every thread and never end.
_SELF_THREADED = {
    *("cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve", "tridiagonal_solve"),
    *("fft", "ffi_call"),
}


def worker_count(primitives: frozenset[str]) -> int:
    """Threads worth starting in this process for a program. An accelerator fills itself from one."""
    is_cpu, devices = jax.default_backend() == "cpu", jax.local_device_count()
    if primitives & (_CALLBACKS | _SELF_THREADED if is_cpu else _CALLBACKS):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores, devices) if is_cpu else devices


def on_every_core(function: Callable[[Any], T], items: Sequence[Any], workers: int) -> list[T]:
    """In threads, which take the local devices in turn."""
    if len(items) == 1 or workers == 1:
        return list(map(function, items))

    def on(device: Any, item: Any) -> T:
        if jax.local_device_count() == 1:  # a default device would have every kernel traced again
            return function(item)
        with jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(workers, initializer=functools.partial(np.seterr, **np.geterr())) as pool:
        return list(pool.map(on, itertools.cycle(jax.local_devices()), items))


def is_sharded(workers: int) -> bool:
    return workers > 1 and jax.local_device_count() > 1


def over_devices(function: Callable[..., T], shared: Any, items: Any) -> T:
    """Inside a kernel: `function(shared, item)` with one item on each local device, stacked."""
    mesh, spec = jax.sharding.Mesh(np.array(jax.local_devices()), ("draws",)), jax.sharding.PartitionSpec

    def on_one(shared: Any, items: Any) -> T:
        return jax.tree.map(lambda leaf: leaf[None], function(shared, take(items, 0)))

    sharded = jax.shard_map(
        on_one, mesh=mesh, in_specs=(spec(), spec("draws")), out_specs=spec("draws"), check_vma=False
    )
    return sharded(shared, items)


def over_processes(share: Callable[[int], T], work: Any) -> list[T]:
    """`share(k)` in process k, and every share in every process. `work` is the numbers that all must agree on."""
    if jax.process_count() == 1:
        return [share(0)]
    from jax.experimental.multihost_utils import process_allgather

    digest = hashlib.blake2b(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(to_host(work))), digest_size=8)
    if len(np.unique(process_allgather(np.frombuffer(digest.digest(), np.int64)))) > 1:
        raise ProblemError(
            "Under jax.distributed the processes share one analysis, but they differ in the problem, the design or the "
            "seed. Make the same calls in each, on the same kind of hardware."
        )
    gathered = process_allgather(share(jax.process_index()))
    return [take(gathered, k) for k in range(jax.process_count())]
