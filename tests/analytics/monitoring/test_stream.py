"""Rows that come one by one, beside `estimate` on the whole record."""

import numpy as np
import pandas as pd

import reobserve
from reobserve.analytics.monitoring import stream
from reobserve.analytics.monitoring.stream import Row, Stream
from support.command import ROOT


def test_a_fault_is_left_out_from_its_onset_and_rows_that_have_left_still_count(monkeypatch):
    monkeypatch.setattr(stream, "KEPT_ROWS", 150)
    system = reobserve.fit(ROOT / "examples/rooms/healthy.csv", inputs=["heater"]).system
    later = pd.read_csv(ROOT / "examples/rooms/later.csv", comment="#")[:220].rename(
        columns=lambda name: name.split()[0]
    )
    later.loc[20:, "office"] = np.nan
    following = Stream(system)
    for step, (time, *values) in enumerate(later.itertuples(index=False)):
        following.take(Row(step, time, pd.Series(values, later.columns[1:]).dropna().to_dict()))
    before = {each.sensor: each for each in following.latest()}
    following.search()
    expected, after = reobserve.estimate(system, later), following.latest()
    assert before["lab"].trusted and {each.sensor for each in after if not each.trusted} == {"lab", "office"}
    np.testing.assert_allclose(
        [(each.value, each.sd) for each in after], np.c_[expected.stand_in[-1], expected.stand_in_sd[-1]]
    )
    assert len(following.rows) == 150 and following.awaited == set(later.columns[1:]) - {"office"}
