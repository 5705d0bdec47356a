"""Run a stored system live: start its nodes, store who is down, and hand over new gains after a repair."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from filelock import FileLock, Timeout

from reobserve.analytics.errors import InputError, ReobserveError, cause_of
from reobserve.analytics.estimator.design import method_for
from reobserve.analytics.estimator.given import basis_of, stacked
from reobserve.analytics.estimator.stability import spectral_radius
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.ingest.telemetry.broker import PASSWORD, USERNAME, Broker, Link
from reobserve.ingest.telemetry.topics import Topics, packed
from reobserve.store.connection.selection import Database
from reobserve.store.server.home import write_private
from reobserve.store.server.processes import end_children
from reobserve.workflows.live import processes
from reobserve.workflows.live.designs import Estimator, design, stability
from reobserve.workflows.live.node import DEADLINE_SECONDS, check_deadline, handover_payload
from reobserve.workflows.live.simulation import PublishedPlant
from reobserve.workflows.live.statuses import StatusKeeper, StoredStatuses
from reobserve.workflows.live.watch import KINDS, NodeDesign, Watch

MOST_LOCAL_NODES = 64

_TICK_SECONDS = 0.05
# Retained messages have come by then, and say which nodes run already.
_SETTLE_SECONDS = 0.5
# A handover names a step at least so far ahead, so that every node has it in time.
_LEAD_STEPS, _LEAD_SECONDS = 3, 1.0
_REPEAT_SECONDS = 10.0


@dataclass(frozen=True)
class Settings:
    """The options of `reobserve live`. `rate` is a simulated plant's steps a second, and None for a real plant."""

    broker: str | None = None
    port: int | None = None
    nodes: bool = True
    rate: float | None = None
    gain: str = "auto"
    redesign: bool = False
    deadline: float = DEADLINE_SECONDS
    silence: float | None = None

    def __post_init__(self) -> None:
        check_deadline(self.deadline)
        if self.broker is not None and self.port:
            raise InputError("--port is for the broker that live starts itself. Put the port in --broker's address.")
        if self.broker is not None:
            Broker.at(self.broker)
        if self.rate is not None and not 0 < self.rate <= 10_000:
            raise InputError(f"the rate must be above 0 and at most 10,000 steps a second, not {self.rate:g}.")
        if self.silence is not None and not 0 < self.silence < math.inf:
            raise InputError(f"the silence must be above 0 seconds, not {self.silence:g}.")


def supervise(
    db: Database,
    name: str,
    settings: Settings,
    stop: threading.Event,
    say: Callable[[str], None],
    notify: Callable[[str], None],
) -> None:
    """Run until `stop` is set, and then end what was started here. That marks no sensor as down."""
    keeper = StatusKeeper(db, name, say, notify)
    system, folder = keeper.standing.stored.system, processes.folder_of(name)
    method_for(system.with_status(system.sensors.names, "working"), settings.gain, lean=True)
    if settings.nodes and len(system.sensors) > MOST_LOCAL_NODES:
        raise InputError(
            f"{name} has {len(system.sensors):,} sensors, and one machine runs at most {MOST_LOCAL_NODES} nodes. "
            "Run 'reobserve node' on several, and add --no-nodes here."
        )
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=1))
        except Timeout:
            raise ReobserveError(f"{name} is live on this machine already. Stop that run first.") from None
        broker = Broker.at(settings.broker or stack.enter_context(processes.own_broker(settings.port)))
        topics = [f"{Topics(name).of(kind)}/+" for kind in (*KINDS, *["simulate"] * bool(settings.rate))]
        link = stack.enter_context(Link(broker, topics, notify=notify))
        write_private(folder / "broker", str(broker))
        stack.callback((folder / "broker").unlink, missing_ok=True)
        if settings.nodes:
            # The nodes that an earlier run lost are about to be started again.
            entered, statuses = keeper.standing.entered, keeper.standing.statuses
            keeper.store({key: was for key, was in entered.items() if statuses[key] == "offline" != was})
        say(f"{name} is live on {broker}, under {Topics(name).of('')}  (Ctrl-C stops it)")
        if not settings.rate:
            example = packed({"step": 0, "value": 0.4}).decode()
            say(f"The plant publishes such as {example} to {Topics(name).of('reading', system.sensors.names[0])}")
        _Supervisor(keeper, link, settings, say, notify).run(stop)


class _Supervisor:
    """The loop that listens to the broker, keeps the gains current and starts the nodes.

    `basis` is the hash of the system as it is now, and `design` the latest gains made here. `handed` has the design
    that was last sent to the nodes, and when. `told` is what the topics `distrusted` and `stable` last said.
    """

    def __init__(
        self,
        keeper: StatusKeeper,
        link: Link,
        settings: Settings,
        say: Callable[[str], None],
        notify: Callable[[str], None],
    ) -> None:
        self.keeper, self.link, self.settings, self.say, self.notify = keeper, link, settings, say, notify
        self.standing, system = keeper.standing, keeper.standing.stored.system
        self.topics, self.file = Topics(system.name), processes.folder_of(system.name) / "design.npz"
        self.watch = Watch(settings.deadline, settings.silence, system.dt, simulated=bool(settings.rate))
        self.plant = PublishedPlant(system, settings.rate) if settings.rate else None
        self.first_basis = self.basis = basis_of(system)
        self.design: Estimator | None = None
        self.designer: threading.Thread | None = None
        self.designed_for: StoredStatuses | None = None
        self.handed: tuple[Estimator | None, float] = None, -math.inf
        self.told: object = None
        self.stable = True
        self.nodes: dict[str, processes.Process] = {}
        self.unstarted = set(system.sensors.names if settings.nodes else ())
        self.watch.expect(system.sensors.names, self.unstarted, time.monotonic())

    def run(self, stop: threading.Event) -> None:
        link, plant, connections, since, tick = self.link, self.plant, 0, 0.0, 0.0
        storing = threading.Thread(target=self.keeper.run, args=(stop,), daemon=True)
        storing.start()
        try:
            while not stop.is_set():
                messages = link.poll(min(_TICK_SECONDS, plant.due - time.monotonic() if plant else math.inf))
                now = time.monotonic()
                if link.connections != connections:
                    connections, since = link.connections, now
                    self.watch.connected(now)
                for message in messages:
                    self.watch.take(message, now)
                    if plant:
                        plant.take(message)
                if plant:
                    plant.advance(link, now)
                if now >= tick:
                    tick = now + _TICK_SECONDS / 2
                    self._follow(self.keeper.standing, now)
                    observed = self.watch.observed(now) if link.connected and not stop.is_set() else {}
                    self.keeper.want(self.standing, self.standing.wanted(observed))
                    if link.connected and now > since + _SETTLE_SECONDS:
                        self._manage(now)
        finally:
            stop.set()
            end_children(self.nodes.values())
            storing.join(2)

    def _follow(self, standing: StoredStatuses, now: float) -> None:
        """Take in a change of the stored system."""
        if standing is self.standing:
            return
        before, after, system = self.standing, standing.statuses, standing.stored.system
        self.standing, self.basis, old = standing, basis_of(system), before.statuses
        # A sensor that someone else added or mended gets time to appear. One that was seen to return needs none.
        seen = before.wanted(self.watch.observed(now))
        better = (name for name, status in after.items() if status != "offline" and seen.get(name) != status)
        new = [name for name in better if old.get(name, "offline") not in (after[name], "working")]
        self.watch.expect(after, new, now)
        self.unstarted = (self.unstarted | set(new if self.settings.nodes else ())) & after.keys()
        end_children([self.nodes.pop(name) for name in self.nodes.keys() - after.keys()])
        if self.plant:
            self.plant.follow(system)

    def _manage(self, now: float) -> None:
        """In this order: get gains that fit the system, start the nodes, start the plant, and hand the gains over."""
        # A repair's new node may report before the repair has been read here. Its design is then not out of date.
        known, own = self.standing.statuses, self.design
        reports = {name: report for name, report in self.watch.reports(now).items() if name in known}
        distrusted = [name for name, status in self.standing.entered.items() if status != "working"]
        if self.told != (news := (distrusted, self.link.connections, own, self.stable)):
            self.told = news
            self.link.publish(self.topics.of("distrusted"), packed({"at": time.time(), "sensors": distrusted}), True)
            self.link.publish(self.topics.of("stable"), b"" if self.stable else b"false", retain=True)
        if not (own and self._serves(_outline_of(own))):
            if self.settings.nodes or not all(map(self._serves, reports.values())):
                self._redesign()
            elif self.plant and self.plant.due == math.inf:
                self.plant.due = now
            return
        self._redesign(own)
        for name in sorted(self.unstarted.intersection(own.sensors)):
            if name not in reports and not (name in self.nodes and self.nodes[name].poll() is None):
                self.nodes[name] = self._start(name)
            self.unstarted.discard(name)
        observed = self.watch.observed(now)
        if any(observed[name].runs is None and process.poll() is None for name, process in self.nodes.items()):
            return
        if self.plant and self.plant.due == math.inf:
            self.plant.due = now
            self.say(f"The simulated plant runs at {self.settings.rate:g} steps a second.")
        last, at = self.handed
        if set(reports.values()) - {_outline_of(own)} and (own is not last or now > at + _REPEAT_SECONDS):
            period = self.watch.period or math.inf
            step = self.watch.step + max(_LEAD_STEPS, min(math.ceil(_LEAD_SECONDS / period), 100))
            self.link.publish(self.topics.of("design"), handover_payload(own, step), retain=True)
            self.handed = own, now
            self.say(f"The nodes take the new gains from step {step:,}.")

    def _serves(self, report: NodeDesign) -> bool:
        """Whether a design fits the system as it is. As in the paper, a failure alone does not outdate it."""
        statuses = self.standing.statuses
        online = frozenset(name for name, status in statuses.items() if status != "offline")
        working = frozenset(name for name, status in statuses.items() if status == "working")
        if self.settings.redesign and (online, working) != (report.nodes, report.heard):
            return False
        if not report.basis:  # Somebody's own gains stay until the system changes.
            return self.basis == self.first_basis and online <= report.nodes
        return report.basis == self.basis and online <= report.nodes and working <= report.heard

    def _redesign(self, old: Estimator | None = None) -> None:
        """Design in a thread, once for each change of the system."""
        if self.designed_for is not self.standing and not (self.designer and self.designer.is_alive()):
            self.designed_for = self.standing
            self.designer = threading.Thread(target=self._design, args=(self.standing.stored.system, old), daemon=True)
            self.designer.start()

    def _design(self, system: System, old: Estimator | None) -> None:
        """Design gains. `old` ones that still fit the system are replaced only when unstable, and by stable ones."""
        try:
            if old:
                self.stable = spectral_radius(stacked(old, system, 0))[0] < STABLE_BELOW
                if self.stable:
                    return
            found = design(system, self.settings.gain)
            self.stable = found.spectral_radius < STABLE_BELOW
            if old and not self.stable:
                self.say("No gain that was tried is stable now, so the error will grow until a repair.")
                return
            found.save(self.file)
        except Exception as error:  # The nodes run on with the gains that they have.
            self.notify(f"No new gains: {cause_of(error)}")
            return
        self.say(f"Designed gains for {listed(found.sensors)}. {stability(found)}")
        self.design = found

    def _start(self, name: str) -> processes.Process:
        """On another's broker a node outlives a supervisor that is killed. With its own broker gone it has no use."""
        broker, tied = self.link.broker, [] if self.settings.broker else [f"--parent={os.getpid()}"]
        options = [f"--broker={broker}", f"--deadline={self.settings.deadline}", *tied]
        login = {USERNAME: broker.username, PASSWORD: broker.password}
        return processes.start("node", *options, "--", str(self.file), name, environment=login)


def _outline_of(design: Estimator) -> NodeDesign:
    return NodeDesign(design.basis, frozenset(design.sensors), design.heard)
