"""Commands that keep running: the dashboard, a worker and scheduled ingest."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from reobserve.analytics.errors import InputError
from reobserve.cli.incident import NOT_OBSERVABLE, Strict
from reobserve.cli.options import Check, Json
from reobserve.cli.output import as_json, connected, note, say

if TYPE_CHECKING:
    from reobserve.workflows.sync.report import SyncReport

Port = Annotated[
    int | None, Option(min=1, max=65535, metavar="P", help="The port. [default: the first free one from 8501]")
]


def sync(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A TOML file that lists systems and their sources.")],
    watch: Annotated[bool, Option("--watch", help="Keep running, on each source's schedule.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only report what would change.")] = False,
    check: Check = False,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """Bring stored systems up to date from their models and status feeds.

    Exits with 1 if any source could not be read. The other systems are still synced.

    \b
    Example:
      reobserve sync examples/sync.toml --dry-run
    """
    from reobserve.workflows.serving import service
    from reobserve.workflows.sync import run
    from reobserve.workflows.sync.config import read_config

    if watch and (dry_run or check or strict or json):
        raise InputError("--dry-run, --check, --strict and --json are for a single run. Leave out --watch.")
    settings = read_config(config)
    with connected() as db:
        if watch:
            with service.until_interrupted() as stop:
                return run.watch(db, settings, _show_sync, stop)
        report = run.sync_once(db, settings, dry_run)
    if json:
        as_json(report.to_dict())
    else:
        _show_sync(report)
    alarming = report.incident if strict else check and not report.observable
    raise typer.Exit(1 if not report.ok else NOT_OBSERVABLE if alarming else 0)


def serve(
    host: Annotated[str, Option(help="The address. Beyond loopback, REOBSERVE_PASSWORD must be set.")] = "127.0.0.1",
    port: Port = None,
    sync: Annotated[Path | None, Option(metavar="CONFIG", help="Run this scheduled ingest too.")] = None,
    read_only: Annotated[bool, Option("--read-only", help="A viewer that can change nothing.")] = False,
    worker: Annotated[bool, Option(help="Compute queued runs in this process.")] = True,
) -> None:
    """Run the dashboard with a worker, until Ctrl-C.

    \b
    Example:
      reobserve serve --port 8600 --read-only
    """
    _serve(host, port, config=sync, read_only=read_only, worker=worker)


def worker(
    until_idle: Annotated[bool, Option("--until-idle", help="Exit once no run is waiting.")] = False,
) -> None:
    """Compute queued estimator runs, until Ctrl-C. Several workers can share a database.

    \b
    Example:
      reobserve worker --until-idle
    """
    from reobserve.workflows.jobs.worker import work
    from reobserve.workflows.serving.service import until_interrupted

    with until_interrupted() as stop:
        work(stop, until_idle=until_idle, notify=note)


def demo(port: Port = None, browser: Annotated[bool, Option(help="Open the page in a browser.")] = True) -> None:
    """Store the examples and open the dashboard, until Ctrl-C.

    \b
    Example:
      reobserve demo --no-browser
    """
    _serve("127.0.0.1", port, examples=True, visit=_open if browser else None)


def _serve(
    host: str,
    port: int | None,
    *,
    config: Path | None = None,
    read_only: bool = False,
    worker: bool = True,
    examples: bool = False,
    visit: Callable[[str], None] | None = None,
) -> None:
    from reobserve.workflows.jobs.worker import work
    from reobserve.workflows.serving import service
    from reobserve.workflows.serving.demo import first_page, load_examples
    from reobserve.workflows.serving.launch import command
    from reobserve.workflows.sync.config import read_config
    from reobserve.workflows.sync.run import watch

    command(host)  # An address that needs a password is refused before anything listens on it.
    port = service.free_port(host, port)
    launch, settings = command(host, port, read_only), None if config is None else read_config(config)

    def ready() -> None:
        url = launch.url + (first_page(db) if examples else "")
        say(f"The dashboard is at {url}  (Ctrl-C stops it)")
        if visit:
            visit(url)

    with service.borrowed_database(note) as db:
        for line in load_examples(db) if examples else ():
            say(line)
        jobs: list[service.Job] = [partial(work, notify=note)] if worker else []
        if settings:
            jobs.append(partial(watch, db, settings, _show_sync))
        service.serve(launch.arguments, launch.environment, (host, port), jobs, ready)


def _show_sync(report: "SyncReport") -> None:
    for line in report.lines():
        say(line)


def _open(url: str) -> None:
    import threading
    import webbrowser

    # With no display, the library would fall back on a text browser, which takes over the terminal.
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
