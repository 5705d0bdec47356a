"""A simulated plant on a broker: it publishes its readings, and its true state for those who would see the error."""

import math

from reobserve.analytics.estimator.simulated_plant import SimulatedPlant
from reobserve.analytics.model.outputs import AHEAD, offsets_of
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import plant_of
from reobserve.ingest.telemetry.broker import Link, Message
from reobserve.ingest.telemetry.topics import Topics, packed

# What a message on `simulate/SENSOR` may ask for.
STOP, START = b'"stop"', b'"start"'


class PublishedPlant:
    """Its next step is `due` at that time. The `stopped` sensors read nothing, and its inputs rest at their offsets."""

    def __init__(self, system: System, rate: float) -> None:
        self.due, self.stopped = math.inf, set[str]()
        self._period, self._step, self._topics = 1 / rate, 0, Topics(system.name)
        self._system, self._plant = system, plant_of(system)
        self._moving = SimulatedPlant(self._plant)
        self.follow(system)

    def follow(self, system: System) -> None:
        """Take on new sensors. Those that are down stop, and those that were mended read again."""
        before, plant = self._system.sensors, plant_of(system)
        if plant.A.shape != self._plant.A.shape or (plant.A != self._plant.A).any():
            self._moving = SimulatedPlant(plant)
        working = {name for name, works in zip(system.sensors.names, system.sensors.working, strict=True) if works}
        if self._step == 0:
            self.stopped = set(system.sensors.names) - working
        self.stopped -= working & {name for name, works in zip(before.names, before.working, strict=True) if not works}
        self._system, self._plant, self._offsets = system, plant, offsets_of(system)

    def take(self, message: Message) -> None:
        """Stop or start a sensor, if a message asks for it."""
        kind, name = Topics.split(message.topic)
        if kind == "simulate" and not message.retained and name in self._system.sensors.names:
            self.stopped = self.stopped | {name} if message.payload == STOP else self.stopped - {name}

    def advance(self, link: Link, now: float) -> None:
        """Take a step if one is due. After a hold-up it goes on at its pace, and does not catch up."""
        if now < self.due:
            return
        system, state = self._system, self._moving.step()
        truth = {"step": self._step, "values": (state + system.attributes.offset).tolist()}
        link.publish(self._topics.of("truth"), packed(truth | {"stopped": sorted(self.stopped)}))
        values = dict(
            zip(system.sensors.names, self._moving.read(self._plant.H, self._plant.r) + self._offsets, strict=True)
        )
        if system.inputs:
            tags = (name.removesuffix(AHEAD) for name in system.inputs.names)
            values |= dict(zip(tags, system.inputs.offset, strict=True))
        for name, value in values.items():
            if name not in self.stopped:
                link.publish(self._topics.of("reading", name), packed({"step": self._step, "value": float(value)}))
        self._step, self.due = self._step + 1, max(self.due + self._period, now)
