"""The equivalence labels that an analysis writes on the stored graph."""

from itertools import chain, zip_longest

import numpy as np

from reobserve.analytics.accuracy.comparison import compares_unasked
from reobserve.analytics.accuracy.solution import is_quick
from reobserve.analytics.analysis import network_problems
from reobserve.analytics.arrays import IntArray, indices, marked
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import prices_of
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.names import alphabetical_order, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.problem import MOST_REFINED, Repair
from reobserve.analytics.repair.restoration import substitutes
from reobserve.analytics.structure.network import with_network

REPLACEMENTS = 5
_MOST_MISSING = 500
# The states and edges that counting `restores` may visit in all, and an analysis's fixed cost in the same unit.
_MOST_STEPS, _STEPS_EACH = 500_000, 5_000


def label(system: System) -> Labels:
    """Label every state and sensor. No label depends on the order of a file or on the choice of a matching."""
    system = with_network(system)
    now, order = coverage(system), alphabetical_order(system.states)
    loss, diagnosis = Loss.of(now), now.diagnosis
    lost, (unreached, deficient, confounded) = np.zeros(len(order), dtype=np.int8), diagnosis.causes
    lost[unreached] += 1
    lost[deficient] += 2
    lost[confounded] = 4
    replaceable_by, restores = _replaceable_by(loss)
    return Labels(
        observable=diagnosis.observable,
        distributed_observable=diagnosis.observable and not network_problems(now),
        scc=_first_members(diagnosis.scc, order),
        parent_scc=_first_members(diagnosis.parent_scc, order),
        contraction=_first_members(diagnosis.contraction, order),
        island=diagnosis.island,
        critical_set=_first_members(diagnosis.critical_set, alphabetical_order(system.sensors.names)),
        lost=lost,
        beta=diagnosis.beta,
        critical=now.critical,
        replaceable_by=replaceable_by,
        restores=restores,
        covered=now.covered,
        seen_share=now.seen_share if now.scenarios > 1 else np.broadcast_to(np.nan, len(order)),
        newly_lost=marked(len(order), loss.newly_lost),
        essential=now.essential[now.device] & now.working,
        coverage=now.share,
        coverage_before=loss.before.share,
        detectable=now.modes.detectable,
        unchecked=now.modes.unchecked,
        still_lost=marked(len(order), loss.still_lost),
    )


def _first_members(group: IntArray, order: IntArray) -> IntArray:
    # The spare last entry is where group −1 lands.
    first = np.full(group.max(initial=-1) + 2, len(order), dtype=np.int32)
    np.minimum.at(first, group[order], np.arange(len(order), dtype=np.int32))
    return np.where(group >= 0, np.append(order, np.int32(-1))[first[group]], np.int32(-1))


def _replaceable_by(loss: Loss) -> tuple[dict[str, tuple[str, ...]], dict[str, int]]:
    """The ways to make a system observable again or, where it never was or no way is allowed, the substitutes.

    With them comes how many of the newly lost each of those states restores.
    """
    now, system = loss.now, loss.now.system
    if not (lost := len(loss.newly_lost)):
        return {}, {}
    repair = Repair(loss, prices_of(now), loss.whole, compares_unasked(now) or is_quick(system), time_limit=0.0)
    if loss.whole and (found := _replacements(repair)):
        if len(repair.options):
            return found, dict.fromkeys(pick(system.states, repair.options[:REPLACEMENTS]), lost)
        return found, _restored_alone(loss, found)
    restores = {site.state: site.restores for site in substitutes(repair)}
    sites, newly_lost, best = locate(system.states, restores, "state"), marked(len(now.priority), loss.newly_lost), {}
    # Each missing sensor gets the best of those that can win back some of what was near it.
    for sensor in indices(loss.missing)[:_MOST_MISSING].tolist():
        own = indices(newly_lost & now.in_range(sensor))
        if len(own) and len(helps := sites[now.useful_sites(own)[sites]]):
            best[system.sensors.names[sensor]] = pick(system.states, helps[:REPLACEMENTS])
    return best, restores


def _restored_alone(loss: Loss, options: dict[str, tuple[str, ...]]) -> dict[str, int]:
    """How many of the newly lost one sensor covers, on each option. Each takes an analysis, so the best come first."""
    now, by_rank = loss.now, dict.fromkeys(filter(None, chain(*zip_longest(*options.values()))))
    states = list(by_rank)[: _MOST_STEPS // (now.system.A.nnz + len(now.priority) + _STEPS_EACH)]
    sites = locate(now.system.states, states, "state")[:, None]
    return {name: int(now.covered_with(site)[loss.newly_lost].sum()) for name, site in zip(states, sites, strict=True)}


def _replacements(repair: Repair) -> dict[str, tuple[str, ...]]:
    """Where one sensor is enough, its options. Otherwise, the options for each sensor of the plan, given the others."""
    system, sensors = repair.loss.now.system, repair.loss.now.system.sensors
    if len(repair.options):
        matter = [down for down in indices(~sensors.working) if np.isin(sensors.reads(down), repair.targets).any()]
        return dict.fromkeys(
            (sensors.names[down] for down in matter), pick(system.states, repair.options[:REPLACEMENTS])
        )
    if (states := repair.best) is None:
        return {}
    replaced, replacements = repair.replaced(states), {}
    for done, slot in enumerate(indices(replaced >= 0)):
        choices = states[slot, None]
        if done < MOST_REFINED:
            beside = np.delete(states, slot)
            others = repair.ranked(repair.completing(beside), beside)
            choices = np.append(choices, others[others != choices[0]])[:REPLACEMENTS]
        replacements[sensors.names[replaced[slot]]] = pick(system.states, choices)
    return replacements
