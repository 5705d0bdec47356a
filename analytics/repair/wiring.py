"""From the states to read to a whole plan: whom each new sensor replaces, who is a hub, and which links are missing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.model.names import find, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Link, NewSensor, Plan, apply_plan, copied_links, twins
from reobserve.analytics.repair.prices import Prices
from reobserve.analytics.structure.connectivity import connecting_links
from reobserve.analytics.structure.network import NetworkHealth, measurements_arrive, parts_of
from reobserve.analytics.structure.observability import Observability, observability


def wired_plan(system: System, cover: Observability, health: NetworkHealth, states: IntArray, prices: Prices) -> Plan:
    """The plan that reads these states and leaves every online node able to estimate all that they make observable."""
    names, hubs = system.sensors.names, parts_of(system)[0]
    replaced = replaced_sensors(system, cover, states)
    inherits = np.append(hubs, False)[replaced]
    needed, promote = _hubs(cover, states, inherits)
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
    plan = Plan(new, pick(names, promote), _missing_links(system, health, new), reweight=not health.nonsingular)

    # The user's own measurement links may carry all that is needed, with no more hubs.
    if not new:
        return replace(plan, promote=()) if health.measurements_arrive else plan
    if system.network.measurement is not None and system.network.measurement.nnz:
        modest = tuple(replace(sensor, hub=hub) for sensor, hub in zip(new, inherits.tolist(), strict=True))
        lean = replace(plan, sensors=modest, promote=())
        applied = apply_plan(system, lean)
        return lean if measurements_arrive(applied, observability(applied)) else plan
    return plan


def unreplaced(system: System) -> BoolArray:
    """Mark the sensors that are down and that no later sensor stands in for."""
    sensors = system.sensors
    down = ~sensors.working
    replaced = set(filter(None, sensors.replaces))
    down[down] = [name not in replaced for name in pick(sensors.names, indices(down))]
    return down


def replaced_sensors(system: System, cover: Observability, states: IntArray) -> IntArray:
    """Pair each state with a sensor that is down, or −1: by site, then parent SCC, then contraction, then any."""
    components, sensors = cover.parts.components, system.sensors
    waiting = dict.fromkeys(indices(unreplaced(system)).tolist())
    replaced = np.full(len(states), -1, dtype=np.int32)
    classes: tuple[Callable[[IntArray], IntArray], ...] = (
        lambda some: some,
        lambda some: np.where(components.is_parent[components.of[some]], components.of[some], -1),
        lambda some: cover.parts.core.label[some],
        np.zeros_like,
    )
    for class_of in classes:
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
    return replaced


def _hubs(cover: Observability, states: IntArray, inherits: BoolArray) -> tuple[BoolArray, IntArray]:
    # New sensors that are hubs anyway come first, then surviving sensors, then the other new ones.
    graph, mate, columns = cover.stack.graph, cover.hub_mate.copy(), cover.parts.core.column[states]
    graph.take(mate, columns[inherits & (columns >= 0)], cover.hub_deficient)
    promote = cover.stack.take(mate, cover.promotable, cover.hub_deficient)
    others = indices(~inherits & (columns >= 0))
    return marked(len(states), others[graph.take(mate, columns[others], cover.hub_deficient)]), np.sort(promote)


def _new_names(system: System, states: IntArray) -> list[str]:
    names: dict[str, None] = {}
    for state in pick(system.states, states):
        name, copy = f"S-{state}", 1
        while name in names or find(system.sensors.names, name) is not None:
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
    links = copied_links(parts_of(system)[1], twins(system, new), len(names))[nodes][:, nodes]
    return tuple((names[nodes[source]], names[nodes[target]]) for source, target in connecting_links(links))
