"""A system as nodes and arrows: around an incident, or whole with its sensor network above it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reobserve.analytics.analysis import SensorClass
from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.model.names import pick
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.structure.neighbourhood import Neighbourhood
from reobserve.analytics.structure.network import hubs_and_weights
from reobserve.dashboard.markup import short
from reobserve.dashboard.pictures import canvas
from reobserve.dashboard.pictures.canvas import AMBER, BLUE, GREEN, GREY, RED, Element

STATE, SENSOR = "state ", "sensor "
LOST_FILL = "#f7b0b0"
BASICS = (("●", GREY, "state"), ("→", GREY, "influences"), ("▢", BLUE, "sensor"), ("┈", BLUE, "reads"))
SIGNS = {
    "lost": ("◆", RED, "newly lost"),
    "blind": ("◌", AMBER, "not covered"),
    "down": ("⬚", RED, "sensor that is down"),
    "option": ("◎", GREEN, "site, with its rank"),
    "new": ("▣", GREEN, "new sensor"),
}
NETWORK = (("→", BLUE, "shares predictions (Gβ)"), ("⇢", AMBER, "shares its measurement (Gα)"))

# Past this many arrows, the α in a hub's name has to stand for them.
_HUB_ARROWS = 24
_NAME = 18
# Where this share of the states has a self-loop, the loops say little and are not drawn.
_MOST = 2 / 3


@dataclass(frozen=True)
class Look:
    """How a state is drawn. `tag` says in letters what `fill` says in colour."""

    fill: str = canvas.PLAIN
    tag: str = ""
    classes: tuple[str, ...] = ()

    @property
    def notable(self) -> bool:
        """Whether it stands out."""
        return bool(self.tag or self.classes)


def basics(system: System) -> tuple[tuple[str, str, str], ...]:
    """The legend for states, edges and sensors. A static model's edges point nowhere."""
    return (BASICS[0], ("—", GREY, "in one balance"), *BASICS[2:]) if system.static else BASICS


def loops_note(system: System) -> str:
    """A sentence if the self-loops are left out, or nothing."""
    loops, count = np.count_nonzero(system.A.diagonal()), len(system.states)
    if loops < _MOST * count:
        return ""
    who = "Every state has" if loops == count else f"{loops:,} of the {count:,} states have"
    return f"{who} a self-loop, which is not drawn."


def incident(
    system: System, part: Neighbourhood, looks: Mapping[str, Look], plan: Plan | None, on_tap: Callable[[str], None]
) -> None:
    """Each sensor stands beside its state, and so does each one that the plan adds."""
    points = canvas.fitted(part.points, 500, 360, part.surveyed)
    nodes, edges = _digraph(system, part, points, looks)
    place = dict(zip(pick(system.states, part.states), points, strict=True))
    taken = np.vstack([points, points[part.edges].mean(axis=1)])

    def attach(name: str, text: str, states: Sequence[str], fill: str, box: str, line: str) -> None:
        nonlocal taken
        if shown := [state for state in states if state in place]:
            spot = canvas.beside(place[shown[0]], taken)
            taken = np.vstack([taken, spot])
            nodes.append(canvas.node(SENSOR + name, text, spot, 0, fill, ("box", "inside", box)))
            edges.extend(canvas.edge(STATE + state, SENSOR + name, f"reads {line}") for state in shown)

    for new in plan.sensors if plan else ():
        attach(new.name, "+ new", [new.state], "#bfeed3", "new", "planned")
    sensors = system.sensors
    for sensor in sorted(part.sensors.tolist(), key=lambda sensor: bool(sensors.working[sensor])):
        name, reads = sensors.names[sensor], pick(system.states, sensors.reads(sensor))
        if sensors.working[sensor]:
            attach(name, short(name, _NAME), reads, "#dcebfc", "", "")
        else:
            attach(name, f"{short(name, _NAME)}\n{sensors.status[sensor]}", reads, "#fde3e3", "down", "cut")
    canvas.show(nodes, edges, "incident drawing", 440, on_tap)


def layered(
    system: System,
    part: Neighbourhood,
    looks: Mapping[str, Look],
    sensors: Sequence[SensorClass],
    picked: str | None,
    on_tap: Callable[[str], None],
) -> None:
    """The digraph below and the network of `sensors` above, which are those of `part` or none."""
    points = canvas.fitted(part.points, 800, 390 if sensors else 540, part.surveyed)
    nodes, edges = _digraph(system, part, points, looks)
    place = dict(zip(pick(system.states, part.states), points, strict=True))
    reads = [[state for state in sensor.states if state in place] for sensor in sensors]
    spots = _band(np.array([place[states[0]][0] for states in reads]), points[:, 1].min())
    for sensor, states, spot in zip(sensors, reads, spots, strict=True):
        down, role = sensor.status != "working", "α" * sensor.alpha + "β" * sensor.beta
        text = short(sensor.name, _NAME) + f" ({role})" * bool(role) + f"\n{sensor.status}" * down
        fill = "#fde3e3" if down else "#fbe3b8" if sensor.alpha else "#dcebfc"
        nodes.append(canvas.node(SENSOR + sensor.name, text, spot, 0, fill, ("box", "inside", "down" * down)))
        edges += [canvas.edge(STATE + state, SENSOR + sensor.name, "reads" + " cut" * down) for state in states]
    if sensors:
        edges += _network(system, part, spots)
    for each in nodes:
        if each["data"]["id"] == picked:
            each["classes"] = each["classes"].replace("minor", "") + " picked"
    canvas.show(nodes, edges, "graph drawing", 640, on_tap)


def _digraph(
    system: System, part: Neighbourhood, points: FloatArray, looks: Mapping[str, Look]
) -> tuple[list[Element], list[Element]]:
    names, room = pick(system.states, part.states), canvas.spacing(points)
    longest = min(max(map(len, names)), _NAME)
    inside, crowded = longest <= 4 and room >= 48, room < 4.0 * longest + 8
    size = float(np.clip(0.5 * room, 30, 36)) if inside else float(np.clip(0.45 * room, 8, 22))
    notable = sum(looks[name].notable for name in names if name in looks)
    nodes = []
    for name, point in zip(names, points, strict=True):
        look = looks.get(name, Look())
        # In a crowd, names appear on zooming in, except for a few that matter.
        loud = "option" in look.classes or "picked" in look.classes or (look.notable and notable <= 12)
        classes = (*look.classes, "inside" * inside, "minor" * (crowded and not loud))
        text = short(name, _NAME) + ("\n" if inside else " ") * bool(look.tag) + look.tag
        nodes.append(
            canvas.node(STATE + name, text, point, size * (1.4 if "lost" in classes else 1), look.fill, classes)
        )
    kind, loop = ("thin" if room < 40 else "") + " tie" * system.static, 0.8 * size + 2
    loops = not loops_note(system)
    pairs = {(a, b) for a, b in part.edges.tolist() if a != b or loops}
    return nodes, [
        canvas.edge(STATE + names[a], STATE + names[b], kind + " both" * (a != b and (b, a) in pairs), loop=loop)
        for a, b in sorted(pairs)
        if a <= b or (b, a) not in pairs
    ]


def _band(across: FloatArray, top: float) -> FloatArray:
    """Places above the digraph, in the left-to-right order of the states that the sensors read."""
    count = len(across)
    rank, rows = np.argsort(np.argsort(across, kind="stable")), max(2, -(-count // 7))
    width = min(800, 200 * (count - 1))
    return np.column_stack([(rank / max(count - 1, 1) - 0.5) * width, top - 75 - rank % rows * max(130 / rows, 42)])


def _network(system: System, part: Neighbourhood, spots: FloatArray) -> list[Element]:
    (hubs, W), shown, sensors = hubs_and_weights(system), part.sensors, system.sensors
    online, names = sensors.online[shown], pick(sensors.names, shown)
    measured = np.zeros((len(shown), len(shown)), dtype=bool)
    if system.network.measurement is not None:
        measured |= system.network.measurement[shown][:, shown].toarray() != 0
    if (hubs & sensors.working)[shown].sum() * (len(shown) - 1) <= _HUB_ARROWS:
        measured |= hubs[shown]
    links = {"prediction": W[shown][:, shown].toarray() != 0, "measurement": measured & sensors.working[shown]}
    edges = []
    for bend, (kind, heard) in zip((0.08, -0.16), links.items(), strict=True):
        for target, source in np.argwhere(heard & online & online[:, None] & ~np.eye(len(shown), dtype=bool)):
            length = min(float(np.hypot(*(spots[target] - spots[source]))), 400)
            edges.append(canvas.edge(SENSOR + names[source], SENSOR + names[target], kind, bend=bend * length))
    return edges
