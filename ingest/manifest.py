"""system.toml, and the workbook sheet that holds the same keys."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind, fields_of, values_of
from reobserve.analytics.model.names import listed, suggestion
from reobserve.analytics.model.system import System
from reobserve.ingest.formats.packaged import is_packaged
from reobserve.ingest.options import OPTIONS, TABLES, ReadOptions
from reobserve.ingest.source import Source, placed

MANIFEST_NAME = "system.toml"

# The settings that no option gives. `time` says whether a system is continuous.
_SETTINGS = {each.name: each for each in fields_of(System) if not hasattr(ReadOptions, each.name)}
del _SETTINGS["continuous"], _SETTINGS["assumptions"]
KEYS: dict[str, Kind] = {
    **dict.fromkeys(("name", "edges", "model"), Kind.TEXT),
    **{each.name: each.kind or Kind.TEXT for each in OPTIONS},
    **dict.fromkeys(("assumptions", "designed"), Kind.TEXTS),
    **{name: each.kind for name, each in _SETTINGS.items()},
}
_DESIGNED = ("hubs", "links", "weights")


@dataclass(frozen=True, eq=False)
class Manifest:
    """`designed` names the parts of the sensor network that the product chose, and may choose again."""

    model: str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    assumptions: tuple[str, ...] = ()
    designed: frozenset[str] = frozenset()
    settings: Mapping[str, Any] = field(default_factory=dict)

    def stamp(self, system: System) -> System:
        """The system with the manifest's settings, assumptions and design marks."""
        network = replace(system.network, designed=system.network.designed | self.designed)
        assumptions = tuple(dict.fromkeys((*self.assumptions, *system.assumptions)))
        return replace(system, network=network, assumptions=assumptions, **self.settings)


def read_manifest(source: Source) -> Manifest:
    """Read a system.toml. The files that it names are relative to its folder."""
    manifest = parse_manifest(source)
    if manifest.model is None:
        raise source.error('it names no model. Add a line such as edges = "edges.csv".')
    folder = source.path.parent if source.path else Path()
    tables: dict[str, Any] = {
        table: _beside(folder, name) for table in TABLES if (name := getattr(manifest.options, table))
    }
    model = manifest.model if is_packaged(manifest.model) else str(_beside(folder, manifest.model))
    return replace(manifest, model=model, options=replace(manifest.options, **tables))


def parse_manifest(source: Source) -> Manifest:
    """The keys of TOML text, which may stand under a [system] heading."""
    keys = toml_keys(source)
    with placed(source.origin):
        return manifest_of(keys["system"] if list(keys) == ["system"] and isinstance(keys["system"], dict) else keys)


def toml_keys(source: Source) -> dict[str, Any]:
    """The keys of any TOML file. The parser's own error is dropped, since it holds the text and any secret in it."""
    try:
        return tomllib.loads(source.text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write paths with forward slashes." if "\\" in source.text else ""
        raise source.error(f"it is not valid TOML: {error}.{hint}") from None


def manifest_text(keys: Mapping[str, Any]) -> str:
    """The keys as TOML, whose texts, numbers and lists are written as JSON's are."""
    return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items())


def manifest_of(keys: Mapping[str, Any]) -> Manifest:
    """Check the keys and their types."""
    for key, value in keys.items():
        if (kind := KEYS.get(key)) is None:
            known = list(KEYS)
            raise InputError(f"{key!r} is not a key.{suggestion(key, known) or f' The keys are {listed(known, 40)}.'}")
        if kind is Kind.TEXT and not (isinstance(value, str) and value.strip()):
            raise InputError(f"{key} is {value!r}, but must be text in quotes.")
        if kind is Kind.TEXTS and kind.parse(value) is None:
            raise InputError(f'{key} must be a list of texts, such as ["one", "two"].')
        if kind is Kind.FLAG and not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}, but must be true or false, without quotes.")
    if "edges" in keys and "model" in keys:
        raise InputError("it has both edges and model. Keep one of them.")
    if unknown := set(keys.get("designed", ())).difference(_DESIGNED):
        raise InputError(f"designed holds {min(unknown)!r}, but may hold only {listed(_DESIGNED)}.")
    options = {key: value for key, value in keys.items() if hasattr(ReadOptions, key)}
    settings = {key: _SETTINGS[key].checked(value) for key, value in keys.items() if key in _SETTINGS}
    if "time" in options:
        options["time"] = options["time"].strip().lower()
    model = keys.get("edges") or keys.get("model") or (options.pop("balances") if "balances" in options else None)
    assumptions = tuple(keys.get("assumptions", ()))
    return Manifest(model, ReadOptions(**options), assumptions, frozenset(keys.get("designed", ())), settings)


def manifest_keys(system: System) -> dict[str, Any]:
    """The keys that say what a system's tables do not."""
    time = {True: "continuous", False: "discrete", None: "unknown" if system.dt else None}[system.continuous]
    keys = {
        "name": system.name,
        "time": "static" if system.static else time,
        "designed": sorted(system.network.designed),
    }
    settings = {each.name: each.checked(value) for each, value in values_of(system).items() if value != each.default}
    settings.pop("continuous", None)
    return {key: value for key, value in keys.items() if value} | settings


def _beside(folder: Path, name: str) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()
