"""What the hydraulic model takes as given: how well demands are known, each sensor's noise, and the leak's size."""

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.hydraulics.response import DEMAND, FLOW, LEVEL, PRESSURE, Response
from reobserve.analytics.model.matrices import entry_rows
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.notes import NoteKind
from reobserve.analytics.model.system import System

DEMAND_NOISE, LEAK_SHARE = 0.3, 0.05
# A gauge's noise in m, or a share of the swing that demands give its pressure. Against EPANET, linearising erred by a
# few percent of that swing on most networks, and by 40% on Net3, where a few large demands reverse the flows.
GAUGE_NOISE, SWING_SHARE = 0.1, 0.4
# A meter's noise as a share of its flow, and the least, in L/s.
METER_SHARE, METER_NOISE = 0.02, 0.1


def total_demand(system: System) -> float:
    """The network's mean demand, in L/s."""
    return float(np.nansum(np.maximum(system.attributes.demand, 0)))


def leak_size(system: System) -> float:
    """The leak that must show, in L/s. A network that draws nothing gets 1 L/s."""
    return float(system.leak or f"{LEAK_SHARE * total_demand(system) or 1:.3g}")


def demand_noise(system: System) -> float:
    """Each demand's deviation as a share of itself."""
    return DEMAND_NOISE if system.demand_noise is None else system.demand_noise


def priors(system: System) -> FloatArray:
    """The deviation of each demand and level with no sensor: its `prior_noise`, or else a share of the demand."""
    response, attributes = Response.of(system), system.attributes
    usual = demand_noise(system) * abs(attributes.offset) * (response.quantity == DEMAND)
    return np.where(np.isnan(attributes.prior_noise), usual, attributes.prior_noise)[response.drivers]


def plain_sensors(system: System) -> tuple[IntArray, IntArray, FloatArray]:
    """The sensors that read one state, those states, and each sensor's stated noise in its state's unit, or NaN."""
    H = system.H
    sensors = indices(np.diff(H.indptr) == 1)
    return sensors, H.indices[H.indptr[sensors]], system.sensors.noise[sensors] / abs(H.data[H.indptr[sensors]])


def least_noise(system: System) -> float:
    """The least noise of a gauge that states none, in m. The listed gauges' median counts if it is larger."""
    sensors, states, noise = plain_sensors(system)
    is_gauge = (Response.of(system).quantity[states] == PRESSURE) & ~system.sensors.added[sensors]
    stated = noise[is_gauge & ~np.isnan(noise)]
    return max(GAUGE_NOISE, float(np.median(stated))) if len(stated) else GAUGE_NOISE


def usual_noise(system: System, states: IntArray, gauge: float | None) -> FloatArray:
    """The noise of a sensor on each state that states none. `gauge` is the user's figure for a gauge, in m."""
    noise = np.maximum(METER_SHARE * abs(system.attributes.offset[states]), METER_NOISE)
    heads = indices(np.isin(Response.of(system).quantity[states], (PRESSURE, LEVEL)))
    noise[heads] = _allowance(system, states[heads], least_noise(system)) if gauge is None else gauge
    return noise


def _allowance(system: System, states: IntArray, least: float) -> FloatArray:
    return np.maximum(least, SWING_SHARE * Response.of(system).swings(states, priors(system)))


def sensor_noises(system: System) -> FloatArray:
    """Each sensor's noise in its own unit."""
    H, stated = system.H, system.sensors.noise
    if not np.isnan(stated).any():
        return stated
    parts = H.data * usual_noise(system, H.indices, system.sensor_noise)
    return np.where(np.isnan(stated), np.sqrt(np.bincount(entry_rows(H), parts**2, len(stated))), stated)


def assumed(system: System) -> tuple[str, ...]:
    """The noises in sentences."""
    sensors, states, noise = plain_sensors(system)
    quantity, blank = Response.of(system).quantity[states], np.isnan(noise)
    stated = indices((quantity == PRESSURE) & ~blank)
    bold = stated[2 * noise[stated] < _allowance(system, states[stated], GAUGE_NOISE)]
    who = "A gauge that is new or states no noise" if (blank & (quantity == PRESSURE)).any() else "A new gauge"
    figure = f"{least_noise(system):.3g} m, or more where demands swing the pressure"
    figure = figure if system.sensor_noise is None else f"{system.sensor_noise:.3g} m"
    sentences = {
        NoteKind.DEMAND_NOISE(100 * demand_noise(system)): True,
        f"{who} gets a noise of {figure}. The answer turns on that figure, which must allow for the model's error. "
        "--sensor-noise sets it.": True,
        NoteKind.METER_NOISE(100 * METER_SHARE, METER_NOISE): (blank & np.isin(quantity, (FLOW, DEMAND))).any(),
        f"The noise of {listed(pick(system.sensors.names, sensors[bold]), 3)} leaves little room for the model's "
        "error, so larger leaks than these may hide.": len(bold),
    }
    return tuple(sentence for sentence, applies in sentences.items() if applies)
