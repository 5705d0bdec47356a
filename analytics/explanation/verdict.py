"""The verdict on a system in words: what is lost, since when, and why."""

from collections.abc import Sequence

import numpy as np

from reobserve.analytics.analysis import Verdict
from reobserve.analytics.arrays import indices
from reobserve.analytics.model.delays import within
from reobserve.analytics.model.names import counted, find, listed, percent, pick, plural
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.nouns import nouns, speaks_of_network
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
    now, words = loss.now, nouns(system)
    if not len(system.sensors):
        return f"not observable. It has no {plural(words.sensor)}."
    who = f"{listed(down, 3)} {verb(down, 'is', 'are')} down"
    sensors, before = f"{verb(down, words.title, plural(words.title))} {who}", loss.before.share
    still = f"{words.count(verdict.still_lost)} {verb(words.places(verdict.still_lost), 'is', 'are')} still lost"
    # A terminal is no meter, and `PMU PMU-30` would say it twice.
    terminals = system.static and not set(down).issubset(system.sensors.names)
    if terminals or (system.domain and who.casefold().startswith(words.sensor.casefold())):
        sensors = who
    if lost := verdict.newly_lost:
        are = verb(words.places(lost), "is", "are")
        fell = f"Coverage{within(system)} fell from {percent(before, now.share)} to {percent(now.share, before)}."
        fell += f" From an earlier failure, {still}." * bool(verdict.still_lost)
        if loss.whole:
            return f"not observable. {sensors} and {words.of_all(lost)} {are} lost. {fell}"
        return f"{who} and {words.count(lost)} {are} newly lost. {fell}"
    if verdict.still_lost:
        first = loss.reopened.before.share
        level = f"Coverage{within(system)} is {percent(now.share, first)}, against {percent(first, now.share)} before."
        return f"{who} and {still}. {level}"
    harmless = f" {sensors}, but nothing is newly lost." if down else ""
    if now.scenarios > 1 and before > now.share:
        harmless += f" Some {words.states} are seen at fewer hours: coverage was {percent(before, now.share)}."
    covered = f"{percent(now.share, before)} covered{within(system)}"
    if blind := verdict.blind_spots:
        spots = verb(words.places(blind), "is a blind spot", "are blind spots")
        return f"{covered}: {words.of_all(blind)} {spots}.{harmless or f' No {words.sensor} is down.'}"
    if now.scenarios > 1 and now.share < 1:
        return f"{covered}, with no blind spot.{harmless}"
    if not verdict.observable:
        unseen = pick(system.states, indices(~now.covered))
        but = f", but for {words.count(unseen)} of priority 0" * bool(len(unseen))
        return f"fully covered{within(system)}{but}.{harmless}"
    if shown_network_problems(verdict):
        return "observable, but not from every node." + (f" {sensors}." if down else "")
    line = "observable." if system.within is None else f"observable, and fully covered{within(system)}."
    return f"{line} {sensors}, but no {words.state} is lost." if down else line


def reasons(verdict: Verdict) -> tuple[str, ...]:
    """Why states are newly lost, still lost or else blind spots, why it is not detectable, and the network's faults."""
    system, loss, diagnosis = verdict.system, verdict._loss, verdict._loss.now.diagnosis
    if not len(system.sensors):
        return ()
    states = loss.newly_lost if len(loss.newly_lost) or loss.missing.any() else loss.blind_spots
    states = loss.still_lost if len(loss.still_lost) and not len(loss.newly_lost) else states
    # A kind of model that gives its own reasons leaves no states for the general ones.
    sentences, modes = list(loss.now.reasons(states) if len(states) else ()), loss.now.modes
    states = states[:0] if sentences else states
    unreached, deficient, confounded = (pick(system.states, states[np.isin(states, some)]) for some in diagnosis.causes)
    far = pick(system.states, states[~np.isin(states, diagnosis.lost)])
    words = nouns(system)
    if unreached:
        sentences.append(f"{words.subject(unreached, 'feeds', 'feed')} no working {words.sensor}.")
    if not set(unreached).issuperset(deficient):
        sentences.append(
            f"{listed(deficient)} {verb(deficient, 'acts', 'act')} through too few other states to be told apart."
        )
    if confounded:
        sentences.append(
            f"{listed(confounded)} {verb(confounded, 'reaches', 'reach')} sensors only mixed with other lost states."
        )
    if far and words.hop and system.within == 1:
        no_longer = "no longer" if len(loss.newly_lost) else "not"
        sentences.append(f"{words.subject(far, 'is', 'are')} {no_longer} next to {words.a_sensor}.")
    elif far:
        sentences.append(f"{words.subject(far, 'has', 'have')} no working {words.sensor}{within(system)}.")
    if modes.detectable is False:
        drifting = listed(pick(system.states, modes.drifting))
        sentences.append(
            f"No working {words.sensor} sees {modes.mode}, so the error in {drifting} grows without bound."
        )
    return (*sentences, *(f"In the sensor network, {problem}." for problem in shown_network_problems(verdict)))


def shown_network_problems(verdict: Verdict) -> tuple[str, ...]:
    """What is wrong with the sensor network, unless it is one that the user never gave and would not know of."""
    return verdict.network_problems if speaks_of_network(verdict.system) else ()


def remarks(verdict: Verdict) -> tuple[str, ...]:
    """How coverage varies through the day, on a kind of model in which it does."""
    return verdict._loss.now.remarks() if len(verdict.system.sensors) else ()


def summary(verdict: Verdict) -> dict[str, tuple[str, ...]]:
    """What a kind of model adds to an analysis, such as islands and critical sets, by heading."""
    return verdict._loss.now.summary()


def old_blind_spots(verdict: Verdict) -> str | None:
    """What was not covered before the failure either, where there is a failure."""
    loss = verdict._loss.reopened
    if not len(loss.blind_spots) or not (verdict._loss.missing.any() or verdict.still_lost):
        return None
    words, other = nouns(verdict.system), "other " * bool(len(loss.newly_lost))
    blind = words.places(pick(verdict.system.states, loss.blind_spots))
    return f"{counted(len(blind), other + words.state)} {verb(blind, 'was', 'were')} not covered before either."


def not_checked(verdict: Verdict) -> tuple[str, ...]:
    """Whatever this answer could have checked and did not."""
    incomplete = "At this size, states that reach the sensors only mixed with lost ones may be missing from the list."
    unchecked = verdict.unchecked if verdict.system.has_weights else None
    other = [note for note in verdict.system.assumptions[:1] if Note.of(note).kind is NoteKind.FLOW_METERS]
    said = (*other, unchecked, None if verdict.lost_complete else incomplete, outdated(verdict.system))
    return tuple(filter(None, said))


def outdated(system: System) -> str | None:
    """Say so if an earlier release made this water model. Those set no domain."""
    if system.domain or not any(Note.of(each).kind is NoteKind.MIXING for each in system.assumptions):
        return None
    return (
        "An earlier release made this model, on mean flows, which overstate what is seen. "
        "Load its EPANET file again to follow the water in time."
    )


def down_devices(system: System) -> tuple[str, ...]:
    """The sensors that are down, with a device's name for all of its own."""
    sensors, device = system.sensors, system.sensors.device_of
    whole = np.bincount(device, sensors.working) == 0
    # A device that has the name of a sensor outside it would be taken for that sensor.
    for at in indices(whole).tolist() if any(sensors.device) else ():
        namesake = find(sensors.names, sensors.devices[at])
        whole[at] = namesake is None or device[namesake] == at
    down = indices(~sensors.working).tolist()
    return tuple(dict.fromkeys(sensors.devices[device[at]] if whole[device[at]] else sensors.names[at] for at in down))


def verb(subjects: Sequence[str], one: str, many: str) -> str:
    """The form that agrees with so many subjects."""
    return one if len(subjects) == 1 else many
