"""The equivalence labels that an analysis writes on the stored graph."""

import numpy as np

from reobserve.analytics.arrays import IntArray, indices, marked
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.names import alphabetical_order, locate, pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.cheapest import restoring_states
from reobserve.analytics.repair.choice import MOST_REFINED, Chooser, chooser_for
from reobserve.analytics.repair.prices import prices_of
from reobserve.analytics.repair.restoration import Restorer, restorer_for
from reobserve.analytics.structure.network import with_network

REPLACEMENTS = 5
_MOST_MISSING = 500


def label(system: System) -> Labels:
    """Label every state and sensor. No label depends on the order of a file or on the choice of a matching."""
    system = with_network(system)
    chooser = chooser_for(system, prices_of(system))
    cover, order = chooser.cover, alphabetical_order(system.states)
    components = cover.parts.components
    scc = _first_members(components.of, order)
    lost = np.zeros(len(order), dtype=np.int8)
    lost[cover.unreached] += 1
    lost[cover.deficient] += 2
    lost[cover.confounded] = 4
    loss, modes, (replaceable_by, restores) = chooser.loss, chooser.modes(), _replaceable_by(chooser)
    return Labels(
        observable=cover.observable,
        distributed_observable=cover.observable and not chooser.health.problems,
        scc=scc,
        parent_scc=np.where(components.is_parent[components.of], scc, np.int32(-1)),
        contraction=_first_members(cover.parts.core.label, order),
        lost=lost,
        beta=cover.beta,
        critical=chooser.loss.now.critical,
        replaceable_by=replaceable_by,
        restores=restores,
        covered=loss.now.covered,
        newly_lost=marked(len(order), loss.newly_lost),
        essential=loss.now.essential[loss.now.device] & cover.working,
        coverage=loss.now.share,
        coverage_before=loss.before.share,
        detectable=modes.detectable,
        unchecked=modes.unchecked,
    )


def _first_members(group: IntArray, order: IntArray) -> IntArray:
    # The spare last entry is where group −1 lands.
    first = np.full(group.max() + 2, len(order), dtype=np.int32)
    np.minimum.at(first, group[order], np.arange(len(order), dtype=np.int32))
    return np.where(group >= 0, order[first[group]], np.int32(-1))


def _replaceable_by(chooser: Chooser) -> tuple[dict[str, tuple[str, ...]], dict[str, int]]:
    """The ways to make a system observable again or, where it never was or no way is allowed, the substitutes.

    With them comes how many of the newly lost each of those states restores.
    """
    if not (lost := len(chooser.loss.newly_lost)):
        return {}, {}
    if chooser.loss.whole and (found := _replacements(chooser)):
        return found, dict.fromkeys(pick(chooser.system.states, chooser.options.states[:REPLACEMENTS]), lost)
    restorer = restorer_for(chooser, 0.0)
    return _substitutes(restorer), {site.state: site.restores for site in restorer.substitutes}


def _substitutes(restorer: Restorer) -> dict[str, tuple[str, ...]]:
    """For each missing sensor, the best substitutes among those that win back some of what was near it."""
    system, loss, near = restorer.system, restorer.loss, restorer.loss.now.nearness
    sites = locate(system.states, [site.state for site in restorer.substitutes], "state")
    lost, best = marked(len(system.states), loss.newly_lost), {}
    for sensor in indices(loss.missing)[:_MOST_MISSING].tolist():
        own = lost & near.near(system.sensors.reads(sensor))
        # Where rank has a say, a site can help from anywhere.
        helps = sites if loss.now.rank_matters else sites[near.reversed.near(indices(own))[sites]]
        if own.any() and len(helps):
            best[system.sensors.names[sensor]] = pick(system.states, helps[:REPLACEMENTS])
    return best


def _replacements(chooser: Chooser) -> dict[str, tuple[str, ...]]:
    """Where one sensor is enough, its options. Otherwise, the options for each sensor of the plan, given the others."""
    system, cover = chooser.system, chooser.cover
    if len(chooser.options.states):
        best = pick(system.states, chooser.options.states[:REPLACEMENTS])
        matter = [
            sensor for sensor in indices(~cover.working) if np.isin(system.sensors.reads(sensor), cover.lost).any()
        ]
        return dict.fromkeys((system.sensors.names[sensor] for sensor in matter), best)
    states = chooser.best_states()
    if states is None:
        return {}
    replaced = chooser.replaced(states)
    replacements = {}
    for done, slot in enumerate(indices(replaced >= 0)):
        choices = states[slot, None]
        if done < MOST_REFINED:
            beside = np.delete(states, slot)
            others = chooser.ranked(restoring_states(cover, beside), beside).states
            choices = np.append(choices, others[others != choices[0]])[:REPLACEMENTS]
        replacements[system.sensors.names[replaced[slot]]] = pick(system.states, choices)
    return replacements
