"""The memory and time that `fit` and `estimate` take for a year of minutes from ten sensors."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from reobserve.benchmarks.measure import alone, peak_memory

ROWS, SENSORS = 525_600, 10


def year() -> Iterator[str]:
    """Each step has a process of its own. In the later record one sensor dies, and another is biased for a time."""
    with tempfile.TemporaryDirectory() as name:
        alone(_write, Path(name))
        for step in (_fit, _estimate):
            yield str(alone(step, Path(name)))


def _write(folder: Path) -> None:
    import pandas as pd
    from scipy.signal import lfilter

    random, minutes = np.random.default_rng(0), np.arange(ROWS)
    causes = [
        lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(ROWS)) for pole in (0.9995, 0.995, 0.95)
    ]
    signals = np.column_stack([*causes, np.sin(2 * np.pi * minutes / 1440)]) @ random.standard_normal((4, SENSORS))
    values = (20 + signals + 0.05 * random.standard_normal(signals.shape)).round(3)
    times = pd.date_range("2025-01-01", periods=ROWS, freq="min", name="time")
    names = [f"TT{number}" for number in range(SENSORS)]
    pd.DataFrame(values, times, names).to_csv(folder / "healthy.csv")
    values[400_000:, 3] = np.nan
    values[200_000:201_000, 5] += 8
    pd.DataFrame(values.round(3), times, names).to_csv(folder / "later.csv")


def _fit(folder: Path) -> str:
    from reobserve.workflows import api

    fitted = api.fit(folder / "healthy.csv")
    api.export(fitted.system, folder / "system")
    return _report("fit", fitted.verdict)


def _estimate(folder: Path) -> str:
    from reobserve.workflows import api

    return _report("estimate", api.estimate(api.load(folder / "system"), folder / "later.csv").verdict)


def _report(step: str, verdict: str) -> str:
    return f"{step}: {peak_memory():,.0f} MiB at the peak, {time.process_time():.0f} s of CPU. {verdict}"
