"""The limit `within`, as people type it and read it. It is a time in water, and a count of edges on a grid."""

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, duration
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System


def has_travel_times(system: System) -> bool:
    """Whether the delays are seconds. Otherwise they count edges, or are in a unit that the model does not name."""
    return bool(system.continuous and system.graph.delay.max(initial=0) > 1)


def typed_limit(system: System) -> str:
    """The limit as it could be typed again: `6h`, `90min` or `1`. It is empty if there is none."""
    if (delay := system.within) is None:
        return ""
    if not (delay and has_travel_times(system)):
        return f"{delay:.15g}"
    unit, size = next((pair for pair in (("h", 3600), ("min", 60)) if not delay % pair[1]), ("s", 1))
    return f"{delay / size:.15g}{unit}"


def check_unit(system: System, text: str) -> None:
    """Refuse a bare number where the limit is a time: whoever types 6 hardly means seconds."""
    try:
        number = float(text)
    except ValueError:
        return
    if number > 0 and has_travel_times(system):
        raise InputError(f"Within is a time on this system. Give it a unit, such as {text}h, {text}min or {text}s.")


def within(system: System) -> str:
    """` within 6 h`, ` within 1 branch`, ` within a delay of 1`, or nothing. A long continuous delay is in seconds."""
    if (delay := system.within) is None:
        return ""
    if system.continuous and delay >= 60:
        return f" within {duration(delay)}"
    if (hop := nouns(system).hop) and delay % 1 == 0:
        return f" within {counted(int(delay), hop)}"
    return f" within a delay of {delay:,g}"
