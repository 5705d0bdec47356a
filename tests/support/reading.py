"""Writing a file and reading it back, and comparing systems by what they hold."""

from pathlib import Path

import numpy as np
import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.reader import ReadOptions, read_system

SAMPLES = Path(__file__).parent.parent / "ingest" / "formats" / "samples"


class Files:
    """Model files in one scratch folder."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def read(self, content, name="edges.csv", **options):
        for table in {"sensors", "states", "links"} & options.keys():
            options[table] = self.write(f"{table}.csv", options[table])
        return read_system(self.write(name, content), ReadOptions(**options))

    def refusal(self, content, name="edges.csv", **options):
        with pytest.raises(InputError) as caught:
            self.read(content, name, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)


def entries(matrix, rows, columns):
    """{(column's name, row's name): value}, with None for an unknown value."""
    if matrix is None:
        return None
    coo = matrix.tocoo()
    triples = zip(coo.row, coo.col, coo.data, strict=True)
    return {(columns[column], rows[row]): None if np.isnan(value) else value for row, column, value in triples}


def edges(system):
    """{(source, target): weight}."""
    return entries(system.A, system.states, system.states)


def delays(system):
    """{(source, target): delay}."""
    return dict(zip(edges(system), system.graph.delay.tolist(), strict=True))


def content(system):
    """Everything that a system holds but its notes, as plain values."""
    sensors, network = system.sensors, system.network
    arrays = {
        **vars(system.attributes),
        "status": sensors.status,
        "added": sensors.added,
        "sensor noise": sensors.noise,
    }
    return {
        "names": (system.name, system.states, sensors.names, sensors.replaces),
        "A": edges(system),
        "H": entries(system.H, sensors.names, system.states),
        "W": entries(network.W, sensors.names, sensors.names),
        "measurement": entries(network.measurement, sensors.names, sensors.names),
        "hubs": None if network.hubs is None else network.hubs.tolist(),
        "rest": (network.designed, system.continuous, system.dt, system.assumptions, system.sensor_noise),
        **{name: [value if value == value else None for value in values] for name, values in arrays.items()},
    }
