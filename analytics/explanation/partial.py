"""What a partial repair leaves dark, in words: before it is applied, and afterwards."""

from reobserve.analytics.analysis import Verdict
from reobserve.analytics.explanation.verdict import verb
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.repair.recovery import Recovery

_NAMED = 12


def stays_dark(recovery: Recovery) -> str | None:
    """Name the newly lost states that `restore` does not win back."""
    lost, added, words = recovery._loss.newly_lost, recovery._restore.states, nouns(recovery.system)
    if added is None or not len(lost):
        return None
    if not (dark := pick(recovery.system.states, lost[~recovery._loss.now.covered_with(added)[lost]])):
        return None
    return f"This repair is partial: {words.listed(dark, _NAMED)} {verb(words.places(dark), 'stays', 'stay')} dark."


def still_dark(verdict: Verdict) -> str | None:
    """Name the states that are still lost, and the sensors that covered them."""
    if not verdict.still_lost:
        return None
    dark = nouns(verdict.system).listed(verdict.still_lost, _NAMED)
    return f"Still lost after the partial repair of {listed(verdict.partly_replaced, 3)}: {dark}."
