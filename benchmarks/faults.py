"""How often seeded faults are found, how well their onset is placed, and how often a healthy sensor is accused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import numpy as np

from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.faults import diagnose
from reobserve.analytics.monitoring.findings import Finding
from reobserve.analytics.monitoring.record import record_of
from reobserve.analytics.numerics.plant import plant_of
from reobserve.ingest.reader import read_system
from reobserve.tests.support.estimation import paper_shaped
from reobserve.tests.support.records import recorded

GRID = Path(__file__).parent.parent / "examples" / "grid39" / "system.toml"
ROWS, BLANKS = 200, 0.02
# The kind of fault, and a bias in standard deviations of the sensor's noise.
FAULTS = (("none", 0), ("dead", 0), ("stuck", 0), ("biased", 1), ("biased", 3), ("biased", 10))


@dataclass(frozen=True)
class Rate:
    """Out of some `records`: in how many the fault was `found`, and in how many a healthy sensor was `accused`.

    A fault is found when its sensor and kind are named. `onset` is the median and the 90th percentile of the rows by
    which the onset was missed.
    """

    model: str
    fault: str
    records: int
    found: int
    accused: int
    onset: tuple[float, float] | None

    def __str__(self) -> str:
        found = "" if self.fault == "none" else f"found in {self.found}, "
        onset = f", onset off by {self.onset[0]:g} rows (90%: {self.onset[1]:g})" if self.onset else ""
        return (
            f"{self.model}, {self.records} records, fault {self.fault}: {found}"
            f"a healthy sensor accused in {self.accused}{onset}"
        )


def rates(records: int = 200, models: Sequence[str] = ("paper-shaped", "grid39")) -> list[Rate]:
    """The rates for each fault. `paper-shaped` takes a new random system for each record."""
    found = []
    for model in models:
        systems = [read_system(GRID)] * records if model == "grid39" else list(map(paper_shaped, range(records)))
        found += [_rate(model, systems, kind, size) for kind, size in FAULTS]
    return found


def _rate(model: str, systems: Sequence[System], kind: str, size: float) -> Rate:
    errors, accused = [], 0
    for seed, system in enumerate(systems):
        sensor, onset, findings = _trial(system, seed, kind, size)
        errors += [abs(each.row - onset) for each in findings if (each.sensor, each.kind) == (sensor, kind)][:1]
        accused += any(each.sensor != sensor or kind == "none" for each in findings)
    spread = (float(median(errors)), float(np.quantile(errors, 0.9, method="higher"))) if errors else None
    return Rate(model, f"{kind} by {size} σ" if size else kind, len(systems), len(errors), accused, spread)


def _trial(system: System, seed: int, kind: str, size: float) -> tuple[str, int, tuple[Finding, ...]]:
    """One sensor goes wrong somewhere in the middle half of the record, and stays so."""
    random, plant = np.random.default_rng([seed, 1]), plant_of(system)
    readings = recorded(system, ROWS, seed)[0]
    sensor, onset = int(random.integers(len(system.sensors))), int(random.integers(ROWS // 4, 3 * ROWS // 4))
    values = readings.values.copy()
    if kind == "biased":
        values[onset:, sensor] += random.choice([-size, size]) * np.sqrt(plant.r[sensor])
    elif kind != "none":
        values[onset:, sensor] = values[onset, sensor] if kind == "stuck" else np.nan
    values[random.random(values.shape) < BLANKS] = np.nan
    findings = diagnose(record_of(system, replace(readings, values=values)), plant).findings
    return system.sensors.names[sensor], onset, findings
