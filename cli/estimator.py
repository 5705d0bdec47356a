"""Commands that run the distributed estimator: on simulated noise, and from the queue."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from reobserve.analytics.errors import InputError
from reobserve.cli.accuracy import show_accuracy, show_queued, stored_nouns
from reobserve.cli.files import Output, check_tables, write_tables
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import Fail, Gain, Json, Limit, Name, Offline, Queue, Seed, Trials, takes_source
from reobserve.cli.output import as_json, connected, item, note, number, say, table, working
from reobserve.cli.readings import show_estimates, show_fit
from reobserve.workflows.systems.sources import SourceArgument


@takes_source()
def simulate(
    source: SourceArgument,
    fail: Fail = None,
    offline: Offline = None,
    fail_at: Annotated[int | None, Option(metavar="STEP", help="When the sensors go down.")] = None,
    repair: Annotated[bool, Option("--repair", help="Carry out the best plan later in the run.")] = False,
    restore: Annotated[bool, Option("--restore", help="Repair only what the failure lost. Implies --repair.")] = False,
    repair_at: Annotated[int | None, Option(metavar="STEP", help="When the repair comes. Implies --repair.")] = None,
    redesign: Annotated[bool, Option("--redesign", help="Design new gains at the failure too.")] = False,
    gain: Gain = "auto",
    steps: Annotated[int, Option(help="The length of the run.")] = 100,
    trials: Annotated[int | None, Option(help="Monte-Carlo trials: 1,000, or fewer on a large system.")] = None,
    seed: Seed = 0,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the run: .png, .svg or .pdf.")] = None,
    output: Output = None,
    queue: Queue = False,
    json: Json = False,
) -> None:
    """Run the estimator on simulated noise: healthy, then through a failure and its repair.

    \b
    Example:
      reobserve simulate examples/paper --fail beta2 --repair --plot run.png
    """
    from reobserve.analytics.estimator.simulation import simulate
    from reobserve.workflows.reporting.plots import plot_path, write_plot

    settings: dict[str, Any] = {"gain": gain, "steps": steps, "trials": trials, "seed": seed, "redesign": redesign}
    settings |= {"failed": fail or (), "offline": offline or (), "fail_at": fail_at}
    settings |= {"repair": repair or repair_at is not None, "repair_at": repair_at, "restore": restore}
    if queue:
        if plot or output:
            raise InputError("a queued run writes no files. Leave out --queue, or download it from the dashboard.")
        from reobserve.workflows.jobs.runs import queue_simulation

        name = source.stored_name("--queue")
        with connected() as db:
            return show_queued(queue_simulation(db, name, **settings), json)
    if plot:
        plot_path(plot)
    check_tables(output)
    system = source.load(note)
    with working() as execution:
        result = simulate(system, **settings, execution=execution)
    run = result.to_dict()
    if plot:
        note(f"Wrote {write_plot(run, plot, notify=note)}.")
    if output:
        write_tables(result.tables(), output)
    return as_json(run) if json else _show_simulation(run)


def runs(
    name: Name,
    show: Annotated[str | None, Option(metavar="ID", help="Show this run's result.")] = None,
    cancel: Annotated[str | None, Option(metavar="ID", help="Cancel this run.")] = None,
    limit: Limit = 20,
    json: Json = False,
) -> None:
    """List a stored system's queued and finished runs, or show or cancel one.

    \b
    Example:
      reobserve runs plant
    """
    from reobserve.workflows.jobs import runs

    with connected() as db:
        for chosen in filter(None, (show, cancel)):
            if (owner := runs.get_run(db, chosen).system) != name:
                raise InputError(f"run {chosen} belongs to {owner!r}, not {name!r}.")
        found = (runs.cancel_run(db, cancel),) if cancel else runs.list_runs(db, name, limit)
        result = runs.run_result(db, show) if show else None
        words = stored_nouns(db, name) if result and "worst" in result else None
    if json:
        as_json(result or [run.to_dict() for run in found])
    elif result and words:
        show_accuracy(result, words)
    elif result:
        (_show_simulation if "phases" in result else show_fit if "validation" in result else show_estimates)(result)
    elif found:
        columns = ("Run", "Kind", "Status", "Progress", "Queued", "Revision", "Message")
        table(
            columns, ((r.id, r.kind, r.status, f"{r.progress:.0%}", r.queued_at, r.revision, r.message) for r in found)
        )
    else:
        say(f"{name} has no runs. Queue one with: reobserve simulate NAME --queue")


def experiment(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the plots and tables go.")] = Path("experiment"),
    gain: Gain = "auto",
    trials: Trials = 1000,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Repeat the paper's experiment: healthy, the α-sensor replaced, and both β-sensors replaced.

    \b
    Example:
      reobserve experiment results
    """
    from reobserve.workflows.reporting.experiment import paper_experiment

    with working() as execution:
        done = paper_experiment(folder, gain=gain, trials=trials, seed=seed, execution=execution)
    if json:
        return as_json(done.to_dict())
    for scenario, run in done.runs.items():
        say(f"{scenario}:")
        for phase in run.phases:
            item(phase.name.capitalize(), phase.verdict)
    return say(f"Wrote {len(done.files)} files in {folder}.")


def _show_simulation(run: Mapping[str, Any]) -> None:
    from reobserve.analytics.repair.plan import Plan

    say(f"{run['system']}: {run['verdict']}")
    for phase in run["phases"][:-1]:
        item(phase["name"].capitalize(), phase["verdict"])
    if run.get("worst_state"):
        item(
            "States",
            f"Beside the centralised filter, the median state's error is {number(run['median_ratio'])} × and the "
            f"worst, {run['worst_state']}'s, is {number(run['worst_ratio'])} ×." * run["stable"],
        )
    item("Repair", *(Plan.from_dict(run["plan"]).describe() if run["plan"] else ()))
    item("Note", *run["notes"])
    show_assumed(run["assumptions"])
    say("")
    table(
        ("Phase", "From", "Gain", "Observable", "Detectable", "Stable", "Spectral radius", "Steady MSE", "Centralised"),
        (
            (
                *(phase[key] for key in ("name", "start", "gain", "observable", "detectable", "stable")),
                f"{phase['spectral_radius']:.4f}",
                *(number(phase[key]) for key in ("steady_mse", "central_mse")),
            )
            for phase in run["phases"]
        ),
    )
