"""The examples that `reobserve demo` stores, and the page that it opens on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from reobserve.ingest.reader import read_system
from reobserve.store.connection.selection import Database
from reobserve.workflows.jobs import runs
from reobserve.workflows.systems.operations import ingest, set_status, summaries

_FOLDER = Path(str(files("reobserve.examples")))
_ACTOR = "demo"


def _town(db: Database) -> None:
    ingest(db, read_system(_FOLDER / "town"), "town", actor=_ACTOR)
    set_status(db, "town", ["CL-8"], "failed", actor=_ACTOR)
    runs.queue_accuracy(db, "town", actor=_ACTOR)


def _grid(db: Database) -> None:
    ingest(db, read_system(_FOLDER / "case118"), "case118", actor=_ACTOR)


def _control_room(db: Database) -> None:
    ingest(db, read_system(_FOLDER / "control-room"), "control-room", actor=_ACTOR)
    set_status(db, "control-room", ["RTU6"], "failed", actor=_ACTOR)


def _paper(db: Database) -> None:
    ingest(db, read_system(_FOLDER / "paper"), "paper", actor=_ACTOR)
    runs.queue_simulation(db, "paper", failed=["beta2"], repair=True, actor=_ACTOR)


def _rooms(db: Database) -> None:
    from reobserve.analytics.monitoring.fitting.fit import fit
    from reobserve.workflows.reporting.tables import readings_for, readings_to_fit

    system = fit(readings_to_fit(_FOLDER / "rooms" / "healthy.csv"), inputs=["heater"]).system
    ingest(db, system, "simulated-rooms", actor=_ACTOR)
    later = _FOLDER / "rooms" / "later.csv"
    runs.queue_estimate(db, "simulated-rooms", readings_for(system, later), actor=_ACTOR, file=later.name)


@dataclass(frozen=True)
class Example:
    """`store` stores it and queues its runs. `extra` is the one that installs the `module` it needs."""

    name: str
    title: str
    store: Callable[[Database], None]
    extra: str = ""
    module: str = ""


EXAMPLES = (
    Example("town", "the water network L-TOWN, with one of 20 sensors down", _town, "epanet", "epyt"),
    Example("case118", "the 118-bus grid with 32 PMUs", _grid, "power", "matpower"),
    Example("control-room", "the 14-bus grid's meters, with a terminal down", _control_room, "power", "matpower"),
    Example("paper", "the paper's ten states, with a run through a failure and its repair", _paper),
    Example("simulated-rooms", "a model fitted to simulated readings, with a later record that has faults", _rooms),
)


def load_examples(db: Database) -> Iterator[str]:
    """Store each example whose extra is installed, and say a line about each.

    A stored system of the same name is left as it is: it may be the user's own.
    """
    stored = {summary.name for summary in summaries(db)}
    for example in EXAMPLES:
        if example.name in stored:
            yield f"{example.name}: already stored, and left as it is."
        elif example.module and not find_spec(example.module):
            yield f"{example.name}: skipped. It needs the '{example.extra}' extra: pip install {example.module}"
        else:
            example.store(db)
            yield f"{example.name}: stored {example.title}."


def first_page(db: Database) -> str:
    """The path of the town's incident or, where the town was left out, of a what-if on the paper's example."""
    town = any(summary.name == "town" for summary in summaries(db))
    return "/incident?system=town" if town else "/incident?system=paper&sensor=beta1"
