"""Tables of recorded readings."""

import numpy as np
import pytest

from reobserve.analytics.errors import InputError
from reobserve.ingest.telemetry.readings import read_readings

SENSORS = ("PT-2", "FT-1", "spare")
VALUES = [[1.5, 10, np.nan], [np.nan, 20, np.nan], [-3, 30, np.nan]]


def timed(*times, header="time"):
    return "{},FT-1,PT-2\n{},10,1.5\n{},20,\n{},30,-3\n".format(header, *times)


@pytest.mark.parametrize(
    "text",
    [
        timed(0, 60, 120),
        timed(0, 1, 2, header="Time (min)"),
        timed("2025-03-30T01:59+01:00", "2025-03-30T03:00+02:00", "2025-03-30 01:01:00Z"),
        timed("31.01.2025 23:59", "01.02.2025 00:00", "01.02.2025 00:01"),
        timed("1/2/2025 11:59 AM", "1/2/2025 12:00 PM", "1/2/2025 12:01 PM"),
        timed("9:59:00", "10:00:00", "10:01:00", header="Uhr"),
        timed("2025-01-31,23:59", "2025-02-01,00:00", "2025-02-01,00:01", header="Date,Time"),
        "Export\n\nt;pt-2 [bar];FT-1;operator\n120;-3;30;a\n60;#N/A;20;b\n0;1,5;10;c\n",
        "time,tag,value\n0,PT-2,1.5\n0,FT-1,10\n120,FT-1,30\n60,FT-1,20\n120,PT-2,-3\n60,PT-2,NaN\n",
    ],
)
def test_forms(text):
    readings = read_readings(text.encode("utf-16"), SENSORS)
    assert readings.sensors == SENSORS and readings.seconds.tolist() == [0, 60, 120]
    assert np.array_equal(readings.values, VALUES, equal_nan=True) and "no readings of spare" in readings.notes[-1]


@pytest.mark.parametrize("text", [timed(0, 1, 2, header="step"), "FT-1,PT-2\n10,1.5\n20,\n30,-3\n"])
def test_steps_are_not_seconds(files, text):
    readings = read_readings(files.write("readings.csv", text), SENSORS)
    assert (readings.times, readings.seconds) == (("0", "1", "2"), None)


def test_readings_that_equal_the_names_of_sensors():
    assert read_readings(b"time,1,2\n1,1,2\n2,2,1\n", ["1", "2"]).values.tolist() == [[1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,FT-1,TP-2\n0,1,2\n", "sensor 'TP-2' is not in the model. Did you mean 'PT-2'"),
        ("time,a\n0,1\n", "no column is named after a sensor"),
        ("time,FT-1,FT-1\n0,1,2\n", "two columns"),
        ("time,FT-1\n", "no readings"),
        ("FT-1,PT-2\n1,2\n,\n3,4\n", "line 2: a blank row follows"),
        (timed(0, 1, 1), "line 4: the time '1' is there twice"),
        (timed("1/2/2025", "1/3/2025", "1/4/2025"), "day or the month first"),
        (timed("2025-01-01", "soon", "2025-01-03"), "line 3: the time 'soon'"),
        (timed("2025-01-01T00:00Z", "2025-01-01T01:00", "2025-01-01T02:00"), "time zone"),
        ("time,sensor,value\n0,FT-1,1\n0,FT-1,2\n", "line 3: sensor 'FT-1' already has another reading"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_readings(text.encode(), SENSORS)
