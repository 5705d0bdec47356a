"""Arguments that several commands share, so that each means the same everywhere."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.cli.notes import folded, folding
from reobserve.cli.output import note
from reobserve.workflows.systems.sources import OPTIONS, ReadOption, ReadOptions, SourceArgument

Json = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
Check = Annotated[bool, Option("--check", help="Exit with 3 if the system is not observable.")]
Apply = Annotated[bool, Option("--apply", help="Store the plan. SOURCE must be a stored system.")]
Name = Annotated[str, Argument(metavar="NAME", help="A stored system.")]
Fail = Annotated[list[str] | None, Option("--fail", metavar="SENSOR", help="Suppose it reads nothing. Repeatable.")]
Offline = Annotated[list[str] | None, Option(metavar="SENSOR", help="Suppose its whole node is gone. Repeatable.")]
Costs = Annotated[list[str] | None, Option("--cost", metavar="STATE=COST", help="A new sensor's cost. Repeatable.")]
Forbid = Annotated[list[str] | None, Option(metavar="STATE", help="Allow no new sensor there. Repeatable.")]
Accuracy = Annotated[
    bool | None,
    Option("--accuracy/--no-accuracy", help="Say how well states are known, however long it takes, or leave it out."),
]
Queue = Annotated[bool, Option("--queue", help="Leave it to a worker. SOURCE must be a stored system.")]
Limit = Annotated[int, Option(min=1, max=1_000_000, metavar="N", help="How many to list.")]
Gain = Annotated[str, Option(metavar="METHOD", help="auto, h2, one-step, local, scaled or lmi.")]
Trials = Annotated[int, Option(help="Monte-Carlo trials.")]
Seed = Annotated[int, Option(help="Seed of the noise, and of synthetic weights.")]
_Verbose = Annotated[bool, Option("--verbose", "-v", help="Give every assumption and note on the file in full.")]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _annotation(option: ReadOption) -> Any:
    if option.negatable:
        return Annotated[bool | None, Option(f"{_flag(option.name)}/{_flag(f'no_{option.name}')}", help=option.meaning)]
    if option.kind is Kind.FLAG:
        return Annotated[bool, Option(_flag(option.name), help=option.meaning)]
    is_number = option.kind and option.kind.numeric and not option.kind.has_units
    held: Any = Path if option.kind is None else float if is_number else str
    return Annotated[held | None, Option(metavar=option.metavar, help=option.meaning)]


_READING = {option.name: _annotation(option) for option in OPTIONS}


def takes_source(
    metavar: str = "SOURCE", meaning: str = "A model file, or the name of a stored system."
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command, whose first parameter is a `SourceArgument`, that argument and the options for reading a file."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        source, *own = inspect.signature(command).parameters.values()
        reading = [name for name in _READING if name not in {parameter.name for parameter in own}]

        @functools.wraps(command)
        def run(source: str, verbose: bool, **arguments: Any) -> None:
            opened, ending = (
                SourceArgument(source, ReadOptions(**{name: arguments.pop(name) for name in reading})),
                Exit(),
            )
            with folding(not (verbose or arguments.get("json"))):
                try:
                    command(opened, **arguments)
                except Exit as asked:
                    ending = asked
                except InputError as error:
                    raise _with_other_model(error, opened.notes) from None
                # These come last, so that a refusal stays one line.
                for line in folded(opened.notes):
                    note(f"Read: {line}")
            raise ending

        source = source.replace(annotation=Annotated[str, Argument(metavar=metavar, help=meaning)])
        verbose = inspect.Parameter("verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_Verbose)
        return _with_options(run, [source, *own, verbose], reading)

    return decorate


def _with_other_model(error: InputError, notes: Sequence[str]) -> InputError:
    """If the unknown sensor may be one that a mixed list left to the other water model, say that and suggest none."""
    others = [line for line in notes if Note.of(line).kind is NoteKind.OTHER_MODEL]
    unknown = re.match(r"sensor .* is not in the model\.", str(error))
    return InputError(f"{unknown[0]} {others[0]}") if unknown and others else error


def takes_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command, in place of its parameter `settings`, an option for each setting that can be changed."""
    names = [option.name for option in OPTIONS if option.what_if and hasattr(System, option.name)]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        settings = ReadOptions(**{name: arguments.pop(name) for name in names}).settings
        if not settings:
            raise InputError(f"give a setting: {listed([_flag(name) for name in names])}.")
        command(settings=settings, **arguments)

    own = inspect.signature(command).parameters.values()
    return _with_options(run, [parameter for parameter in own if parameter.name != "settings"], names)


def _with_options(run: Callable[..., None], own: list[inspect.Parameter], names: list[str]) -> Callable[..., None]:
    keyword, defaults = inspect.Parameter.KEYWORD_ONLY, vars(ReadOptions())
    options = [inspect.Parameter(name, keyword, default=defaults[name], annotation=_READING[name]) for name in names]
    run.__signature__ = inspect.Signature([*own, *options])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *options)}
    return run


def states_at(system: System, names: Iterable[str]) -> list[str]:
    """The named states. In a grid or a water network a name may be a place, such as `bus 12`, with all its states.

    An unknown name is passed on, to be refused with a suggestion.
    """
    from reobserve.analytics.structure.places import states_called

    has_places = bool(nouns(system).place)
    return [state for name in names for state in (has_places and states_called(system, name)) or [name]]


def costs_at(system: System, costs: Mapping[str, float]) -> dict[str, float]:
    """Give the cost of a place to each of its states."""
    return {state: cost for place, cost in costs.items() for state in states_at(system, [place])}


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
