"""The command that says how well each state is known."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.cli.files import Output, check_tables, write_tables
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import Fail, Json, takes_source
from reobserve.cli.output import as_json, item, note, say, table, working
from reobserve.workflows.systems.sources import SourceArgument

if TYPE_CHECKING:
    from reobserve.analytics.repair.recovery import Recovery

# Up to this many states a solve takes a few seconds.
_BRIEF_STATES = 1_000


@takes_source()
def accuracy(
    source: SourceArgument,
    fail: Fail = None,
    top: Annotated[int, Option(min=0, metavar="N", help="How many states to list.")] = 10,
    output: Output = None,
    queue: Annotated[bool, Option("--queue", help="Leave it to a worker. SOURCE must be a stored system.")] = False,
    json: Json = False,
) -> None:
    """Say how well each state is known, in its own unit, before a failure and now.

    On a stored system with no --fail, it also writes each state's deviation in Neo4j.

    \b
    Example:
      reobserve accuracy examples/grid39 --fail PMU-30
    """
    from reobserve.analytics.accuracy.deviations import accuracy, accuracy_table

    check_tables(output)
    if queue:
        return _queue(source.stored_name("--queue"), fail or [], bool(output), json)
    if source.is_file:
        system = source.load(note)
        with working() as execution:
            answer = accuracy(system, fail or (), execution=execution).to_dict()
    else:
        answer = _of_stored(source, fail or [])
    if output and answer["exact"]:
        write_tables({"accuracy": accuracy_table(answer)}, output)
    return as_json(answer) if json else show_accuracy(answer, top)


def _of_stored(source: SourceArgument, failed: list[str]) -> dict[str, Any]:
    from reobserve.workflows import database
    from reobserve.workflows.jobs.following import stored_accuracy

    with database.connect(notify=note) as db, working() as execution:
        return stored_accuracy(db, source.stored_name(), failed, execution, note)


def _queue(name: str, failed: list[str], writes: bool, json: bool) -> None:
    from reobserve.workflows import database
    from reobserve.workflows.jobs import runs

    if writes:
        raise InputError("a queued run writes no files. Leave out --queue, and it waits for the run.")
    with database.connect(notify=note) as db:
        run = runs.queue_accuracy(db, name, failed)
    if json:
        return as_json(run.to_dict())
    return say(f"Run {run.id} is {run.status}. 'reobserve worker' or 'serve' computes it, and 'runs --show' shows it.")


def show_accuracy(answer: Mapping[str, Any], top: int = 10) -> None:
    """The verdict, and the worst hit states or, with none, the least well known in each unit."""
    say(f"{answer['system']}: {answer['verdict']}")
    if not answer["exact"]:
        return
    show_assumed(answer["assumptions"])
    if "leaks" in answer:
        _show_leaks(answer, top)
    columns: tuple[str, ...] = ("State", "Before", "Now", "Ratio")
    rows: list[tuple[str, ...]] = [
        (hit["state"], *(_deviation(hit[key], hit["unit"]) for key in ("before", "now")), _ratio(hit["ratio"]))
        for hit in answer["worst"]
    ]
    if not rows:
        columns, rows = ("Least well known", "Standard deviation"), _least_known(answer)
    if top:
        say("")
        table(columns, rows[:top])
        if len(rows) > top:
            say(f"and {len(rows) - top:,} more. --top N lists more, and --output FILE writes every state.")


def _show_leaks(answer: Mapping[str, Any], top: int) -> None:
    from reobserve.analytics.hydraulics.leaks import listed_leaks

    columns, rows = listed_leaks(answer)
    if top and rows:
        say("")
        table(columns, rows[:top])
        if len(rows) > top:
            say(f"and {len(rows) - top:,} more.")


def is_brief(source: SourceArgument, system: System) -> bool:
    """Whether `failures` may add accuracy unasked. A stored system's goes through the queue."""
    return source.is_file and max(len(system.states), len(system.sensors)) <= _BRIEF_STATES


def keeping(source: SourceArgument, system: System, solves: bool | None) -> AbstractContextManager[None]:
    """Around work that `solves` a stored system's filter: start from the kept solve, and keep a new one."""
    if source.is_file or not solves:
        return nullcontext()
    from reobserve.workflows.jobs.solves import kept_solve

    return kept_solve(system)


def show_harm(recovery: "Recovery") -> None:
    """Where the answer has no accuracy, since that takes a while on a large system: how to get it."""
    from reobserve.analytics.accuracy.solution import not_computable
    from reobserve.analytics.explanation.recovery import accuracy_cost

    system = recovery.system
    if recovery.measured or not (recovery.down and system.has_weights) or accuracy_cost(recovery):
        return
    say("")
    item("Accuracy", not_computable(system) or f"--accuracy adds how well each {nouns(system).state} is known.")


def _least_known(answer: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Unlike units cannot be compared, so they take turns."""
    by_unit: dict[str, list[tuple[str, ...]]] = {}
    states = zip(answer["states"], answer["now"], answer["units"], strict=True)
    for state, now, unit in sorted(states, key=lambda row: -math.inf if row[1] is None else -row[1]):
        by_unit.setdefault(unit, []).append((state, _deviation(now, unit)))
    return [row for turn in zip_longest(*by_unit.values()) for row in turn if row]


def _ratio(value: float | None) -> str:
    return "" if value is None else f"{value:,.{3 if value < 1.1 else 2}f}"


def _deviation(value: float | None, unit: str) -> str:
    return "unbounded" if value is None else f"±{value:.3g} {unit}".rstrip()
