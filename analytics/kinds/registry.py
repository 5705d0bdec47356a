"""The list of the kinds of model. All that plans reaches a kind through `coverage`."""

from reobserve.analytics.balances.coverage import BalanceCoverage
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.hydraulics.coverage import LeakCoverage
from reobserve.analytics.kinds.graph import GraphCoverage
from reobserve.analytics.kinds.water import WaterCoverage
from reobserve.analytics.model.system import System

# The first that takes a system has it. The graph takes any.
KINDS: list[type[Coverage]] = [LeakCoverage, BalanceCoverage, WaterCoverage, GraphCoverage]


def coverage(system: System) -> Coverage:
    """What a system's working sensors cover."""
    return next(kind for kind in KINDS if kind.takes(system))(system, system.sensors.device_of)
