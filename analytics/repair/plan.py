"""A plan, and the system that carrying it out leaves."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.covering.loss import Loss, unreplaced
from reobserve.analytics.errors import InputError
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.assembly import sort_sensors
from reobserve.analytics.model.matrices import sparse_matrix, unit_rows
from reobserve.analytics.model.names import counted, listed, locate, name_key, pick, suggestion
from reobserve.analytics.model.nouns import Nouns, nouns, speaks_of_network
from reobserve.analytics.model.system import Sensors, System
from reobserve.analytics.structure.network import hubs_and_weights, online_weights, with_network
from reobserve.analytics.structure.weights import dominant, extended_weights, is_singular

Link = tuple[str, str]
_STEPS_SPELT_OUT, SITES_NAMED, _LINKS_NAMED = 8, 40, 24


@dataclass(frozen=True)
class NewSensor:
    """A sensor to install. It takes the links of the one it `replaces`; `same_site` says that one read this state.

    `noise` is the standard deviation that the plan counts on, where it is not simply that of the other sensors.
    """

    name: str
    state: str
    cost: float
    hub: bool = False
    replaces: str | None = None
    same_site: bool = False
    noise: float | None = None


@dataclass(frozen=True)
class Plan:
    """Sensors to install, sensors to `promote` to hubs, and new links as (source, target).

    `reweight` asks for new prediction weights on the same links, because W is singular.
    """

    sensors: tuple[NewSensor, ...] = ()
    promote: tuple[str, ...] = ()
    share_prediction: tuple[Link, ...] = ()
    share_measurement: tuple[Link, ...] = ()
    reweight: bool = False

    @property
    def add(self) -> tuple[str, ...]:
        """The states that get a new sensor."""
        return tuple(sensor.state for sensor in self.sensors)

    @property
    def cost(self) -> float:
        """The cost of the new sensors. Changes to the network are free."""
        return math.fsum(sensor.cost for sensor in self.sensors)

    @property
    def empty(self) -> bool:
        """Whether there is nothing to do."""
        return self == Plan()

    def describe(self, system: System | None = None) -> tuple[str, ...]:
        """The steps, a sentence each. Long lists are cut short.

        Given the `system`, they are in its own words, and leave out a sensor network that its user never gave.
        """
        words, wired = nouns(system), system is None or speaks_of_network(system)
        if len(self.sensors) > _STEPS_SPELT_OUT:
            sites = words.listed(self.add, SITES_NAMED if len(self.add) <= SITES_NAMED else 4)
            steps = [f"Add {words.sensors(len(self.sensors))} (cost {self.cost:,g}), on {sites}."]
        else:
            steps = [
                _installation(words, sensor if wired else replace(sensor, hub=False), sensor.state in self.add[:at])
                for at, sensor in enumerate(self.sensors)
            ]
        if not wired:
            return tuple(steps)
        if self.promote:
            steps.append(
                f"Have {listed(self.promote)} send measurements to every node, as a hub. This needs no sensor."
            )
        for kind, links in (("prediction", self.share_prediction), ("measurement", self.share_measurement)):
            if links:
                arrows = _all_or_few([f"{source} → {target}" for source, target in links], _LINKS_NAMED)
                steps.append(f"Add {counted(len(links), f'{kind} link')}: {arrows}.")
        if self.reweight:
            steps.append("Give each node's own prediction more weight, so that W is no longer singular.")
        return tuple(steps)

    def to_dict(self) -> dict[str, Any]:
        """The `plan` object in JSON."""
        return {
            "add": list(self.add),
            "cost": self.cost,
            "sensors": [
                {key: value for key, value in asdict(sensor).items() if key != "noise" or value is not None}
                for sensor in self.sensors
            ],
            "promote": list(self.promote),
            "share_prediction": [list(link) for link in self.share_prediction],
            "share_measurement": [list(link) for link in self.share_measurement],
            "reweight": self.reweight,
        }

    @classmethod
    def from_dict(cls, plan: Mapping[str, Any]) -> Plan:
        """The inverse of `to_dict`."""
        return cls(
            tuple(NewSensor(**sensor) for sensor in plan["sensors"]),
            tuple(plan["promote"]),
            tuple(map(tuple, plan["share_prediction"])),
            tuple(map(tuple, plan["share_measurement"])),
            plan["reweight"],
        )


def apply_plan(system: System, plan: Plan) -> System:
    """The system once a plan is carried out. A sensor that is down stays down, beside its replacement.

    Parameters
    ----------
    system
        The system that the plan was made for. It is not changed, and nothing is stored.
    plan
        A plan from `recover` or `place`, or one of your own.

    Returns
    -------
    System
        With the new sensors, hubs and links.

    Examples
    --------
    >>> apply_plan(System.from_matrices([[1]]), Plan((NewSensor("new", "x1", 1.0),))).sensors.names
    ('new',)
    """
    system = with_network(system)
    after = with_plan(system, plan)
    return _with_incident_closed(system, after, plan.sensors[0].name) if plan.sensors else after


def with_plan(system: System, plan: Plan) -> System:
    """The system with a plan's sensors, hubs and links, for a what-if that does not ask what is lost."""
    system = with_network(system)
    old, (hubs, W), measurement = system.sensors, hubs_and_weights(system), system.network.measurement
    successor = successors(system, plan.sensors)
    sensors = old.followed_by(_new_sensors(system, plan.sensors, successor)) if plan.sensors else old
    names = sensors.names
    position = {name: index for index, name in enumerate(names)}

    hubs = np.append(hubs, np.array([sensor.hub for sensor in plan.sensors], dtype=bool))
    hubs = np.pad(hubs, (0, len(names) - len(hubs)))
    hubs[locate(old.names, plan.promote, "sensor")] = True
    W = extended_weights(copied_links(W, successor, len(names)), *_ends(plan.share_prediction, position))
    if measurement is not None or plan.share_measurement:
        measurement = _measurement_links(measurement, successor, *_ends(plan.share_measurement, position), len(names))
    network = replace(system.network, hubs=hubs, W=W, measurement=measurement)
    after = sort_sensors(replace(system, sensors=sensors, network=network))
    if is_singular(online_weights(after)):
        after = replace(after, network=replace(after.network, W=dominant(hubs_and_weights(after)[1])))
    return after


def _with_incident_closed(before: System, after: System, new: str) -> System:
    """Stop counting the down sensors as missing, if all that seems lost after a plan was never covered.

    A loss is measured by letting them work beside the others. Beside new ones they may cover more than they ever did.
    """
    if before.sensors.working.all() or not len((loss := Loss.of(coverage(after)).reopened).newly_lost):
        return after
    if np.isin(loss.newly_lost, Loss.of(coverage(before)).reopened.newly_lost).any():
        return after
    sensors = after.sensors
    others = pick(sensors.names, indices(unreplaced(after)))
    also = dict(zip(sensors.names, sensors.also_replaces, strict=True))
    also[new] = json.dumps(others, ensure_ascii=False) if others else ""
    accepted = sensors.loss_accepted | loss.missing
    return replace(after, sensors=replace(sensors, also_replaces=tuple(also.values()), loss_accepted=accepted))


def successors(system: System, sensors: Sequence[NewSensor]) -> IntArray:
    """For each installed sensor, the position of the new one that replaces it, counting on from the last, or −1."""
    count = len(system.sensors)
    successor = np.full(count, -1, dtype=np.int32)
    replacing = {sensor.replaces: count + index for index, sensor in enumerate(sensors) if sensor.replaces}
    successor[locate(system.sensors.names, replacing, "sensor")] = list(replacing.values())
    return successor


def copied_links(links: csr_array, successor: IntArray, count: int) -> csr_array:
    """The links among `count` nodes, once each successor has every link of its original but the self-loop."""
    coo = links.tocoo()
    touched = (coo.row != coo.col) & ((successor[coo.row] >= 0) | (successor[coo.col] >= 0))
    target, source, weight = coo.row[touched], coo.col[touched], coo.data[touched]
    targets = np.concatenate([coo.row, successor[target], target, successor[target]])
    sources = np.concatenate([coo.col, source, successor[source], successor[source]])
    real = (targets >= 0) & (sources >= 0)
    return sparse_matrix(targets[real], sources[real], np.append(coo.data, np.tile(weight, 3))[real], (count, count))


def reading_noise(system: System, replaced: int | None) -> float:
    """The noise of a new sensor at gain 1: that of the one it replaces, the median of those known, or the usual."""
    H, noise = system.H, system.sensors.noise
    rows = indices(~np.isnan(noise) & (np.diff(H.indptr) > 0))
    rows = rows[rows == replaced] if replaced in rows else rows
    if not len(rows):
        return np.nan if system.sensor_noise is None else system.sensor_noise
    gain = np.sqrt(H[rows].power(2).sum(axis=1))
    return float(np.median(noise[rows] / np.nan_to_num(gain, nan=1.0)))


def _new_sensors(system: System, new: Sequence[NewSensor], successor: IntArray) -> Sensors:
    """Each reads one state at gain 1, and has its unit and operating point. A device's further readings follow."""
    old, count, now = system.sensors, len(new), coverage(system)
    owner, states = now.readings(locate(system.states, [sensor.state for sensor in new], "state"))
    noise: FloatArray = np.full(len(states), reading_noise(system, None))
    for replaced in indices(successor >= 0) if not np.isnan(noise).all() else ():
        noise[successor[replaced] - len(old)] = reading_noise(system, replaced)
    given = np.array([sensor.noise for sensor in new] + [None] * (len(states) - count), dtype=float)
    for better in (now.new_noise(states), given):
        noise = np.where(np.isnan(better), noise, better)
    device, several = [new[each].name for each in owner.tolist()], np.bincount(owner)[owner] > 1
    further = map("{}-{}".format, device[count:], pick(system.states, states[count:]))
    return Sensors(
        (*device[:count], *further),
        unit_rows(states, len(system.states)),
        noise=noise,
        added=np.ones(len(states), dtype=bool),
        replaces=(*(sensor.replaces or "" for sensor in new), *[""] * (len(states) - count)),
        device=tuple(name if shared else "" for name, shared in zip(device, several.tolist(), strict=True)),
        unit=pick(system.attributes.unit, states),
        offset=system.attributes.offset[states],
    )


def _measurement_links(
    links: csr_array | None, successor: IntArray, sources: IntArray, targets: IntArray, count: int
) -> csr_array:
    if links is not None and links.nnz:
        # A node whose sensor is down now needs its replacement's measurement in place of its own.
        copied, originals = copied_links(links, successor, count).tocoo(), indices(successor >= 0)
        sources = np.concatenate([sources, copied.col, successor[originals]])
        targets = np.concatenate([targets, copied.row, originals])
    merged = sparse_matrix(targets, sources, 1.0, (count, count))
    merged.data[:] = 1.0
    return merged


def _ends(links: Sequence[Link], position: Mapping[str, int]) -> tuple[IntArray, IntArray]:
    for link in links:
        if len(link) != 2:
            raise InputError(f"the plan's link {link!r} is not a source and a target.")
        for name in (name for name in link if name not in position):
            hint = suggestion(str(name), sorted(position, key=name_key))
            raise InputError(f"the plan links {link[0]!r} to {link[1]!r}, but there is no sensor {name!r}.{hint}")
    ends = np.array([[position[name] for name in link] for link in links], dtype=np.int32).reshape(-1, 2)
    return ends[:, 0], ends[:, 1]


def _all_or_few(names: Sequence[str], most: int) -> str:
    """A list that someone could carry out by hand is given whole."""
    return listed(names, most if len(names) <= most else 4)


def _installation(words: Nouns, sensor: NewSensor, again: bool) -> str:
    words = words.at(sensor.state)
    one = f"another {words.sensor}" if again else words.a_sensor
    step = f"Add {one} on {words.listed([sensor.state])} (cost {sensor.cost:,g})"
    if sensor.noise is not None:
        step += f" with a noise of {sensor.noise:.3g}"
    if sensor.replaces:
        step += (
            f", where {sensor.replaces} stands, or mend it" if sensor.same_site else f" in place of {sensor.replaces}"
        )
    return step + (". It sends its measurement to every node." if sensor.hub else ".")
