"""Where an export keeps its times, tags, values and qualities: a column for each tag, or a row for each reading."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.model.names import listed
from reobserve.ingest.source import Source, placed
from reobserve.ingest.tabular.cells import number, unguarded
from reobserve.ingest.tabular.columns import Columns, header_key
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import below_header, header_row, read_grid
from reobserve.ingest.tabular.times import moment
from reobserve.ingest.telemetry.tags import Tags, split_unit
from reobserve.ingest.telemetry.values import BLANKS, QUALITY, bad_qualities, is_quality, is_reading, one_unit

_TIME = (
    "timestamp datetime date_time time_stamp t_stamp time_utc timestamp_utc last_changed last_updated ts seconds t "
    "time_s time_sec t_s time_ms t_ms timestamp_ms time_us time_ns time_min time_h time_d time_days minutes hours days "
    "epoch epoch_ms unix_time local_time event_time sample_time elapsed elapsed_time zeit zeitstempel"
)
_CLOCK = Columns("readings", {}, {"time": _TIME, "date": "day datum", "step": "k sample index"})
# Names of a clock that a measured quantity may have too: a temperature, or a pump's running hours.
_QUANTITIES = ("t", "seconds", "minutes", "hours", "days")
_TAGS = "sensor sensorname sensorid tag tagname tagpath path entityid field series metric point pointname item name"
_VALUES = ("value", "floatvalue", "intvalue", "reading", "val", "state", "y", "measurement")
_OWN_QUALITY = re.compile(rf"(.+?)[ ._/:(\[-]+({QUALITY.replace(' ', '|')})[)\]]?", re.I)
_SUMMARY = re.compile(r"(?:total|sum|min|minimum|max|maximum|mean|avg|average|count):?", re.I)
# The columns of InfluxDB's own that are no tags.
_INFLUX = ("", "result", "table", "start", "stop", "time", "value")


@dataclass(frozen=True, eq=False)
class Series:
    """One tag: the `rows` of the body that hold it, its `cells` there, and which of them have a `bad` quality."""

    name: str
    unit: str
    rows: IntArray
    cells: list[str]
    bad: BoolArray


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows below the header, the columns of their `clock`, the wanted tags, and those that are `ignored`."""

    header: Sequence[str]
    body: Rows
    clock: dict[str, int]
    series: list[Series]
    ignored: list[str]
    is_long: bool


def layout_of(source: Source, tags: Tags | None) -> Layout:
    """Find the header and what lies under it. With no `tags`, everything that holds numbers is wanted."""

    def score(row: Sequence[str]) -> int:
        clock = len(_CLOCK.recognised(row))
        if tags is None or _is_long(row, tags):
            return 1000 * bool(clock) + sum(bool(cell) and not is_reading(cell) and not moment(cell) for cell in row)
        return clock + sum(tags.ranked(cell) is not None for cell in row if cell)

    grid = read_grid(source, score, "readings")
    at = header_row(grid, score)
    if at is None and tags is None:
        raise grid.error(0, "the readings need a header row, with a name for each column.")
    # Readings can equal the names of numbered sensors, so a row that names a time column comes first.
    at = at or 0
    if not _CLOCK.recognised(grid.rows[at]):
        at = next((row for row in range(at) if _CLOCK.recognised(grid.rows[row]) and score(grid.rows[row]) > 1), at)
    with placed(grid.place(at)):
        header = grid.rows[at]
        named = ["" if tags and tags.exactly(cell) else cell for cell in header]
        clock = _clock_columns(named)
    layout = (_long if _is_long(header, tags) else _wide)(grid, at, clock, tags)
    if not layout.series:
        wanted = f"is named after a sensor. The sensors are {listed(tags.names) or 'none'}" if tags else "holds numbers"
        found = f" It has {listed(list(map(repr, layout.ignored)))}." * bool(layout.ignored)
        raise grid.error(at, f"no {'tag' if layout.is_long else 'column'} {wanted}.{found}")
    return layout


def names_a_clock(header: Sequence[str]) -> bool:
    """Whether a header has a column of times, dates or steps."""
    return bool(_CLOCK.recognised(header))


def _clock_columns(header: Sequence[str]) -> dict[str, int]:
    # Some exports repeat the time beside each tag.
    seen = [cell if cell not in header[:at] else "" for at, cell in enumerate(header)]
    found = _CLOCK.positions(seen)
    loosely = (at for at, cell in enumerate(header) if re.match(r"time(stamp)?[ _]\w+$", cell, re.I))
    return found or ({"time": at} if (at := next(loosely, None)) == 0 else {})


def _is_long(header: Sequence[str], tags: Tags | None) -> bool:
    keys = set(map(header_key, header))
    if keys.isdisjoint(_TAGS.split()) or keys.isdisjoint(_VALUES):
        return False
    return tags is None or all(tags.exactly(cell) is None for cell in header)


def _column(body: Rows, at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in body.rows]


def _wide(grid: Rows, at: int, clock: dict[str, int], tags: Tags | None) -> Layout:
    header, body = grid.rows[at], _without_summary(below_header(grid, at))
    units = [split_unit(cell)[1] for cell in header]
    if skipped := _rows_of_words(body, bool(clock)):
        given = [cell.strip("()[]") for cell in body.rows[0]] + [""] * len(header)
        units = [
            unit or (cell if cell.casefold() not in BLANKS else "") for unit, cell in zip(units, given, strict=False)
        ]
        body = replace(body, rows=body.rows[skipped:], lines=body.lines[skipped:])
    first = [*(body.rows[0] if body.rows else ()), *[""] * len(header)]
    stamped = [column for column, cell in enumerate(first) if _is_stamp(cell)]
    if "time" in clock:
        rest = {role: column for role, column in clock.items() if role != "time"}
        clock = rest if _is_measured(header, body, clock["time"], [*rest.values(), *stamped]) else clock
    if not clock:
        # Whatever it is called, the first column of dates or clock times is the clock.
        clock = {"time": stamped[0]} if stamped else {} if header[0] else {"step": 0}
    for column in clock.values():
        if units[column] and not split_unit(header[column])[1] and number(first[column]) is not None:
            header = [f"{cell} ({units[column]})" if each == column else cell for each, cell in enumerate(header)]
    for column, cell in enumerate(header):
        own = clock.get("time")
        if own is not None and column != own and cell == header[own] and _column(body, column) != _column(body, own):
            raise grid.error(at, f"the column {cell!r} appears twice, with different times. Keep one.")
    clocks = {header[column] for column in clock.values()}
    qualities = _quality_columns(header, tags)
    others = [cell if cell not in clocks and column not in qualities else "" for column, cell in enumerate(header)]
    with placed(grid.place(at)):
        if tags is None:
            names = {
                column: split_unit(cell)[0]
                for column, cell in enumerate(others)
                if cell and any(map(is_reading, _column(body, column)))
            }
            tags = Tags(list(dict.fromkeys(names.values())))
        names = dict(sorted(tags.match(others).items()))
    bad = dict(zip(qualities, bad_qualities([(header[c], _column(body, c)) for c in qualities]), strict=True))
    rows, series = np.arange(len(body.rows), dtype=np.int32), []
    for column, name in names.items():
        condemned = [bad[quality] for quality, owner in qualities.items() if owner in (None, column)]
        unit = "" if name == header[column] and not skipped else units[column]
        series.append(Series(name, unit, rows, _column(body, column), np.any([rows < 0, *condemned], axis=0)))
    ignored = [cell for column, cell in enumerate(others) if cell and column not in names]
    return Layout(header, body, clock, series, ignored, False)


def _is_measured(header: Sequence[str], body: Rows, at: int, clocks: Sequence[int]) -> bool:
    """Whether a column with a clock's name holds readings: it goes up and down, and is `T` or has a rival."""
    if header_key(header[at]) not in _QUANTITIES:
        return False
    moves = np.diff([value for value in map(number, _column(body, at)) if value is not None])
    rival = any(2 * len(set(_column(body, other))) > len(body.rows) for other in clocks)
    return bool((moves > 0).any() and (moves < 0).any()) and (rival or split_unit(header[at])[0] == "T")


def _without_summary(body: Rows) -> Rows:
    """The rows above a report's closing lines of minima, means and totals."""
    end = len(body.rows)
    while end and _SUMMARY.fullmatch(body.rows[end - 1][0]) and not any(map(_is_stamp, body.rows[end - 1])):
        end -= 1
    if end in (0, len(body.rows)):
        return body
    note = f"{body.place(end)}: skipped the summary from here on."
    return replace(body, rows=body.rows[:end], lines=body.lines[:end], notes=(*body.notes, note))


def _is_stamp(cell: str) -> bool:
    return number(cell) is None and moment(cell) is not None


def _rows_of_words(body: Rows, timed: bool) -> int:
    """How many rows under the header hold no number and no time, such as units and descriptions."""
    for row, cells in enumerate(body.rows[:4]):
        if any(moment(cell) or is_reading(cell) for cell in cells):
            # Without a clock, a row of blanks is a step at which nothing read.
            return row if timed or any(cell.casefold() not in BLANKS for cell in body.rows[0]) else 0
    return 0


def _quality_columns(header: Sequence[str], tags: Tags | None) -> dict[int, int | None]:
    """Each quality column with the column that it judges, or None if it judges the whole row."""
    names = [header_key(cell).removesuffix("value") for cell in header]
    free = [
        at for at, cell in enumerate(header) if not (tags and tags.exactly(cell)) or is_quality(split_unit(cell)[1])
    ]
    bare = [column for column in free if is_quality(header[column])]
    found: dict[int, int | None] = {column: column - 1 for column in bare}
    if len(bare) == 1:
        # Alone, a `status` or a `flag` is as likely to be the plant's as the readings'.
        found = {column: None for column in bare if "quality" in names[column]}
    for column in free:
        if (own := _OWN_QUALITY.fullmatch(header[column])) and header_key(own[1]) in names:
            owner = names.index(header_key(own[1]))
            if owner != column:
                found[column] = owner
    return found


def _long(grid: Rows, at: int, clock: dict[str, int], tags: Tags | None) -> Layout:
    header, body = grid.rows[at], _without_summary(below_header(grid, at))
    skipped = _rows_of_words(body, True)
    body = replace(body, rows=body.rows[skipped:], lines=body.lines[skipped:])
    if not clock:
        raise grid.error(at, "a table with a row for each reading needs a 'time' column.")
    keys = [header_key(cell) for cell in header]
    columns = [keys.index(key) for key in _VALUES if key in keys]
    cells = _column(body, columns[0])
    if keys[columns[0]] == "floatvalue" and "intvalue" in keys:
        whole = _column(body, keys.index("intvalue"))
        cells = [other if cell.casefold() in BLANKS else cell for cell, other in zip(cells, whole, strict=True)]
    written = _tag_column(body, keys, tags)
    if "" in written:
        raise body.error(written.index(""), "the sensor is missing. Fill it in or remove the row.")
    spellings = {tag: unguarded(tag) for tag in set(written)}
    written = [spellings[tag] for tag in written]
    distinct = list(dict.fromkeys(written))
    with placed(grid.origin):
        names = (tags or Tags(list({split_unit(tag)[0] for tag in distinct}))).match(distinct)
    qualities = [(cell, _column(body, column)) for column, cell in enumerate(header) if is_quality(cell)]
    bad = np.any([np.zeros(len(cells), dtype=bool), *bad_qualities(qualities)], axis=0)
    unit_at = next((keys.index(key) for key in ("unit", "units", "uom", "unitofmeasurement") if key in keys), len(keys))
    units, numbers = _column(body, unit_at), {tag: number for number, tag in enumerate(distinct)}
    owners, series = np.array([numbers[tag] for tag in written]), []
    for owner, name in sorted(names.items()):
        rows = np.flatnonzero(owners == owner).astype(np.int32)
        own = [cells[row] for row in rows.tolist()]
        if tags or any(map(is_reading, own)):
            unit = one_unit(body, name, ((row, units[row]) for row in rows[~bad[rows]].tolist()))
            series.append(Series(name, unit or split_unit(distinct[owner])[1], rows, own, bad[rows]))
    taken = {each.name for each in series}
    ignored = [tag for owner, tag in enumerate(distinct) if names.get(owner) not in taken]
    return Layout(header, body, clock, series, ignored, True)


def _tag_column(body: Rows, keys: Sequence[str], tags: Tags | None) -> list[str]:
    """Each row's tag. InfluxDB spreads it over a field, a measurement and tags of the user's own."""
    places = [keys.index(key) for key in _TAGS.split() if key in keys]
    if "field" in keys and "table" in keys:
        places = [at for at, key in enumerate(keys) if key not in (*_INFLUX, "field") and not is_quality(key)]
        places.append(keys.index("field"))
        telling: list[list[str]] = []
        for column in (_column(body, at) for at in reversed(places)):
            if len(set(zip(column, *telling, strict=True))) > max(1, len(set(zip(*telling, strict=True)))):
                telling.insert(0, column)
        if len(telling) > 1:
            return [".".join(parts) for parts in zip(*telling, strict=True)]
        if telling and tags is None:
            return telling[0]
        places.reverse()
    columns = [_column(body, at) for at in places]
    return max(columns, key=lambda cells: sum(tags.ranked(tag) is not None for tag in set(cells)) if tags else 0)
