"""The detailed drawing of a few states with their sensors, a plan and the sites on offer."""

from collections.abc import Callable, Sequence

from reobserve.analytics.analysis import Verdict
from reobserve.analytics.arrays import IntArray
from reobserve.analytics.model.names import find, pick
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.structure.neighbourhood import neighbourhood
from reobserve.dashboard import markup
from reobserve.dashboard.pictures import canvas, drawing
from reobserve.dashboard.pictures.drawing import Look
from reobserve.dashboard.pictures.maps import FEW_STATES, Colouring

_SEEDS = 5


def show(
    verdict: Verdict,
    plan: Plan | None,
    centre: str | None,
    sites: Sequence[str] = (),
    first: Sequence[str] = (),
    on_site: Callable[[str], None] | None = None,
) -> None:
    """Draw around `centre`, or else around what is down and planned. The sensors `first` come before the others."""
    system, ranks = verdict.system, {state: f"#{rank}" for rank, state in enumerate(sites, 1)}
    down = system.sensors.locate([*first, *verdict.down][:_SEEDS])
    read = [state for sensor in down for state in pick(system.states, system.sensors.reads(sensor)[:2])]
    planned = plan.add[:_SEEDS] if plan else ()
    around = [centre] if centre else [*read, *ranks, *planned, *verdict.newly_lost[: FEW_STATES // 2]]
    part = neighbourhood(system, around, FEW_STATES, first)
    names = pick(system.states, part.states)
    looks, legend = coverage_looks(verdict, names)
    for state in names:
        look, marks = looks.get(state, Look()), ("option",) * (state in ranks) + ("picked",) * (state == centre)
        looks[state] = Look(look.fill, ranks.get(state, ""), look.classes + marks)

    def tapped(node: str) -> None:
        if on_site and node.startswith(drawing.STATE) and (state := node.removeprefix(drawing.STATE)) in ranks:
            on_site(state)

    drawing.incident(system, part, looks, plan, tapped)
    signs = {"down": verdict.down, "option": set(ranks).intersection(names), "new": set(planned).intersection(names)}
    canvas.legend([*drawing.basics(system), *legend, *(drawing.SIGNS[name] for name, there in signs.items() if there)])
    remarks = (centre and f"Centred on {centre}.", part.left_out, drawing.loops_note(system))
    markup.say(" ".join(filter(None, remarks)), quiet=True)


def looks_of(
    colouring: Colouring, names: Sequence[str], states: IntArray
) -> tuple[dict[str, Look], list[tuple[str, str, str]]]:
    """A map's colouring on the drawing, where each colour has a number in place of its shape, and the legend for it."""
    kinds = colouring.kind[states].tolist()
    looks = {kind: Look(_pale(colouring.kinds[kind].colour), str(kind + 1)) for kind in sorted(set(kinds))}
    labels = {kind: colouring.kinds[kind].label or colouring.kinds[kind].meaning for kind in looks}
    legend = [("●", look.fill, f"{look.tag}: {labels[kind]}") for kind, look in looks.items()]
    return {name: looks[kind] for name, kind in zip(names, kinds, strict=True)}, legend


def _pale(colour: str) -> str:
    return "#" + bytes((part + 255) // 2 for part in bytes.fromhex(colour[1:])).hex()


def coverage_looks(verdict: Verdict, states: Sequence[str]) -> tuple[dict[str, Look], list[tuple[str, str, str]]]:
    """The look of each of these states that is not covered, and the legend for those looks."""
    looks: dict[str, Look] = {}
    legend = []
    kinds = ("lost", drawing.LOST_FILL, verdict.newly_lost), ("blind", canvas.PLAIN, verdict.blind_spots)
    for kind, fill, members in kinds:
        if shown := [state for state in states if find(members, state) is not None]:
            looks |= dict.fromkeys(shown, Look(fill, "", (kind,)))
            legend.append(drawing.SIGNS[kind])
    if still := [state for state in states if find(verdict.still_lost, state) is not None]:
        looks |= dict.fromkeys(still, Look(canvas.FILLS[1], "", ("lost", "blind")))
        legend.append(("◆", canvas.AMBER, "still lost"))
    return looks, legend
