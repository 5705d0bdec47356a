"""An EPANET network as its water-quality model: V dc/dt = Σ q (c_upstream − c) − k V c at each well-mixed node."""

from dataclasses import replace
from functools import partial

import numpy as np

from reobserve.analytics.arrays import FloatArray, indices, marked
from reobserve.analytics.model.inflows import inflow_text
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.notes import NoteKind, about
from reobserve.analytics.model.system import StateAttributes, System
from reobserve.ingest.edges import edge_system
from reobserve.ingest.formats.water.hydraulics import Hydraulics
from reobserve.ingest.formats.water.run import hydraulic_run
from reobserve.ingest.formats.water.sensors import quality_sensors
from reobserve.ingest.formats.water.toolkit import DAY, JUNCTION, NODE_KINDS, RESERVOIR
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

_MIXING = ("2COMP", "FIFO", "LIFO")
_LEAST_FLOW, _LEAST_VOLUME, _RESERVOIR_VOLUME = 1e-6, 1.0, 1e6
_DECAY = 0.5 / DAY
_USUAL = ReadOptions(time="continuous", dt=300.0, process_noise=0.001, sensor_noise=0.05)


def read(source: Source, options: ReadOptions) -> Model:
    """A state for the concentration at each node, in mg/L, under the node's name."""
    if options.reverse or options.time == "discrete":
        raise source.error("a water network's model is in continuous time, and its flows set the direction.")
    run, warnings = hydraulic_run(source)
    water = _at_nodes(run, run.held, run.stored)
    decay, on_decay = _decay(run, water)
    system = _mixing(source.origin, run, water, decay)
    if run.followed:
        system = _timed(run, system)
    period = f"its {run.seconds / 3600:.4g} h hydraulic run" if run.seconds else "its one steady state"
    assumed = {
        "dt": NoteKind.SAMPLE_TIME(300),
        "process_noise": NoteKind.NOISE("process", f"{_USUAL.process_noise} mg/L per √s", " where none was given"),
        "sensor_noise": NoteKind.NOISE("sensor", f"{_USUAL.sensor_noise} mg/L", " where none was given"),
    }
    assumptions = (
        NoteKind.MIXING(period),
        *[NoteKind.PULSE(2)] * bool(run.followed),
        on_decay,
        *(sentence for option, sentence in assumed.items() if getattr(options, option) is None),
    )
    notes = (*(about(source.origin, note) for note in _remarks(run, system, period)), *warnings)
    system = replace(system, assumptions=assumptions, notes=notes, domain="water quality")
    return Model(system, NoteKind.ROUTINE("Edges follow the flow"), _USUAL, sensors_table=partial(quality_sensors, run))


def _mixing(origin: str, run: Hydraulics, water: FloatArray, decay: FloatArray) -> System:
    count, (starts, ends) = len(run.nodes), run.ends.T
    volumes = np.where(run.kinds == RESERVOIR, _RESERVOIR_VOLUME, np.maximum(water, _LEAST_VOLUME))
    moving = np.append(run.forward, run.backward) > _LEAST_FLOW
    sources, targets = np.append(starts, ends)[moving], np.append(ends, starts)[moving]
    flows = np.append(run.forward, run.backward)[moving]
    inflow, demand = np.bincount(targets, flows, count), np.where(run.kinds == JUNCTION, run.demand, 0)
    # A negative demand is water from outside, which flushes its junction as a pipe's would.
    losses = (inflow + np.maximum(-demand, 0)) / volumes + decay
    # Water takes a pipe's volume over its flow to pass it. A tank weakens a change, but does not hold it back.
    delays = np.tile(run.held, 2)[moving] / flows
    # In a network where nothing flows at all, no node matters less than another.
    wet = marked(count, np.append(sources, targets)) | (not moving.any())
    attributes = replace(
        StateAttributes.blank(count),
        description=tuple(NODE_KINDS[kind] for kind in run.kinds.tolist()),
        x=run.coordinates[:, 0],
        y=run.coordinates[:, 1],
        priority=wet.astype(float),
        demand=1000 * wet * np.maximum(demand, 0),
        unit=("mg/L",) * count,
    )
    # What leaves a reservoir or a set-point booster does not depend on what enters it.
    passed = ~((run.kinds == RESERVOIR) | run.boosters)[targets]
    sources, targets, flows, delays = (each[passed] for each in (sources, targets, flows, delays))
    nodes = np.arange(count, dtype=np.int32)
    edges = np.append(sources, nodes), np.append(targets, nodes), np.append(flows / volumes[targets], -losses)
    fields = {"delay": np.append(delays, np.zeros(count))}
    return edge_system(origin, run.nodes, *edges, attributes=attributes, fields=fields)


def _timed(run: Hydraulics, system: System) -> System:
    """Add the time through each edge from each moment of the run. Of pipes in parallel, the quickest counts."""
    inflows: dict[str, dict[str, FloatArray]] = {state: {} for state in system.states}
    moving = np.append(run.forward, run.backward) > _LEAST_FLOW
    ends = np.vstack([run.ends, run.ends[:, ::-1]])
    for (source, target), seconds in zip(ends[moving].tolist(), run.passages[moving], strict=True):
        known = inflows[run.nodes[target]]
        known[run.nodes[source]] = np.minimum(known.get(run.nodes[source], seconds), seconds)
    attributes = replace(system.attributes, inflow_delays=tuple(map(inflow_text, inflows.values())))
    return replace(system, attributes=attributes, cycle=float(run.followed), start_clock=float(run.start_clock))


def _at_nodes(run: Hydraulics, in_links: FloatArray, in_tanks: FloatArray) -> FloatArray:
    """Each node's own amount, plus half of that in each link that it ends."""
    return in_tanks + np.bincount(run.ends.ravel(), np.repeat(in_links / 2, 2), len(run.nodes))


def _decay(run: Hydraulics, water: FloatArray) -> tuple[FloatArray, str]:
    """The first-order decay rate at each node, as the mean over its water, and the sentence that says whence it is."""
    usual = np.full(len(water), _DECAY)
    if not (run.pipe_bulk.any() or run.tank_bulk.any()):
        # EPANET's editor writes zeros and the name 'Chemical' into every file, so only another name shows intent.
        if run.gives_bulk and run.chemical.casefold() not in ("", "chemical"):
            return 0 * usual, f"{run.chemical} does not decay, as the file's bulk coefficient of 0 says."
        if run.gives_bulk:
            return usual, NoteKind.CHLORINE_DECAY(0.5)
        return usual, NoteKind.DECAY(0.5, "assumed")

    def rate(bulk: FloatArray, order: float) -> FloatArray:
        # With a limiting concentration, growth too makes a deviation fade.
        return np.where(bulk == 0, 0.0, _DECAY) if order != 1 else abs(bulk) if run.limited else -bulk

    reacting = _at_nodes(
        run, run.held * rate(run.pipe_bulk, run.pipe_order), run.stored * rate(run.tank_bulk, run.tank_order)
    )
    mean = reacting.sum() / water.sum() if water.any() else _DECAY
    decay = np.divide(reacting, water, out=np.full(len(water), mean), where=water > 0)
    rates = " to ".join(dict.fromkeys(f"{value * DAY + 0:.3g}" for value in (decay.min(), decay.max())))
    if _other_orders(run):
        return decay, f"A first-order decay of {rates} a day stands in for the file's reactions."
    return decay, NoteKind.DECAY(rates, "taken from the file")


def _other_orders(run: Hydraulics) -> list[float]:
    orders = ((run.pipe_order, run.pipe_bulk), (run.tank_order, run.tank_bulk))
    return sorted({order for order, bulk in orders if order != 1 and bulk.any()})


def _remarks(run: Hydraulics, system: System, period: str) -> list[str]:
    directions = np.count_nonzero([run.forward > _LEAST_FLOW, run.backward > _LEAST_FLOW], axis=0)
    both, still_links = (np.count_nonzero(directions == count) for count in (2, 0))
    flows = f"of {counted(len(run.links), 'link')}, {both:,} flow both ways and {still_links:,} not at all in {period}"
    remarks: list[str] = [NoteKind.ROUTINE(flows)]
    if still := pick(system.states, indices(system.attributes.priority == 0)):
        remarks.append(f"no water moves at {listed(still, 3)}, so the priority there is 0")
    if not run.duration:
        remarks.append("it is a single snapshot, so no flow reverses. Give it a Duration to see the daily cycle")
    elif run.seconds < run.duration:
        remarks.append(
            f"EPANET halted after {run.seconds / 3600:.4g} of its {run.duration / 3600:.4g} h, "
            "so the flows are those up to then"
        )
    elif run.followed < run.seconds:
        remarks.append(f"travel times are those of its first {run.followed / DAY:g} days")
    if boosters := pick(run.nodes, indices(run.boosters & (run.kinds != RESERVOIR))):
        remarks.append(f"a booster holds a set point at {listed(boosters, 3)}, so nothing is seen through it")
    for model, name in enumerate(_MIXING, 1):
        if tanks := pick(run.nodes, indices(run.mixing == model)):
            remarks.append(
                f"[MIXING] gives {listed(tanks, 3)} the model {name}, but every tank is taken as well mixed. "
                "A change may leave it later than the answers say"
            )
    remarks += [f"bulk reactions of order {order:g} are not modelled" for order in _other_orders(run)]
    return remarks + ["wall reactions are not modelled"] * run.walls
