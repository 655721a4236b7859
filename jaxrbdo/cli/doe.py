"""The commands `jaxrbdo doe plan` and `jaxrbdo doe fit`."""

import argparse
import dataclasses
from typing import Any

from ..errors import ProblemError
from ..tables import Result, Table
from .options import add_json, add_table_options, table_in


def add_commands(commands: Any) -> None:
    steps = commands.add_parser("doe", help="plan simulation runs, and fit response surfaces to them")
    steps = steps.add_subparsers(dest="step", required=True)
    plan = steps.add_parser("plan", help="write the runs to make as a CSV file")
    plan.add_argument("factors", nargs="+", metavar="NAME=VALUES", help="levels as t=1.2,1.4,1.6, or a range as t=1:2")
    plan.add_argument("--runs", type=int, help="of the Latin hypercube that ranges give")
    plan.add_argument("--seed", type=int, help="of the Latin hypercube")
    plan.add_argument("--response", nargs="+", action="extend", metavar="NAME", help="the empty columns to fill in")
    plan.add_argument("-o", "--output", metavar="FILE", help="without it, the plan is only printed")
    plan.add_argument("--overwrite", action="store_true")
    plan.set_defaults(run=_plan)
    fit = steps.add_parser("fit", help="analyze a table of finished runs, and print its response surfaces")
    fit.add_argument("file", help="a CSV, TSV or .xlsx table")
    fit.add_argument("--response", nargs="+", action="extend", required=True, metavar="NAME")
    fit.add_argument("--factors", nargs="+", action="extend", required=True, metavar="NAME")
    fit.add_argument("--model", choices=("chebyshev", "stepwise"), help="default: chebyshev for up to 8 levels")
    add_table_options(fit)
    fit.set_defaults(run=_fit)
    for step in (plan, fit):
        step.add_argument("--interaction", nargs=2, action="append", metavar=("A", "B"), help="may be repeated")
        add_json(step)


def _plan(args: argparse.Namespace) -> tuple[Result, int]:
    from .. import doe

    are_ranges = ":" in args.factors[0].rpartition("=")[2]
    factors = dict[str, Any]()
    for given in args.factors:
        name, _, values = given.rpartition("=")
        try:
            if name in factors:
                raise ValueError
            factors[name] = [float(value) for value in values.split(":" if are_ranges else ",")]
        except ValueError:
            raise ProblemError(f"Give each factor once, all as t=1.2,1.4,1.6 or all as t=1:2, not {given!r}.") from None
    has_hypercube_flags = args.runs is not None or args.seed is not None
    if (are_ranges and args.interaction) or (not are_ranges and has_hypercube_flags):
        raise ProblemError(
            "--interaction is for levels such as t=1,2,3; --runs and --seed are for ranges such as t=1:2."
        )
    if args.output is None and (args.response or args.overwrite):
        raise ProblemError("--response and --overwrite describe the file of --output; give one.")
    if are_ranges:
        plan = doe.latin_hypercube(factors, args.runs, seed=args.seed or 0)
    else:
        plan = doe.orthogonal_array(factors, args.interaction or ())
    if args.output is not None:
        plan.write(args.output, args.response or "response", overwrite=args.overwrite)
    return plan, 0


@dataclasses.dataclass(frozen=True, repr=False)
class _Fits(Result):
    by_response: dict[str, dict[str, Result]]
    converged = True

    def _blocks(self) -> list[str | Table]:
        return [block for parts in self.by_response.values() for part in parts.values() for block in part._blocks()]

    def to_dict(self) -> dict[str, Any]:
        return {name: {k: part.to_dict() for k, part in parts.items()} for name, parts in self.by_response.items()}


def _fit(args: argparse.Namespace) -> tuple[Result, int]:
    from .. import doe
    from ..doe.terms import MOST_LEVELS

    table = table_in(args.file, args)
    has_levels = all(len(set(table[name])) <= MOST_LEVELS for name in args.factors)

    def fitted(response: str) -> dict[str, Result]:
        if args.model == "stepwise" or not (args.model or has_levels):
            return {"surface": doe.stepwise(table, response, args.factors, args.interaction)}
        given = table, response, args.factors, args.interaction or ()
        return {"anova": doe.anova(*given), "surface": doe.chebyshev(*given)}

    return _Fits({response: fitted(response) for response in args.response}), 0
