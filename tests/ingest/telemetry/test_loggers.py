"""Records as loggers write them: the header, the clock, the devices and the qualities are found by what they hold."""

import io
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.telemetry import sheet
from reobserve.ingest.telemetry.readings import read_readings

SAMPLES = Path(__file__).parents[2] / "samples" / "readings"
ROOMS = ("north", "south", "cellar")
BASE = pd.read_csv(SAMPLES / "base-healthy.csv")[list(ROOMS)].to_numpy()
TIMES = [datetime(2024, 12, 31, 13) + timedelta(minutes=10 * row) for row in range(100)]


def read(text, names=None):
    return read_readings(text.encode(), names)


def table(header, line, rows=range(100)):
    """Each line is formatted with the row `n`, its time `t`, and the readings `a`, `b` and `c`."""
    cells = (
        {"n": n, "t": TIMES[n], "unix": 1735650000 + 600 * n, **dict(zip("abc", BASE[n], strict=True))} for n in rows
    )
    return "\n".join([header, *(line.format(**each) for each in cells), ""]).lstrip("\n")


def assert_base(readings, sensors=ROOMS, step=600):
    assert readings.sensors == sensors and set(np.diff(readings.seconds)) == {step}
    assert readings.values == pytest.approx(BASE[: len(readings.times), : len(sensors)], abs=0.0051)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("name", "sensors", "rows"),
    [
        ("hobo-a.csv", ("North", "South", "Cellar"), 300),
        ("clock-split-a.csv", ROOMS, 300),
        ("clock-zone-column.csv", ROOMS, 60),
        ("clock-spaces.csv", ROOMS, 60),
        ("header-block-a.csv", ("1", "2"), 60),
        ("labview-a.lvm", ROOMS, 60),
        ("readings.parquet", ROOMS, 60),
        ("devices-same-time.csv", tuple(f"{room}.temperature" for room in ROOMS), 60),
        ("devices-zabbix.csv", ("40101", "40102", "40103"), 100),
        ("ha-climate-off.csv", ("climate.north", "climate.south", "sensor.cellar"), 80),
    ],
)
def test_samples(name, sensors, rows, named):
    readings = read_readings(SAMPLES / name, sensors if named else None)
    assert_base(readings, sensors, 2 if "lvm" in name else 600)
    assert len(readings.times) == rows
    assert readings.units[0] == {"hobo-a.csv": "°C", "labview-a.lvm": "Deg C"}.get(name, "")


def test_a_row_of_field_widths_is_no_unit_and_a_site_number_is_no_sensor():
    readings = read_readings(SAMPLES / "usgs-a.txt", None)
    assert (readings.sensors, readings.units) == (("11_00010", "12_00065"), ("", ""))
    assert np.array_equal(readings.values, BASE[:60, 1:])


def test_midnight_under_the_old_date_stays_in_its_place():
    found, clean = (read_readings(SAMPLES / f"{name}.csv", None) for name in ("midnight-old-date", "base-biased"))
    assert found.times == clean.times and set(np.diff(found.seconds)) == {600}
    assert np.array_equal(found.values[:, 0], clean.values[:, 0]) and "next midnight" in found.notes[0]


@pytest.mark.parametrize("order", [range(100), range(99, -1, -1)])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("No,year,month,day,hour,minute", "{n},{t.year},{t.month},{t.day},{t.hour},{t.minute}"),
        ("#YY,MM,DD,hh,mm", "{t:%y,%m,%d,%H,%M}"),
        ("Month,Day,Hour,Min", "{t.month},{t.day},{t.hour},{t.minute}"),
        ("Year,DOY,MST", "{t:%Y,%j,%H%M}"),
        ("Year,Day,Time", "{t:%Y,%j,%H:%M}"),
        ("Date,Time", "{t:%Y%m%d,%H%M%S}"),
        ("Date,Hour,Minute", "{t:%Y-%m-%d,%H,%M}"),
        ("Fecha,Hora", "{t:%d/%m/%Y,%H:%M}"),
        ("Uhr,Tag des Jahres", "{t:%H:%M,%d.%m.%Y}"),
        ("index,logged,Year,Month,Day", "{n},{t},{t.year},{t.month},{t.day}"),
        ("STN,YYYYMMDD,HH,MM", "260,{t:%Y%m%d,%H,%M}"),
        ("BEGIN,END", "{t:%Y%m%d%H%M},{t:%Y%m%d%H%M}"),
        ("'time PST'", "'{t}'"),
        ("created,LoggerID", "{unix},7"),
        ("when,epoch2", "{t:%Y-%m-%d %H:%M} EST,{unix}"),
    ],
)
def test_the_clock_is_found_by_what_it_holds(header, line, order):
    assert_base(read(table(f"{header},north,south", line + ",{a},{b}", order)), ROOMS[:2])


@pytest.mark.parametrize("names", [None, ROOMS[:2]])
@pytest.mark.parametrize(
    "text",
    [
        table(
            '"TOA5","a","CR1","1","b","c","2","d"\n"TIMESTAMP","RECORD","north","south"\n"TS","RN","C","C"\n"","","Avg","Avg"',
            '"{t}",{n},{a},{b}',
        ),
        table("".join(f"Setting {n}, one, or two\n" for n in range(80)) + "\nZeitpunkt\tnorth\tsouth", "{t}\t{a}\t{b}"),
        table("Start,2024-12-31 13:00,UTC\nPlace,shed,roof\n-----\nMoment,north,south", "{t},{a},{b}")
        + "End of data\n",
        table("Logger 7, on the roof\ntime north south", "{t} {a} {b}"),
        table("# A comment\n# time north south\n# s degC degC", "{unix} {a} {b}"),
        table('"date","north","south"', '"{n}","{t}",{a},{b}'),
        table("Model,X1\ntime,north,south\n,C,C", "{t},{a},{b}", range(50))
        + table("Model,X2\ntime,south,north\n,C,C", "{t},{b},{a}", range(50, 100)),
    ],
)
def test_header_blocks(text, names):
    readings = read(text, names)
    assert_base(readings, ROOMS[:2])
    assert len(readings.times) == 100


def test_columns_with_no_header_are_named_by_their_places():
    assert_base(read(table("", "{n};{t};{a};{b}")), ("column3", "column4"))
    with pytest.raises(InputError, match="need a header row"):
        read(table("", "{a},{b}"))


def test_a_record_is_the_same_in_pieces(monkeypatch):
    monkeypatch.setattr(sheet, "_PIECE", 1)
    assert_base(read(table("time,north,south,cellar", "{t},{a},{b},{c}") + "Total,1,2,3\n"))
    with pytest.raises(InputError, match=r"line 72: the reading of north '1.2.3'"):
        read(table("time,north", "{t},{a}", range(70)) + "2026-01-01,1.2.3\n")


def test_parquet_with_an_index_and_gaps_in_it():
    frame = pd.DataFrame(BASE[:100], pd.DatetimeIndex(TIMES, tz="Europe/Paris"), ROOMS, dtype="float32")
    assert_base(read_readings(frame.to_parquet(), None))
    frame = frame.set_axis(frame.index - frame.index[0]).assign(pump=[True, None] * 50, lists=[[1]] * 100)
    readings = read_readings(frame.to_parquet(), None)
    assert readings.seconds[1] == 600 and np.array_equal(readings.values[:2, 3], [1, np.nan], equal_nan=True)
    with pytest.raises(InputError, match="not a Parquet file"):
        read_readings(frame.to_parquet()[:-20], None)


def test_a_workbook_under_a_block_of_header_lines():
    content = io.BytesIO()
    rows = [["Serial", 12, None], ["Start", TIMES[0], None], ["Day", "Clock", "north"]]
    rows += [[time.date(), time.time(), value] for time, value in zip(TIMES, BASE[:100, 0], strict=True)]
    pd.DataFrame(rows).to_excel(content, header=False, index=False)
    assert_base(read_readings(content.getvalue(), None), ROOMS[:1])


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1.#INF"])
def test_an_overflow_is_a_missing_reading(cell):
    readings = read(f"time,a\n0,1\n1,{cell}\n2,3\n")
    assert np.isnan(readings.values[:, 0]).tolist() == [False, True, False] and cell in readings.notes[-1]


def test_a_few_repeated_times_keep_their_last_readings():
    readings = read(table("time,north", "{t},{a}") + f"{TIMES[-1]},7\n")
    assert readings.values[-1, 0] == 7 and "in 1 row a time comes again" in readings.notes[0]


def test_nines_fill_narrow_fields_too():
    readings = read("time,wave,way,damp\n0,1.1,200,97\n1,99,999,99\n2,1.3,210,98\n3,1.2,205,96\n")
    assert np.isnan(readings.values[1]).tolist() == [True, True, False]


def test_a_record_past_the_limit_is_refused_from_its_size():
    text = "time,a,b\n" + "".join(f"{row},1,2\n" for row in range(2000)) + "soon,1.2.3,4\n"
    with pytest.raises(InputError, match=r"about 1,9.. rows, and at most 1,000 fit"):
        read_readings(text.encode(), ["a", "b"], most_rows=lambda columns: 1000)


def devices(header, line, delay=0, by_device=False):
    cells = [(row, at) for row in range(100) for at in range(3)]
    rows = (
        line.format(t=TIMES[row] + timedelta(seconds=delay * at), room=ROOMS[at], id=at + 1, v=BASE[row, at])
        for row, at in (sorted(cells, key=lambda cell: cell[1]) if by_device else cells)
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize("by_device", [True, False])
@pytest.mark.parametrize("delay", [0, 100])
@pytest.mark.parametrize(
    ("header", "line", "name"),
    [
        ("time,Raum,T", "{t},{room},{v}", "{room}.T"),
        ("time,which,T", "{t},{id},{v}", "{id}.T"),
        ("time,node_id,site,T", "{t},{id},farm,{v}", "{id}.T"),
        ("time,name,site_id,T", "{t},{room},{id}0,{v}", "{room}.T"),
        ("time,where,value", "{t},{room},{v}", "{room}"),
        ("time,host,metric,value", "{t},{room},T,{v}", "{room}.T"),
    ],
)
def test_a_column_that_tells_rows_apart_is_part_of_the_name(header, line, name, delay, by_device):
    names = tuple(name.format(room=room, id=at + 1) for at, room in enumerate(ROOMS))
    for wanted in (None, names):
        assert_base(read(devices(header, line, delay, by_device), wanted), names)


def test_a_device_is_found_under_its_own_name_and_when_it_is_the_last_one_left():
    assert_base(read(devices("time,station,T", "{t},{room},{v}"), ROOMS))
    readings = read(table("time,station,T", "{t},north,{a}"), ["north.T", "south.T"])
    assert np.array_equal(readings.values[:, 0], BASE[:100, 0]) and np.isnan(readings.values[:, 1]).all()
    with pytest.raises(InputError, match=r"sensor 'T' has two columns or tags: 'north.T' and 'south.T'"):
        read(devices("time,station,T", "{t},{room},{v}"), ["T"])


def test_a_mode_or_a_new_logger_is_no_device():
    frame = pd.DataFrame({"time": TIMES, "north": BASE[:100, 0], "stage": np.arange(100) // 3 % 3})
    frame = frame.assign(mode=np.where(frame.stage, "heat", "idle"), device=np.repeat(["old", "new"], 50))
    assert read(frame.to_csv(index=False)).sensors == ("north", "stage")


def test_influx_tables_with_different_columns_are_all_read():
    for names in (None, ("TT101", "TT102")):
        readings = read_readings(SAMPLES / "influx_two_schemas.csv", names)
        assert readings.sensors == ("TT101", "TT102") and readings.values[-1].tolist() == [20.7, 30.7]


def test_opc_samples():
    readings = read_readings(SAMPLES / "opcua_wide.csv", None)
    assert np.isnan(readings.values).T.tolist() == [[False] * 3 + [True] * 5, [False] * 8]
    with pytest.raises(InputError, match="no readings of good quality"):
        read_readings(SAMPLES / "opcda_allbad.csv", None)


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        ("Status", 0, 0x808C0000),
        ("Status", 0x00960000, 0x40000000),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("Quality", 0, -2144272384),
        ("Quality", 216, 24),
        ("Quality", 192, 64),
        ("qc", 1, 4),
        ("invalid", 0, 1),
    ],
)
def test_a_code_follows_its_standard_however_common_it_is(kind, good, bad):
    readings = read(f"time (s),a,a.{kind}\n" + "".join(f"{n},{n},{bad if n else good}\n" for n in range(9)))
    assert np.isnan(readings.values[:, 0]).tolist() == [False] + [True] * 8 and "?" not in " ".join(readings.notes)


def test_a_flag_that_could_be_read_either_way_gets_a_question():
    readings = read_readings(SAMPLES / "flag-mostly-bad-c.csv", ROOMS)
    assert np.isnan(readings.values[:, 1]).tolist() == [True] * 100 + [False] * 50
    assert "which of the codes in 'south_flag' mean a good reading?" in readings.notes[0]
    readings = read("time (s),a,a_flag\n" + "".join(f"{n},{n},{int(n > 2)}\n" for n in range(9)))
    assert not np.isnan(readings.values).any() and "All its readings are kept" in readings.notes[0]
