"""The TOML file that lists what to sync. It is checked whole before anything is fetched."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind
from reobserve.analytics.model.names import listed, suggestion
from reobserve.ingest.formats.packaged import is_packaged
from reobserve.ingest.manifest import toml_keys
from reobserve.ingest.options import OPTIONS, TABLES, ReadOption, ReadOptions
from reobserve.ingest.source import open_source, placed
from reobserve.ingest.telemetry.broker import Broker, check_pattern, is_broker
from reobserve.ingest.telemetry.fetch import Request, is_url
from reobserve.store.jobs.syncing import PARTS
from reobserve.workflows.sync.alerts import Alert, alerts_at
from reobserve.workflows.sync.schedule import cron_trigger, seconds
from reobserve.workflows.sync.secrets import Secrets, shown
from reobserve.workflows.systems.operations import check_name

__all__ = ["Config", "read_config"]

# Any other option counts only where it is given, so that a new one does not make every stored source look changed.
_ALWAYS_HASHED = ("format", "reverse", "time", "dt", "process_noise", "sensor_noise", "inertia", "damping")


def _known_zone(name: str) -> str:
    if name not in available_timezones():
        hint = suggestion(name, sorted(available_timezones())).rstrip("?")
        raise ValueError(f'it must be a time zone such as "Europe/Berlin"{f".{hint}?" if hint else ""}')
    return name


def _valid_cron(expression: str) -> str:
    cron_trigger(expression, ZoneInfo("UTC"))
    return expression


def _faults(value: object) -> object:
    return list(get_args(Fault)) * value if isinstance(value, bool) else _as_list(value)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


Fault = Literal["dead", "stuck", "biased", "noisy", "out-of-range"]
Seconds = Annotated[float, BeforeValidator(seconds)]
Text = Annotated[str, Field(min_length=1)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)


class _Limits(_Table):
    timeout: Seconds = 30.0
    retries: Annotated[int, Field(ge=0, le=10)] = 2


class _Shared(_Limits):
    """What the top of the file may set for every source."""

    every: Seconds = 60.0
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    max_megabytes: Annotated[float, Field(gt=0, le=2048)] = 256
    max_shrink: Annotated[float, Field(ge=0, le=1)] = 0.4


class _Source(_Shared):
    source: Text = Field(repr=False)
    headers: dict[str, str] = Field(default={}, repr=False)
    cron: Annotated[str, AfterValidator(_valid_cron)] | None = None

    @property
    def zone(self) -> tzinfo | None:
        """The zone of its cron expression and of times without an offset."""
        return ZoneInfo(self.timezone) if self.timezone else None

    def shrank(self, before: int, after: int) -> bool:
        """Whether so much is missing that the source is more likely broken than changed."""
        return before - after > max(self.max_shrink * before, 1)


def _declared(option: ReadOption) -> tuple[Any, Any]:
    if option.kind is None:
        return Text | None, Field(default=None, repr=False)
    if option.kind is Kind.FLAG:
        return (bool | None, None) if option.negatable else (bool, False)
    if option.kind is Kind.WORDS:
        return str | list[str] | None, None
    held: Any = float | str if option.kind.has_units else float if option.kind.numeric else str
    return held | None, None


if TYPE_CHECKING:
    _WithOptions = _Source
else:
    _WithOptions = create_model("_WithOptions", __base__=_Source, **{each.name: _declared(each) for each in OPTIONS})


class ModelSource(_WithOptions):
    """Where a system's model comes from, with the options of `ingest`."""

    @property
    def tables(self) -> dict[str, str]:
        """The locations of the tables that go with the model."""
        return {table: getattr(self, table) for table in TABLES if getattr(self, table)}

    @property
    def options(self) -> dict[str, Any]:
        """The options of `ReadOptions` other than the tables. They are part of the source's stored hash."""
        values = {each.name: getattr(self, each.name) for each in OPTIONS if each.kind}
        return {key: value for key, value in values.items() if key in _ALWAYS_HASHED or key in self.model_fields_set}


class FeedSource(_Source):
    """Where a system's statuses come from. A sensor not heard of for `silence` seconds has failed."""

    silence: Seconds | None = None
    time_format: Text | None = None


class ReadingsSource(_Source):
    """Where a system's latest readings come from. A fault of a kind in `set_status` marks its sensor as failed.

    From a broker, `field` is the key of the value in a JSON message, and a single sync will `listen` for so long.
    """

    set_status: Annotated[list[Fault], BeforeValidator(_faults)] = []
    field: Text = "value"
    listen: Seconds = 10.0


class Webhook(_Limits):
    """Where to post each message as JSON."""

    url: Text = Field(repr=False)
    headers: dict[str, str] = Field(default={}, repr=False)


class _Alerting(_Table):
    """Where alerts go, and how long a source must have been failing before that is announced."""

    alerts: Annotated[list[Text], BeforeValidator(_as_list)] = Field(default=[], repr=False)
    stale_after: Seconds | None = None


class SyncedSystem(_Alerting):
    """One `[[system]]`. Without a model, the system must be stored already."""

    name: str
    model: ModelSource | None = None
    feed: FeedSource | None = None
    readings: ReadingsSource | None = None
    webhook: Webhook | None = None
    publish: Annotated[list[Text], BeforeValidator(_as_list)] = Field(default=[], repr=False)

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if self.publish and not self.readings:
            raise ValueError("publish sends stand-ins, so it needs readings")
        if not (self.model or self.feed or self.readings or self.webhook or self.alerts):
            raise ValueError("it needs a model, a feed or readings")
        return self


class _File(_Shared, _Alerting):
    webhook: Webhook | None = None
    system: Annotated[list[SyncedSystem], Field(min_length=1)]


@dataclass(frozen=True, eq=False)
class Config:
    """A checked configuration. Paths in it are relative to `folder`."""

    systems: tuple[SyncedSystem, ...]
    folder: Path
    secrets: Secrets = field(default_factory=Secrets, repr=False)

    def alerts(self, system: SyncedSystem) -> tuple[Alert, ...]:
        """Where a system's alerts go."""
        return alerts_at(list(map(self.secrets.expand, system.alerts)))

    def broker(self, source: ReadingsSource) -> Broker | None:
        """The broker that readings come from, if they do."""
        if not is_broker(target := self.secrets.expand(source.source)):
            return None
        broker = Broker.at(target)
        check_pattern(broker.topic or "+")
        return broker

    def destinations(self, system: SyncedSystem) -> tuple[Broker | Request, ...]:
        """Where a system's stand-ins go."""

        def destination(template: str, source: ReadingsSource) -> Broker | Request:
            if is_broker(target := self.secrets.expand(template)):
                broker, heard = Broker.at(target), self.broker(source)
                fed_back = heard and str(heard) == str(broker) and heard.topic in (broker.topic, f"{broker.topic}/+")
                if "#" in broker.topic or (fed_back and broker.topic):
                    raise InputError("publish needs a topic of its own, with no # in it.")
                return broker
            if is_url(target):
                return self.request(Webhook(url=template, timeout=source.timeout, retries=source.retries))
            if not target.lower().endswith((".json", ".csv")):
                raise InputError("publish takes an mqtt:// or http:// address, or a .json or .csv file.")
            return self.request(source, template)

        return tuple(destination(each, system.readings) for each in system.publish if system.readings)

    def request(self, source: _Source | Webhook, location: str | None = None) -> Request:
        """How to reach a source, or another `location` with that source's headers and limits."""
        template = location or (source.url if isinstance(source, Webhook) else source.source)
        target = self.secrets.expand(template)
        headers = {key: self.secrets.expand(value) for key, value in source.headers.items()}
        if isinstance(source, Webhook):
            if not is_url(target):
                raise InputError("the webhook must be an http:// or https:// address.")
            # The path of a webhook is often its password.
            label = f"the webhook at {shown(template, path=False)}"
            return Request(target, label, headers, source.timeout, source.retries)
        if "://" in target and not is_url(target):
            raise InputError(f"{shown(template)} is neither a file nor an http:// or https:// address.")
        if not (is_url(target) or is_packaged(target)):
            target = str(self.folder / Path(target.replace("\\", "/")).expanduser())
        limit = int(source.max_megabytes * 2**20)
        return Request(target, shown(template), headers, source.timeout, source.retries, limit)


def read_config(path: str | Path) -> Config:
    """Read and check a configuration, and that the variables it names are set."""
    source = open_source(path)
    if not source.encoding.startswith("utf"):  # A name that was misread would store a second system.
        raise source.error("it is not UTF-8, as TOML must be. Save it again as UTF-8.")
    keys = toml_keys(source)
    with placed(source.origin):
        if not keys.keys() & {"system", "systems"}:
            raise InputError("it lists no systems. Start each one with a line [[system]].")
        keys = _spelt_out(keys)
        try:
            systems = tuple(_File.model_validate(keys).system)
        except ValidationError as error:
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise InputError(_explained(first, keys)) from None
        config = Config(systems, Path(path).expanduser().resolve().parent)
        for index, system in enumerate(systems):
            check_name(system.name)
            with placed(f"system {system.name!r}"):
                if system.name in (other.name for other in systems[:index]):
                    raise InputError("it is listed twice.")
                _check_sources(config, system)
    return config


def _check_sources(config: Config, system: SyncedSystem) -> None:
    try:
        for source in (system.model, system.feed, system.readings, system.webhook):
            if source and not (isinstance(source, ReadingsSource) and config.broker(source)):
                config.request(source)
        config.destinations(system)
        config.alerts(system)
        if system.model:
            ReadOptions(**system.model.options)
            for location in system.model.tables.values():
                config.request(system.model, location)
    except InputError:
        raise
    except (ValueError, RuntimeError):
        raise InputError("an address or a path in it is not valid.") from None


def _spelt_out(keys: dict[str, Any]) -> dict[str, Any]:
    """Turn a bare location into a table, and hand the settings at the top down to each source."""

    def table(value: Any, key: str, inherited: type[BaseModel]) -> Any:
        value = {key: value} if isinstance(value, str) else value
        if not isinstance(value, dict):
            return value
        return {**{name: keys[name] for name in inherited.model_fields if name in keys}, **value}

    def system(given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        sources = {part: given[part] for part in PARTS if isinstance(given.get(part), dict | str)}
        for part, source in sources.items():
            if isinstance(source, dict) and {"every", "cron"} <= source.keys():
                raise InputError(f"system {given.get('name')!r}: its {part} has both every and cron. Keep one.")
        webhook = table(given.get("webhook", keys.get("webhook")), "url", _Limits)
        tables = {part: table(sources[part], "source", _Shared) for part in sources}
        return {**table(given, "name", _Alerting), **tables, "webhook": webhook}

    spelt = {**keys, "webhook": table(keys.get("webhook"), "url", _Limits)}
    if "system" in keys:
        systems = [keys["system"]] if isinstance(keys["system"], dict) else keys["system"]
        spelt["system"] = [system(given) for given in systems] if isinstance(systems, list) else systems
    return spelt


def _explained(error: Mapping[str, Any], keys: Mapping[str, Any]) -> str:
    path, place = list(error["loc"]), ""
    owner: type[BaseModel] = _File
    if path[:1] == ["system"] and len(path) > 1:
        given = keys["system"][path[1]]
        name = given.get("name") if isinstance(given, dict) else None
        path, place, owner = path[2:], f"system {name or path[1] + 1!r}: ", SyncedSystem
    key = ".".join(map(str, path))
    if error["type"] == "extra_forbidden":
        tables: dict[str, type[BaseModel]] = {
            "model": ModelSource,
            "feed": FeedSource,
            "readings": ReadingsSource,
            "webhook": Webhook,
        }
        known = list((tables[path[0]] if len(path) > 1 else owner).model_fields)
        return f"{place}{key!r} is not a key.{suggestion(path[-1], known) or f' The keys are {listed(known, 30)}.'}"
    if error["type"] == "missing":
        return f"{place}{key} is missing."
    problem = re.sub(r"^Value error, ", "", error["msg"]).replace("Input should", "it must")
    problem = "it must be a table" if error["type"] == "model_type" else problem
    # Locations and headers are not quoted, since a secret may have been written out in one.
    private = isinstance(error["input"], dict | list) or {"alerts", "headers", "publish", "source", "url"} & set(path)
    subject = f"{key}: " if private else f"{key} is {error['input']!r}, but "
    return f"{place}{subject if key else ''}{problem}{'' if problem.endswith('?') else '.'}"
