"""Arguments that several commands share, so that each means the same everywhere."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from reobserve.analytics.errors import InputError
from reobserve.cli.output import note
from reobserve.workflows.systems.sources import ReadOptions, Source

Json = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
Check = Annotated[bool, Option("--check", help="Exit with 3 if the system is not observable.")]
Apply = Annotated[bool, Option("--apply", help="Store the plan. SOURCE must be a stored system.")]
Name = Annotated[str, Argument(metavar="NAME", help="A stored system.")]
Fail = Annotated[list[str] | None, Option("--fail", metavar="SENSOR", help="Suppose it reads nothing. Repeatable.")]
Offline = Annotated[list[str] | None, Option(metavar="SENSOR", help="Suppose its whole node is gone. Repeatable.")]
Costs = Annotated[list[str] | None, Option("--cost", metavar="STATE=COST", help="A new sensor's cost. Repeatable.")]
Forbid = Annotated[list[str] | None, Option(metavar="STATE", help="Allow no new sensor there. Repeatable.")]
Gain = Annotated[str, Option(metavar="METHOD", help="auto, h2, one-step, local or lmi.")]
Trials = Annotated[int, Option(help="Monte-Carlo trials.")]
Seed = Annotated[int, Option(help="Seed of the noise, and of synthetic weights.")]

_READING: dict[str, Any] = {
    "sensors": Annotated[Path | None, Option(metavar="FILE", help="With a file: the table of sensors.")],
    "states": Annotated[Path | None, Option(metavar="FILE", help="With a file: the table of states and costs.")],
    "links": Annotated[Path | None, Option(metavar="FILE", help="With a file: the table of links between sensors.")],
    "format": Annotated[str | None, Option(metavar="NAME", help="The file's format, where it cannot be told.")],
    "reverse": Annotated[bool, Option("--reverse", help="Flip the direction of the file's edges.")],
    "time": Annotated[str | None, Option(metavar="BASE", help="The file's time base: continuous or discrete.")],
    "dt": Annotated[float | None, Option(metavar="SECONDS", help="The sample time.")],
    "process_noise": Annotated[float | None, Option(metavar="SD", help="Process noise where the file gives none.")],
    "sensor_noise": Annotated[float | None, Option(metavar="SD", help="Sensor noise where the file gives none.")],
    "inertia": Annotated[float | None, Option(metavar="M", help="A power grid's generator inertia.")],
    "damping": Annotated[float | None, Option(metavar="D", help="A power grid's damping.")],
}


def takes_source(
    metavar: str = "SOURCE", meaning: str = "A model file, or the name of a stored system."
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command, whose first parameter is a `Source`, that argument and the options for reading a file."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(source: str, **arguments: Any) -> None:
            opened, ending = Source(source, ReadOptions(**{name: arguments.pop(name) for name in _READING})), Exit()
            try:
                command(opened, **arguments)
            except Exit as asked:
                ending = asked
            # These come last, so that a refusal stays one line.
            for line in opened.notes:
                note(f"Read: {line}")
            raise ending

        source, *own = inspect.signature(command).parameters.values()
        parameters = [source.replace(annotation=Annotated[str, Argument(metavar=metavar, help=meaning)]), *own]
        for name, annotation in _READING.items():
            default = getattr(ReadOptions(), name)
            parameters.append(inspect.Parameter(name, source.KEYWORD_ONLY, default=default, annotation=annotation))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def parse_costs(assignments: list[str] | None) -> dict[str, float]:
    """Read `STATE=COST`. The state's name may hold an equals sign too."""
    costs = {}
    for assignment in assignments or ():
        state, _, cost = assignment.rpartition("=")
        try:
            costs[state] = float(cost if state else "")
        except ValueError:
            raise InputError(f"--cost {assignment!r} is not STATE=COST, such as x3=2.5.") from None
    return costs
