"""An EPANET network as its hydraulic model: the balances about one hour's solution, in m and L/s."""

from dataclasses import replace
from functools import partial

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices
from reobserve.analytics.hydraulics.response import DEMAND, DOMAIN, FLOW, LEVEL, PRESSURE, Response, state_name
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.notes import NoteKind
from reobserve.analytics.model.system import StateAttributes
from reobserve.ingest.balances import static_system
from reobserve.ingest.formats.water.gauges import gauge_sensors
from reobserve.ingest.formats.water.linearisation import Linearisation, linearise
from reobserve.ingest.formats.water.run import solution_at
from reobserve.ingest.formats.water.sensors import GAUGES
from reobserve.ingest.formats.water.slopes import FORMULAS, LEAST_FLOW
from reobserve.ingest.formats.water.snapshot import Snapshot
from reobserve.ingest.formats.water.toolkit import JUNCTION, LINK_KINDS, NODE_KINDS, TANK, Link
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source, placed

LAST_HOUR = 744


def hydraulic_model(source: Source, options: ReadOptions) -> Model:
    """A pressure and a demand for each junction, a level for each tank and reservoir, and a flow for each link."""
    if options.hour is not None and options.hour > LAST_HOUR:
        raise source.error(f"hour is {options.hour:g}, but must be within the first {LAST_HOUR} hours of the run.")
    if options.settings.get("within") is not None or options.dt is not None:
        raise source.error(
            "gauges and meters are judged at one hour, so within and dt do not apply. Give leak, the size that must "
            "show, or --time continuous with water-quality sensors."
        )
    if {"injection", "pmu"}.intersection((options.settings.get("meters") or "").split(",")):
        raise source.error("in a water network, meters may be pressure or flow.")
    at, warnings = solution_at(source, options.hour)
    linear, junctions = linearise(at), pick(at.nodes, indices(at.kinds == JUNCTION))
    if linear.cut_off[at.kinds == JUNCTION].all():
        raise source.error(f"no source reaches any junction at hour {at.seconds / 3600:g}. Name another with --hour.")
    states = [
        *(state_name(PRESSURE if kind == JUNCTION else LEVEL, n) for kind, n in zip(at.kinds, at.nodes, strict=True)),
        *(state_name(FLOW, name) for name in at.links),
        *(state_name(DEMAND, name) for name in junctions),
    ]
    balances = [*(f"junction_{name}" for name in junctions), *(f"link_{name}" for name in at.links)]
    M = linear.M
    system = static_system(source.origin, states, balances, M.row, M.col, M.data, _attributes(at, linear))
    with placed(source.origin):
        Response.of(system)
    notes = (*(f"{source.origin}: {note}." for note in _remarks(at, linear)), *warnings)
    system = replace(system, domain=DOMAIN, assumptions=_assumptions(at, options.hour is None), notes=notes)
    return Model(
        system, "", ReadOptions(time="static"), partial(gauge_sensors, at, system, options.sensor_noise), GAUGES
    )


def _attributes(at: Snapshot, linear: Linearisation) -> StateAttributes:
    is_junction, links = at.kinds == JUNCTION, len(at.links)
    junctions = indices(is_junction)
    fed = is_junction & ~linear.cut_off
    places = np.concatenate([at.coordinates, at.coordinates[at.ends].mean(axis=1), at.coordinates[junctions]])
    rest = np.zeros(links + len(junctions))
    return replace(
        StateAttributes.blank(len(places)),
        description=(
            *(NODE_KINDS[kind] for kind in at.kinds.tolist()),
            *(LINK_KINDS[kind] for kind in at.link_kinds.tolist()),
            *["demand"] * len(junctions),
        ),
        x=places[:, 0],
        y=places[:, 1],
        priority=np.append(fed | (at.mean_demand > 0), rest),
        allowed=np.concatenate([fed | (at.kinds == TANK), ~at.closed, np.zeros(len(junctions), dtype=bool)]),
        demand=np.append(np.where(is_junction, 1000 * at.mean_demand, np.nan), rest + np.nan),
        unit=("m",) * len(at.nodes) + ("L/s",) * len(rest),
        offset=np.concatenate([at.pressure, 1000 * at.flow, 1000 * at.demand[junctions]]),
        # A tank that no gauge reads may be anywhere in its range.
        prior_noise=np.append(
            np.where(is_junction, np.nan, (at.kinds == TANK) * at.level_range / 12**0.5), rest + np.nan
        ),
    )


def _assumptions(at: Snapshot, is_median: bool) -> tuple[str, ...]:
    clock = f"({at.clock // 3600:02}:{at.clock // 60 % 60:02})"
    why = ", which has the first day's median demand" * (is_median and at.hours > 1)
    still = np.count_nonzero((abs(at.flow) < LEAST_FLOW) & ~at.closed & (at.link_kinds <= Link.PIPE))
    sentences = {
        NoteKind.HYDRAULIC_HOUR(at.seconds / 3600, f"{clock}{why}, with {FORMULAS[at.formula]} losses"): True,
        NoteKind.FIXED_VALVES(): bool((at.closed | (at.link_kinds != Link.PIPE)).any()),
        NoteKind.STILL_PIPES(f"{still:,}", 1000 * LEAST_FLOW): still > 0,
        NoteKind.UNREAD_TANKS(): TANK in at.kinds,
    }
    return tuple(sentence for sentence, applies in sentences.items() if applies)


def _remarks(at: Snapshot, linear: Linearisation) -> list[str]:
    def named(names: list[str], marks: BoolArray, noun: str) -> str:
        return f"{counted(int(marks.sum()), noun)}, {listed(pick(names, indices(marks)), 3)}"

    dry = (at.kinds == JUNCTION) & ~linear.cut_off & (at.pressure < 0) & (at.demand > 0)
    remarks = {
        f"at this hour no source reaches {named(at.nodes, linear.cut_off, 'junction')}, so no leak shows there. "
        "Those with no demand have priority 0": linear.cut_off,
        f"nothing sets the pressure beyond {named(at.links, linear.opened, 'valve')}, taken as open": linear.opened,
        f"at this hour the pressure is below 0 at {named(at.nodes, dry, 'junction')}, where nothing could leak": dry,
    }
    return [remark for remark, marks in remarks.items() if marks.any()]
