"""Results as Matplotlib figures. Each is drawn from the result's JSON, so a stored run looks as a fresh one does."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.figures.fonts import fit_fonts
from reobserve.analytics.model.names import locate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
GREY, INK = "#B5B5B5", "#444444"
SIZE = (9, 5)

_LONGEST_NAME, _MOST_STATES, _MOST_SENSORS = 24, 20, 4


def shown(draw: Callable[..., None], *result: Any) -> Figure:
    """A figure of pyplot's, which a notebook shows, `pyplot.show` opens and `savefig` writes."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=SIZE, layout="constrained")
    try:
        draw(figure, *result)
    except InputError:
        pyplot.close(figure)
        raise
    fit_fonts(figure)
    return figure


def draw_accuracy(figure: Figure, answer: Mapping[str, Any]) -> None:
    """How much the worst hit states' deviations grew or, with none hit, every state's deviation for each unit."""
    if not answer["exact"]:
        raise InputError(answer["verdict"])
    if worst := answer["worst"][:_MOST_STATES]:
        axes = plain_axes(figure.subplots(), "x")
        finite = max(hit["ratio"] or 1.0 for hit in worst)
        lengths = [(hit["ratio"] or 1.3 * finite) - 1 for hit in worst]
        bars = axes.barh(range(len(worst)), lengths, left=1, color=[COLOURS[hit["ratio"] is None] for hit in worst])
        axes.bar_label(bars, list(map(_change, worst)), padding=4, fontsize=8, color=INK, parse_math=False)
        axes.set_yticks(range(len(worst)), [short(hit["state"]) for hit in worst], parse_math=False)
        axes.set(xlabel="Standard deviation now, over that before", ylim=(max(len(worst), 6) - 0.4, -0.6))
        axes.set_xlim(1, 1 + 1.35 * max(lengths))
        if worst[0]["ratio"] is None:
            # The length of an unbounded bar means nothing, so the scale ends before it does.
            axes.set_xticks([tick for tick in axes.get_xticks() if 1 <= tick <= finite])
    else:
        units, now = np.array(answer["units"]), np.array(answer["now"], dtype=float)
        kinds = list(dict.fromkeys(answer["units"]))[:_MOST_SENSORS]
        for axes, unit in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
            values = np.sort(now[(units == unit) & np.isfinite(now)])
            plain_axes(axes).plot(np.arange(1, len(values) + 1), values, ".-", color=COLOURS[0])
            axes.set(xlabel="States, best known first", ylim=(0, None))
            axes.xaxis.get_major_locator().set_params(integer=True)
            axes.set_ylabel("Standard deviation" + f" ({short(unit)})" * bool(unit), parse_math=False)
    caption(figure, f"{short(answer['system'], 50)}: accuracy", (answer["verdict"], *answer["assumptions"]))


def draw_placement(figure: Figure, placement: Mapping[str, Any], headline: str) -> None:
    """Coverage, or the typical deviation, against cost, with the plan marked."""
    axes, curve = plain_axes(figure.subplots()), placement["curve"]
    key = "deviation" if placement["objective"] == "accuracy" else "coverage"
    costs, values = [point["cost"] for point in curve], [100 * point[key] for point in curve]
    axes.plot(costs, values, ".-", color=COLOURS[0])
    planned = len(placement["plan"]["add"]) if placement["plan"] else None
    for point in (point for point in curve if point["sensors"] == planned):
        _mark(axes, point["cost"], 100 * point[key], "the plan")
    axes.set_xlabel("Cost of new sensors")
    axes.set_ylabel("Coverage (%)" if key == "coverage" else "Typical standard deviation (% of now)")
    remarks = headline[0].upper() + headline[1:], *placement["warnings"]
    caption(figure, f"{short(placement['system'], 50)}: what new sensors gain", remarks)


def draw_traffic(figure: Figure, traffic: Mapping[str, Any]) -> None:
    """The error against the messages a step, with the target and the plan."""
    axes = plain_axes(figure.subplots())
    for key, style, colour, label in (("screened", "-", GREY, "screened"), ("curve", "o", COLOURS[0], "designed")):
        ratios = np.array([point["ratio"] for point in traffic[key]], dtype=float)
        axes.plot([point["messages"] for point in traffic[key]], ratios, style, color=colour, label=label)
    axes.axhline(traffic["target"], color=INK, linestyle=":", label="target")
    if traffic["ratio"] is not None:
        _mark(axes, traffic["messages"], traffic["ratio"], "the plan")
    highest = max([traffic["target"], *(point["ratio"] or 1 for point in traffic["curve"])])
    axes.set(xlabel="Messages a step", ylabel="Error over the centralised filter's", ylim=(0.95, 1.15 * highest))
    axes.legend(frameon=False)
    caption(figure, f"{short(traffic['system'], 50)}: accuracy against traffic", (traffic["verdict"],))


def draw_estimates(figure: Figure, run: Mapping[str, Any], sensors: Sequence[str] | None) -> None:
    """For a few sensors, the readings beside the best value for them. By default the suspects come first."""
    names = run["sensors"]
    usual = list(dict.fromkeys([*(suspect["sensor"] for suspect in run["suspects"]), *names]))[:_MOST_SENSORS]
    chosen = locate(names, sensors or usual, "sensor")
    read, best, spread = (np.array(run[key], dtype=float) for key in ("readings", "stand_in", "stand_in_sd"))
    times = np.arange(len(read)) if run["seconds"] is None else np.array(run["seconds"]) - run["seconds"][0]
    panels = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    for axes, sensor in zip(panels, chosen, strict=True):
        trusted, unit = np.array(run["trusted"])[:, sensor], run["sensor_units"][sensor]
        plain_axes(axes).plot(times, best[:, sensor], color=COLOURS[0], linewidth=1.2, label="best value")
        for rows, colour, label in ((trusted, INK, "trusted reading"), (~trusted, COLOURS[1], "suspect reading")):
            axes.plot(times[rows], read[rows, sensor], ".", color=colour, markersize=3, label=label)
        # The first rows' band is wide, and must not set the scale.
        axes.set_ylim(axes.get_ylim())
        band = (best[:, sensor] + sign * 2 * spread[:, sensor] for sign in (-1, 1))
        axes.fill_between(times, *band, color=COLOURS[0], alpha=0.2, linewidth=0, label="± 2 deviations")
        axes.set_ylabel(short(names[sensor], 14) + f"\n({short(unit, 12)})" * bool(unit), parse_math=False)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=8)
    panels[-1].set_xlabel(f"{'Rows' if run['seconds'] is None else 'Seconds'} from {run['times'][0]}", parse_math=False)
    caption(figure, f"{short(run['system'], 50)}: estimates", (run["verdict"], *run["notes"]))


def plain_axes(axes: Axes, grid: Any = "y") -> Axes:
    """The same axes, with no box and a light grid."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#E8E8E8")
    axes.set_axisbelow(True)
    return axes


def caption(figure: Figure, heading: str, remarks: Sequence[str]) -> None:
    """A heading above, and small print below."""
    figure.suptitle(heading, x=0.01, ha="left", fontweight="bold", parse_math=False)
    footer = textwrap.fill(" ".join(remarks), 145, max_lines=6)
    figure.supxlabel(footer, x=0.01, ha="left", fontsize=8, color=INK, parse_math=False)


def short(name: str, most: int = _LONGEST_NAME) -> str:
    """A name that fits a label."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else f"{name[: most - 1]}…"


def _mark(axes: Axes, x: float, y: float, text: str) -> None:
    axes.plot(x, y, "o", color=COLOURS[1], markersize=9, fillstyle="none", markeredgewidth=2)
    axes.annotate(text, (x, y), (0, 10), textcoords="offset points", ha="center", color=COLOURS[1])


def _change(hit: Mapping[str, Any]) -> str:
    now = "unbounded" if hit["now"] is None else f"±{hit['now']:.3g} {short(hit['unit'], 12)}"
    return f"±{hit['before']:.3g} → {now}"
