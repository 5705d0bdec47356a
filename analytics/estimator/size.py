"""How large a run may be. The limits are fixed, so that a run is accepted or refused alike on every machine."""

from bisect import bisect_right
from numbers import Integral

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import System

MAX_STATES = 2_000
MEMORY = 4 * 2**30
# The largest states × nodes whose joint covariance is computed.
EXACT_SIZE = 3_000
MAX_TRIALS = 10_000_000
# Steps × sensors. A result holds four curves of this many numbers, and is stored and drawn as JSON.
MAX_POINTS = 1_000_000


def check_size(system: System, steps: int, trials: int) -> None:
    """Refuse a run that would not fit, and say what would. Takes no time, whatever the size of the system."""
    steps, trials = whole_number("steps", steps, 1), whole_number("trials", trials, 0)
    states, sensors = len(system.states), len(system.sensors)
    if states > MAX_STATES:
        raise InputError(
            f"{system.name} has {states:,} states, so the estimator's dense matrices do not fit in memory. It takes "
            f"at most {MAX_STATES:,} states with {_most_sensors(MAX_STATES)} sensors, or 100 with "
            f"{_most_sensors(100):,}. Simulate a part of the system."
        )
    if sensors == 0:
        raise InputError(f"{system.name} has no sensors, so nothing estimates. Give some, or place them first.")
    if sensors > _most_sensors(states):
        raise InputError(
            f"{counted(states, 'state')} with {sensors:,} sensors need about {_bytes(states, sensors) / 2**30:,.1f} "
            f"GiB of memory, and the limit is {MEMORY // 2**30} GiB. At most {_most_sensors(states):,} sensors fit."
        )
    if steps * sensors > MAX_POINTS:
        raise InputError(
            f"the curves of {steps:,} steps for {counted(sensors, 'sensor')} do not fit in memory. "
            f"At most {MAX_POINTS // sensors:,} steps fit."
        )
    if trials > MAX_TRIALS:
        raise InputError(f"{trials:,} trials are too many. At most {MAX_TRIALS:,} fit in one run.")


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
