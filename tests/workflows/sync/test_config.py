"""The sync configuration and its schedules."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.options import ReadOptions
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.schedule import cron_trigger, seconds

SYSTEM = '[[system]]\nname = "plant"\n'


@pytest.fixture
def read(tmp_path):
    def reading(text):
        (tmp_path / "sync.toml").write_text(text)
        return read_config(tmp_path / "sync.toml")

    return reading


def test_settings_are_handed_down_and_secrets_stay_out_of_sight(read, tmp_path, monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2hunter2")
    config = read(f"""
        every = "5m"
        timeout = 3
        webhook = "http://127.0.0.1/hook/${{TOKEN}}"
        {SYSTEM}
        model = "plant/edges.csv"
        [system.feed]
        source = "http://me:pw@127.0.0.1/feed?key=${{TOKEN}}"
        every = "1h 30m"
    """)
    (system,) = config.systems
    assert (system.model.every, system.feed.every, system.feed.timeout, system.webhook.timeout) == (300, 5400, 3, 3)
    assert config.request(system.model).location == str(tmp_path / "plant" / "edges.csv")
    feed, hook = config.request(system.feed), config.request(system.webhook)
    assert feed.location.endswith("key=hunter2hunter2")
    assert (feed.label, hook.label) == ("http://127.0.0.1/feed", "the webhook at http://127.0.0.1")
    assert "hunter2" not in repr((config, feed, hook))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("every = 5", "lists no systems"),
        ("[[system]\n", "not valid TOML"),
        ("[[systems]]\nname = 'a'", "'systems' is not a key. Did you mean 'system'"),
        ("[[system]]\nmodel = 'a'", "system 1: name is missing"),
        ("system = [3]", "system 1: it must be a table"),
        (SYSTEM, "system 'plant': it needs a model"),
        (f"{SYSTEM}model = 'a'\n" * 2, "system 'plant': it is listed twice"),
        (SYSTEM + "feed = {source = 'a', silense = 5}", "'feed.silense' is not a key. Did you mean 'silence'"),
        (SYSTEM + "feed = {source = 'a', every = 'often'}", "feed.every is 'often', but it must be a number of"),
        (SYSTEM + "feed = {source = 'a', every = 0}", "feed.every is 0"),
        (SYSTEM + "feed = {source = 'a', cron = '61 * * * *'}", "must be a cron expression"),
        (SYSTEM + "feed = {source = 'a', cron = '@daily', every = 5}", "both every and cron"),
        (SYSTEM + "feed = {source = 'a', timezone = 'Europe/Berlni'}", "Did you mean 'Europe/Berlin'"),
        (SYSTEM + "feed = {source = 'a', max_shrink = 40}", "feed.max_shrink is 40"),
        (SYSTEM + "feed = 'ftp://127.0.0.1/a'", "neither a file nor"),
        (SYSTEM + "feed = 'http://[bad'", "not valid"),
        (SYSTEM + "feed = '${REOBSERVE_UNSET}'", "REOBSERVE_UNSET is not set"),
        (SYSTEM + "model = {source = 'a', dt = -1}", "dt is -1"),
        (SYSTEM + "webhook = 'hook.txt'", "webhook must be an http"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=f"^sync.toml: .*{message}"):
        read(text)


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "sync.toml").write_bytes('[[system]]\nname = "Kläranlage"\nfeed = "a"'.encode("cp1252"))
    with pytest.raises(InputError, match="not UTF-8"):
        read_config(tmp_path / "sync.toml")


def test_durations():
    assert [seconds(text) for text in (2, "250ms", "90s", "10 minutes", "1d 1H")] == [2, 0.25, 90, 600, 90_000]
    assert [seconds(text) for text in ("2 hrs", "5 mins", " 1.5 days ", "30")] == [7200, 300, 129_600, 30]
    assert [seconds(text) for text in ("5hs", "2ds", "3ss", "500mss")] == [18_000, 172_800, 3, 0.5]


def test_every_option_of_a_model_is_a_key(read):
    keys = "source = 'a', within = '6h', priority = 'demand', inputs = 'u.csv', correlations = 'r.csv'"
    model = read(f"{SYSTEM}model = {{ {keys} }}").systems[0].model
    assert ReadOptions(**model.options).settings == {"within": 21_600} and model.options["priority"] == "demand"
    assert model.tables == {"inputs": "u.csv", "correlations": "r.csv"}


@pytest.mark.parametrize(
    ("days", "fires"),
    [
        ("* * 0", [1, 8, 15, 22]),  # The first of March 2026 is a Sunday.
        ("* * 7", [1, 8, 15, 22]),
        ("* * 1-5", [2, 3, 4, 5]),
        ("* * Fri-Sun", [1, 6, 7, 8]),
        ("* * */3", [1, 4, 7, 8]),
        ("4 * mon", [2, 4, 9, 16]),
        ("*/10 * *", [1, 11, 21, 31]),
    ],
)
def test_cron_means_what_it_means_to_cron(days, fires):
    trigger, moment, found = cron_trigger(f"30 6 {days}", UTC), datetime(2026, 3, 1, tzinfo=UTC), []
    for _ in fires:
        moment = trigger.get_next_fire_time(None, moment) + timedelta(seconds=1)
        found.append(moment.day)
    assert found == fires


@pytest.mark.parametrize(
    ("expression", "start", "fires"),
    [
        ("@daily", "2026-03-28 12:00", ["03-29 00:00+01", "03-30 00:00+02", "03-31 00:00+02"]),
        ("@monthly", "2027-02-15 12:00", ["03-01 00:00+01", "04-01 00:00+02", "05-01 00:00+02"]),
        ("30 2 * * *", "2026-03-28 12:00", ["03-29 03:00+02", "03-30 02:30+02"]),
        ("30 2 * * *", "2026-10-24 12:00", ["10-25 02:30+02", "10-26 02:30+01"]),
        ("*/60 * * * *", "2026-10-25 01:30", ["10-25 02:00+02", "10-25 02:00+01", "10-25 03:00+01"]),
        ("0 0 last * *", "2026-02-01 12:00", ["02-28 00:00+01", "03-31 00:00+02"]),
        ("0 0 31 2 *", "2026-02-01 12:00", [None]),
    ],
)
def test_cron_across_clock_changes(expression, start, fires):
    berlin = ZoneInfo("Europe/Berlin")
    trigger, now = cron_trigger(expression, berlin), datetime.fromisoformat(start).replace(tzinfo=berlin)
    previous, found = None, []
    for _ in fires:
        previous = trigger.get_next_fire_time(previous, previous or now)
        found.append(previous and f"{previous.astimezone(berlin):%m-%d %H:%M%z}"[:-2])
    assert found == fires
