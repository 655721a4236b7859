"""The `jaxrbdo` command."""

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import ProblemError
from . import doe, problems
from .options import EXIT_CODES, MISTAKE, say


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrbdo", description="Reliability analysis and reliability-based design.", epilog=EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    problems.add_commands(commands)
    doe.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        # What a problem file prints must not mix with the result.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            result, exit_code = args.run(args)
    except ProblemError as error:
        say("error", error)
        return MISTAKE
    except KeyboardInterrupt as interrupt:
        say("error", "interrupted")
        result, exit_code = getattr(interrupt, "result", None), 130
        if result is None:
            return exit_code
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else result)
    return exit_code
