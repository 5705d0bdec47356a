"""Taking out sensors that plans added."""

from collections.abc import Iterable
from dataclasses import replace

from reobserve.analytics.analysis import analyze
from reobserve.analytics.arrays import NO_STATES, indices, marked
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.errors import InputError
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.assembly import select_sensors
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.wiring import wired_plan
from reobserve.analytics.structure.network import parts_of
from reobserve.analytics.structure.weights import normalised


def retired(system: System, names: Iterable[str]) -> tuple[System, Plan]:
    """The system without these sensors, and the links and hubs that were added to keep a sound network sound."""
    sensors = system.sensors
    gone = marked(len(sensors), locate(sensors.names, names, "sensor"))
    if own := pick(sensors.names, indices(gone & ~sensors.added)):
        raise InputError(
            f"{listed(own)} came with the model, and the next sync or ingest would bring that back. "
            "Change the sensors table and ingest it again. Nothing was changed."
        )
    rest = select_sensors(system, indices(~gone))
    rest = replace(rest, network=replace(rest.network, W=normalised(parts_of(rest)[1])))
    now = coverage(rest)
    if not (analyze(system).distributed_observable and now.diagnosis.observable):
        return rest, Plan()
    plan = wired_plan(now, NO_STATES, NO_STATES, prices_of(now))
    return rest if plan.empty else apply_plan(rest, plan), plan
