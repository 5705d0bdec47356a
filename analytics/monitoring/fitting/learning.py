"""Two ways from a record to a System: an autoregression of the readings, or the parameters of a given model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.assembly import sort_sensors, sort_states
from reobserve.analytics.model.matrices import entry_rows, tidy
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.outputs import AHEAD, feedthrough_of
from reobserve.analytics.model.system import Digraph, Inputs, Network, StateAttributes, System
from reobserve.analytics.monitoring.fitting.autoregression import autoregression
from reobserve.analytics.monitoring.fitting.likelihood import Parameters, maximise
from reobserve.analytics.monitoring.fitting.sample import FEWEST_ROWS, Sample
from reobserve.analytics.monitoring.fitting.validation import Residuals, Staging, Validation
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.numerics.sampling import zero_order_hold

FITTED_EDGES = "The edges are fitted to a record: they say which readings foretell which, and not what causes what."
FITTED_WEIGHTS = "The weights are fitted to a record: they say how readings go together, and not what causes what."
FITTED_NOISE = "The offsets, the noise and the limits for faults are fitted to a record."

# The most steps that are learnt from, by an autoregression and by EM, and the share that EM holds out.
_MOST_STEPS, _MOST_EM_STEPS, _HELD_OUT = 100_000, 6_000, 0.3
MAX_FITTED_STATES, _MAX_WEIGHTS = 300, 3_000


@dataclass(frozen=True, eq=False)
class Learnt:
    """A system without its limits, what outages of `outage` rows showed of its sensors, and notes."""

    system: System
    validation: Sequence[Validation]
    outage: int
    notes: Sequence[str]


def from_readings(record: Record, execution: Execution) -> Learnt:
    """A model with a state for each sensor of the record's system, which only names the sensors and the inputs."""
    frame, whole = record.system, Sample.of(record, _MOST_STEPS)
    names, notes = frame.sensors.names, _cut(record, whole)
    linked = _linked(whole, names, notes)
    sample, mean, scale = whole.columns(linked), np.nanmean(record.values, axis=0), np.nanstd(record.values, axis=0)
    centre = sample.inputs.mean(axis=0)
    size = np.where(np.ptp(sample.inputs, axis=0), sample.inputs.std(axis=0), np.inf)
    standard = Sample((sample.values - mean[linked]) / scale[linked], (sample.inputs - centre) / size, sample.fresh)
    model, staging, errors = autoregression(standard, execution)

    # The states are the sensors, and then the running means of those that are linked.
    m, owner = len(names), np.concatenate([np.arange(len(names)), *[linked] * len(model.memories)]).astype(np.int32)
    at = np.append(linked, np.arange(m, len(owner))).astype(np.int32)
    units = scale[owner[at]]
    noise = np.where(scale > 0, scale, 1e-3 * np.maximum(np.abs(mean), 1)) / 7
    A, Q, B = 0.99 * np.eye(len(owner)), np.diag(noise[owner] ** 2), np.zeros((len(owner), model.B.shape[1]))
    A[np.ix_(at, at)], Q[np.ix_(at, at)] = model.A * units[:, None] / units, model.plant.Q * units[:, None] * units
    B[at] = model.B * units[:, None] / np.tile(size, 2)
    noise = noise / 100
    noise[linked] = np.sqrt(model.plant.r) * scale[linked]
    mark = "."
    while any(f"{mark}mean" in name for name in names):
        mark += "."
    means = [(names[sensor], rows) for rows in model.memories for sensor in linked]
    attributes = replace(
        StateAttributes.blank(len(owner)),
        # No instrument reads a running mean, and nothing is lost with one that is not lost with its sensor.
        allowed=np.arange(len(owner)) < m,
        priority=(np.arange(len(owner)) < m).astype(float),
        description=("",) * m + tuple(f"The running mean of {name} over {rows} steps" for name, rows in means),
        unit=pick(frame.sensors.unit, owner),
        offset=mean[owner],
    )
    band = np.ones(m)
    band[linked] = errors.band_factor
    inputs = frame.inputs and Inputs(
        (*frame.inputs.names, *(name + AHEAD for name in frame.inputs.names)),
        tidy(csr_array(B)),
        frame.inputs.unit * 2,
        np.tile(centre, 2),
    )
    system = replace(
        frame,
        graph=Digraph((*names, *(f"{name}{mark}mean{rows}" for name, rows in means)), tidy(csr_array(A))),
        attributes=attributes,
        sensors=replace(
            frame.sensors,
            H=tidy(csr_array(np.eye(m, len(A)))),
            noise=noise,
            offset=mean,
            band_factor=band,
            band_steps=np.full(m, float(staging.length)),
        ),
        # The readings were gathered in one place, so every node can hear them all.
        network=Network(hubs=np.ones(m, dtype=bool)),
        inputs=(inputs and inputs.take(indices(np.any(B, axis=0)))) or None,
        assumptions=(FITTED_EDGES, FITTED_NOISE),
    )
    in_units = Residuals(*(each * scale[linked, None, None] for each in (errors.errors, errors.expected)))
    report = replace(staging, sample=sample).report(pick(names, linked), pick(frame.sensors.unit, linked), in_units)
    return Learnt(sort_sensors(sort_states(_with_noise(system, Q))), report, staging.length, notes)


def _cut(record: Record, sample: Sample) -> list[str]:
    """A note, if the sample holds only the last part of the record."""
    used = int((~np.isnan(sample.values)).any(axis=1).sum())
    cut = used < (~np.isnan(record.values)).any(axis=1).sum()
    return [f"The model is learnt from the last {used:,} rows, and the limits for faults from all."] * int(cut)


def _linked(sample: Sample, names: Sequence[str], notes: list[str]) -> IntArray:
    """The sensors that move, and read together often enough to be modelled together."""
    moves = np.fmax.reduce(sample.values, axis=0) > np.fmin.reduce(sample.values, axis=0)
    linked = indices(moves)
    if not moves.all():
        notes.append(f"The readings of {listed(pick(names, indices(~moves)))} never change, so they are not judged.")
    if not len(linked):
        raise InputError("no reading changes, so there is nothing to fit.")
    while True:
        part = sample.columns(linked)
        needed = max(FEWEST_ROWS - 1, 2 * (len(linked) + 2 * sample.inputs.shape[1]))
        counts = part.known.sum(axis=0)
        if len(part.transitions) >= max(needed, np.median(counts) / 5):
            break
        if len(linked) == 1 or counts.min() > 0.9 * len(sample):
            raise InputError(
                f"{counted(len(linked), 'sensor')} need at least {needed + 1:,} rows that follow one another, and the "
                f"readings have {len(part.transitions) + 1:,}. Give a longer record, or choose fewer columns."
            )
        linked = np.delete(linked, counts.argmin())
    if len(seldom := np.setdiff1d(indices(moves), linked)):
        notes.append(f"Too few readings of {listed(pick(names, seldom))} come with the others', so they have no edges.")
    return linked


def _with_noise(system: System, Q: FloatArray) -> System:
    deviations = np.sqrt(Q.diagonal())
    correlation = (Q + Q.T) / 2 / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 0)
    return replace(
        system,
        attributes=replace(system.attributes, noise=deviations),
        correlation=tidy(csr_array(correlation)) if correlation.any() else None,
    )


def from_model(record: Record, execution: Execution) -> Learnt:
    """The record's system with its noise, its offsets and its unknown weights learnt."""
    system, whole = record.system, Sample.of(record, _MOST_EM_STEPS)
    notes, read = _cut(record, whole), indices((~np.isnan(whole.values)).sum(axis=0) >= FEWEST_ROWS // 3)
    if not len(read):
        raise InputError(f"no sensor has {FEWEST_ROWS // 3} readings. Give a longer record.")
    if system.continuous and not system.graph.weighted:
        system = _as_steps(system)
        notes.append("The fitted model is discrete, with a self-loop on every state.")
    elif not system.graph.weighted and not system.A.diagonal().any():
        notes.append("The graph has no self-loops, so no state can persist. Add an edge from each state to itself.")
    sample = whole.columns(read)
    start = _first_guess(system, sample, read)
    cut = len(sample) - int(_HELD_OUT * len(sample))
    staging, band = Staging(sample, [slice(cut, len(sample))]), system.sensors.band_factor.copy()
    tested = system.sensors.band_steps.copy()
    report: list[Validation] = []
    if not np.isnan(sample.values[:cut]).all(axis=0).any():
        start = maximise(start, sample.rows(slice(cut)), execution.part(0, 0.6))
        if errors := staging.errors(start.candidate(sample), staging.parts[0], np.arange(len(read), dtype=np.int32)):
            report = staging.report(pick(system.sensors.names, read), pick(system.sensors.unit, read), errors)
            band[read], tested[read] = errors.band_factor, staging.length
    found = maximise(start, sample, execution.part(0.6, 1))
    system = replace(system, sensors=replace(system.sensors, band_factor=band, band_steps=tested))
    return Learnt(_with_parameters(system, found, read), report, staging.length, notes)


def _as_steps(system: System) -> System:
    """The graph of a continuous model as that of one step, in which every state also depends on itself."""
    dt, A = system.dt or 1.0, system.A.toarray()
    A[np.diag_indices(len(A))] = np.nan
    steps = tidy(csr_array(A * dt))
    delay = np.ones(A.shape)
    delay[entry_rows(system.A), system.A.indices] = system.graph.delay
    graph = Digraph(system.states, steps, delay=delay[entry_rows(steps), steps.indices])
    inputs = system.inputs and replace(system.inputs, B=system.inputs.B * dt)
    return replace(system, graph=graph, inputs=inputs, continuous=False)


def _first_guess(system: System, sample: Sample, read: IntArray) -> Parameters:
    """Half of each sensor's change is taken as noise of its own, and half as its state's."""
    n = len(system.states)
    B = system.inputs.B.toarray() if system.inputs else np.zeros((n, 0))
    weights, H = np.hstack([system.A.toarray(), B]), np.nan_to_num(system.H.toarray()[read], nan=1)
    rates, dt = None, 1.0
    free = np.isnan(weights)
    if free.sum() > _MAX_WEIGHTS:
        raise InputError(f"{system.name} has {free.sum():,} unknown weights, and fit takes {_MAX_WEIGHTS:,}.")
    changes = np.array([np.mean(np.diff(column[~np.isnan(column)]) ** 2) for column in sample.values.T])
    changes = np.where(changes > 0, changes, 1e-6 * np.maximum(np.nanmean(sample.values, axis=0) ** 2, 1))
    shares = changes[:, None] / np.maximum((H**2).sum(axis=1, keepdims=True), 1e-300) / 2
    noise = np.where(H != 0, shares, np.inf).min(axis=0)
    noise = np.where(np.isfinite(noise), noise, np.exp(np.mean(np.log(noise[np.isfinite(noise)]))))
    guess = np.where(np.eye(n, dtype=bool), 0.8, 0.1 * np.sqrt(noise[:, None] / noise) / max(1, free.sum(axis=1).max()))
    weights = np.where(free, np.hstack([guess, np.zeros(B.shape)]), weights)
    if system.graph.weighted:
        plant = plant_of(system)
        if plant.source and plant.source[1] and plant.dt:
            rates, dt = system.A.toarray(), plant.dt
            weights = np.hstack([plant.A, zero_order_hold(rates, np.eye(n), dt) @ weights[:, n:]])
            # Sampling spreads an input over all states, so it is learnt whole.
            free = np.broadcast_to(free.any(axis=0), free.shape)
    return Parameters(weights, free, H, np.diag(noise) / dt, changes / 4, np.nanmean(sample.values, axis=0), rates, dt)


def _with_parameters(system: System, found: Parameters, read: IntArray) -> System:
    n, graph, sensors = len(system.states), system.graph, system.sensors
    B, assumptions = found.weights[:, n:], [FITTED_NOISE]
    if found.rates is not None and system.inputs:
        learnt = np.linalg.lstsq(zero_order_hold(found.rates, np.eye(n), found.dt), B)[0]
        B = np.where(found.free[:, n:], learnt, system.inputs.B.toarray())
    if not graph.weighted:
        weights = found.weights[entry_rows(graph.A), graph.A.indices]
        # An edge stays an edge, however little it was found to weigh.
        weights = np.where(weights == 0, 1e-30, weights)
        graph = replace(graph, A=csr_array((weights, graph.A.indices, graph.A.indptr), shape=graph.A.shape))
        assumptions.insert(0, FITTED_WEIGHTS)
    noise, offset, state_offset = sensors.noise.copy(), sensors.offset.copy(), system.attributes.offset.copy()
    noise[read], offset[read] = np.sqrt(found.r), found.offsets
    units = list(system.attributes.unit)
    for row in reversed(np.flatnonzero(np.count_nonzero(found.H, axis=1) == 1)):
        state = int(np.flatnonzero(found.H[row])[0])
        state_offset[state] = found.offsets[row] / found.H[row, state]
        units[state] = units[state] or (sensors.unit[read[row]] if found.H[row, state] == 1 else "")
    H = csr_array((np.nan_to_num(sensors.H.data, nan=1.0), sensors.H.indices, sensors.H.indptr), shape=sensors.H.shape)
    acting = np.any(B, axis=0) | np.any(feedthrough_of(system), axis=0)
    inputs = system.inputs and replace(system.inputs, B=tidy(csr_array(B))).take(indices(acting))
    system = replace(
        system,
        graph=graph,
        attributes=replace(system.attributes, offset=state_offset, unit=tuple(units)),
        sensors=replace(sensors, H=H, noise=noise, offset=offset),
        inputs=inputs or None,
        continuous=found.rates is not None,
        dt=system.dt if found.rates is None else found.dt,
        assumptions=tuple(dict.fromkeys([*system.assumptions, *assumptions])),
    )
    return _with_noise(system, found.noise)
