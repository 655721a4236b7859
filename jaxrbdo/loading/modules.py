"""A problem file as a module that other processes can import.

`pickle` sends a function as the name of its module and its own. So each run of a file is a module of this package,
with the file's path spelt out in its name, and a process that meets such a name runs the file too.
"""

import contextlib
import importlib.abc
import importlib.machinery
import itertools
import multiprocessing
import os
import re
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from ..numerics.imports import if_imported

_NAME = re.compile(rf"{re.escape(__package__)}\.file_((?:[0-9a-f]{{2}})+)_\d+")
_runs = itertools.count()
_one_file_at_a_time = threading.RLock()  # a running file has `sys.path` and `sys.argv` to itself


def run_file(path: Path) -> ModuleType:
    """Run the file as a new module, which stays in `sys.modules` as an imported one does."""
    names = (f"{__package__}.file_{os.fsencode(path.resolve()).hex()}_{run}" for run in _runs)
    module = ModuleType(next(name for name in names if name not in sys.modules))
    sys.modules[module.__name__] = module
    try:
        with _one_file_at_a_time:
            _execute(module, path)
    except BaseException:
        del sys.modules[module.__name__]
        raise
    if cloudpickle := if_imported("cloudpickle"):  # Dask's workers may be on hosts that lack the file
        cloudpickle.register_pickle_by_value(module)
    return module


def _execute(module: ModuleType, path: Path) -> None:
    module.__file__ = str(path)
    # As in a script. With a spec, a pool's thread would wait for the import to end before it pickled a function.
    module.__spec__ = None
    module.__package__ = ""
    with _as_script(path):
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))


@contextlib.contextmanager
def _as_script(path: Path) -> Iterator[None]:
    """Let the file import its neighbours. A spawned process inherits `sys.path`, so the file's own path is put there
    too, as a sign that it is still running."""
    folder = path.resolve().parent
    entries = [str(folder), str(path.resolve())]
    script = sys.argv[:1]
    sys.path[:0] = entries
    sys.argv[:1] = [str(path)]
    try:
        yield
    finally:
        sys.argv[:1] = script
        for entry in entries:
            with contextlib.suppress(ValueError):
                sys.path.remove(entry)
        if str(folder) not in sys.path and _holds_a_module_in_use(folder):
            sys.path.append(str(folder))  # for workers that start later; last, where it hides nothing


def _holds_a_module_in_use(folder: Path) -> bool:
    for entry in folder.iterdir() if os.access(folder, os.R_OK) else ():
        module = sys.modules.get(entry.stem)
        places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
        if str(entry) in places:
            return True
    return False


@contextlib.contextmanager
def _until_it_starts_a_process() -> Iterator[None]:
    """For the worker of a pool that the file uses as it runs. Going on would start workers without end."""
    process: Any = multiprocessing.current_process()
    before = getattr(process, "_inheriting", False)
    process._inheriting = True  # multiprocessing's own guard, under which it runs a main script again
    try:
        yield
    except Exception as error:
        if not _is_from_multiprocessing(error):
            raise
    finally:
        process._inheriting = before


def _is_from_multiprocessing(error: BaseException) -> bool:
    """Whether it, or the error that it wraps, was raised there."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_own = frame.f_globals.get("__package__") == "multiprocessing"
    return is_own or (error.__context__ is not None and _is_from_multiprocessing(error.__context__))


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if not (found := _NAME.fullmatch(name)):
            return None
        return importlib.machinery.ModuleSpec(name, self, origin=os.fsdecode(bytes.fromhex(found[1])))

    def exec_module(self, module: Any) -> None:
        origin = module.__spec__.origin
        with contextlib.ExitStack() as stack:
            if multiprocessing.parent_process() is not None:
                stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # the parent may print its result there
                if origin in sys.path:
                    stack.enter_context(_until_it_starts_a_process())
            _execute(module, Path(origin))


sys.meta_path.append(_Importer())
