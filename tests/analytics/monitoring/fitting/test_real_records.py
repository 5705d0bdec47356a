"""The benchmark's protocol on a real record that is small enough for a test."""

from dataclasses import replace

from reobserve.benchmarks.readings import cases, overall, score


def test_six_columns_of_the_tennessee_eastman_plant(field):
    plant = next(case for case in cases(field / "real") if case.inputs)
    kept = [0, 6, 11, 12, 24, 28]
    found = score(replace(plant, columns=[plant.columns[at] for at in kept], values=plant.values[:, kept], inputs=2))
    assert found.over_holding < 0.6 and found.within_band > 0.8
    assert not found.accused and found.found == (4, 4, 4, 4)
    assert "100% of faults found" in str(overall([found, found]))
