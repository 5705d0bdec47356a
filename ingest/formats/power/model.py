"""Which model a grid gives: the swing model for phasor readings in time, or the DC model for a list of meters."""

from dataclasses import replace

from reobserve.ingest.edges import noted
from reobserve.ingest.formats.power.dc import dc_model
from reobserve.ingest.formats.power.grid import Grid
from reobserve.ingest.formats.power.meters import is_meter_list
from reobserve.ingest.formats.power.swing import swing_model
from reobserve.ingest.options import Model, ReadOptions


def grid_model(grid: Grid, options: ReadOptions) -> Model:
    """The model that `time` names. Without it, the DC model if the swing model could not take the sensors."""
    if options.time == "static":
        return dc_model(grid, options)
    if options.time is None and is_meter_list(options.sensors):
        model = dc_model(grid, options)
        return replace(model, system=noted(model.system, "The sensors are a list of meters, so the model is static."))
    return swing_model(grid, options)
