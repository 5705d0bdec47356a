from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.ingest.reader import read_system
from reobserve.workflows.reporting.experiment import paper_experiment

PAPER = Path(__file__).parents[3] / "examples" / "paper" / "system.toml"


def test_the_example_is_what_the_papers_text_describes():
    system = read_system(PAPER)
    found = analyze(system).to_dict()
    assert [found[key] for key in ("states", "unmatched", "parent_sccs", "minimum_sensors")] == [10, 1, 2, 3]
    assert [(one["alpha"], one["beta"]) for one in found["sensors"]] == [(True, False), (False, True), (False, True)]
    assert found["distributed_observable"] and not system.network.designed
    assert np.abs(np.linalg.eigvals(system.A.toarray())).max() == pytest.approx(1.1)
    assert {*system.sensors.noise, *system.attributes.noise} == {0.25}
    assert "reconstruction" in system.assumptions[0]


def test_the_experiment_writes_what_its_page_says(tmp_path):
    experiment = paper_experiment(tmp_path / "new" / "folder")
    assert sorted(experiment.files) == sorted((tmp_path / "new" / "folder").iterdir())
    alpha, beta = experiment.runs["alpha"], experiment.runs["beta"]
    assert set(alpha.plan.add) < {"x9", "x10"}
    assert len(set(beta.plan.add) & {"x1", "x3"}) == len(set(beta.plan.add) & {"x4", "x5"}) == 1
    assert beta.phases[1].drifting_states == ("x4", "x5", "x6")
    phases = pd.read_csv(experiment.files[-1])
    assert phases[["scenario", "name", "observable", "detectable", "stable"]].values.tolist() == [
        ["healthy", "healthy", True, True, True],
        ["alpha", "healthy", True, True, True],
        ["alpha", "down", False, True, True],
        ["alpha", "repaired", True, True, True],
        ["beta", "healthy", True, True, True],
        ["beta", "down", False, False, False],
        ["beta", "repaired", True, True, True],
    ]


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="cannot be made a folder"):
        paper_experiment(tmp_path / "taken", trials=2)
