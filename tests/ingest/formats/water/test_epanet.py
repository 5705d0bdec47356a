"""EPANET networks as the water-quality model."""

import math

import pytest

from reobserve.analytics.structure.analysis import analyze
from reobserve.ingest.formats.packaged import packaged_network
from reobserve.ingest.reader import read_system
from support.reading import edges

NETWORK = """[TITLE]
Réseau
[JUNCTIONS]
007 0 10
end 0 5
[RESERVOIRS]
lake 50
[PIPES]
p1 lake 007 1000 200 100
p2 end 007 500 200 100
[COORDINATES]
007 1.5 2
[OPTIONS]
Units LPS
Hydraulics SAVE {}
[END]
"""
FIGURES = {"Net3": (97, 43, 11), "ky4": (964, 959, 268)}


def test_a_small_network_by_hand_and_nothing_left_behind(files, monkeypatch):
    monkeypatch.chdir(files.folder)
    system = files.read(NETWORK.format(files.folder / "saved.hyd").encode("cp1252"), "small.inp")
    area, decay = math.pi * 0.1**2, 0.5 / 86_400
    first, second = 0.015 / (750 * area), 0.005 / (250 * area)
    loops = {("lake", "lake"): -decay, ("007", "007"): -first - decay, ("end", "end"): -second - decay}
    assert edges(system) == pytest.approx({("lake", "007"): first, ("007", "end"): second, **loops}, rel=1e-4)
    assert (system.attributes.x[0], system.attributes.y[0], system.continuous, system.dt) == (1.5, 2, True, 300)
    assert "decay of 0.5 a day is assumed" in " ".join(system.assumptions)
    assert [path.name for path in files.folder.iterdir()] == ["small.inp"]


@pytest.mark.parametrize("name", sorted(path.stem for path in packaged_network("Net3").parent.glob("*.inp")))
def test_every_packaged_network(name):
    system = read_system(f"wntr:{name}")
    assert system.has_weights and (system.A.sum(axis=1) < 0).all()
    if name in FIGURES:
        found = analyze(system).to_dict()
        assert (found["states"], found["sccs"], found["parent_sccs"]) == FIGURES[name]


@pytest.mark.parametrize(
    ("text", "message"),
    [(NETWORK[:100], "cut off"), (NETWORK.replace("p2 end", "p2 nowhere"), "nowhere")],
    ids=range(2),
)
def test_refusals(files, text, message):
    assert message in files.refusal(text, "small.inp")
