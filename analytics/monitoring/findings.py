"""What is said of a faulty sensor: each fault, and all of a sensor's faults together."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import Status

DEAD, STUCK, BIASED, NOISY, OUT_OF_RANGE = "dead", "stuck", "biased", "noisy", "out-of-range"
# The significance of a fault that an earlier search found. Nothing found now outranks it.
REMEMBERED = float("inf")


@dataclass(frozen=True)
class Episode:
    """A fault of a sensor in the rows from `start` up to `end`, before it has names. `z` is its significance."""

    sensor: int
    kind: str
    start: int
    end: int
    value: float | None = None
    rivals: tuple[int, ...] = ()
    z: float = 0.0


@dataclass(frozen=True)
class Finding:
    """A sensor that looks `dead`, `stuck`, `biased`, `noisy` or `out-of-range` from `row` (counted from 0) at `since`.

    `until` is the time at which it read normally again, if it did, and `end_row` that row. `value` is the bias, the
    reading it is stuck at, the deviation of its noise, or its furthest reading. `alternatives` are sensors whose bias
    would explain the readings almost as well.
    """

    sensor: str
    kind: str
    row: int
    since: str
    until: str | None
    value: float | None
    alternatives: tuple[str, ...] = ()
    end_row: int | None = None

    @property
    def suggested_status(self) -> str:
        """`failed`, or `working` when the fault has passed."""
        return (Status.FAILED if self.until is None else Status.WORKING).value

    @property
    def message(self) -> str:
        """The finding in a sentence."""
        kind = self.kind.replace("-", " ")
        over = self.until is not None
        state = f"looked {kind} from {self.since} until {self.until}" if over else f"looks {kind} since {self.since}"
        doubt = f", unless the fault is in {listed(self.alternatives)}" if self.alternatives else ""
        return f"{self.sensor} {state}: {self._sign(over)}{doubt}."

    def _sign(self, over: bool) -> str:
        reads, gives = ("read", "gave") if over else ("reads", "gives")
        if self.value is None:
            return f"it {gives} no reading" if self.kind == DEAD else f"it often {gives} a sentinel, such as -9999"
        if self.kind == BIASED:
            return f"it {reads} about {abs(self.value):.3g} too {'high' if self.value > 0 else 'low'}"
        if self.kind == NOISY:
            return f"its readings scatter{'ed' * over} by about ±{self.value:.3g}"
        if self.kind == OUT_OF_RANGE:
            return f"it {reads} as far out as {self.value:.6g}"
        return f"every reading {'was' if over else 'is'} {self.value:.10g}"

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        worked_out = {"suggested_status": self.suggested_status, "message": self.message}
        return asdict(self) | {"alternatives": list(self.alternatives)} | worked_out


@dataclass(frozen=True)
class Suspect:
    """A sensor with all its findings, oldest first."""

    sensor: str
    findings: tuple[Finding, ...]

    @property
    def latest(self) -> Finding:
        """The fault that goes on, or else the last one."""
        return max(self.findings, key=lambda finding: (finding.until is None, finding.row))

    @property
    def ongoing(self) -> bool:
        """Whether it is still faulty in the last row."""
        return self.latest.until is None

    @property
    def message(self) -> str:
        """The latest finding in a sentence, and how many others there are."""
        others = [finding for finding in self.findings if finding is not self.latest]
        kinds = listed(list(dict.fromkeys(finding.kind.replace("-", " ") for finding in others)))
        often = f"{len(others):,} times, first" if len(others) > 1 else "once,"
        more = f" It also looked {kinds} {often} at {others[0].since}." if others else ""
        return self.latest.message + more

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return {
            "sensor": self.sensor,
            **{key: getattr(self.latest, key) for key in ("kind", "since", "until", "suggested_status")},
            "ongoing": self.ongoing,
            "count": len(self.findings),
            "message": self.message,
        }


def suspects_in(findings: Sequence[Finding]) -> tuple[Suspect, ...]:
    """The findings by sensor, those that are still faulty first."""
    names = dict.fromkeys(finding.sensor for finding in findings)
    suspects = (Suspect(name, tuple(each for each in findings if each.sensor == name)) for name in names)
    return tuple(sorted(suspects, key=lambda suspect: not suspect.ongoing))


def findings_of(episodes: Iterable[Episode], names: Sequence[str], times: Sequence[str]) -> tuple[Finding, ...]:
    """Episodes with their names and times, in order of time."""

    def finding(each: Episode) -> Finding:
        end = int(each.end) if each.end < len(times) else None
        until, rivals = None if end is None else times[end], tuple(names[rival] for rival in each.rivals)
        return Finding(
            names[each.sensor], each.kind, int(each.start), times[each.start], until, each.value, rivals, end
        )

    return tuple(sorted(map(finding, episodes), key=lambda each: each.row))
