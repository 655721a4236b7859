"""A progress bar that appears only once a run has proved long, and only where someone is watching."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS = 2.0
_terminal = threading.Lock()  # its bar stands in for sys.stderr, so there is one at a time


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar for the block, which gets `report(done, total)`."""
    began = time.monotonic()
    in_notebook = "ipykernel" in sys.modules
    draw: Callable[[int, int], None] | None = None

    def report(done: int, total: int) -> None:
        nonlocal draw
        if draw is None and time.monotonic() - began >= QUIET_SECONDS:
            if in_notebook:
                draw = stack.enter_context(_notebook_bar(label))
            elif sys.stderr is not None and sys.stderr.isatty() and _terminal.acquire(blocking=False):
                stack.callback(_terminal.release)
                draw = stack.enter_context(_terminal_bar(label))
        if draw is not None:
            draw(done, total)

    with contextlib.ExitStack() as stack:
        yield report


@contextlib.contextmanager
def _terminal_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def _notebook_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar in plain HTML, since rich's bar needs ipywidgets in a notebook."""
    display: Any = __import__("IPython.display").display
    handle = display.display(display.HTML(""), display_id=True)

    def show(html: str) -> None:
        if handle is not None:
            handle.update(display.HTML(html))

    try:
        yield lambda done, total: show(f'{label} <progress value="{done}" max="{total}"></progress> {done:,}')
    finally:
        show("")
