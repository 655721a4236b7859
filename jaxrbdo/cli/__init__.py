"""The `jaxrbdo` command."""

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import Error, ProblemError
from . import doe, fit, problems
from .cache import keep_compiled_kernels
from .options import EXIT_CODES, MISTAKE, NO_ANSWER, Parser, methods, said, say


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="jaxrbdo", description="Reliability analysis and reliability-based design.", epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    problems.add_commands(commands)
    fit.add_commands(commands)
    doe.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    args.words = list(sys.argv[1:] if argv is None else argv)
    said.clear()
    methods[:] = getattr(args, "methods", ())
    if argv is None:  # a program that calls `main` keeps its own settings
        keep_compiled_kernels()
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
        result = getattr(interrupt, "result", None)
        exit_code = 130
        if result is None:
            return exit_code
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else result)
    return exit_code
