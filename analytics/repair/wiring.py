"""From the states to read to a whole plan: whom each new sensor replaces, who is a hub, and which links are missing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.model.names import find, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Link, NewSensor, Plan, copied_links, successors, with_plan
from reobserve.analytics.structure.connectivity import connecting_links, sturdy_links
from reobserve.analytics.structure.network import (
    NetworkHealth,
    hubs_and_weights,
    measurements_arrive,
    needed_hubs,
    network_health,
    online_weights,
)

_MOST_COMPARED = 50


def wired_plan(now: Coverage, states: IntArray, replaced: IntArray, prices: Prices) -> Plan:
    """The plan that reads these states and leaves every online node able to estimate all that they make observable."""
    system = now.system
    names, inherits = system.sensors.names, np.append(hubs_and_weights(system)[0], False)[replaced] & now.dynamic
    needed, promote = needed_hubs(system, states, inherits) if now.dynamic else (inherits, NO_STATES)
    new = tuple(
        NewSensor(
            name,
            system.states[state],
            float(prices.cost[state]),
            hub,
            names[old] if old >= 0 else None,
            old >= 0 and state in system.sensors.reads(old),
        )
        for name, state, hub, old in zip(
            _new_names(system, states), states.tolist(), (inherits | needed).tolist(), replaced.tolist(), strict=True
        )
    )
    if not now.dynamic:
        return Plan(new)
    health = network_health(system)
    plan = Plan(new, pick(names, promote), _missing_links(system, health, new), reweight=not health.nonsingular)

    # The user's own measurement links may carry all that is needed, with no more hubs.
    if not new:
        return replace(plan, promote=()) if health.measurements_arrive else plan
    if system.network.measurement is not None and system.network.measurement.nnz:
        modest = tuple(replace(sensor, hub=hub) for sensor, hub in zip(new, inherits.tolist(), strict=True))
        lean = replace(plan, sensors=modest, promote=())
        return lean if measurements_arrive(with_plan(system, lean)) else plan
    return plan


def replaced_sensors(loss: Loss, states: IntArray, lost: IntArray | None = None) -> IntArray:
    """Pair each state with a sensor that is down, or −1: by site, then parent SCC, then contraction, then any.

    Given the newly `lost` states, the last step pairs only those that have some of them near in common. A sensor with
    a replacement no longer counts as missing, so a pair made at random would hide a loss.
    """
    now, sensors = loss.now, loss.now.system.sensors
    waiting = dict.fromkeys(indices(loss.missing).tolist())
    replaced = np.full(len(states), -1, dtype=np.int32)
    classes: tuple[Callable[[IntArray], IntArray], ...] = (
        lambda some: some,
        lambda some: now.diagnosis.parent_scc[some],
        lambda some: now.diagnosis.contraction[some],
        np.zeros_like,
    )
    for class_of in classes if lost is None else classes[:-1]:
        if not waiting or np.all(replaced >= 0):
            break
        by_class: dict[int, list[int]] = {}
        for sensor in reversed(waiting):
            for key in set(class_of(sensors.reads(sensor)).tolist()) - {-1}:
                by_class.setdefault(key, []).append(sensor)
        unpaired = indices(replaced < 0)
        for position, key in zip(unpaired.tolist(), class_of(states[unpaired]).tolist(), strict=True):
            while by_class.get(key) and replaced[position] < 0:
                if (sensor := by_class[key].pop()) in waiting:
                    replaced[position] = sensor
                    del waiting[sensor]
    if lost is not None and len(lost):
        for sensor in list(waiting)[:_MOST_COMPARED] if np.any(replaced < 0) else ():
            shared = _shared(now, states, sensors.reads(sensor), marked(len(now.system.states), lost)) * (replaced < 0)
            if shared.any():
                replaced[np.argmax(shared)] = sensor
    return replaced


def with_sturdy_network(system: System, plan: Plan) -> Plan:
    """The plan with links that keep G_β strongly connected when any one device goes offline."""
    applied = with_plan(system, plan)
    nodes = indices(applied.sensors.online)
    names, links = (
        pick(applied.sensors.names, nodes),
        sturdy_links(online_weights(applied), applied.sensors.device_of[nodes]),
    )
    return replace(plan, share_prediction=(*plan.share_prediction, *((names[a], names[b]) for a, b in links)))


def _shared(now: Coverage, sites: IntArray, read: IntArray, lost: BoolArray) -> FloatArray:
    """For each site, how many of the lost states it has in common with a sensor on the states `read`."""
    if (near := now.nearness) is None:
        return now.gains(sites, (lost & now.covered_with(read)).astype(float)[None])[:, 0]
    return near.sums(sites, (np.tile(lost, now.scenarios) & near.near(read)).astype(float))


def _new_names(system: System, states: IntArray) -> list[str]:
    """A sensor with a device's name would be part of that device, and fail with it."""
    sensors, names = system.sensors, dict[str, None]()
    for state in pick(system.states, states):
        name, copy = f"S-{state}", 1
        while name in names or any(find(taken, name) is not None for taken in (sensors.names, sensors.devices)):
            copy += 1
            name = f"S-{state}-{copy}"
        names[name] = None
    return list(names)


def _missing_links(system: System, health: NetworkHealth, new: tuple[NewSensor, ...]) -> tuple[Link, ...]:
    sensors = system.sensors
    if health.connected and len(sensors) > 1 and sensors.online.all() and all(sensor.replaces for sensor in new):
        return ()
    names = (*sensors.names, *(sensor.name for sensor in new))
    nodes = indices(np.append(sensors.online, np.ones(len(new), dtype=bool)))
    links = copied_links(hubs_and_weights(system)[1], successors(system, new), len(names))[nodes][:, nodes]
    return tuple((names[nodes[source]], names[nodes[target]]) for source, target in connecting_links(links))
