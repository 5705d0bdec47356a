"""Commands that make the estimator a thing that runs: its design, one node, and all of them under supervision."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from reobserve.analytics.errors import InputError
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import Fail, Gain, Json, Name, Offline, Seed, takes_source
from reobserve.cli.output import as_json, connected, note, say, table, working
from reobserve.workflows.systems.sources import SourceArgument

_URL = "mqtt://host:port, or mqtts:// for TLS. The login is in REOBSERVE_MQTT_USERNAME and REOBSERVE_MQTT_PASSWORD."
_Deadline = Annotated[float, Option(metavar="SECONDS", help="How long a node waits for a late message.")]
_Parent = Annotated[int | None, Option(metavar="PID", help="End when this process does.")]


@takes_source()
def design(
    source: SourceArgument,
    file: Annotated[Path, Argument(metavar="FILE", help="Where the design goes: .npz or .mat.")],
    fail: Fail = None,
    offline: Offline = None,
    gain: Gain = "auto",
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Save the estimator's weights and gains, for NumPy, MATLAB and 'reobserve node'.

    \b
    Example:
      reobserve design examples/paper paper.npz
    """
    from reobserve.workflows.live import designs

    designs.suffix_of(file)
    system = source.load(note).with_status(fail or (), "failed").with_status(offline or (), "offline")
    with working() as execution:
        found = designs.design(system, gain, seed=seed, execution=execution)
    found.save(file)
    if json:
        return as_json(designs.summary(found) | {"file": str(file)})
    say(f"{found.system}: wrote {file}. {designs.stability(found)}")
    show_assumed(found.assumptions)
    say("")
    nodes = map(found.node, found.sensors)
    rows = ((node.name, ", ".join(node.hears), ", ".join(node.neighbours)) for node in nodes)
    return table(("Node", "Hears the readings of", "Fuses the estimates of"), rows)


def node(
    file: Annotated[Path, Argument(metavar="FILE", help="A design that 'reobserve design' saved.")],
    sensor: Annotated[str, Argument(metavar="SENSOR", help="The sensor whose node this is.")],
    broker: Annotated[str, Option(metavar="URL", help=_URL)],
    deadline: _Deadline = 1.0,
    parent: _Parent = None,
) -> None:
    """Run one node of the estimator over MQTT, until Ctrl-C. It needs no database.

    \b
    Example:
      reobserve node paper.npz beta1 --broker mqtt://127.0.0.1:1883
    """
    from reobserve.workflows.live.node import run_node
    from reobserve.workflows.live.processes import until_ended

    def notify(line: str) -> None:
        with suppress(OSError):  # Whoever read the log may be gone.
            note(line)

    with until_ended(parent) as stop:
        run_node(file, sensor, broker, deadline, stop, notify)


def live(
    name: Name,
    broker: Annotated[str | None, Option(metavar="URL", help=f"{_URL} [default: one that it starts]")] = None,
    port: Annotated[int | None, Option(min=1, max=65535, metavar="P", help="For the broker that it starts.")] = None,
    nodes: Annotated[bool, Option(help="Start the nodes on this machine, or only supervise them.")] = True,
    simulate: Annotated[bool, Option("--simulate", help="Publish the readings of a simulated plant.")] = False,
    rate: Annotated[float | None, Option(help="The simulated plant's steps a second. [default: 5]")] = None,
    gain: Gain = "auto",
    redesign: Annotated[bool, Option("--redesign", help="Design new gains at a failure too.")] = False,
    deadline: _Deadline = 1.0,
    silence: Annotated[float | None, Option(metavar="SECONDS", help="Fail a sensor that is silent so long.")] = None,
    parent: _Parent = None,
) -> None:
    """Run a stored system's nodes, store who is down, and hand over new gains after a repair, until Ctrl-C.

    \b
    Example:
      reobserve live paper --simulate
    """
    from reobserve.workflows.live.processes import until_ended
    from reobserve.workflows.live.supervisor import Settings, supervise
    from reobserve.workflows.systems.sources import ReadOptions

    if rate is not None and not simulate:
        raise InputError("--rate is the pace of a simulated plant. Add --simulate.")
    settings = Settings(
        broker, port, nodes, 5.0 if simulate and rate is None else rate, gain, redesign, deadline, silence
    )
    if Path(name).suffix or "/" in name:
        SourceArgument(name, ReadOptions()).stored_name("live")
    with connected() as db, until_ended(parent) as stop:
        supervise(db, name, settings, stop, say, note)
