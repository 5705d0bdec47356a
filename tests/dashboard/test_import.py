"""Files through the browser: none ends the server, and nothing is invented or replaced unasked."""

import re

import pypowsybl
from playwright.sync_api import expect

import reobserve
from reobserve.store.schema.digest import digest
from reobserve.workflows.jobs import fitting, runs
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.reporting.tables import readings_to_fit
from reobserve.workflows.systems import operations
from support.browser import banner, download, enter, press, select, settled, tab, upload
from support.command import PAPER
from support.reading import SAMPLES

HEALTHY = PAPER.parent / "rooms" / "healthy.csv"


def give(page, name, data):
    settled(page)
    page.locator("input[type=file]").set_input_files({"name": name, "mimeType": "text/plain", "buffer": data})


def test_each_grid_format_is_read_three_times_and_the_server_lives(page, field):
    network = pypowsybl.network.create_ieee14()
    files = {
        "RTS-GMLC.RAW": (field / "real" / "RTS-GMLC.RAW").read_bytes(),
        "cgmes.zip": network.save_to_binary_buffer("CGMES").getvalue(),
        "grid.xiidm": network.save_to_string("XIIDM").encode(),
        "grid.uct": (SAMPLES / "two_bus.uct").read_bytes(),
        "grid.cdf": (SAMPLES / "two_bus.cdf").read_bytes(),
    }
    page.goto("/import")
    for name, data in files.items():
        give(page, name, data)
        banner(page, "As read:")
        page.get_by_text("How to read them", exact=True).click()
        for within in ("1", "2"):
            enter(page.get_by_role("textbox", name="Within"), within)
            expect(page.locator("dt:text-is('Within') + dd")).to_have_text(within)
        page.get_by_role("button", name=f"Remove {name}").click()
        expect(page.get_by_text("As read:")).to_have_count(0)


def test_a_model_with_no_sensors_is_stored_with_none(page, db):
    page.goto("/import")
    upload(page, bare="source,target\na,b\nb,b\n")
    press(page, re.compile("^Store$"))
    banner(page, "Stored bare")
    assert len(operations.pull(db, "bare").system.sensors) == 0


def test_a_table_waits_for_its_model_and_an_export_is_read_again(page, db):
    page.goto("/import")
    upload(page, b=(PAPER / "sensors.csv").read_text())
    banner(page, "b.csv is a table of sensors")
    upload(page, a=(PAPER / "edges.csv").read_text())
    banner(page, "As read: observable")
    press(page, re.compile("^Store$"))
    banner(page, "Stored a")
    press(page, "Prepare file")
    give(page, *download(page, "Download .zip"))
    banner(page, "As read: observable")
    enter(page.get_by_label("Store as"), "again")
    press(page, re.compile("^Store$"))
    banner(page, "Stored again")
    first, second = (digest(operations.pull(db, name).system) for name in ("a", "again"))
    assert first.structure == second.structure


def test_a_fit_says_what_another_model_would_lose_and_cannot_keep_a_column_that_is_left_out(page, db):
    operations.ingest(db, reobserve.load(PAPER), "precious")
    fitting.queue_fit(db, "precious", readings_to_fit(HEALTHY), inputs=["heater"], file="healthy.csv")
    work(until_idle=True)
    page.goto("/runs?system=precious")
    expect(page.get_by_label("Store as")).to_have_value("healthy")
    enter(page.get_by_label("Store as"), "precious")
    press(page, "Replace its model")
    expect(page.get_by_role("dialog")).to_contain_text("precious has 10 states, 16 edges and 3 sensors, and would have")
    press(page, re.compile("^Cancel$"))
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert len(operations.pull(db, "precious").system.states) == 10

    tab(page, "Fit")
    upload(page, record=(PAPER / "readings.csv").read_text())
    select(page, "Leave out", "beta1")
    page.get_by_text("Start from precious").click()
    press(page, re.compile("^Fit$"))
    banner(page, "cannot leave that out")
    assert len(runs.list_runs(db, "precious")) == 1
