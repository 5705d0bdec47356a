"""The `reobserve` command: its table of contents, and how errors become exit codes."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.cli import accuracy, cypher, database, estimator, incident, live, models, planning, readings, service
from reobserve.cli.output import note

COMMANDS = (
    models.ingest,
    models.systems,
    models.events,
    models.export,
    models.set_,
    models.remove,
    incident.analyze,
    incident.sensor,
    incident.recover,
    incident.retire,
    incident.accept,
    accuracy.accuracy,
    planning.place,
    planning.failures,
    planning.traffic,
    estimator.simulate,
    live.design,
    live.node,
    live.live,
    readings.fit,
    readings.estimate,
    estimator.runs,
    estimator.experiment,
    cypher.query,
    service.sync,
    service.serve,
    service.worker,
    service.demo,
)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"reobserve {version('reobserve')}")
        raise typer.Exit


def reobserve(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """When a sensor fails: what can no longer be estimated, why, and where a new sensor restores it.

    Exit codes: 0 done, 1 could not finish, 2 bad input or usage, 3 not observable (--check) or an incident (--strict).

    \b
    Example:
      reobserve recover examples/paper --fail beta1
    """


def application(first_argument: str = "") -> typer.Typer:
    """The command that the argument names, or else all. Typer takes some milliseconds to build each."""
    built = typer.Typer(
        callback=reobserve,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"max_content_width": 110, "help_option_names": ["-h", "--help"]},
    )
    commands = {command.__name__.rstrip("_"): command for command in COMMANDS}
    for name in [first_argument] if first_argument in commands else commands:
        built.command(name, short_help=(commands[name].__doc__ or "").partition("\n")[0])(commands[name])
    if first_argument not in commands:
        built.add_typer(database.app, name="db")
    return built


app = application()


def main(arguments: list[str] | None = None) -> None:
    """Run the command. An error that a user can act on is one line on standard error."""
    # Spare the full collections that importing libraries sets off, and those at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows would write a file or a pipe in a code page that lacks most of the world's letters.
            own = stream.isatty() or sys.platform != "win32" or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if own else "utf-8", errors="backslashreplace")
    try:
        application(*(sys.argv[1:] if arguments is None else arguments)[:1])(arguments, prog_name="reobserve")
    except (ReobserveError, OSError, MemoryError) as error:
        note(str(error) or "there is not enough memory for this.")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:  # The reader has had enough, as `head` does. Python would complain on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
