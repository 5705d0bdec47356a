"""Readings as a source: suspects, and the statuses that they may set."""

from datetime import UTC, datetime

import pandas as pd
import pytest

import reobserve
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.command import ROOT, answer
from support.stored import last_transaction
from support.web import serving

ROOMS = ROOT / "examples" / "rooms"
LATER = (ROOMS / "later.csv").read_text(encoding="utf-8").splitlines()[1:]
# The numbers of rows after which all is well, lab is biased, all is well again, and office is dead.
HEALTHY, BIASED, MENDED, DEAD = 140, 220, 400, 576


@pytest.fixture(scope="module")
def fitted():
    return reobserve.fit(ROOMS / "healthy.csv", inputs=["heater"]).system


@pytest.fixture
def site():
    with serving() as running:
        yield running


@pytest.fixture
def sync(db, fitted, site, tmp_path):
    operations.ingest(db, fitted, "rooms")

    def synced(rows, options="", feed="", dry_run=False, columns=range(6)):
        lines = (",".join(line.split(",")[at] for at in columns) for line in LATER[: rows + 1])
        site.pages["/readings"] = "\n".join(lines) + "\n"
        (tmp_path / "sync.toml").write_text(f"""[[system]]
            name = "rooms"
            webhook = "{site.url}"
            {feed}
            [system.readings]
            source = "{site.url}/readings"
            {options}""")
        return sync_once(db, read_config(tmp_path / "sync.toml"), dry_run).systems[0]

    return synced


def test_findings_are_suspects_and_set_no_status(db, site, sync):
    assert sync(HEALTHY).suspects == () and not site.posts
    report = sync(BIASED)
    assert "lab looks biased since" in report.line() and not report.statuses
    assert answer("systems")[0]["suspects"] == [{"name": "lab", "finding": dict(report.suspects)["lab"]}]
    before = last_transaction(db)
    assert sync(BIASED).suspects == report.suspects and last_transaction(db) == before
    for rows in (BIASED + 5, MENDED, DEAD):
        sync(rows)
    assert [(post["event"], list(post["suspects"])) for post in site.posts] == [
        ("suspect", ["lab"]),
        ("trusted", []),
        ("suspect", ["office"]),
    ]
    assert operations.revision(db, "rooms") == 1


def test_a_status_lasts_as_long_as_its_fault_whatever_the_heartbeat_says(db, site, sync):
    def beating(rows, **options):
        site.pages["/feed"] = f"sensor,last_seen\nlab,{datetime.now(UTC).isoformat()}\n"
        report = sync(
            rows, 'set_status = "biased"', f'feed = {{ source = "{site.url}/feed", silence = 600 }}', **options
        )
        assert report.ok
        return report.statuses

    assert beating(BIASED, dry_run=True) == beating(BIASED) == (("lab", "failed"),)
    assert "looks biased" in operations.events(db, "rooms")[0].summary
    assert beating(BIASED + 5) == ()
    assert beating(MENDED) == (("lab", "working"),)
    assert beating(DEAD) == ()


@pytest.mark.parametrize("status", ["working", "failed"])
def test_an_operator_has_the_last_word(db, sync, status):
    assert sync(BIASED, "set_status = true").statuses == (("lab", "failed"),)
    operations.set_status(db, "rooms", ["lab"], status)
    assert [sync(rows, "set_status = true").statuses for rows in (BIASED + 5, MENDED)] == [(), ()]


def test_a_column_that_was_never_there_is_no_fault_and_a_broken_export_fails_nobody(db, sync):
    first = sync(HEALTHY, "set_status = true", columns=(0, 1, 2, 3, 5))
    assert first.suspects == () and "has no readings of" in first.line()
    broken = sync(HEALTHY, "set_status = true", columns=(0, 1, 5))
    assert "only 1 of the 3 sensors" in operations.summaries(db)[0].stale_reason and not broken.statuses
    later = sync(HEALTHY, "set_status = true", columns=(0, 1, 2, 5))
    assert (later.statuses, later.notes) == ((("lab", "failed"),), ())
    assert not operations.summaries(db)[0].stale


def test_an_open_bias_keeps_its_alert_when_its_onset_leaves_the_export(db, field, site, tmp_path):
    record = pd.read_csv(field / "real" / "ETTh2-first-118-days.csv")
    operations.ingest(db, reobserve.fit(record[:2160]).system, "transformer")
    record.loc[len(record) - 336 :, "MUFL"] += 25
    (tmp_path / "sync.toml").write_text(f"""[[system]]
        name = "transformer"
        webhook = "{site.url}"
        readings = {{ source = "{site.url}/readings", set_status = true }}""")
    for end in (len(record) - 250, len(record) - 100, len(record)):
        site.pages["/readings"] = record[end - 200 : end].to_csv(index=False)
        ((sensor, finding),) = sync_once(db, read_config(tmp_path / "sync.toml")).systems[0].suspects
        assert sensor == "MUFL" and f"since {record.date.iloc[-336]}" in finding
    assert site.posts and not any(
        "HULL" in post.get("suspects", ()) or post["event"] == "trusted" for post in site.posts
    )
