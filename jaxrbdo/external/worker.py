"""One attempt at one run, in whichever thread or process makes it.

This module imports nothing from the package, and is sent to Dask's workers by value. So they need no jaxrbdo.
"""

import contextlib
import contextvars
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from typing import Any

_LIBRARY = "jaxrbdo"
_USERS_CODE = ("jaxrbdo.loading.file_", "jaxrbdo.problems.")
_RUNS_USERS_CODE = ("jaxrbdo.external.worker", "jaxrbdo.external.command")
_LONGEST_REASON = 600
_WAIT4 = {"x86_64": "61", "aarch64": "260"}  # the number of that system call
_TRIES_TO_END = 3
_GRACE = 0.05  # seconds for a thread to end, after each try


def attempt(run: Callable[[], Any], timeout: float | None, is_remote: bool) -> tuple[Any, str, Any, float]:
    """What the run returned, why it failed if it did, the error, and the seconds that it took.

    The solver's errors are returned, so whatever is raised is the fault of the library or of the executor.
    A remote error is returned as text, since not every exception can be pickled.
    """
    start = time.monotonic()
    try:
        returned = run() if timeout is None else _within(timeout, run)
    except Exception as error:
        if _is_the_librarys(error):
            raise
        reason = f"raised {type(error).__name__}: {str(error)[:_LONGEST_REASON]}"
        return None, reason, traceback.format_exc() if is_remote else error, time.monotonic() - start
    return returned, "", None, time.monotonic() - start


def _is_the_librarys(error: Exception) -> bool:
    """Whether it is one of jaxrbdo's, or came through its code, as from an analysis inside the function."""
    modules = [kind.__module__ for kind in type(error).__mro__]
    modules += [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = (name for name in modules if name.partition(".")[0] == _LIBRARY)
    return any(not name.startswith(_USERS_CODE + _RUNS_USERS_CODE) for name in own)


def _within(timeout: float, run: Callable[[], Any]) -> Any:
    """`run()` in a thread of its own, which is ended after so many seconds."""
    returned: list[Any] = []
    raised: list[BaseException] = []
    is_done = threading.Event()

    def target() -> None:
        try:
            returned.append(run())
        except BaseException as error:
            raised.append(error)
        is_done.set()

    thread = threading.Thread(target=contextvars.copy_context().run, args=(target,), daemon=True)
    thread.start()
    is_in_time = False
    try:
        is_in_time = is_done.wait(timeout)
    finally:  # on Ctrl-C too
        if not is_in_time:
            _end(thread)
    if not is_in_time:
        raise TimeoutError(f"the run took longer than its timeout of {timeout:g} s")
    if raised:
        raise raised[0]
    return returned[0]


def _end(thread: threading.Thread) -> None:
    """Kill the processes that the thread started, and make it raise at its next line of Python.

    A thread that is blocked in compiled code is left behind. It is a daemon, so it does not hold up the exit.
    """
    for tries in range(_TRIES_TO_END):
        if not thread.is_alive():
            return
        processes = _suspended_trees(_children_of(thread))  # first, since a dying parent would orphan its children
        if tries == 0 or processes:  # once is enough, unless it goes on to start more; let it clean up
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        _kill(processes)
        thread.join(_GRACE)


def _children_of(thread: threading.Thread) -> list[int]:
    """The ids of the processes that this thread started. Most Linux kernels list them."""
    with contextlib.suppress(OSError), open(f"/proc/self/task/{thread.native_id}/children") as listed:
        return [int(pid) for pid in listed.read().split()]
    return list({*_processes_on_stack(thread), *_awaited_process(thread)})


def _processes_on_stack(thread: threading.Thread) -> list[int]:
    """Those that a function under way holds in a variable, as `subprocess.run` does."""
    innermost = sys._current_frames().get(thread.ident or 0)
    frames = [] if innermost is None else [frame for frame, _ in traceback.walk_stack(innermost)]
    values = [value for frame in frames for value in list(frame.f_locals.values())]
    return [value.pid for value in values if isinstance(value, subprocess.Popen) and value.returncode is None]


def _awaited_process(thread: threading.Thread) -> list[int]:
    """On Linux, the one that the thread is waiting for, as in `os.system`."""
    with contextlib.suppress(OSError, ValueError), open(f"/proc/self/task/{thread.native_id}/syscall") as state:
        call, argument = state.read().split()[:2]
        pid = ctypes.c_int(int(argument, 16)).value
        if call == _WAIT4.get(os.uname().machine) and pid > 0:
            return [pid]
    return []


def kill_trees(pids: Iterable[int]) -> None:
    """Kill these processes with their descendants, and the process groups that any of them lead."""
    _kill(_suspended_trees(pids))


def _suspended_trees(pids: Iterable[int]) -> list[Any]:
    """The processes and their descendants. Each is suspended before its children are listed, so none escapes."""
    import psutil

    found = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            process.suspend()
            found.append(process)
            found += _suspended_trees(child.pid for child in process.children())
    return found


def _kill(processes: list[Any]) -> None:
    import psutil

    for process in reversed(processes):
        with contextlib.suppress(psutil.Error, OSError):
            if hasattr(os, "killpg") and os.getpgid(process.pid) == process.pid:
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
