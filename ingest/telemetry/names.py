"""What a column's header says of it: that it is a clock, a tag, a value or an identifier, and its unit."""

import re
from collections.abc import Sequence

from reobserve.ingest.tabular.cells import unguarded
from reobserve.ingest.tabular.columns import Columns, header_key

_TIME = (
    "timestamp datetime date_time time_stamp t_stamp time_utc timestamp_utc last_changed last_updated ts seconds t "
    "time_s time_sec t_s time_ms t_ms timestamp_ms time_us time_ns time_min time_h time_d time_days minutes hours days "
    "epoch epoch_ms unix_time local_time event_time sample_time elapsed elapsed_time zeit zeitstempel x_value"
)
CLOCK = Columns("readings", {}, {"time": _TIME, "date": "day datum", "step": "k sample index"})
TAGS = (
    *("sensor", "sensorname", "sensorid", "tag", "tagname", "tagpath", "path", "entityid", "field", "series"),
    *("metric", "point", "pointname", "item", "name", "variable", "parameter"),
)
VALUES = ("value", "floatvalue", "intvalue", "reading", "val", "state", "y", "measurement")
UNITS = ("unit", "units", "uom", "unitofmeasurement")

_DEVICE = (
    "device dev entity station stn site sensor node mote logger meter host location room zone well probe channel item "
    "tag turbine inverter machine asset source plant building"
)
_IDENTIFIER = re.compile(
    rf"(?:{_DEVICE.replace(' ', '|')}|serial|record|rec|row|line|scan|sample|seq|sequence)(?:id|no|nr|num|number|key)"
    r"|id|uid|uuid|no|nr|sn|serial|mac|address|record|recnum|row|seq|scan|index|(?:unnamed|column)\d+|\w*(?:number|nummer)|(?:dev)?eui"
)
_LABEL = re.compile(
    rf"(?:{_DEVICE.replace(' ', '|')})?(?:name|code|label|key|no|nr|num|number)?|topic|mac|address|serial\w*"
)
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT = re.compile(
    r"[°º%‰].{0,4}|deg ?[CFT]?|[kMmhµμ]?(?:Pa|bar|W|Wh|V|A|Hz|g|m|s|l|L|N|S)|psi|ppm|ppb|rpm|lux|K|C|F|ft|sec|min"
    r"|[^\W\d_]{1,6}[23²³]?/[^\W\d_]{1,6}\^?[23²³]?|\(.*\)|\[.*\]"
)
_SERIAL = re.compile(r",?\s*\(?\s*(?:\w+ )?S/N\b.*")


def names_a_clock(header: Sequence[str]) -> bool:
    """Whether a header has a column of times, dates or steps."""
    return bool(CLOCK.recognised(header))


def is_identifier(header: str) -> bool:
    """Whether a column's numbers name something, as `site_no`, `LoggerID` and `RECORD` do."""
    return bool(
        _IDENTIFIER.fullmatch(header_key(header)) or re.search(r"(?:^#|[ _.-](?i:id|no|nr)|[a-z]I[Dd])$", header)
    )


def is_label(header: str) -> bool:
    """Whether a column is called after a device or a place, as `station` and `Entity Name` are."""
    key = header_key(header)
    return bool(key not in ("", "no", "nr", "num", "number") and _LABEL.fullmatch(key)) or (
        is_identifier(header) and key.endswith(("id", "eui"))
    )


def is_unit(text: str) -> bool:
    """Whether some text is a common unit, or is in brackets as one would be."""
    return bool(_UNIT.fullmatch(text))


def without_brackets(tag: str) -> tuple[str, str]:
    """A tag less the brackets at its end, and what is in them."""
    match = _BRACKETED.fullmatch(tag := unguarded(tag))
    return (match[1], match[2].strip()) if match else (tag, "")


def split_unit(tag: str) -> tuple[str, str]:
    """The name and the unit of `TT101 [°C]` or `TT101, °C (S/N: 12)`. The unit is '' if there is none."""
    name, unit = without_brackets(_SERIAL.sub("", tag) or tag)
    before, _, after = name.rpartition(", ")
    return (before, after) if before and not unit and is_unit(after) else (name, unit)
