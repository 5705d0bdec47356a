"""Commands on recorded readings: fit a model to a healthy record, and estimate from a later one."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed
from reobserve.cli.files import Output, check_tables
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import Gain, Json, takes_source
from reobserve.cli.output import as_json, item, note, number, say, table, working
from reobserve.workflows.systems.sources import ReadOptions, SourceArgument

Readings = Annotated[
    Path, Argument(metavar="READINGS", help="A table or a historian's export: text, .xlsx or Parquet.")
]


def fit(
    readings: Readings,
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the fitted system goes.")],
    model: Annotated[
        str | None, Option(metavar="SOURCE", help="A graph or a full model to start from: a file, or a stored system.")
    ] = None,
    sensors: Annotated[Path | None, Option(metavar="FILE", help="With --model FILE: the table of sensors.")] = None,
    inputs: Annotated[
        list[str] | None, Option("--input", metavar="COLUMN", help="A column that is a known input. Repeatable.")
    ] = None,
    columns: Annotated[
        list[str] | None, Option("--column", metavar="COLUMN", help="Fit only the named sensors. Repeatable.")
    ] = None,
    json: Json = False,
) -> None:
    """Make a system from a healthy record, and say how well the others stand in for each sensor.

    \b
    Example:
      reobserve fit examples/rooms/healthy.csv rooms --input heater
    """
    from reobserve.analytics.monitoring.fitting.fit import fit
    from reobserve.workflows.api import export
    from reobserve.workflows.reporting.tables import readings_to_fit

    if sensors and model is None:
        raise InputError("--sensors goes with --model. To choose among the columns, use --column.")
    if folder.is_file() and readings.is_file() and folder.samefile(readings):
        raise InputError(f"{folder} holds the readings. Name a folder for the fitted system.")
    if folder.suffix.lower() in (".csv", ".tsv"):
        raise InputError(f"{folder} would hold the edges alone. Name a folder for the fitted system.")
    given = None if model is None else SourceArgument(model, ReadOptions(sensors=sensors)).load(note)
    with working() as execution:
        record = readings_to_fit(readings, given, inputs or (), columns, execution.part(0, 0.2))
        name = None if given else folder.resolve().stem
        result = fit(record, given, inputs or (), name=name, execution=execution.part(0.2, 1))
    export(result.system, folder)
    if json:
        return as_json(result.to_dict())
    show_fit(result.to_dict())
    return note(f"Wrote {folder}. Next: reobserve estimate {folder} READINGS --output estimates.xlsx")


@takes_source()
def estimate(
    source: SourceArgument,
    readings: Readings,
    gain: Gain = "auto",
    output: Output = None,
    json: Json = False,
) -> None:
    """Estimate the state from recorded readings, name sensors that look faulty, and stand in for them.

    It changes no status.

    \b
    Example:
      reobserve estimate examples/paper examples/paper/readings.csv -o estimates.csv
    """
    from reobserve.analytics.monitoring.tracking import estimate
    from reobserve.workflows.reporting.tables import estimates_json, readings_for, write_estimates

    check_tables(output)
    system = source.load(note)
    with working() as execution:
        work = execution.part(0, 0.5 if output else 1)
        result = estimate(
            system, readings_for(system, readings, work.part(0, 0.2)), gain=gain, execution=work.part(0.2, 1)
        )
        written = write_estimates(result, output, execution.part(0.5, 1)) if output else ()
    if written:
        note(f"Wrote {listed(list(map(str, written)))}.")
    if not json:
        show_estimates(result.rows(slice(-1, None)).to_dict() | {"verdict": result.verdict}, hint=not output)
    elif sys.stdout.isatty():
        as_json(result.to_dict())
    else:
        sys.stdout.writelines(estimates_json(result))


def show_fit(run: Mapping[str, Any]) -> None:
    """The JSON of a fit, for people."""
    say(f"{run['system']}: {run['verdict']}")
    sizes = [counted(len(run["states"]), "state"), counted(run["edges"], "edge")]
    item("Model", f"{listed(sizes + [counted(len(run['inputs']), 'input')] * bool(run['inputs']))}.")
    if None not in (ratios := run["error_ratios"]).values():
        item(
            "Stand-in",
            f"In outages of {counted(run['outage'], 'step')}, its error is {ratios['holding']:.2f} × that of holding "
            f"the last value and {ratios['regression']:.2f} × that of regression.",
        )
    item("Note", *run["notes"])
    show_assumed(run["assumptions"])
    say("")
    figures = ("deviation", "error", "holding", "regression")
    table(
        ("Sensor", "Unit", "Varies by", "Stand-in error", "Holding", "Regression", "Replaceable"),
        (
            (row["sensor"], row["unit"], *(number(row[key]) for key in figures), row["replaceable"])
            for row in run["validation"]
        ),
    )


def show_estimates(run: Mapping[str, Any], hint: bool = False) -> None:
    """The JSON of some estimates, for people. A run that was stored by the first release has no stand-ins."""
    say(f"{run['system']}: {run['verdict']}")
    item("Sensors", *(each["message"] for each in run.get("suspects", run["findings"])))
    item("Stand-in", *(_stand_in(run, each["sensor"]) for each in run.get("suspects", ()) if each["ongoing"]))
    item("Note", *run["notes"])
    show_assumed(run["assumptions"])
    item("Next", "Write the estimates, the stand-ins and their standard deviations with --output FILE." * hint)


def _stand_in(run: Mapping[str, Any], sensor: str) -> str | None:
    """The last value, to the digits that its band of two deviations supports."""
    at = run["sensors"].index(sensor)
    value, deviation, unit = run["stand_in"][-1][at], run["stand_in_sd"][-1][at], run["sensor_units"][at]
    if value is None or deviation is None:
        return None
    digits = max(0, 1 - int(f"{2 * deviation:e}".partition("e")[2]))
    return (
        f"{sensor} would read {value:.{digits}f} ± {2 * deviation:.{digits}f} {unit}".strip()
        + f" at {run['times'][-1]}."
    )
