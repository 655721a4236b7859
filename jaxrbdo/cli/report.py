"""One self-contained page about a run of the command."""

import argparse
import base64
import contextlib
import functools
import hashlib
import html
import io
import platform
import shlex
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import Error, ProblemError
from ..loading import bundled
from ..model.problem import Problem
from ..optimization.solution import Solution
from ..reliability.bayesian.result import BayesianAnalysis
from ..reliability.results.design_points import PointAnalysis
from ..tables import Table, as_html
from .options import silenced

_OPENING = '<!doctype html>\n<html lang="en"><head><meta name="generator" content="jaxrbdo report">'
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2rem; border-bottom: 1px solid #8886 }
img { max-width: 100%; margin: 0 0.5rem 0.5rem 0; width: 30rem; vertical-align: top }
pre { overflow-x: auto; font-size: 0.85em }
"""


def check_destination(path: str) -> None:
    """Raise if the path cannot be written, or holds a file that is no report. Called first, so no work is lost."""
    target = Path(path).expanduser()
    try:
        is_new = not target.exists()
        with target.open("a+b") as file:
            file.seek(0)
            opening = file.read(len(_OPENING))
        if is_new:
            target.unlink()
    except OSError as error:
        raise ProblemError(f"--report: {path!r} cannot be written: {error.strerror}.") from None
    if opening not in (b"", _OPENING.encode()):
        raise ProblemError(f"--report: {path!r} exists and is not a report; choose another name.")


def _plots(problem: Problem, result: Any) -> Iterator[tuple[str, Callable[..., Any]]]:
    """The title of each plot that suits the result, and a function that draws it."""
    from .. import plot

    yield "Reliability of each limit state", functools.partial(plot.reliability, result)
    views = [result]
    if isinstance(result, Solution):
        views = [result.first_order, result.verification]
        yield "History of the objective", functools.partial(plot.history, result)
        if result._variables.size == 2 and result.first_order is not None:  # which an external model's solution lacks
            yield "The design space", functools.partial(plot.design_space, problem, result)
    for view in views:
        if isinstance(view, PointAnalysis):
            yield "Importance factors", functools.partial(plot.importance, view)
        if isinstance(view, BayesianAnalysis):
            yield "The Bayesian posterior", functools.partial(plot.posterior, view)


def image(title: str, draw: Callable[..., Any], panels: int = 1) -> str:
    """The plot as an inline image, or nothing if it has nothing to show."""
    from matplotlib.figure import Figure

    figure = Figure((6.8 * panels, 4.2), layout="constrained")
    png = io.BytesIO()
    with contextlib.suppress(Error), silenced():  # a result with nothing to show for this plot
        draw(ax=figure.subplots(1, panels))
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        width = f' style="width:{30 * panels}rem"' if panels > 1 else ""
        return f'<img alt="{title}"{width} src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
    return ""


def provenance(args: argparse.Namespace, files: dict[str, Path]) -> Table:
    rows = [("command", shlex.join(["jaxrbdo", *args.words])), ("seed", str(args.seed))]
    rows += [(f"{name}, SHA-256", hashlib.sha256(path.read_bytes()).hexdigest()) for name, path in files.items()]
    rows += [("jaxrbdo", __version__), *((name, version(name)) for name in ("jax", "jaxlib", "numpy", "scipy"))]
    return Table(("", ""), [*rows, ("Python", f"{platform.python_version()} on {platform.machine()}")])


def write_report(args: argparse.Namespace, problem: Problem, result: Any, notes: list[str]) -> None:
    source = bundled().get(args.problem, Path(args.problem).expanduser())
    files = {"problem file": source} | ({"data file": Path(args.data).expanduser()} if args.data else {})
    listing = html.escape(source.read_text(encoding="utf-8", errors="replace"))
    sections = {
        "Warnings and errors": as_html(notes) if notes else "",
        "Design and verification" if isinstance(result, Solution) else "Analysis": as_html(result._shown(), None),
        "Plots": "".join(image(*each) for each in _plots(problem, result)),
        "Problem": as_html(problem._shown(), None)
        + f"<details><summary>Source</summary><pre>{listing}</pre></details>",
        "To repeat it": as_html([provenance(args, files)]),
    }
    write_page(args.report, f"jaxrbdo {args.command}: {source.name}", sections)


def write_page(path: str, title: str, sections: dict[str, str]) -> None:
    """The sections are HTML under their headings, and empty ones are left out. The title is text."""
    title = html.escape(title)
    body = "".join(f"<h2>{name}</h2>{content}\n" for name, content in sections.items() if content)
    page = (
        f'{_OPENING}<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}</body></html>\n"
    )
    try:
        Path(path).expanduser().write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise ProblemError(f"--report: {path!r} cannot be written: {error.strerror}.") from None
