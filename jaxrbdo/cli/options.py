"""What the commands share."""

import argparse
import sys

from ..tables import printable

NO_ANSWER, MISTAKE, MISSED_TARGET = 1, 2, 3
EXIT_CODES = "Exit status: 0 success; 1 not converged or infeasible; 2 a mistake in the input; 3 a missed target."


said: list[str] = []  # the warnings and errors so far


def add_json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def add_table_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, if ambiguous")
    command.add_argument("--sheet", help="the table's sheet, in a workbook with several")


def say(kind: str, message: object) -> None:
    said.append(f"{kind}: {printable(' '.join([str(message), *getattr(message, '__notes__', ())]))}")
    print(f"jaxrbdo: {said[-1]}", file=sys.stderr)
