"""Run the distributed estimator through a failure and a repair."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from reobserve.analytics.analysis import analyze
from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator import curves
from reobserve.analytics.estimator.curves import Curves, Segment
from reobserve.analytics.estimator.design import METHODS, Design, assess, design, method_for
from reobserve.analytics.estimator.given import on_network_of, stacked
from reobserve.analytics.estimator.nodes import Nodes
from reobserve.analytics.estimator.outcome import GIVEN, Phase, Simulation
from reobserve.analytics.estimator.size import (
    EXACT_SIZE,
    USUAL_TRIALS,
    blocks_fit,
    check_size,
    usual_trials,
    whole_number,
)
from reobserve.analytics.estimator.stability import witnesses
from reobserve.analytics.estimator.timeline import Stage, timeline
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan

__all__ = ["Phase", "Simulation", "check_size", "simulate"]

# Up to this many states the centralised filter is followed step by step, however many sensors there are.
_ALWAYS_FOLLOWED = 500


def simulate(
    system: System,
    *,
    gain: str | Nodes = "auto",
    steps: int = 100,
    trials: int | None = None,
    seed: int = 0,
    failed: Iterable[str] = (),
    offline: Iterable[str] = (),
    fail_at: int | None = None,
    repair: bool | Plan = False,
    repair_at: int | None = None,
    redesign: bool = False,
    restore: bool = False,
    execution: Execution = LOCAL,
) -> Simulation:
    """Each sensor's MSE over time, exactly and by Monte Carlo, beside the centralised Kalman filter's.

    Parameters
    ----------
    system
        The plant, its sensors and their network.
    gain
        `auto`, `h2`, `one-step`, `local`, `scaled` or `lmi`, or an `Estimator` to start with.
    steps, trials, seed
        The run's length, how many runs (1,000 unless the system is large), and the seed of their noise.
    failed, offline, fail_at
        Names of sensors or devices, and the step at which they go down.
    redesign
        Design new gains at the failure. Otherwise the old ones stay, as in a real plant.
    repair, restore, repair_at
        `repair` is a plan, or True for the cheapest that makes the system observable. `restore` asks instead for the
        one that wins back what the failure lost. It comes at `repair_at`, with new gains.

    Returns
    -------
    Simulation
        The curves, the `phases`, and the last phase's `verdict`. A run that diverges is a result, not an error.

    Examples
    --------
    >>> system = System.from_matrices([[1.1]], [[1]])
    >>> simulate(system).stable, simulate(system, failed=["y1"]).verdict
    (True, 'The error of x1 grows without bound: no working sensor sees a mode that does not die out.')
    """
    check_size(system, steps, trials)
    given, gain = (gain, "auto") if isinstance(gain, Nodes) else (None, gain)
    method_for(system, gain, lean=True)
    system = on_network_of(given, system) if given else system
    steps, seed = int(steps), whole_number("seed", seed, 0)
    line = timeline(system, steps, failed, offline, fail_at, repair, repair_at, restore)
    for stage in line.stages:
        check_size(stage.system, steps, trials)
        method_for(stage.system, gain, lean=True)
    states, nodes = len(system.states), max(int(stage.system.sensors.online.sum()) for stage in line.stages)
    exact, chosen = states * nodes <= EXACT_SIZE, trials is None
    trials = usual_trials(states, nodes) if trials is None else int(trials)
    if not (exact or trials):
        raise InputError(f"{system.name} is too large for the exact curve, so it needs trials. Ask for 1 or more.")

    designs = _designs(line.stages, gain, given, seed, redesign, execution.part(0, 0.6))
    stages = [stage for stage in line.stages if stage.start < stage.end]
    designs = designs[-len(stages) :]
    sensors = stages[-1].system.sensors.names
    segments = _segments(stages, designs, sensors)
    blank = Curves.blank(segments, len(sensors))
    expected = curves.expected(segments, len(sensors), execution.part(0.6, 0.72)) if exact else blank
    followed = states <= _ALWAYS_FOLLOWED or all(blocks_fit(stage.system) for stage in line.stages)
    central = curves.centralised(segments, execution.part(0.72, 0.8)) if followed else Curves.blank(segments, 1)
    tried = curves.simulated(segments, len(sensors), trials, seed, execution.part(0.8, 1), paired=not exact)
    execution.progress(1.0, "Done")

    mean, margin = tried.mean, tried.margin
    leading = expected if exact else mean
    least = central.by_state if followed else tried.central
    by_state = np.stack([leading.by_state, least, leading.by_state / least if exact else tried.ratio], axis=1)
    notes = [*line.notes, *_notes(stages, designs, exact)]
    if chosen and trials != USUAL_TRIALS:
        notes.append(f"At this size the default is {trials} trials. --trials asks for more, which narrows the band.")
    if not followed:
        notes.append("At this size the centralised filter's curve is left out: each step of it costs n³.")
    ended = indices(np.asarray(np.isnan(leading.mse).all(axis=1)))
    stopped_at = int(ended[0]) if len(ended) else None
    if stopped_at is not None:
        notes.append(f"The error passed {curves.DIVERGED:g} at step {stopped_at}, so the curves end there.")
    first = line.stages[0].system.sensors.names
    plant = designs[-1].estimator.inputs.plant
    return Simulation(
        system=system.name,
        states=system.states,
        sensors=sensors,
        steps=steps,
        trials=trials,
        seed=seed,
        dt=None if plant.dt is None else float(plant.dt),
        phases=tuple(
            _phase(stage, found, redesign, first, sensors, errors)
            for stage, found, errors in zip(stages, designs, by_state, strict=True)
        ),
        plan=line.plan,
        exact=exact,
        stopped_at=stopped_at,
        expected_mse=expected.mse,
        simulated_mse=mean.mse,
        simulated_low=np.maximum(mean.mse - margin, 0),
        simulated_high=mean.mse + margin,
        central_curve=central.mse[:, 0],
        synthetic=plant.synthetic,
        assumptions=plant.assumptions,
        notes=tuple(notes),
    )


def _designs(
    stages: Sequence[Stage], gain: str, given: Nodes | None, seed: int, redesign: bool, execution: Execution
) -> list[Design]:
    designs: list[Design] = []
    for count, stage in enumerate(stages):
        part, sensors = execution.part(count / len(stages), (count + 1) / len(stages)), stage.system.sensors
        if given and not designs:
            designs.append(assess(stacked(given, stage.system, seed), GIVEN, part))
        elif stage.name == "down" and not redesign:
            old = designs[-1]
            designs.append(assess(old.estimator.without(~sensors.working, ~sensors.online), old.gain, part))
        else:
            designs.append(design(stage.system, gain, seed=seed, lean=True, execution=part))
    return designs


def _segments(stages: Sequence[Stage], designs: Sequence[Design], sensors: Sequence[str]) -> list[Segment]:
    segments: list[Segment] = []
    for stage, found in zip(stages, designs, strict=True):
        estimator = found.estimator
        columns = locate(sensors, pick(stage.system.sensors.names, estimator.inputs.nodes), "sensor")
        entry = curves.entry_weights(estimator.W, columns, segments[-1].columns if segments else columns)
        segments.append(Segment(estimator, range(stage.start, stage.end), columns, entry))
    return segments


def _phase(
    stage: Stage, found: Design, redesign: bool, first: Sequence[str], everyone: Sequence[str], by_state: FloatArray
) -> Phase:
    sensors, analysis = stage.system.sensors, analyze(stage.system)
    sensor_mse = np.full(len(everyone), np.nan)
    if found.node_mse is not None:
        sensor_mse[locate(everyone, pick(sensors.names, indices(sensors.online)), "sensor")] = found.node_mse
    mse, least, ratio = by_state
    compared = indices((stage.system.attributes.priority > 0) & np.isfinite(ratio))
    worst = compared[np.argmax(ratio[compared].round(9))] if len(compared) else None
    return Phase(
        name=stage.name,
        start=stage.start,
        end=stage.end,
        failed=pick(sensors.names, indices(sensors.online & ~sensors.working)),
        offline=pick(sensors.names, indices(~sensors.online)),
        added=tuple(name for name in sensors.names if name not in first),
        gain=found.gain,
        redesigned=redesign or stage.name != "down",
        observable=bool(analysis.observable),
        distributed_observable=bool(analysis.distributed_observable),
        network_problems=analysis.network_problems,
        detectable=found.detectable,
        stable=found.stable,
        spectral_radius=found.spectral_radius,
        steady_mse=found.steady_mse,
        central_mse=found.central_mse,
        drifting_states=pick(stage.system.states, found.drifting),
        sensor_mse=sensor_mse,
        state_mse=mse,
        central_state_mse=least,
        state_ratio=ratio,
        median_ratio=None if worst is None else float(np.median(ratio[compared])),
        worst_ratio=None if worst is None else float(ratio[worst]),
        worst_state=None if worst is None else stage.system.states[worst],
    )


def _notes(stages: Sequence[Stage], designs: Sequence[Design], exact: bool) -> Iterator[str]:
    last = designs[-1]
    if not exact:
        yield f"Above {EXACT_SIZE:,} states × sensors there is no exact curve or steady error, only trials."
        if all(found.stable for found in designs) and (needed := _settling(last.spectral_radius)) > stages[-1].end:
            yield (
                f"The error is still rising from the known start: its slowest mode takes about {needed:,.0f} steps to "
                "settle. Run that many before comparing the phases, or ask accuracy for each state's steady error."
            )
    if any(found.detectable and found.central_mse is None for found in designs):
        yield "A mode is seen so faintly, for the noise, that float64 cannot find even the centralised filter."
    elif last.detectable and not last.stable:
        yield _what_would_help(stages[-1].system, last)


def _settling(radius: float) -> float:
    """The steps, to two digits, in which the variance of a mode of this size comes within a tenth of its limit."""
    return float(f"{np.log(0.1) / (2 * np.log(radius)):.2g}") if radius > 0 else 0.0


def _what_would_help(system: System, found: Design) -> str:
    hubs, (name, best) = pick(system.sensors.names, witnesses(found.estimator)[:3]), next(iter(METHODS.items()))
    ways = [f"make a hub of {listed(hubs)}, whose readings show most of the error that grows"] * bool(hubs)
    ways += [f"try new {name} gains, which search furthest"] * (found.estimator.size <= best.largest)
    return (
        f"The sensors see enough, so {', or '.join(ways) or 'share more measurements'}. "
        "With every sensor a hub and new gains, the estimator is the centralised filter, which is stable."
    )
