"""A run's timeline: healthy, then sensors go down at one step, then a repair comes at a later step."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, indices, marked
from reobserve.analytics.covering.loss import unreplaced
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.size import whole_number
from reobserve.analytics.model.assembly import select_sensors
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure.network import choose_hubs, with_network
from reobserve.analytics.structure.weights import normalised


@dataclass(frozen=True, eq=False)
class Stage:
    """The system as it is from step `start` up to, but not including, step `end`."""

    name: str
    start: int
    end: int
    system: System


@dataclass(frozen=True, eq=False)
class Timeline:
    """The stages in order. Only the first may be empty, when the failure comes at step 0."""

    stages: tuple[Stage, ...]
    plan: Plan | None = None
    notes: tuple[str, ...] = ()


def timeline(
    system: System,
    steps: int,
    failed: Iterable[str] = (),
    offline: Iterable[str] = (),
    fail_at: int | None = None,
    repair: bool | Plan = False,
    repair_at: int | None = None,
    restore: bool = False,
) -> Timeline:
    """Lay out a run.

    The named sensors work until `fail_at`, whatever their status in the system. When none is named but `fail_at` or a
    repair is asked for, the failures that the system records are replayed: those still without a replacement or, if
    all have one, all of them, with the replacements arriving as the repair. Other sensors keep their status throughout.
    With `restore`, the repair wins back only what the failure lost.
    """
    if not isinstance(repair, bool | Plan):
        raise InputError(f"repair must be True, False or a plan, not {repair!r}.")
    names, sensors, repair = system.sensors.names, system.sensors, repair or restore
    fails, leaves = (marked(len(names), sensors.locate(given)) for given in (failed, offline))
    if (fails & leaves).any():
        raise InputError(f"{listed(pick(names, indices(fails & leaves)))} cannot both fail and go offline. Choose one.")
    down = fails | leaves
    if not down.any() and (fail_at is not None or repair is not False):
        down = missing if (missing := unreplaced(system)).any() else ~sensors.working
    leaves |= down & ~sensors.online
    if not down.any() and fail_at is not None:
        raise InputError(f"fail_at is {fail_at}, but no sensor is down. Name one that fails or goes offline.")
    stand_ins = sensors.added & np.isin(sensors.replaces, pick(names, indices(down))) & ~down
    recorded = stand_ins.any() and not sensors.working[down].any()
    repairs = recorded or isinstance(repair, Plan) or (repair and down.any())
    if repair_at is not None and not repairs:
        raise InputError(f"repair_at is {repair_at}, but there is no repair. Ask for one, with a sensor that is down.")
    if not (down.any() or repairs):
        name = "healthy" if sensors.working.all() else "as it stands"
        return Timeline((Stage(name, 0, steps, with_network(system)),))

    fail_at, repair_at = _moments(steps, fail_at if down.any() else 0, repair_at, bool(repairs))
    healthy = _before(system, down, stand_ins & recorded)
    broken = healthy.with_status(pick(names, indices(down & ~leaves)), Status.FAILED)
    broken = broken.with_status(pick(names, indices(leaves)), Status.OFFLINE)
    plan, mended, notes = None, None, []
    if isinstance(repair, Plan) or (repair and not recorded):
        plan = repair if isinstance(repair, Plan) else recover(broken).restore if restore else recover(broken).plan
        if plan is None:
            notes.append("No repair exists on the allowed states, so the run has none.")
        else:
            mended = apply_plan(with_network(system) if recorded else broken, plan)
            notes += ["The structure needs no repair, so only the gains are designed again."] * plan.empty
    elif recorded:
        mended = with_network(system)
    stages = [
        Stage("healthy", 0, fail_at, healthy),
        Stage("down" if down.any() else "before repair", fail_at, steps if mended is None else repair_at, broken),
    ]
    if mended is not None:
        stages.append(Stage("repaired", repair_at, steps, mended))
    return Timeline(tuple(stages), plan, tuple(notes))


def _moments(steps: int, fail_at: int | None, repair_at: int | None, repairs: bool) -> tuple[int, int]:
    """By default the failure comes after a third of the run, and the repair half-way through the rest."""
    if repair_at is not None:
        repair_at = whole_number("repair_at", repair_at, 1)
    if fail_at is None:
        fail_at = steps // 3 if repair_at is None else min(steps // 3, repair_at // 2)
    fail_at = whole_number("fail_at", fail_at, 0)
    if fail_at >= steps:
        raise InputError(f"fail_at is {fail_at}, but the run ends at step {steps - 1}. Fail earlier, or run longer.")
    if repair_at is None:
        repair_at = max(fail_at + 1, (fail_at + steps) // 2)
    if repairs and not fail_at < repair_at < steps:
        raise InputError(
            f"the repair at step {repair_at} must come after the failure at step {fail_at} and before step {steps}, "
            "where the run ends. Move it, or run longer."
        )
    return fail_at, repair_at


def _before(system: System, down: BoolArray, later: BoolArray) -> System:
    """The system while the `down` sensors still worked and the `later` ones were not yet installed."""
    if system.sensors.working[down].all():
        return with_network(system)
    system = system.with_status(pick(system.sensors.names, indices(down)), Status.WORKING)
    if later.any():
        system = select_sensors(system, indices(~later))
        network = system.network
        W = None if network.W is None or "links" in network.designed else normalised(network.W)
        system = replace(system, network=replace(network, W=W))
    if "hubs" in system.network.designed:
        system = replace(system, network=replace(system.network, hubs=choose_hubs(system)))
    return with_network(system)
