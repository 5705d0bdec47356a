"""The verdict on a system in words: what is lost, since when, and why."""

from collections.abc import Sequence

import numpy as np

from reobserve.analytics.analysis import Verdict
from reobserve.analytics.arrays import indices
from reobserve.analytics.model.names import counted, listed, percent, pick
from reobserve.analytics.model.system import System


def headline(verdict: Verdict) -> str:
    """What follows the system's name: `CL-3 is down and 24 states are newly lost. Coverage fell from 93% to 90%.`"""
    system, line = verdict.system, _structure(verdict)
    if not len(system.sensors):
        return line
    if verdict.detectable is False:
        if line.startswith("observable"):
            return f"not detectable with these weights, although structurally {line}"
        return f"{line} With these weights it is not detectable."
    return f"{line} Detectability is not settled." if verdict.unchecked and system.has_weights else line


def _structure(verdict: Verdict) -> str:
    system, loss, down = verdict.system, verdict._loss, down_devices(verdict.system)
    now, total = loss.now, counted(len(system.states), "state")
    if not len(system.sensors):
        return "not observable. It has no sensors."
    who = f"{listed(down, 3)} {verb(down, 'is', 'are')} down"
    sensors = f"Sensor{'s' * (len(down) > 1)} {who}"
    if count := len(loss.newly_lost):
        before = loss.before.share
        fell = f"Coverage{within(system)} fell from {percent(before, now.share)} to {percent(now.share, before)}."
        if loss.whole:
            return f"not observable. {sensors} and {count:,} of {total} {'is' if count == 1 else 'are'} lost. {fell}"
        return f"{who} and {counted(count, 'state')} {'is' if count == 1 else 'are'} newly lost. {fell}"
    harmless = f" {sensors}, but nothing is newly lost." if down else ""
    if count := len(loss.blind_spots):
        spots = "is a blind spot" if count == 1 else "are blind spots"
        covered = f"{percent(now.share)} covered{within(system)}"
        return f"{covered}: {count:,} of {total} {spots}.{harmless or ' No sensor is down.'}"
    if not verdict.observable:
        return f"fully covered{within(system)}, but for {counted(verdict.lost_count, 'state')} of priority 0.{harmless}"
    if not verdict.distributed_observable:
        return "observable, but not from every node." + (f" {sensors}." if down else "")
    line = "observable." if system.within is None else f"observable, and fully covered{within(system)}."
    return f"{line} {sensors}, but no state is lost." if down else line


def reasons(verdict: Verdict) -> tuple[str, ...]:
    """Why states are newly lost or else blind spots, why it is not detectable, and what is wrong with the network."""
    system, loss, diagnosis = verdict.system, verdict._loss, verdict._loss.now.diagnosis
    if not len(system.sensors):
        return ()
    states = loss.newly_lost if len(loss.newly_lost) or loss.missing.any() else loss.blind_spots
    # A kind of model that gives its own reasons leaves no states for the general ones.
    sentences, modes = list(loss.now.reasons(states) if len(states) else ()), loss.now.modes
    states = states[:0] if sentences else states
    unreached, deficient, confounded = (pick(system.states, states[np.isin(states, some)]) for some in diagnosis.causes)
    far = pick(system.states, states[~np.isin(states, diagnosis.lost)])
    if unreached:
        sentences.append(f"{listed(unreached)} {verb(unreached, 'feeds', 'feed')} no working sensor.")
    if not set(unreached).issuperset(deficient):
        sentences.append(
            f"{listed(deficient)} {verb(deficient, 'acts', 'act')} through too few other states to be told apart."
        )
    if confounded:
        sentences.append(
            f"{listed(confounded)} {verb(confounded, 'reaches', 'reach')} sensors only mixed with other lost states."
        )
    if far:
        sentences.append(f"{listed(far)} {verb(far, 'has', 'have')} no working sensor{within(system)}.")
    if modes.detectable is False:
        drifting = listed(pick(system.states, modes.drifting))
        sentences.append(f"No working sensor sees {modes.mode}, so the error in {drifting} grows without bound.")
    return (*sentences, *(f"In the sensor network, {problem}." for problem in verdict.network_problems))


def old_blind_spots(verdict: Verdict) -> str | None:
    """What was not covered before the failure either, where there is a failure."""
    loss = verdict._loss
    if not (count := len(loss.blind_spots)) or not loss.missing.any():
        return None
    other = "other " * bool(len(loss.newly_lost))
    return f"{counted(count, f'{other}state')} {'was' if count == 1 else 'were'} not covered before either."


def not_checked(verdict: Verdict) -> tuple[str, ...]:
    """Whatever this answer could have checked and did not."""
    incomplete = "At this size, states that reach the sensors only mixed with lost ones may be missing from the list."
    unchecked = verdict.unchecked if verdict.system.has_weights else None
    return tuple(filter(None, (unchecked, None if verdict.lost_complete else incomplete)))


def down_devices(system: System) -> tuple[str, ...]:
    """The sensors that are down, with a device's name for all of its own."""
    sensors, device = system.sensors, system.sensors.device_of
    whole = np.bincount(device, sensors.working) == 0
    down = indices(~sensors.working).tolist()
    return tuple(dict.fromkeys(sensors.devices[device[at]] if whole[device[at]] else sensors.names[at] for at in down))


def within(system: System) -> str:
    """` within 6 h`, ` within a delay of 1`, or nothing. A long delay in continuous time is taken to be in seconds."""
    if (delay := system.within) is None:
        return ""
    if system.continuous and delay >= 60:
        return f" within {delay / 3600:,.3g} h" if delay >= 3600 else f" within {delay / 60:.3g} min"
    return f" within a delay of {delay:,g}"


def verb(subjects: Sequence[str], one: str, many: str) -> str:
    """The form that agrees with so many subjects."""
    return one if len(subjects) == 1 else many
