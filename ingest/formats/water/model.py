"""Which model an EPANET network gives: water quality in time, or hydraulics at one hour for gauges and meters."""

from dataclasses import replace

from reobserve.ingest.formats.water import epanet
from reobserve.ingest.formats.water.sensors import GAUGES, asks_for_leaks, gauge_rows
from reobserve.ingest.formats.water.static import hydraulic_model
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source


def read(source: Source, options: ReadOptions) -> Model:
    """The model that the options or the sensors select. Each takes its own sensors from a mixed list."""
    gauges = gauge_rows(source, options.sensors)
    if asks_for_leaks(options, gauges):
        return hydraulic_model(source, options)
    model = epanet.read(source, options)
    return replace(model, sensor_columns=GAUGES) if any(gauges) else model
