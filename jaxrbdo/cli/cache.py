"""Keeping compiled kernels from one run of the command to the next."""

import contextlib
import os
import stat
import tempfile
from pathlib import Path

import jax

from .options import say


def _is_writable_by_others(status: os.stat_result) -> bool:
    """Whether another user may write there. A group that holds the user alone does not count."""
    import grp
    import pwd

    if status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    try:
        group = grp.getgrgid(status.st_gid)
        user = pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return True
    return group.gr_name != user or bool(set(group.gr_mem) - {user})


def _danger_in(folder: Path) -> str | None:
    """How another user could put a kernel there, which would then be run."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's profile private by other means
        return None
    status = folder.stat()
    if status.st_uid != os.geteuid():
        return "another user owns it"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "others may write to it"
    for parent in folder.parents:
        status = parent.stat()
        is_open = _is_writable_by_others(status) and not status.st_mode & stat.S_ISVTX
        if is_open or status.st_uid not in (0, os.geteuid()):
            return f"others may replace it, through {str(parent)!r}"
    return None


def _usual_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (home if home.is_absolute() else Path.home() / ".cache") / "jaxrbdo"


def keep_compiled_kernels() -> None:
    """Turn on JAX's compilation cache, in the folder that it was given or else the user's, if that is private."""
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if given and "://" in given:  # a bucket has its own access rules
        return
    jax.config.update("jax_compilation_cache_dir", None)
    with contextlib.suppress(OSError, RuntimeError):
        folder = (Path(given) if given else _usual_folder()).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if danger := _danger_in(folder):
            say(
                "warning",
                f"Compiled kernels are not kept in {str(folder)!r}, since {danger}. "
                "Make it yours alone, or name another folder in JAX_COMPILATION_CACHE_DIR.",
            )
            return
        if not given:
            tempfile.TemporaryFile(dir=folder).close()
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        jax.config.update("jax_compilation_cache_dir", str(folder))
