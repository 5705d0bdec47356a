"""The result of a simulation, as values, as JSON and as tables. In an array, NaN means that there is no value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.model.names import listed
from reobserve.analytics.repair.plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The `gain` of a phase that runs the user's own estimator.
GIVEN = "given"
_CURVES = ("expected_mse", "simulated_mse", "simulated_low", "simulated_high")
_BY_STATE = {"mse": "state_mse", "central_mse": "central_state_mse", "ratio": "state_ratio"}
_ARRAYS = ("sensor_mse", *_BY_STATE.values())
_VERDICTS = (
    "gain",
    "observable",
    "distributed_observable",
    "network_problems",
    "detectable",
    "stable",
    "spectral_radius",
    "steady_mse",
    "central_mse",
    "drifting_states",
    *_BY_STATE.values(),
    "median_ratio",
    "worst_ratio",
    "worst_state",
)


@dataclass(frozen=True, eq=False)
class Phase:
    """The steps from `start` up to, but not including, `end`, in which sensors and gains stay the same.

    `redesigned` is False when the gains are those of the phase before. The steady values are what the error tends to
    if the phase lasts; `sensor_mse` has one for each of the run's sensors. `state_mse` is the error of each state at
    the phase's last step, as a mean over the nodes, and `central_state_mse` the centralised filter's. `state_ratio`
    compares the two; its median and worst are over the states of priority above 0.
    """

    name: str
    start: int
    end: int
    failed: tuple[str, ...]
    offline: tuple[str, ...]
    added: tuple[str, ...]
    gain: str
    redesigned: bool
    observable: bool
    distributed_observable: bool
    network_problems: tuple[str, ...]
    detectable: bool
    stable: bool
    spectral_radius: float
    steady_mse: float | None
    central_mse: float | None
    drifting_states: tuple[str, ...]
    sensor_mse: FloatArray
    state_mse: FloatArray
    central_state_mse: FloatArray
    state_ratio: FloatArray
    median_ratio: float | None
    worst_ratio: float | None
    worst_state: str | None

    @property
    def verdict(self) -> str:
        """One sentence on what the error does, and why."""
        if self.detectable and self.spectral_radius == 1:
            return "The error is not shown to stay bounded: the spectral radius cannot be told from 1."
        if not self.stable:
            cause = "the given gains are not stable" if self.gain == GIVEN else "no stable gain was found"
            cause = cause if self.redesigned else "the old gains are no longer stable"
            cause = ", and ".join([cause, *self.network_problems[:1]])
            cause = cause if self.detectable else "no working sensor sees a mode that does not die out"
            return f"The error of {listed(self.drifting_states)} grows without bound: {cause}."
        level = ""
        if self.steady_mse is not None and self.central_mse is not None:
            level = f" at {self.steady_mse:.3g} ({self.steady_mse / self.central_mse:,.2f} × the centralised filter's)"
        aside = "" if self.observable else ", although the system is not structurally observable"
        return f"The error stays bounded{level}{aside}."

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)} | {"verdict": self.verdict}


def _of_last_phase(name: str) -> Any:
    return property(lambda run: getattr(run.phases[-1], name), doc=f"`{name}` of the last phase.")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A run of the distributed estimator. Its verdicts and steady values are those of the last phase.

    The curves are steps × sensors, and have no value where a sensor is offline or not yet installed. `simulated_low`
    and `simulated_high` bound the 95% confidence band of the Monte-Carlo mean. `exact` is False when the network is too
    large for `expected_mse` and `steady_mse`. The curves end at `stopped_at` if the error passes 10¹⁰⁰.
    """

    system: str
    states: tuple[str, ...]
    sensors: tuple[str, ...]
    steps: int
    trials: int
    seed: int
    dt: float | None
    phases: tuple[Phase, ...]
    plan: Plan | None
    exact: bool
    stopped_at: int | None
    expected_mse: FloatArray
    simulated_mse: FloatArray
    simulated_low: FloatArray
    simulated_high: FloatArray
    central_curve: FloatArray
    synthetic: bool
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]

    gain = _of_last_phase("gain")
    observable = _of_last_phase("observable")
    distributed_observable = _of_last_phase("distributed_observable")
    network_problems = _of_last_phase("network_problems")
    detectable = _of_last_phase("detectable")
    drifting_states = _of_last_phase("drifting_states")
    state_mse = _of_last_phase("state_mse")
    central_state_mse = _of_last_phase("central_state_mse")
    state_ratio = _of_last_phase("state_ratio")
    median_ratio = _of_last_phase("median_ratio")
    worst_ratio = _of_last_phase("worst_ratio")
    worst_state = _of_last_phase("worst_state")

    def __repr__(self) -> str:
        return f"Simulation({self.system!r}: {self.verdict})"

    @property
    def stable(self) -> bool:
        """Whether the last phase's gains keep every node's error bounded."""
        return self.phases[-1].stable

    @property
    def diverged(self) -> bool:
        """Whether the run ends with an error that grows without bound, or that grew too large to follow."""
        return not self.stable or self.stopped_at is not None

    @property
    def spectral_radius(self) -> float:
        """ρ((I − K H)(W ⊗ A))."""
        return self.phases[-1].spectral_radius

    @property
    def steady_mse(self) -> float | None:
        """The mean over sensors of the trace of the steady error covariance."""
        return self.phases[-1].steady_mse

    @property
    def central_mse(self) -> float | None:
        """The same for the centralised Kalman filter, or None when the plant is not detectable."""
        return self.phases[-1].central_mse

    @property
    def verdict(self) -> str:
        """One sentence on how the run ends."""
        return self.phases[-1].verdict

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON that holds everything a chart or a table needs."""
        last = {key: _plain(getattr(self.phases[-1], key)) for key in (*_VERDICTS, "verdict")}
        rest = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        return {"system": self.system, **last, "diverged": self.diverged, **rest}

    def plot(self) -> Figure:
        """A figure of each sensor's error through the phases."""
        from reobserve.analytics.figures.results import shown
        from reobserve.analytics.figures.run import draw_run

        return shown(draw_run, self.to_dict())

    def tables(self) -> dict[str, DataFrame]:
        """See `run_tables`."""
        return run_tables(self.to_dict())


def run_tables(run: Mapping[str, Any]) -> dict[str, DataFrame]:
    """The tables `mse` (a row for each step and sensor), `phases` and `states`, from a simulation's JSON.

    Each has a column `synthetic`, so that made-up weights stay marked when a table travels alone.
    """
    from pandas import DataFrame

    phases, sensors, states = run["phases"], run["sensors"], run["states"]
    names = [phase["name"] for phase in phases]
    mse = {
        "step": np.repeat(np.arange(run["steps"]), len(sensors)),
        "phase": np.repeat(names, [(phase["end"] - phase["start"]) * len(sensors) for phase in phases]),
        "sensor": sensors * run["steps"],
        **{key: np.array(run[key], dtype=float).ravel() for key in _CURVES},
        "central_mse": np.repeat(np.array(run["central_curve"], dtype=float), len(sensors)),
    }
    summary = [
        {
            key: ", ".join(value) if isinstance(value, list) else value
            for key, value in phase.items()
            if key not in _ARRAYS
        }
        for phase in phases
    ]
    drifting = [set(phase["drifting_states"]) for phase in phases]

    def by_phase(key: str) -> FloatArray:
        # A run that an earlier release stored has only `state_mse`.
        return np.array([phase.get(key, [None] * len(states)) for phase in phases], dtype=float).ravel()

    by_state = {
        "phase": np.repeat(names, len(states)),
        "state": states * len(phases),
        "mse": by_phase("state_mse"),
        "drifting": [state in drifts for drifts in drifting for state in states],
        **{column: by_phase(key) for column, key in _BY_STATE.items()},
    }
    tables = {"mse": DataFrame(mse), "phases": DataFrame(summary), "states": DataFrame(by_state)}
    return {name: table.assign(synthetic=run["synthetic"]) for name, table in tables.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.to_dict() if isinstance(value, Phase | Plan) else value
