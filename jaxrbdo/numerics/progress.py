"""A progress bar that appears only once a run has proved long, and only where someone is watching."""

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS = 2.0
_terminal = threading.Lock()  # its bar stands in for sys.stderr, so there is one at a time


Draw = Callable[[int, int | None, str], None]  # from the work done, its total if that is known, and a note


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar for the block, which gets `report(done, total)`."""
    with _bar_once_long(label) as draw:
        yield lambda done, total: draw(done, total, "")


@contextlib.contextmanager
def running_count(label: str) -> Iterator[Callable[[int, str], None]]:
    """The same for a count of runs whose end is not known. The block gets `report(runs, note)`."""
    with _bar_once_long(label) as draw:
        yield lambda runs, note: draw(runs, None, f"runs, {note}")


@contextlib.contextmanager
def _bar_once_long(label: str) -> Iterator[Draw]:
    began = time.monotonic()
    in_notebook = "ipykernel" in sys.modules
    draw: Draw | None = None

    def report(done: int, total: int | None, note: str) -> None:
        nonlocal draw
        if draw is None and time.monotonic() - began >= QUIET_SECONDS:
            if in_notebook:
                draw = stack.enter_context(_notebook_bar(label))
            elif sys.stderr is not None and sys.stderr.isatty() and _terminal.acquire(blocking=False):
                stack.callback(_terminal.release)
                draw = stack.enter_context(_terminal_bar(label))
        if draw is not None:
            draw(done, total, note)

    with contextlib.ExitStack() as stack:
        yield report


@contextlib.contextmanager
def _terminal_bar(label: str) -> Iterator[Draw]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    def draw(done: int, total: int | None, note: str) -> None:
        description = f"{label}: {done:,} {escape(note)}" if note else label
        bar.update(task, completed=done, total=total, description=description)

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield draw


@contextlib.contextmanager
def _notebook_bar(label: str) -> Iterator[Draw]:
    """A bar in plain HTML, since rich's bar needs ipywidgets in a notebook."""
    display: Any = __import__("IPython.display").display
    handle = display.display(display.HTML(""), display_id=True)

    def show(markup: str) -> None:
        if handle is not None:
            handle.update(display.HTML(markup))

    def draw(done: int, total: int | None, note: str) -> None:
        extent = "" if total is None else f' value="{done}" max="{total}"'
        show(f"{label} <progress{extent}></progress> {done:,} {html.escape(note)}".rstrip())

    try:
        yield draw
    finally:
        show("")
