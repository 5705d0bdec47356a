"""Where an export keeps its tags and values: a column for each tag, a row for each reading, or a mix of the two."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.model.names import listed
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import unguarded
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.telemetry.clock import Clock, corrected
from reobserve.ingest.telemetry.clock_columns import find_clock
from reobserve.ingest.telemetry.contents import BLANKS, NUMBER, is_reading
from reobserve.ingest.telemetry.devices import device_columns, rows_by, split
from reobserve.ingest.telemetry.headers import CERTAIN
from reobserve.ingest.telemetry.names import TAGS, UNITS, VALUES, is_identifier, is_label, split_unit
from reobserve.ingest.telemetry.qualities import bad_by_quality, is_quality, quality_columns
from reobserve.ingest.telemetry.sheet import Column, Sheet, release_memory
from reobserve.ingest.telemetry.tags import Tags
from reobserve.ingest.telemetry.values import one_unit

# The columns of InfluxDB's own that are no tags.
_INFLUX = ("", "result", "table", "start", "stop", "time", "value")


@dataclass(frozen=True, eq=False)
class Series:
    """One tag: the `rows` of the sheet that hold it, its `cells` there, and which of them have a `bad` quality."""

    name: str
    unit: str
    rows: IntArray
    cells: Column
    bad: BoolArray


@dataclass(frozen=True, eq=False)
class Layout:
    """A sheet's clock, its wanted tags, and those that are `ignored`. With `on_change`, it lists only changes."""

    sheet: Sheet
    clock: Clock
    series: list[Series]
    ignored: list[str]
    notes: list[str]
    is_long: bool
    on_change: bool


def header_score(tags: Tags | None, row: Sequence[str]) -> int:
    """How many of the wanted names a row holds. The header of a table with a row for each reading is `CERTAIN`."""
    if _is_long(row, tags):
        return CERTAIN
    return sum(tags.ranked(cell) is not None for cell in row if cell) if tags else 0


def layout_of(sheet: Sheet, tags: Tags | None, dt: float | None) -> Layout:
    """Find the clock and the tags. With no `tags`, everything that holds numbers is wanted."""
    wanted = [bool(tags and tags.exactly(cell)) for cell in sheet.header]
    is_long = _is_long(sheet.header, tags)
    clock, clocks = find_clock(
        sheet, ["" if is_tag else cell for cell, is_tag in zip(sheet.header, wanted, strict=True)], dt
    )
    release_memory()
    if clock is None and is_long:
        raise sheet.top.error(0, "a table with a row for each reading needs a 'time' column.")
    free = [at for at, cell in enumerate(sheet.header) if at not in clocks and cell]
    on_change = any(header_key(sheet.header[at]) in ("lastchanged", "lastupdated") for at in clocks)
    layout = Layout(sheet, clock or _steps(sheet), [], [], [], is_long, on_change)
    layout, groups = _long(layout, free, tags) if is_long else _wide(layout, free, wanted, tags, clock is not None)
    if not layout.series:
        sought = f"is named after a sensor. The sensors are {listed(tags.names) or 'none'}" if tags else "holds numbers"
        found = f" It has {listed(list(map(repr, layout.ignored)))}." * bool(layout.ignored)
        raise sheet.top.error(0, f"no {'tag' if is_long else 'column'} {sought}.{found}")
    return replace(layout, clock=corrected(layout.clock, groups))


def _is_long(header: Sequence[str], tags: Tags | None) -> bool:
    keys = set(map(header_key, header))
    if keys.isdisjoint(TAGS) or keys.isdisjoint(VALUES):
        return False
    return tags is None or all(tags.exactly(cell) is None for cell in header)


def _steps(sheet: Sheet) -> Clock:
    for row in np.flatnonzero(np.diff(sheet.lines) > 1)[:1]:
        raise sheet.error(int(row), "a blank row follows, which may or may not be a step. Add a 'time' column.")
    rows = np.arange(len(sheet), dtype=np.int32)
    return Clock(list(map(str, range(len(sheet)))), rows, rows.astype(float), timed=False)


def _wide(
    layout: Layout, free: list[int], wanted: Sequence[bool], tags: Tags | None, timed: bool
) -> tuple[Layout, list[IntArray]]:
    sheet, header = layout.sheet, layout.sheet.header
    qualities = quality_columns(header, wanted)
    free = [at for at in free if at not in qualities]
    everyone = np.zeros(len(sheet), dtype=np.int32)
    others = [at for at in free if not wanted[at] and header_key(header[at]) not in UNITS]
    keys = _devices(layout, others, [at for at in free if wanted[at]], everyone, tags) if timed else []
    groups, labels = _groups(sheet, keys)
    free = [at for at in free if at not in keys]
    measured = [at for at in free if wanted[at] or _holds_readings(sheet, at, groups)]
    plain = dict(zip(free, _plain_names([header[at] for at in free]), strict=True))
    cells = [(group, at) for group in range(len(groups)) for at in (measured if keys or not tags else free)]

    def spelt(group: int, at: int) -> list[str]:
        """A device with one quantity may be called by its own name, and is if the column is only `value`."""
        device, own = ".".join(labels[group]), plain[at] if keys or not tags else header[at]
        full = device if header_key(own) in VALUES else f"{device}.{own}"
        return [full, device if len(measured) == 1 else f"{own}.{device}", own] if keys else [own]

    spellings, names = _matched(sheet, [spelt(*each) for each in cells], tags)
    judged = {at: None if owner is None else sheet.columns[owner] for at, owner in qualities.items()}
    bad, questions = bad_by_quality(
        sheet, judged | {at: sheet.columns[measured[0]] for at in judged if len(measured) == 1}
    )
    series = []
    for place, name in names.items():
        rows, at = groups[cells[place][0]], cells[place][1]
        own = sheet.columns[at].take(rows)
        if tags or any(map(is_reading, own.sample)):
            marks = [bad[quality][rows] for quality, owner in qualities.items() if owner in (None, at)]
            unit = (name != header[at]) * split_unit(header[at])[1] or sheet.units[at]
            series.append(Series(name, unit, rows, own, np.any([rows < 0, *marks], axis=0)))
    ignored = [each for place, each in enumerate(spellings) if place not in names]
    ignored += [header[at] for at in free if at not in measured and (keys or not tags)]
    notes = [*questions, *_device_note(sheet, keys, len(groups))]
    return replace(layout, series=series, ignored=ignored, notes=notes, is_long=bool(keys)), groups


def _holds_readings(sheet: Sheet, at: int, groups: Sequence[IntArray]) -> bool:
    """A column of numbers does, unless it is named as an identifier and, for each device, stays the same or counts."""
    column, name = sheet.columns[at], sheet.header[at]
    if (is_identifier(name) or is_label(name)) and column.kind == NUMBER:
        numbers = column.numbers()
        moves = np.concatenate([np.diff(numbers[rows]) for rows in groups])
        against = (min if is_identifier(name) else max)(np.sum(moves > 0), np.sum(moves < 0))
        if (np.nan_to_num(numbers) % 1 == 0).all() and against <= 0.01 * len(moves):
            return False
    return any(map(is_reading, column.sample))


def _plain_names(tags: Sequence[str]) -> list[str]:
    """Tags without their units, unless two would then be alike, as `T (min)` and `T (max)`."""
    names = [split_unit(tag)[0] for tag in tags]
    counts = Counter(names)
    return [name if counts[name] == 1 else unguarded(tag) for tag, name in zip(tags, names, strict=True)]


def _devices(layout: Layout, labels: list[int], values: list[int], groups: IntArray, tags: Tags | None) -> list[int]:
    return device_columns(layout.sheet, labels, values, groups, layout.clock.seconds, tags.stems if tags else ())


def _groups(sheet: Sheet, devices: Sequence[int], tags: Sequence[int] = ()) -> tuple[list[IntArray], list[list[str]]]:
    """The rows that are alike in some columns, and what they hold there. A device's name may be in any case."""
    groups, keys = np.zeros(len(sheet), dtype=np.int32), [*devices, *tags]
    for at in keys:
        cells, codes = sheet.columns[at].coded()
        tidy = [unguarded(cell) if at in tags else unguarded(cell).casefold() for cell in cells]
        groups = split(groups, np.unique(tidy, return_inverse=True)[1].astype(np.int32)[codes])
    rows = rows_by(groups)
    return rows, [[unguarded(cell) for at in keys if (cell := sheet.columns[at][each[0]])] for each in rows]


def _matched(sheet: Sheet, spellings: Sequence[Sequence[str]], tags: Tags | None) -> tuple[list[str], dict[int, str]]:
    """Each series' tag, and the names of those that are wanted. All are spelt the way that finds the most names."""
    ways = [list(way) for way in zip(*spellings, strict=True)] or [[]]
    with placed(sheet.top.place(0)):
        if tags is None:
            return ways[0], dict(sorted(Tags(list(dict.fromkeys(ways[0]))).match(ways[0]).items()))
        way = max(ways, key=lambda way: len({found[1] for tag in way if (found := tags.ranked(tag))}))
        return way, dict(sorted(tags.match(way).items()))


def _device_note(sheet: Sheet, keys: Sequence[int], count: int) -> Iterator[str]:
    if keys and count > 1:
        columns = listed([repr(sheet.header[at]) for at in keys])
        yield f"The rows are told apart by {columns}, which is part of each sensor's name."


def _long(layout: Layout, free: list[int], tags: Tags | None) -> tuple[Layout, list[IntArray]]:
    sheet, keys = layout.sheet, [header_key(cell) for cell in layout.sheet.header]
    values = sorted((keys.index(key) for key in VALUES if key in keys), key=lambda at: sheet.columns[at].kind != NUMBER)
    value = sheet.columns[values[0]]
    if {"floatvalue", "intvalue"} <= set(keys):
        value = sheet.columns[keys.index("floatvalue")].filled_from(sheet.columns[keys.index("intvalue")])
    qualities = [at for at in free if is_quality(sheet.header[at])]
    unit_at = next((keys.index(key) for key in UNITS if key in keys), None)
    own = _tag_columns(sheet, keys, tags)
    if len(own) == 1 and "" in (tag := sheet.columns[own[0]].coded())[0]:
        raise sheet.error(
            int(np.argmax(tag[1] == tag[0].index(""))), "the sensor is missing. Fill it in or remove the row."
        )
    alike = np.zeros(len(sheet), dtype=np.int32)
    for at in own:
        alike = split(alike, sheet.columns[at].coded()[1])
    others = [at for at in free if at not in (*own, values[0], *qualities, unit_at)]
    extra = [] if {"field", "table"} <= set(keys) else _devices(layout, others, values[:1], alike, tags)
    groups, labels = _groups(sheet, extra, own)
    plain = _plain_names(joined := [".".join(each) for each in labels])
    ways = [
        [whole_tag, ".".join(each[:-1]) or whole_tag, each[-1], ".".join(each[::-1])] if tags else [name]
        for each, whole_tag, name in zip(labels, joined, plain, strict=True)
    ]
    spellings, names = _matched(sheet, ways, tags)
    marks, questions = bad_by_quality(sheet, dict.fromkeys(qualities, value))
    bad, series = np.any([alike < 0, *marks.values()], axis=0), []
    # Home Assistant gives a thermostat's mode as its state, and what it measures beside that.
    current = [sheet.columns[at] for at in free if keys[at].startswith("current")]
    for place, name in names.items():
        rows = groups[place]
        choices = (each.take(rows) for each in (value, *current))
        cells = next((each for each in choices if each.kind == NUMBER), None) or value.take(rows)
        if tags or any(map(is_reading, cells.sample)):
            unit = "" if unit_at is None else _unit(sheet, unit_at, rows[~bad[rows]], name)
            series.append(
                Series(name, unit or (name != joined[place]) * split_unit(joined[place])[1], rows, cells, bad[rows])
            )
    taken = {each.name for each in series}
    ignored = [tag for place, tag in enumerate(spellings) if names.get(place) not in taken]
    notes = [*questions, *_device_note(sheet, extra, len(groups))]
    return replace(layout, series=series, ignored=ignored, notes=notes), groups


def _unit(sheet: Sheet, at: int, rows: IntArray, name: str) -> str:
    if not len(rows):
        return ""
    distinct, _ = sheet.distinct(sheet.columns[at].take(rows), rows)
    return one_unit(distinct, name, ((row, cell) for row, (cell,) in enumerate(distinct.rows) if cell not in BLANKS))


def _tag_columns(sheet: Sheet, keys: Sequence[str], tags: Tags | None) -> list[int]:
    """The columns of each row's tag. InfluxDB spreads it over a field, a measurement and tags of the user's own."""
    places = [keys.index(key) for key in TAGS if key in keys]
    if "field" in keys and "table" in keys:
        places = [at for at, key in enumerate(keys) if key not in (*_INFLUX, "field") and not is_quality(key)]
        # A tag that only some of its tables have is tried last.
        places = sorted([keys.index("field"), *places[::-1]], key=lambda at: "" in sheet.columns[at].coded()[0])
        groups, telling = np.zeros(len(sheet), dtype=np.int32), list[int]()
        for at in places:
            if (finer := split(groups, sheet.columns[at].coded()[1])).max() > groups.max():
                groups, telling = finer, [at, *telling]
        if len(telling) > 1 or (telling and tags is None):
            return telling

    def matches(at: int) -> int:
        return sum(tags.ranked(tag) is not None for tag in sheet.columns[at].coded()[0]) if tags else 0

    return [max(places, key=matches)]
