"""What a sync did, for people and for scripts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from reobserve.analytics.analysis import Analysis
from reobserve.analytics.model.names import counted, listed, percent
from reobserve.analytics.model.readings import StandIn
from reobserve.workflows.systems.reload import ModelChanges

_FINDINGS_SHOWN = 3


def describe_suspects(suspects: Sequence[tuple[str, str]]) -> str:
    """The first few findings, and the names of the other suspects."""
    others = [sensor for sensor, _ in suspects[_FINDINGS_SHOWN:]]
    findings = [finding for _, finding in suspects[:_FINDINGS_SHOWN]]
    return " ".join(findings + [f"Also suspect: {listed(others)}."] * bool(others))


def describe_stand_ins(stand_ins: Sequence[StandIn]) -> str:
    """The first few."""
    return " ".join(each.sentence for each in stand_ins[:_FINDINGS_SHOWN])


@dataclass(frozen=True)
class Standing:
    """How well a system is watched. The fields are named as on the :System."""

    coverage: float
    newly_lost: int
    detectable: bool | None
    still_lost: int = 0

    @classmethod
    def of(cls, analysis: Analysis) -> Standing:
        """The standing that an analysis finds."""
        return cls(analysis.coverage, len(analysis.newly_lost), analysis.detectable, len(analysis.still_lost))

    @classmethod
    def stored(cls, properties: Mapping[str, Any]) -> Standing | None:
        """The standing that the last write recorded, which one of format 1 did not."""
        if not properties.keys() >= {"coverage", "newly_lost"}:
            return None
        still_lost = properties.get("still_lost", 0)
        return cls(properties["coverage"], properties["newly_lost"], properties.get("detectable"), still_lost)

    @property
    def incident(self) -> bool:
        """Whether something is newly lost or the system is not detectable."""
        return self.newly_lost > 0 or self.detectable is False

    @property
    def lead(self) -> str:
        """`90% covered, with 24 states newly lost`, or nothing for a system that is fully covered."""
        lost = f"{counted(self.newly_lost, 'state') if self.newly_lost else 'nothing'} newly lost"
        lost += f" and {counted(self.still_lost, 'state')} still lost" * bool(self.still_lost)
        return f"{percent(self.coverage)} covered, with {lost}" if self.coverage < 1 else ""


@dataclass(frozen=True)
class SystemReport:
    """What happened to one system, or in a dry run, what would. The verdict is None when nothing is stored.

    `statuses` pairs each sensor that changed with its new status. `delivered` counts messages, for each recipient.
    `notes` say how a new or changed model, or the first readings, were read. `suspects` pairs each sensor that looks
    faulty with its finding. `stand_ins` are the latest for the down and suspect sensors.
    """

    name: str
    revision: int | None = None
    observable: bool | None = None
    created: bool = False
    changes: ModelChanges | None = None
    statuses: tuple[tuple[str, str], ...] = ()
    delivered: int = 0
    problems: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    standing: Standing | None = None
    suspects: tuple[tuple[str, str], ...] = ()
    stand_ins: tuple[StandIn, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every source was read and every message delivered."""
        return not self.problems

    @property
    def changed(self) -> bool:
        """Whether the model or a status changed."""
        return self.created or self.changes is not None or bool(self.statuses)

    def line(self, dry_run: bool = False) -> str:
        """The report as one plain line."""
        news = [
            ("would be stored" if dry_run else "stored") * self.created,
            *(self.changes.describe() if self.changes else ()),
        ]
        for status in sorted({status for _, status in self.statuses}):
            news.append(f"{listed([sensor for sensor, new in self.statuses if new == status])} now {status}")
        text = "; ".join(filter(None, news)) or ("unchanged" if self.ok else "nothing changed")
        verdict = {True: "Observable.", False: "Not observable.", None: ""}[self.observable]
        if self.standing:
            text = "; ".join(filter(None, (self.standing.lead, text)))
            if self.standing.detectable is False:
                verdict = "Not detectable with these weights."
            elif self.standing.coverage < 1:
                verdict = ""
        sent = f"Posted {counted(self.delivered, 'message')}." * bool(self.delivered)
        remarks = (
            *self.problems,
            describe_suspects(self.suspects),
            describe_stand_ins(self.stand_ins),
            *self.warnings,
            *self.notes,
        )
        parts = (f"{self.name}{' (dry run)' * dry_run}: {text}.", verdict, sent, *remarks)
        # Names come from other people's servers, and must not steer a terminal or break a log's lines.
        return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", " ".join(parts)).split())

    def to_dict(self) -> dict[str, Any]:
        """One entry of `systems` in JSON."""
        return {
            "name": self.name,
            "ok": self.ok,
            "changed": self.changed,
            "created": self.created,
            "revision": self.revision,
            "coverage": self.standing and self.standing.coverage,
            "newly_lost_count": self.standing and self.standing.newly_lost,
            "still_lost_count": self.standing and self.standing.still_lost,
            "detectable": self.standing and self.standing.detectable,
            "observable": self.observable,
            "changes": self.changes and self.changes.to_dict(),
            "statuses": dict(self.statuses),
            "suspects": dict(self.suspects),
            "stand_ins": {each.sensor: each.to_dict() for each in self.stand_ins},
            "delivered": self.delivered,
            "problems": list(self.problems),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }


@dataclass(frozen=True)
class SyncReport:
    """One run over some systems, in the order of the configuration."""

    systems: tuple[SystemReport, ...]
    dry_run: bool = False

    @property
    def ok(self) -> bool:
        """Whether the run could finish for every system. A system that is not observable is no failure of the run."""
        return all(system.ok for system in self.systems)

    @property
    def observable(self) -> bool:
        """Whether every system is stored and observable."""
        return all(system.observable for system in self.systems)

    @property
    def incident(self) -> bool:
        """Whether any system is not stored, has newly lost states or is not detectable."""
        return any(system.standing is None or system.standing.incident for system in self.systems)

    def lines(self) -> tuple[str, ...]:
        """One plain line for each system."""
        return tuple(system.line(self.dry_run) for system in self.systems)

    def to_dict(self) -> dict[str, Any]:
        """What `sync --json` prints."""
        return {"ok": self.ok, "dry_run": self.dry_run, "systems": [system.to_dict() for system in self.systems]}
