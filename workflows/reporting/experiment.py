"""The experiment of the paper's Section V, on the reconstructed example."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.simulation import Simulation, simulate
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.ingest.export.writing import write_table
from reobserve.ingest.reader import read_system
from reobserve.workflows.reporting.plots import write_plot

STEPS = 120

# Name, title and the sensors that fail.
_SCENARIOS = (
    ("healthy", "All three sensors work", ()),
    ("alpha", "The α-sensor fails and is replaced from its contraction", ("alpha",)),
    ("beta", "Both β-sensors fail and are replaced from their SCCs", ("beta1", "beta2")),
)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The runs `healthy`, `alpha` and `beta`, and the files that were written."""

    runs: dict[str, Simulation]
    files: tuple[Path, ...]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return {"runs": {name: run.to_dict() for name, run in self.runs.items()}, "files": list(map(str, self.files))}


def paper_experiment(
    folder: str | Path, *, gain: str = "auto", trials: int = 1000, seed: int = 0, execution: Execution = LOCAL
) -> Experiment:
    """Run the three scenarios. Write a plot and a table of curves for each, and `phases.csv` with every verdict."""
    from pandas import concat

    system = read_system(Path(str(files("reobserve.examples"))) / "paper" / "system.toml")
    runs = {}
    for count, (name, _, failed) in enumerate(_SCENARIOS):
        part = execution.part(count / len(_SCENARIOS), (count + 1) / len(_SCENARIOS))
        runs[name] = simulate(
            system, gain=gain, steps=STEPS, trials=trials, seed=seed, failed=failed, repair=bool(failed), execution=part
        )

    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made a folder: {error.strerror}. Choose another place.") from error
    written, phases = [], {}
    for name, title, _ in _SCENARIOS:
        tables = runs[name].tables()
        phases[name] = tables["phases"]
        written += [write_plot(runs[name].to_dict(), folder / f"{name}.png", title), folder / f"{name}.csv"]
        write_table(tables["mse"], written[-1])
    written.append(folder / "phases.csv")
    write_table(concat(phases, names=["scenario"]).reset_index(level="scenario"), written[-1])
    return Experiment(runs, tuple(written))
