"""A control room's meters, from a feed to the alert, the stored labels and the Incident page."""

from playwright.sync_api import expect

import reobserve
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.browser import banner, downloaded, go, mapped, tab
from support.grids import SAMPLES, ac_readings
from support.web import serving


def test_a_terminal_that_a_feed_reports_down(page, db, tmp_path):
    (tmp_path / "feed.csv").write_text("sensor,status\nRTU6,failed\n")
    with serving() as site:
        (tmp_path / "sync.toml").write_text(f"""[[system]]
            name = "room"
            webhook = "{site.url}"
            feed = "feed.csv"
            model = {{ source = "matpower:case14", sensors = "{(SAMPLES / "ieee14-meters.csv").as_posix()}" }}""")
        sync_once(db, read_config(tmp_path / "sync.toml"))
        assert "7 flows" in str(site.posts)
    stored = operations.pull(db, "room").system
    assert reobserve.analyze(stored).islands[1:] == [["6"], ["11"], ["12"], ["13"]]
    page.goto("/incident?system=room")
    banner(page, "RTU6 is down and 7 flows and 7 injections are lost")
    banner(page, "5–6, 6–11, 6–12, 6–13, 10–11, 12–13 and 13–14")
    dark = mapped(page, "map.names.filter((_, at) => map.data.kinds[map.data.kind[at]].lines)")
    assert len(dark) == 7 and "flow_12_13" in dark
    expect(page.get_by_text("island 1 (10 buses)")).to_be_visible()
    assert "pseudo-measurements" in downloaded(page, "Report")
    go(page, "Overview")
    banner(page, "room: 7 flows and 7 injections newly lost")
    go(page, "Runs")
    tab(page, "Readings")
    expect(page.get_by_role("button", name="Estimate")).to_be_visible()


def test_what_ifs_on_the_118_bus_meters_and_on_meters_given_as_gains(page, db):
    operations.ingest(db, reobserve.load("matpower:case118", sensors=SAMPLES / "ieee118-meters.csv"), "large")
    operations.ingest(db, reobserve.load("matpower:case14", sensors=SAMPLES / "ieee14-as-gains.csv"), "gains")
    page.goto("/incident?system=large&sensor=RTU32")
    banner(page, "The flow on 27–115, 32–114 and 114–115 cannot be estimated")
    page.goto("/incident?system=gains&sensor=RTU6")
    banner(page, "look like flow and injection meters")


def test_sync_names_a_meter_with_a_gross_error(db, tmp_path):
    system, readings = ac_readings("case14", 10)
    reobserve.export(system, tmp_path / "grid")
    wrong = readings.filter(like="-").iloc[0].abs().idxmax()
    readings.assign(**{wrong: 0.0}).to_csv(tmp_path / "readings.csv", index=False)
    config = '[[system]]\nname = "checked"\nreadings = "readings.csv"\nmodel = { source = "grid" }'
    (tmp_path / "sync.toml").write_text(config)
    sync_once(db, read_config(tmp_path / "sync.toml"))
    found = reobserve.query("MATCH (s:System {name: 'checked'}) RETURN s.suspects AS suspects")
    assert found == [{"suspects": [wrong]}]
