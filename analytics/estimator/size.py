"""How large a run may be. The limits are fixed, so that a run is accepted or refused alike on every machine."""

from bisect import bisect_right
from numbers import Integral

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import MAX_DENSE_STATES
from reobserve.analytics.structure.network import fusion

MEMORY = 4 * 2**30
# The largest states × nodes whose joint covariance is computed.
EXACT_SIZE = 3_000
MAX_SENSORS = 2_000
USUAL_TRIALS, MAX_TRIALS = 1_000, 10_000_000
# Steps × sensors. A result holds four curves of this many numbers, and is stored and drawn as JSON.
MAX_POINTS = 1_000_000

_BLOCK_STATES = 2_000
# The multiplications that a step of all the trials may take when their number is left open.
_TRIAL_WORK = 25 * 10**7


def check_size(system: System, steps: int, trials: int | None) -> None:
    """Refuse a run that would not fit with any gain, and say what would. Takes no time, whatever the system's size."""
    steps, trials = whole_number("steps", steps, 1), 0 if trials is None else whole_number("trials", trials, 0)
    states, sensors = len(system.states), len(system.sensors)
    if system.static:
        raise InputError(f"{system.name} is a static model, and the estimator needs one with dynamics.")
    if states > MAX_DENSE_STATES:
        raise InputError(
            f"{system.name} has {states:,} states, so the estimator's dense matrices do not fit in memory. It takes "
            f"at most {MAX_DENSE_STATES:,} states. Simulate a part of the system."
        )
    if sensors == 0:
        raise InputError(f"{system.name} has no sensors, so nothing estimates. Give some, or place them first.")
    if sensors > MAX_SENSORS:
        raise InputError(f"{system.name} has {sensors:,} sensors, and the estimator takes at most {MAX_SENSORS:,}.")
    if steps * sensors > MAX_POINTS:
        raise InputError(
            f"the curves of {steps:,} steps for {counted(sensors, 'sensor')} do not fit in memory. "
            f"At most {MAX_POINTS // sensors:,} steps fit."
        )
    if trials > MAX_TRIALS:
        raise InputError(f"{trials:,} trials are too many. At most {MAX_TRIALS:,} fit in one run.")


def blocks_fit(system: System) -> bool:
    """Whether there is room for a few n × n matrices at every node."""
    return len(system.states) <= _BLOCK_STATES and len(system.sensors) <= _most_sensors(len(system.states))


def check_blocks(system: System, way_out: str) -> None:
    """Refuse work that keeps n × n matrices at every node, if they would not fit."""
    states, sensors = len(system.states), len(system.sensors)
    if states > _BLOCK_STATES:
        raise InputError(f"{system.name} has {states:,} states, and this takes at most {_BLOCK_STATES:,}. {way_out}")
    if not blocks_fit(system):
        raise InputError(
            f"{counted(states, 'state')} with {sensors:,} sensors need about {_bytes(states, sensors) / 2**30:,.1f} "
            f"GiB of memory, and the limit is {MEMORY // 2**30} GiB. At most {_most_sensors(states):,} sensors fit. "
            f"{way_out}"
        )


def check_gains(system: System) -> None:
    """Refuse a network whose gains alone would not fit: each node has a column for every sensor that it hears."""
    if blocks_fit(system):
        return
    states, sensors = len(system.states), len(system.sensors)
    heard = int(fusion(system).receives.sum(axis=1).max())
    # Three phases each hold the gains and two more such arrays. Arnoldi's method holds 70 joint errors.
    needed = 8 * (sensors * (states + sensors) * (10 * heard + 70) + 16 * states**2)
    if needed > MEMORY:
        raise InputError(
            f"{counted(states, 'state')} with {sensors:,} sensors, of which a node hears up to {heard:,}, need about "
            f"{needed / 2**30:,.1f} GiB of memory, and the limit is {MEMORY // 2**30} GiB. Use fewer sensors or hubs."
        )


def usual_trials(states: int, nodes: int) -> int:
    """How many trials a run makes unless it is told: fewer as each costs more.

    >>> usual_trials(10, 3), usual_trials(172, 32), usual_trials(1614, 100)
    (1000, 200, 8)
    """
    if states * nodes <= EXACT_SIZE:
        return USUAL_TRIALS
    work = nodes * states * (states + nodes)
    return next((count for count in (USUAL_TRIALS, 500, 200, 100, 50, 20) if count * work <= _TRIAL_WORK), 8)


def whole_number(name: str, value: object, least: int) -> int:
    """The value of a setting that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def _bytes(states: int, sensors: int) -> int:
    # Three phases each hold G, B and the gains, every sensor may be a hub, and a design needs as much again.
    return 8 * sensors * (states + sensors) * (10 * states + 6 * sensors)


def _most_sensors(states: int) -> int:
    return bisect_right(range(1, 10_000), MEMORY, key=lambda sensors: _bytes(states, sensors))
