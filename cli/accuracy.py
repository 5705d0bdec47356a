"""The command that says how well each state is known."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.nouns import DOMAINS, Nouns, nouns
from reobserve.analytics.model.system import System
from reobserve.cli.files import Output, check_tables, write_tables
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import Fail, Json, Queue, takes_source
from reobserve.cli.output import as_json, connected, item, note, say, top_rows, working
from reobserve.workflows.systems.sources import SourceArgument

if TYPE_CHECKING:
    from reobserve.analytics.repair.recovery import Recovery
    from reobserve.workflows.database import Database
    from reobserve.workflows.jobs.runs import Run

# Up to this many states a solve takes a few seconds.
_BRIEF_STATES = 1_000

# A state, its standard deviation or None for no bound, and its unit.
_Known = tuple[str, float | None, str]


@takes_source()
def accuracy(
    source: SourceArgument,
    fail: Fail = None,
    top: Annotated[int, Option(min=0, metavar="N", help="How many states to list.")] = 10,
    output: Output = None,
    queue: Queue = False,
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
        from reobserve.workflows.jobs.runs import queue_accuracy

        name = source.stored_name("--queue")
        if output:
            raise InputError("a queued run writes no files. Leave out --queue, and it waits for the run.")
        with connected() as db:
            return show_queued(queue_accuracy(db, name, fail or []), json)
    if source.is_file:
        system = source.load(note)
        with working() as execution:
            answer, words = accuracy(system, fail or (), execution=execution).to_dict(), nouns(system)
    else:
        from reobserve.workflows.jobs.following import stored_accuracy

        name = source.stored_name()
        with connected() as db, working() as execution:
            answer, words = stored_accuracy(db, name, fail or [], execution, note), stored_nouns(db, name)
    if output and answer["exact"]:
        write_tables({"accuracy": accuracy_table(answer)}, output)
    elif output:
        note(f"{output} was not written, because there is no accuracy to give.")
    return as_json(answer) if json else show_accuracy(answer, words, top)


def stored_nouns(db: "Database", name: str) -> Nouns:
    """The words for a stored system's states, without reading its graph."""
    from reobserve.workflows.systems.operations import summaries

    domain = next((summary.domain for summary in summaries(db) if summary.name == name), None)
    return DOMAINS.get(domain or "", Nouns())


def show_queued(run: "Run", json: bool) -> None:
    """Say that a run is in the queue, and how to get its result."""
    if json:
        return as_json(run.to_dict())
    return say(f"Run {run.id} is {run.status}. 'reobserve worker' or 'serve' computes it, and 'runs --show' shows it.")


def show_accuracy(answer: Mapping[str, Any], words: Nouns, top: int = 10) -> None:
    """The verdict, and the worst hit states or, with none, the least well known in each unit."""
    from reobserve.analytics.accuracy.deviations import plus_minus

    say(f"{answer['system']}: {answer['verdict']}")
    if not answer["exact"]:
        return
    show_assumed(answer["assumptions"])
    if "leaks" in answer:
        from reobserve.analytics.hydraulics.leaks import listed_leaks

        top_rows(*listed_leaks(answer), top)
    columns: tuple[str, ...] = (words.heading, "Before", "Now", "Ratio")
    rows: list[tuple[str, ...]] = [
        (
            words.name(hit["state"]),
            *(plus_minus(hit[key], hit["unit"]) for key in ("before", "now")),
            _ratio(hit["ratio"]),
        )
        for hit in answer["worst"]
    ]
    if not rows:
        columns = ("Least well known", "Standard deviation")
        rows = [(words.name(state), plus_minus(now, unit)) for state, now, unit in _least_known(answer)]
    top_rows(columns, rows, top, hint="--top N lists more, and --output FILE writes every state.")


def solves_quickly(source: SourceArgument, system: System) -> bool:
    """Whether `failures` may add accuracy unasked. A stored system's goes through the queue."""
    return source.is_file and max(len(system.states), len(system.sensors)) <= _BRIEF_STATES


def cached_solve(source: SourceArgument, system: System, solves: bool | None) -> AbstractContextManager[None]:
    """Cache the Riccati solution of a stored system on disk, around work that `solves` for it."""
    if source.is_file or not solves:
        return nullcontext()
    from reobserve.workflows.jobs.solves import kept_solve

    return kept_solve(system)


def show_accuracy_hint(recovery: "Recovery") -> None:
    """If a recovery left accuracy out, as it does on a large system, say how to get it or why there is none."""
    from reobserve.analytics.accuracy.solution import not_computable
    from reobserve.analytics.explanation.recovery import accuracy_cost

    system = recovery.system
    if recovery.measured or not (recovery.down and system.has_weights) or accuracy_cost(recovery):
        return
    say("")
    item("Accuracy", not_computable(system) or f"--accuracy adds how well each {nouns(system).state} is known.")


def _least_known(answer: Mapping[str, Any]) -> list[_Known]:
    """The states by falling deviation. Deviations in unlike units cannot be compared, so the units take turns."""
    by_unit: dict[str, list[_Known]] = {}
    states = zip(answer["states"], answer["now"], answer["units"], strict=True)
    for state, now, unit in sorted(states, key=lambda row: -math.inf if row[1] is None else -row[1]):
        by_unit.setdefault(unit, []).append((state, now, unit))
    return [row for turn in zip_longest(*by_unit.values()) for row in turn if row]


def _ratio(value: float | None) -> str:
    return "" if value is None else f"{value:,.{3 if value < 1.1 else 2}f}"
