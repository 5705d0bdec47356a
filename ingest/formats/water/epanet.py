"""An EPANET network as its water-quality model: V dc/dt = Σ q (c_upstream − c) − k V c at each well-mixed node."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import StateAttributes
from reobserve.ingest.edges import edge_system
from reobserve.ingest.formats.packaged import package_folder
from reobserve.ingest.formats.water import hydraulics
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

MAX_RUN_SECONDS = 600

_LEAST_FLOW, _LEAST_VOLUME, _RESERVOIR_VOLUME = 1e-6, 1.0, 1e6
_DAY = 86_400
_DECAY = 0.5 / _DAY
_USUAL = ReadOptions(time="continuous", dt=300.0, process_noise=0.001, sensor_noise=0.05)


def read(source: Source, options: ReadOptions) -> Model:
    """A state for the concentration at each node, in mg/L, under the node's name."""
    if options.reverse or options.time == "discrete":
        raise source.error("a water network's model is in continuous time, and its flows set the direction.")
    run = _hydraulic_run(source)
    count, (starts, ends) = len(run["names"]), run["ends"].T.astype(np.int32)
    volumes = run["stored"] + np.bincount(run["ends"].ravel(), np.repeat(run["held"] / 2, 2), minlength=count)
    volumes = np.where(run["kinds"] == "Reservoir", _RESERVOIR_VOLUME, np.maximum(volumes, _LEAST_VOLUME))
    flows = np.append(run["forward"], run["backward"])
    moving = flows > _LEAST_FLOW
    sources, targets = np.append(starts, ends)[moving], np.append(ends, starts)[moving]
    rates = flows[moving] / volumes[targets]
    decay = float(run["decay"]) if run["decay"] > 0 else _DECAY
    nodes, losses = np.arange(count, dtype=np.int32), np.bincount(targets, rates, minlength=count) + decay
    # wntr puts a node that has no coordinates at the origin.
    x, y = run["coordinates"].T if run["coordinates"].any() else np.full((2, count), np.nan)
    description = tuple(kind.lower() for kind in run["kinds"].tolist())
    attributes = replace(StateAttributes.blank(count), description=description, x=x, y=y)
    edges = np.append(sources, nodes), np.append(targets, nodes), np.append(rates, -losses)
    system = edge_system(source.origin, run["names"].tolist(), *edges, attributes=attributes)
    directions = moving.reshape(2, -1).sum(axis=0)
    period = f"its {float(run['hours']):g} h hydraulic run" if run["hours"] else "its one steady state"
    note = (
        f"{source.origin}: of {counted(len(starts), 'link')}, {np.count_nonzero(directions == 2):,} flow both ways "
        f"and {np.count_nonzero(directions == 0):,} not at all in {period}."
    )
    assumed = {
        "dt": "A sample time of 300 s is assumed.",
        "process_noise": f"A process noise of {_USUAL.process_noise} mg/L per √s is assumed where none was given.",
        "sensor_noise": f"A sensor noise of {_USUAL.sensor_noise} mg/L is assumed where none was given.",
    }
    assumptions = (
        f"Each node is a well-mixed volume, fed by the network's mean flows in {period}.",
        f"A first-order decay of {decay * _DAY:.3g} a day is "
        + ("taken from the file's global bulk coefficient." if run["decay"] > 0 else "assumed."),
        *(sentence for option, sentence in assumed.items() if getattr(options, option) is None),
    )
    return Model(replace(system, assumptions=assumptions, notes=(note, *source.notes)), "Edges follow the flow", _USUAL)


def _hydraulic_run(source: Source) -> dict[str, Any]:
    package_folder("wntr", "water", "Reading an EPANET network")
    if not re.search(r"(?im)^\s*\[END\]", source.text) and not re.search(r"(?im)^\s*\[OPTIONS\]", source.text):
        raise source.error("it has neither [OPTIONS] nor [END], so it is cut off or not an EPANET network.")
    with TemporaryDirectory(prefix="reobserve-") as scratch:
        folder = Path(scratch)
        (folder / hydraulics.INPUT).write_text(source.text, encoding="utf-8")
        command = [sys.executable, "-X", "utf8", "-P", hydraulics.__file__]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=MAX_RUN_SECONDS, check=False)
        except subprocess.TimeoutExpired as error:
            raise source.error(f"its hydraulic run takes over {MAX_RUN_SECONDS} s. Shorten its DURATION.") from error
        if done.returncode:
            problem = folder / hydraulics.PROBLEM
            cause = problem.read_text(encoding="utf-8") if problem.exists() else f"exit status {done.returncode}"
            raise source.error(f"EPANET cannot run it: {' '.join(cause.split())[:300].rstrip('.:')}.")
        with np.load(folder / hydraulics.OUTPUT) as saved:
            return dict(saved)
