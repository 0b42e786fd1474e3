"""What the terminal shows: progress, a table, and where the files went. Names stay plain text."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_shown = ContextVar("shown", default=True)


class Note(UserWarning):
    """Something that a job left out, or that makes its result doubtful."""


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Within the block, show progress and results only if they are `wanted`. Warnings remain."""
    token = _shown.set(wanted)
    try:
        yield
    finally:
        _shown.reset(token)


def _console(stderr: bool = False) -> Console:
    # A notebook can redraw a line of text as a terminal does, which needs no widgets.
    notebook = "ipykernel" in type(sys.stdout).__module__
    return Console(
        stderr=stderr and not notebook,
        force_jupyter=False,
        force_terminal=notebook or None,
        quiet=not _shown.get(),
        markup=False,
        highlight=False,
        emoji=False,
    )


def say(text: str) -> None:
    """Print `text`, without any control codes that a file's names may hold."""
    if _shown.get():
        print(plain(text), flush=True)


def plain(text: str) -> str:
    """`text` without control codes, other than line breaks."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def note(text: str) -> None:
    """Warn the user."""
    warnings.warn(plain(text), Note, stacklevel=2)


def warn(text: str) -> None:
    """Print a warning, as the command does."""
    print(plain(f"warning: {text}"), file=sys.stderr, flush=True)


def short(path: Path) -> str:
    """`path` as one would type it from here."""
    return shlex.quote(min(str(path.resolve()), os.path.relpath(path), key=len))


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print `rows`, of which the first is the header."""
    shown = Table(box=box.SIMPLE_HEAD)
    for index, title in enumerate(rows[0]):
        shown.add_column(Text(title), justify="right" if index else "left")
    for row in rows[1:]:
        shown.add_row(*map(Text, row))
    console = _console()
    console.width = console.width if console.is_terminal else 160
    console.print(shown)


class Bar:
    """One progress bar."""

    def __init__(self, display: Progress, title: str, total: int | None) -> None:
        self._display, self._task = display, display.add_task(title, total=total, remark="")

    def advance(self, count: int) -> None:
        """Move on by `count`."""
        self._display.advance(self._task, count)

    def remark(self, text: str) -> None:
        """Show `text` beside the bar."""
        self._display.update(self._task, remark=text)

    def reach(self, count: int, loss: float | None) -> None:
        """Move to `count`, and show the held-out `loss` of the weights that are kept."""
        self._display.update(self._task, completed=count)
        if loss is not None:
            self._display.update(self._task, remark=f"best held-out loss {loss:.4f}")


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Bar]:
    """A bar for the length of the block. One without a `total` disappears afterwards."""
    columns = (
        TextColumn("{task.description:<22}", markup=False),
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[remark]}", markup=False),
    )
    console = _console(stderr=True)
    quiet = console.quiet or (total is None and not console.is_terminal)
    with Progress(
        *columns, console=console, transient=total is None, disable=quiet, refresh_per_second=4
    ) as display:
        yield Bar(display, title, total)
