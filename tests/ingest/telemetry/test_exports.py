"""A historian's export gives what the clean table gives."""

from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.telemetry.readings import read_readings
from reobserve.workflows.reporting.tables import readings_of

SAMPLES = Path(__file__).parents[2] / "samples" / "readings"
TAGS = ("TT101", "TT102")
CLEAN = np.array([[0.11, 0.03], [0.23, -0.04], [0.18, 0.09], [0.05, 0.12], [-0.07, 0.06], [0.02, -0.01]])
HOLED = np.where([[row == 3, False] for row in range(6)], np.nan, CLEAN)


def read(text, names=TAGS, dt=None):
    return read_readings(text.encode(), names, dt)


def assert_rows(readings, values=CLEAN, step=60):
    assert np.diff(readings.seconds) == pytest.approx([step] * 5)
    assert np.array_equal(readings.values, values, equal_nan=True)


def long(header, line, by_tag=False):
    cells = [(row, at) for row in range(6) for at in range(2)]
    cells = sorted(cells, key=lambda cell: cell[1]) if by_tag else cells
    rows = (
        line.format(
            m=row, ms=1741939200000 + 60_000 * row, s=7 * at, tag=TAGS[at], low=TAGS[at].lower(), v=CLEAN[row, at]
        )
        for row, at in cells
    )
    return "\n".join([header, *rows, ""])


def wide(header, line):
    return "\n".join([header, *(line.format(m=row, a=a, b=b) for row, (a, b) in enumerate(CLEAN)), ""])


@pytest.mark.parametrize("names", [TAGS, None])
@pytest.mark.parametrize(
    "name",
    [
        "epoch-ms",
        "excel-serial",
        "midnight",
        "pi-dates",
        "units-row",
        "unit-suffix",
        "influx",
        "jitter",
        "duplicate-row",
        "days-unit",
    ],
)
def test_samples(name, names):
    readings = read_readings(SAMPLES / f"{name}.csv", names)
    assert readings.sensors == TAGS
    assert_rows(readings, step=86_400 if name == "days-unit" else 60)
    assert readings.units[0] == {"units-row": "degC", "unit-suffix": "°C"}.get(name, "")


@pytest.mark.parametrize("name", ["io-timeout", "quality-bad", "tagname", "sentinel"])
def test_a_bad_reading_is_missing(name):
    readings = read_readings(SAMPLES / f"{name}.csv", TAGS)
    assert_rows(readings, HOLED)
    assert "took 1 cell of TT101 as missing" in readings.notes[-1]


@pytest.mark.parametrize(
    ("header", "form", "step", "note"),
    [
        ("time", "%Y%m%d%H%M", 60, "read as 2025-03-31 23:58:00"),
        ("time", "%Y%m%d%H%M%S", 60, "read as 2025-03-31 23:58:00"),
        ("date", "%Y%m%d", 86_400, "read as 2025-03-31 00:00:00"),
        ("time", "%y/%m/%d %H:%M", 60, "year first"),
        ("date", "%y-%m-%d", 86_400, "year first"),
        ("time", "%d/%m/%y %H:%M", 60, ""),
        ("date", "%m/%d/%y", 86_400, ""),
    ],
)
def test_dates_in_digits_alone_and_with_a_short_year(header, form, step, note):
    times = [datetime(2025, 3, 31, 23, 58) + timedelta(seconds=step * row) for row in range(6)]
    rows = [f"{time:{form}},{a},{b}" for time, (a, b) in zip(times, CLEAN, strict=True)]
    readings = read("\n".join([f"{header},TT101,TT102", *rows]))
    assert_rows(readings, step=step)
    assert note in " ".join(readings.notes) and bool(note) == bool(readings.notes)


def test_a_neighbouring_tag_is_another_instrument():
    readings = read_readings(SAMPLES / "neighbour-tag.csv", TAGS)
    assert np.isnan(readings.values[:, 1]).all() and "ignored 'TT103'" in readings.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        long("Tag,Timestamp,Value,Questionable", "\\\\PISRV\\{tag},14-Mar-2025 08:0{m}:00,{v},False", True),
        long("Path,Time,Value,UOM", "\\\\AF\\Site\\Tank|{tag},3/14/2025 8:0{m}:00 AM,{v},°C"),
        long("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "[default]Plant/{low},,{v},192,{ms}"),
        long("sep=;\nSeries;Time;Value", '"plant.{tag}";"2025-03-14T08:0{m}:00+01:00";{v}', True),
        long("entity_id,state,last_changed", "sensor.{low},{v},2025-03-14T08:0{m}:0{s}.120Z", True),
        long(",result,table,_time,_value,_field,_measurement,id", ",,0,2025-03-14T08:0{m}:00Z,{v},temp,air,{tag}"),
        long("time,tag,value", "2025-03-14 08:0{m}:0{s},{tag},{v}") + "2025-03-14 09:13:31,PUMP,Running\n",
        wide('Time,"temp{tag=""TT101""}","temp{tag=""TT102""}"', '"March 14, 2025 08:0{m}",{a},{b}'),
        wide("t_stamp,Plant/TT101,Plant/TT102", "Fri Mar 14 2025 08:0{m}:00,{a},{b}"),
        wide("Time,TT101.PV,Time,TT102.PV", "08:0{m},{a},08:0{m},{b}"),
        wide("time,TT101,TT102", "08:0{m},{a},{b}") + "Minimum,-0.07,-0.04\nTotal,0.52,0.25\n",
        wide("time,TT101,TT102\nmin,K,K", "{m},{a},{b}"),
        wide("When,TT101,TT101 Quality,TT102,TT102 Quality", "14.03.25 08:0{m},{a},Good,{b},Good"),
    ],
)
def test_layouts(text):
    assert_rows(read(text))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [("Quality", 192, 0), ("Quality", 0, 1), ("Status", "OK", "Uncertain"), ("IsGood", 1, 0), ("Questionable", 0, 1)],
)
def test_qualities(header, good, bad):
    text = long(f"time,tag,value,{header}", f"08:0{{m}},{{tag}},{{v}},{good}").replace(f"0.05,{good}", f"?!,{bad}")
    assert_rows(read(text), HOLED)
    text = wide(f"time,TT101,{header},TT102,{header}", f"08:0{{m}},{{a}},{good},{{b}},{good}")
    assert_rows(read(text.replace(f"0.05,{good}", f"7,{bad}")), HOLED)


def test_a_sentinel_is_one_only_far_from_the_real_readings():
    found = read("step,a,b,c\n0,9998,1,-9999\n1,9999,9999,-9999\n2,10003,2,-9999\n", None)
    assert np.array_equal(found.values, [[9998, 1, np.nan], [9999, np.nan, np.nan], [10003, 2, np.nan]], equal_nan=True)
    assert found.sentinels.sum(axis=0).tolist() == [0, 1, 3]


def test_changes_are_held_until_the_next():
    text = (
        "entity_id,state,last_changed\nsensor.t,20,2025-03-14T08:00:00Z\nsensor.t,unavailable,2025-03-14T08:02:00Z\n"
        "sensor.t,21,2025-03-14T08:04:00Z\nswitch.heat,off,2025-03-14T08:00:00Z\nswitch.heat,on,2025-03-14T08:03:00Z\n"
    )
    found = read(text, ["t", "heat"], 60)
    assert np.array_equal(found.values.T, [[20, 20, np.nan, np.nan, 21], [0, 0, 0, 1, 1]], equal_nan=True)
    assert found.times[1] == "2025-03-14T08:01:00+00:00"


def test_the_repeated_hour_keeps_the_order_of_the_file():
    readings = read_readings(SAMPLES / "dst-repeat.csv", TAGS)
    assert readings.seconds.tolist() == [0, 60, 120, 180, 3600, 3660] and np.array_equal(readings.values, CLEAN)
    assert "clock change" in readings.notes[0]


@pytest.mark.parametrize("order", ["written", "newest first", "sorted"])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Paris", (3, 30)), ("Europe/Lisbon", (10, 26)), ("America/Denver", (11, 2)), ("Australia/Hobart", (4, 6))],
)
def test_clock_changes(zone, day, minutes, order):
    start = (datetime(2025, *day, tzinfo=ZoneInfo(zone)) - timedelta(hours=3)).timestamp()
    rows = [(datetime.fromtimestamp(start + 60 * minutes * row, ZoneInfo(zone)), row) for row in range(60)]
    lines = [f"{time:%Y-%m-%d %H:%M},{row}" for time, row in rows]
    lines = {"written": lines, "newest first": lines[::-1], "sorted": sorted(lines, key=lambda line: line[:16])}[order]
    found = read("\n".join(["time,a", *lines]), ["a"])
    assert found.values.ravel().tolist() == list(range(60)) and set(np.diff(found.seconds)) == {60 * minutes}


def test_an_hour_that_is_missing_on_another_day_is_a_gap():
    found = read("time,a\n2025-03-23 01:58,1\n2025-03-23 01:59,2\n2025-03-23 03:00,3\n2025-03-23 03:01,4\n", ["a"])
    assert found.seconds.tolist() == [0, 60, 3720, 3780] and not found.notes


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times(per_second):
    found = read("time,a\n" + "".join(f"{(1741939200 + 60 * row) * per_second},1\n" for row in range(3)), ["a"])
    assert np.diff(found.seconds).tolist() == [60, 60] and "seconds since 1970" in found.notes[0]


def test_a_record_that_runs_through_midnight_shows_the_order_of_its_dates():
    found = read("time,a\n1/2/2022 23:55,1\n1/3/2022 0:00,2\n", ["a"])
    assert found.seconds.tolist() == [0, 300] and "with the month first" in found.notes[0]


def test_a_unit_of_time_is_never_guessed_in_silence():
    assert "read as seconds" in read("time,a\n0,1\n5,2\n", ["a"]).notes[0]
    assert not read("time,a\n0,1\n5,2\n", ["a"], dt=5).notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time (fortnights),TT101\n0,1\n", "unit of time 'fortnights' is unknown"),
        ("time,TT101\n0,950 W\n1,1.2 kW\n", "line 3: TT101 reads in 'kW' here, and in 'W' above"),
        ("time,tag,value,unit\n0,TT101,20,°C\n1,TT101,,\n2,TT101,68,°F\n", "line 4: TT101 reads in '°F' here"),
        ("time,TT101\n0,950\n1,1.2 K\n", "line 3: TT101 reads '1.2 K' among plain numbers"),
        ("Day,Time,TT101\nMon,23:59,1\nTue,00:00,2\n", "line 2: the time 'Mon 23:59' is not"),
        ("time,TT101\n0,1\n1,1.2.3\n", "line 3: the reading of TT101 '1.2.3' is not a number"),
        ("time,A/TT101,B/TT101\n0,1,2\n", "'A/TT101' and 'B/TT101'"),
        ("time,tag,value\n0,XX,1\n", "no tag is named after a sensor"),
        ("Time,TT101,Time,TT102\n0,1,1,2\n", "twice, with different times"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_data_frames():
    stamps = pd.date_range("2025-03-14 08:00", periods=6, freq="min")
    frame = pd.DataFrame(CLEAN, columns=list(TAGS))
    for timed in (
        frame.assign(timestamp=stamps).set_axis(range(10, 22, 2)),
        frame.assign(logged=stamps),
        frame.set_axis(stamps),
        frame.set_axis(stamps.rename("logged")),
        frame.set_axis(stamps - stamps[0]),
    ):
        assert_rows(readings_of(timed, TAGS))
    dropped = readings_of(frame.assign(time=np.arange(6) * 60).drop(index=2), TAGS)
    assert dropped.seconds.tolist() == [0, 60, 180, 240, 300]
    steps = readings_of(frame.drop(index=2), TAGS)
    assert (steps.times, steps.seconds) == (("0", "1", "3", "4", "5"), None)


@pytest.mark.parametrize(
    ("header", "clock"), [("date,T", "2025-03-14 08:0{m},"), ("When,T (degC)", "08:0{m},"), ("date,hours", "08:0{m},")]
)
def test_a_quantity_with_a_clocks_name_is_no_clock(header, clock):
    text = wide(f"{header},RH", clock + "{a},{b}")
    assert_rows(read(text, None))
    assert_rows(read(text, ["RH"]), CLEAN[:, 1:])


def test_a_temperature_does_not_order_the_rows():
    assert np.array_equal(read(wide("T,RH", "{a},{b}"), None).values, CLEAN)
    assert read("T,RH\n0,1\n5,2\n10,3\n", None).seconds.tolist() == [0, 5, 10]


@pytest.mark.parametrize("times", [("12:58", "12:59", "01:00", "01:01"), (10, 20, 0, 5)])
def test_rows_are_not_sorted_in_silence(times):
    found = read("time (s),a\n" + "".join(f"{time},1\n" for time in times), ["a"])
    assert f"in the file {times[2]} follows {times[1]}" in " ".join(found.notes)
    assert not read("time (s),a\n" + "".join(f"{time},1\n" for time in sorted(times)[::-1]), ["a"]).notes


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [("Quality", 192, 0), ("Status", "Good", "Not Connected"), ("Status", "Calc", "Calc Failed"), ("(valid)", 1, 0)],
)
def test_a_tag_that_is_bad_throughout_is_told_by_its_neighbour(kind, good, bad):
    found = read(wide(f"time,TT101,TT101 {kind},TT102,TT102 {kind}", f"08:0{{m}},{{a}},{good},{{b}},{bad}"))
    assert_rows(found, np.where([False, True], np.nan, CLEAN))


def test_a_flag_has_other_codes_than_a_quality():
    assert_rows(read(wide("time,TT101,TT101 Quality,TT102,TT102 Flag", "08:0{m},{a},192,{b},0")))


def test_a_negative_sentinel_is_one_within_the_span_of_a_tag_that_is_never_negative():
    found = read("step,power,balance\n0,0,-8000\n1,-9999,-9999\n2,40000,32000\n", None)
    assert found.sentinels.sum(axis=0).tolist() == [1, 0] and np.isnan(found.values[1, 0])
