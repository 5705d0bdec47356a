"""The rest of the output equation y = H x + D u + offset, and when an input acts."""

import json

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System

# The input `u+1` is the column `u`, one row later: one that acts within the row in which it is logged.
AHEAD = "+1"


def known_gains(system: System) -> csr_array:
    """H, with 1 for a gain that was not given."""
    H = system.H
    return csr_array((np.nan_to_num(H.data, nan=1.0), H.indices, H.indptr), shape=H.shape)


def offsets_of(system: System) -> FloatArray:
    """Each sensor's reading at the operating point: its own offset, or else that of the states it reads."""
    own = system.sensors.offset
    return np.where(own != 0, own, known_gains(system) @ system.attributes.offset)


def feedthrough_of(system: System) -> FloatArray:
    """D of y = H x + D u, as sensors × inputs, from each sensor's `feedthrough`."""
    sensors, inputs = system.sensors, system.inputs.names if system.inputs else ()
    D = np.zeros((len(sensors), len(inputs)))
    for at, text in enumerate(sensors.feedthrough if inputs else ()):
        # A table from before the column had a meaning may hold any words under that name.
        if text.startswith("{"):
            try:
                for name, gain in json.loads(text).items():
                    D[at, inputs.index(name)] = float(gain)
            except (TypeError, ValueError):
                D[at] = np.nan
        if not np.isfinite(D[at]).all():
            raise InputError(
                f"the feedthrough of {sensors.names[at]} is {text[:60]!r}, but must give gains of the model's inputs, "
                f"as in {json.dumps({inputs[0]: 0.5})}."
            )
    return D
