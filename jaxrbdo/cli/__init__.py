"""The `jaxrbdo` command."""

import argparse
import contextlib
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__
from ..errors import Error, ProblemError
from . import doe, problems
from .options import EXIT_CODES, MISTAKE, NO_ANSWER, said, say


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrbdo", description="Reliability analysis and reliability-based design.", epilog=EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    problems.add_commands(commands)
    doe.add_commands(commands)
    return parser


def _keep_compiled_kernels() -> None:
    """In the user's cache folder, unless JAX has been given one. Without a writable folder it only compiles again."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (home if home.is_absolute() else Path.home() / ".cache") / "jaxrbdo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets run
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    args.words = list(sys.argv[1:] if argv is None else argv)
    said.clear()
    if argv is None:  # a program that calls `main` keeps its own settings
        _keep_compiled_kernels()
    try:
        # What a problem file prints must not mix with the result.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            result, exit_code = args.run(args)
    except ProblemError as error:
        say("error", error)
        return MISTAKE
    except Error as error:
        say("error", error)
        return NO_ANSWER
    except KeyboardInterrupt as interrupt:
        say("error", "interrupted")
        result, exit_code = getattr(interrupt, "result", None), 130
        if result is None:
            return exit_code
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else result)
    return exit_code
