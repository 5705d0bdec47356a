"""The one-page report of an incident, as HTML that needs no other file and prints on one sheet."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape

from reobserve.analytics.explanation.partial import stays_dark
from reobserve.analytics.explanation.recovery import accuracy_cost, option_table, repair_steps, substitute_table
from reobserve.analytics.explanation.verdict import headline, not_checked, old_blind_spots, reasons
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.repair.recovery import Recovery
from reobserve.workflows.systems.operations import Stored

_SENSORS, _STATES, _OPTIONS = 6, 30, 5
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
@page { margin: 15mm }
body { font: 10pt/1.35 system-ui, sans-serif; max-width: 180mm; margin: 1em auto; overflow-wrap: anywhere }
h1 { font-size: 15pt; margin: 0 } h2 { font-size: 11pt; margin: 1em 0 .2em } p { margin: .2em 0 }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; padding: .15em 1em .15em 0; border-bottom: 1px solid #ccc }
</style>"""


def incident_report(recovery: Recovery, stored: Stored, supposed: Sequence[str] = ()) -> str:
    """What is down, what is lost and what to do. `supposed` names the sensors that are down only in a what-if."""
    system, name, words = recovery.system, stored.system.name, nouns(recovery.system)
    down = []
    for sensor in locate(system.sensors.names, recovery.down[:_SENSORS], "sensor"):
        called = system.sensors.names[sensor]
        since = stored.since(called)
        when = "supposed" if called in supposed else f"{since:%Y-%m-%d %H:%M} UTC" if since else "unknown"
        reads = listed([*map(words.name, pick(system.states, system.sensors.reads(sensor)))], 3)
        down.append((called, system.sensors.status[sensor], when, reads))
    more = len(recovery.down) - len(down)
    lost = f"Newly lost: {words.listed(recovery.newly_lost, _STATES)}." if recovery.newly_lost else None
    still = f"Still lost: {words.listed(recovery.still_lost, _STATES)}." if recovery.still_lost else None
    # With nothing newly lost, the repair to show is that of what a partial substitute left.
    mending = recovery if recovery.incident else recovery.remainder or recovery
    why = stored.stale_notice, lost, still, *reasons(recovery), old_blind_spots(recovery), *not_checked(recovery)
    sections = {
        "Sensors down": _table((words.title, "Status", "Since", "Reads"), down) + _text(more and f"And {more:,} more."),
        "What is lost, and why": _text(*why),
        "Repair": _text(
            *repair_steps(mending), stays_dark(mending), accuracy_cost(recovery), *mending.restore_warnings
        ),
        "Places for one new sensor, best first": _places(mending),
        "Assumed": _text(*(recovery.assumptions if recovery.errors else recovery._loss.now.assumptions)),
    }
    return "\n".join(
        [
            _HEAD,
            f"<title>{escape(name)}: incident report</title>",
            f"<h1>{'What if: ' * bool(supposed)}{escape(name)}: {escape(headline(recovery))}</h1>",
            _text(f"Made by reobserve at {datetime.now(UTC):%Y-%m-%d %H:%M} UTC, from revision {stored.revision}."),
            *(f"<h2>{title}</h2>{body}" for title, body in sections.items() if body),
            "</html>",
        ]
    )


def _places(recovery: Recovery) -> str:
    options = recovery.best_options(_OPTIONS) * recovery.was_observable or recovery.improvements
    if options:
        return _table(*option_table(options, recovery.system))
    return _table(*substitute_table(recovery.substitutes[:_OPTIONS], recovery.system))


def _text(*lines: object) -> str:
    return "".join(f"<p>{escape(str(line))}</p>" for line in lines if line)


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', columns)}{''.join(line('td', row) for row in rows)}</table>" if rows else ""
