"""Put a System that was assembled in any order into name order, or take some of its sensors."""

from dataclasses import replace

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.matrices import tidy
from reobserve.analytics.model.names import inverse, pick, unique_order
from reobserve.analytics.model.system import Network, System


def sort_states(system: System) -> System:
    """Put the states into name order."""
    order = unique_order(system.states, "state")
    return system if order is None else system.with_states_at(pick(system.states, order), inverse(order))


def sort_sensors(system: System) -> System:
    """Put the sensors, and any inputs, into name order."""
    if system.inputs and (order := unique_order(system.inputs.names, "input")) is not None:
        system = replace(system, inputs=system.inputs.take(order))
    order = unique_order(system.sensors.names, "sensor")
    return system if order is None else select_sensors(system, order)


def select_sensors(system: System, positions: IntArray) -> System:
    """Keep the sensors at the given positions, in that order, with the links among them."""
    network = system.network
    W, measurement = (
        None if links is None else tidy(links[positions][:, positions]) for links in (network.W, network.measurement)
    )
    hubs = None if network.hubs is None else network.hubs[positions]
    return replace(
        system, sensors=system.sensors.take(positions), network=Network(hubs, W, measurement, network.designed)
    )
