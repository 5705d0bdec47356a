"""`fit` and `estimate` on real records: the stand-in beside two rivals, its band, false accusations and faults found.

A model is fitted on the first part of a record. Everything else happens in the rest, to one sensor at a time:

- Three outages, evenly spread, each a twentieth of the whole record. The rivals hold the last value, and regress on the
  other sensors and the inputs.
- Each fault, from a row drawn in the middle half, for an eighth of the rows. It is found if a finding names the sensor
  and overlaps those rows. The signal's deviation is that of the first part, and the noise that of its changes over √2.
- A step of 4 deviations that is older than the last 336 rows, which are searched alone. It is found if a finding
  names the sensor, alone or among its alternatives, and misplaced if one accuses a healthy sensor without doing so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.execution import LOCAL
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.monitoring.faults import diagnose
from reobserve.analytics.monitoring.fitting.fit import fit
from reobserve.analytics.monitoring.record import Record, columns_for, record_of
from reobserve.analytics.monitoring.scales import held
from reobserve.analytics.monitoring.stand_in import best_of
from reobserve.analytics.numerics.plant import plant_of

REAL = Path(__file__).resolve().parents[2] / "shared" / "field" / "real"
FAULTS = ("dead", "stuck", "noisy", "step")
FIRST_PART, OUTAGES, STRETCH = 0.6, 3, 336


@dataclass(frozen=True, eq=False)
class Case:
    """A healthy record whose first `cut` rows are fitted. Its last columns may be inputs."""

    name: str
    columns: Sequence[str]
    values: FloatArray
    cut: int
    inputs: int = 0

    def readings(self, values: FloatArray, wanted: Sequence[str]) -> Readings:
        """Some rows of it, as steps."""
        at = [self.columns.index(name) for name in wanted]
        return Readings(tuple(map(str, range(len(values)))), None, tuple(wanted), values[:, at])


@dataclass(frozen=True)
class Score:
    """The stand-in's error over each rival's, as geometric means over the sensors, and counts."""

    name: str
    over_holding: float
    over_regression: float
    within_band: float
    sensors: int
    accused: tuple[str, ...]
    found: tuple[int, ...]
    bystanders: int
    old_found: int
    old_misplaced: int

    def __str__(self) -> str:
        found = ", ".join(f"{kind} {count}" for kind, count in zip(FAULTS, self.found, strict=True))
        return (
            f"{self.name}: error {self.over_holding:.2f} × holding's and {self.over_regression:.2f} × regression's, "
            f"{self.within_band:.0%} within two deviations, {len(self.accused)} of {self.sensors} healthy sensors "
            f"accused, {sum(self.found) / len(FAULTS) / self.sensors:.0%} of faults found ({found}), "
            f"{self.bystanders} of which got another sensor accused; of older biases, {self.old_found} found and "
            f"{self.old_misplaced} misplaced"
        )


def cases(folder: Path = REAL) -> Iterator[Case]:
    """A room's thermometers and CO₂, the Tennessee Eastman plant, and two healthy motes."""
    import pandas as pd

    room = pd.read_csv(folder / "Occupancy_Estimation.csv", nrows=8_000).filter(regex="Temp|CO2$")
    yield Case("The room", list(room.columns), room.to_numpy(float), int(FIRST_PART * len(room)))
    first, rest = np.loadtxt(folder / "d00.dat").T, np.loadtxt(folder / "d00_te.dat")
    names = [*(f"XMEAS{number}" for number in range(1, 23)), *(f"XMV{number}" for number in range(1, 12))]
    yield Case("Tennessee Eastman", names, np.vstack([first, rest])[:, np.r_[:22, 41:52]], len(first), 11)
    long = pd.read_csv(folder / "single-hop-motes.csv").query("mote_id in (2, 3)")
    motes = long.pivot(index="reading", columns="mote_id", values=["humidity", "temperature"]).dropna()
    names = [f"{kind}{mote}" for kind in ("humidity", "temperature") for mote in (2, 3)]
    yield Case("The motes", names, motes.to_numpy(float), int(FIRST_PART * len(motes)))


def score(case: Case, seed: int = 0) -> Score:
    """Run the protocol on one record."""
    first, rest, m = case.values[: case.cut], case.values[case.cut :], len(case.columns) - case.inputs
    system = fit(case.readings(first, case.columns), inputs=case.columns[m:]).system
    plant, random = plant_of(system), np.random.default_rng(seed)

    def record(values: FloatArray) -> Record:
        return record_of(system, case.readings(values, columns_for(system)))

    healthy = {finding.sensor for finding in diagnose(record(rest), plant).findings}
    length = len(case.values) // 20
    starts = np.linspace(0, len(rest), 2 * OUTAGES + 1)[1::2].astype(int) - length // 2
    out = (starts[:, None] + np.arange(length)).ravel()
    errors, covered, found, bystanders = [], [], np.zeros(len(FAULTS), dtype=int), 0
    for column, name in enumerate(case.columns[:m]):
        values, sensor, truth = rest.copy(), system.sensors.names.index(name), rest[out, column]
        values[out, column] = np.nan
        blanked = record(values)
        best = best_of(blanked, plant, diagnose(blanked, plant).distrusted, LOCAL)
        guesses = best.readings[out, sensor], held(values)[out, column], _regression(first, rest, column)[out]
        errors.append([np.sqrt(np.nanmean((guess - truth) ** 2)) for guess in guesses])
        covered.append((np.abs(guesses[0] - truth) <= 2 * best.readings_sd[out, sensor])[~np.isnan(truth)])
        for at, kind in enumerate(FAULTS):
            start = int(random.integers(len(rest) // 4, 3 * len(rest) // 4))
            rows, values = slice(start, start + len(rest) // 8), rest.copy()
            values[rows, column] = _faulty(kind, rest[rows, column], first[:, column], random)
            findings = diagnose(record(values), plant).findings
            found[at] += any(f.sensor == name and f.row < rows.stop and (f.end_row or np.inf) > start for f in findings)
            bystanders += any(finding.sensor not in (name, *healthy) for finding in findings)
    old = np.zeros(2, dtype=int)
    accused = {finding.sensor for finding in diagnose(record(rest[-STRETCH:]), plant).findings}
    for column, name in enumerate(case.columns[:m]):
        values = rest[-STRETCH:].copy()
        values[:, column] += 4 * np.nanstd(first[:, column])
        named = [(each.sensor, *each.alternatives) for each in diagnose(record(values), plant).findings]
        old += [any(name in each for each in named), any(name not in each and each[0] not in accused for each in named)]
    own, *rivals = np.exp(np.log(errors).mean(axis=0))
    within = float(np.concatenate(covered).mean())
    ratios = own / rivals[0], own / rivals[1]
    return Score(
        case.name, *ratios, within, m, tuple(sorted(healthy)), tuple(found.tolist()), bystanders, *old.tolist()
    )


def _regression(first: FloatArray, rest: FloatArray, column: int) -> FloatArray:
    fitted, tried = (
        np.column_stack([np.delete(held(part), column, axis=1), np.ones(len(part))]) for part in (first, rest)
    )
    return np.asarray(tried @ np.linalg.lstsq(fitted, held(first)[:, column])[0])


def _faulty(kind: str, readings: FloatArray, healthy: FloatArray, random: np.random.Generator) -> FloatArray:
    if kind in ("dead", "stuck"):
        return np.full(len(readings), np.nan if kind == "dead" else readings[~np.isnan(readings)][0])
    if kind == "noisy":
        return np.asarray(
            readings + 20 * np.nanstd(np.diff(healthy)) / np.sqrt(2) * random.standard_normal(len(readings))
        )
    return np.asarray(readings + random.choice([-4, 4]) * np.nanstd(healthy))


def overall(scores: Sequence[Score]) -> Score:
    """Over the records: geometric means of the ratios, the mean share within the band, and sums of the counts."""
    holding, regression = np.exp(np.log([(each.over_holding, each.over_regression) for each in scores]).mean(axis=0))
    return Score(
        "All",
        holding,
        regression,
        float(np.mean([each.within_band for each in scores])),
        sum(each.sensors for each in scores),
        tuple(name for each in scores for name in each.accused),
        tuple(np.sum([each.found for each in scores], axis=0).tolist()),
        sum(each.bystanders for each in scores),
        sum(each.old_found for each in scores),
        sum(each.old_misplaced for each in scores),
    )


def scores() -> list[Score]:
    """Each record's score, and then that of all."""
    found = [score(case) for case in cases()]
    return [*found, overall(found)]
