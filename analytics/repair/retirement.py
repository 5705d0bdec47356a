"""Closing a repair: taking out sensors that plans added, and giving up what they left uncovered."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from reobserve.analytics.analysis import analyze
from reobserve.analytics.arrays import NO_STATES, indices, marked
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.errors import InputError
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.assembly import select_sensors
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.wiring import wired_plan
from reobserve.analytics.structure.network import hubs_and_weights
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
    rest = replace(rest, network=replace(rest.network, W=normalised(hubs_and_weights(rest)[1])))
    now = coverage(rest)
    if not (analyze(system).distributed_observable and now.diagnosis.observable):
        return rest, Plan()
    plan = wired_plan(now, NO_STATES, NO_STATES, prices_of(now))
    return rest if plan.empty else apply_plan(rest, plan), plan


def accepting_loss(system: System, names: Iterable[str] = ()) -> tuple[System, tuple[str, ...], tuple[str, ...]]:
    """The system with the loss of these replaced sensors accepted, or of all that are partly replaced.

    Also gives those sensors, and the states that are no longer `still_lost`.
    """
    sensors, first = system.sensors, Loss.of(coverage(system))
    if not len(first.still_lost):
        hint = " What is newly lost can be accepted once a substitute stands in." * bool(len(first.newly_lost))
        raise InputError(f"nothing in {system.name} is still lost.{hint} Nothing was changed.")
    named = sensors.locate(names)
    if len(named) and not sensors.replaced[named].any():
        raise InputError(
            f"{listed(pick(sensors.names, named))} left nothing uncovered. What is still lost is that of "
            f"{listed(pick(sensors.names, first.partly_replaced))}. Nothing was changed."
        )
    loss, accepted = first, sensors.loss_accepted
    while True:
        accepted = accepted | marked(len(sensors), named if len(named) else loss.partly_replaced)
        loss = Loss.of(coverage(replace(system, sensors=replace(sensors, loss_accepted=accepted))))
        # Some states were covered only by several sensors together, which show once the others are given up.
        if len(named) or not len(loss.still_lost):
            given_up = indices(accepted & sensors.replaced & ~sensors.loss_accepted)
            states = np.setdiff1d(first.still_lost, loss.still_lost)
            return loss.now.system, pick(sensors.names, given_up), pick(system.states, states)
