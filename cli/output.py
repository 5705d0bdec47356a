"""How the command speaks: answers on standard output, progress and notes on standard error. Names stay text."""

import json
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, Any

from reobserve.analytics.execution import Execution
from reobserve.workflows.jobs.cluster import execution

if TYPE_CHECKING:
    from reobserve.workflows.database import Database

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MARGIN = 12
_QUIET_SECONDS = 1.0
_LOG_EVERY_SECONDS = 5.0


def plain(value: object) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(value))


def say(line: str) -> None:
    """One line of the answer."""
    print(plain(line), flush=True)


def note(line: str) -> None:
    """One line that is not part of the answer."""
    sys.stdout.flush()
    print(plain(line), file=sys.stderr, flush=True)


def item(label: str, *sentences: str | None) -> None:
    """A labelled part of the answer, a line for each sentence. With none, nothing is printed."""
    for sentence in filter(None, sentences):
        first, text = f"  {label:<{_MARGIN - 3}} ", plain(sentence)
        if sys.stdout.isatty():
            width = max(shutil.get_terminal_size().columns - 1, 40)
            print(textwrap.fill(text, width, initial_indent=first, subsequent_indent=" " * _MARGIN))
        else:
            print(first + text)
        label = ""


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table, folded to fit a terminal and never folded in a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    headers = (Column(Text(plain(column)), overflow="fold") for column in columns)
    grid = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(_cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 100_000, highlight=False)
    with console.capture() as drawn:
        console.print(grid)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()))


def top_rows(
    columns: Sequence[str], rows: Sequence[Sequence[object]], top: int, total: int | None = None, hint: str = ""
) -> None:
    """After a blank line, the first `top` rows, and how many more there are of `total`, by default of `rows`."""
    if shown := rows[:top]:
        say("")
        table(columns, shown)
        if more := (total or len(rows)) - len(shown):
            say(f"and {more:,} more. {hint or 'See them with --top or --json.'}")


def as_json(value: Any) -> None:
    """One strict JSON value."""
    print(json.dumps(value, allow_nan=False, indent=2 if sys.stdout.isatty() else None))


def number(value: float | None) -> str:
    """A measured value, to three digits."""
    return "" if value is None else f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"


def connected() -> "Database":
    """Connect to Neo4j, with a note if it must be fetched or started. A command on a file never loads the driver."""
    from reobserve.workflows.database import connect

    return connect(notify=note)


@contextmanager
def working() -> Iterator[Execution]:
    """Where to compute, showing progress once the work has lasted a moment: as a bar, or in a log as a few lines."""
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None

    def progress(fraction: float, message: str) -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        if not sys.stderr.isatty():
            note(f"{fraction:4.0%} {message}")
            due = time.monotonic() + _LOG_EVERY_SECONDS
            return
        bar = bar or stack.enter_context(_bar())
        bar.update(bar.task_ids[0], completed=fraction, description=plain(message))

    with ExitStack() as stack:
        yield stack.enter_context(execution(progress))


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("", total=1)
    return bar


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return value.astimezone().strftime("%Y-%m-%d %H:%M %Z")
    return "" if value is None else plain(value)
