"""A simulation as a Matplotlib figure."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.figures.results import COLOURS, GREY, INK, caption, plain_axes, short
from reobserve.analytics.model.names import counted, listed

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_run(figure: Figure, run: Mapping[str, Any], title: str | None = None) -> None:
    """Each sensor's MSE on a log scale, from `Simulation.to_dict()`, with the phases and what had to be assumed."""
    axes = plain_axes(figure.subplots())
    axes.set(yscale="log", xlim=(0, max(run["steps"] - 1, 1)), ylabel="Mean squared error")
    axes.set_xlabel("Step" if run["dt"] is None else f"Step ({run['dt']:g} s each)")
    entries = _draw_curves(axes, run)
    low, high = axes.get_ylim()
    if high < 20 * low:
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}")
    _draw_phases(axes, run)

    legend = axes.legend(list(entries), [""] * len(entries), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    # Labels are set afterwards, because Matplotlib drops one that starts with "_" and reads "$…$" as mathematics.
    for text, label in zip(legend.get_texts(), entries.values(), strict=True):
        text.set(text=label, parse_math=False, fontsize=9)
    marks = [f"{run['gain']} gain", *["synthetic weights"] * run["synthetic"]]
    heading = f"{title or short(run['system'], 50)} ({', '.join(marks)})"
    caption(figure, heading, (run["verdict"], *run["notes"], *run["assumptions"]))


def _draw_curves(axes: Axes, run: Mapping[str, Any]) -> dict[Artist, str]:
    from matplotlib.patches import Patch

    steps, names = np.arange(run["steps"]), run["sensors"]
    lines, low, high = (
        np.array(run[key], dtype=float)
        for key in ("expected_mse" if run["exact"] else "simulated_mse", "simulated_low", "simulated_high")
    )
    # Added sensors come last, so that a sensor has one colour whatever the repair.
    added = run["phases"][-1]["added"]
    order = sorted(range(len(names)), key=lambda sensor: names[sensor] in added)
    worst = np.argsort(-np.nan_to_num(lines).max(axis=0), kind="stable")[: len(COLOURS)]
    colours = dict(zip((sensor for sensor in order if sensor in worst), COLOURS, strict=False))
    entries: dict[Artist, str] = {}
    for sensor in order:
        if sensor not in colours:
            (other,) = axes.plot(steps, lines[:, sensor], color=GREY, linewidth=0.7, zorder=1)
        elif not np.isnan(lines[:, sensor]).all():
            (line,) = axes.plot(steps, lines[:, sensor], color=colours[sensor], linewidth=1.4)
            entries[line] = short(names[sensor])
    if len(names) > len(colours):
        entries[other] = f"{len(names) - len(colours):,} more"
    central = np.array(run["central_curve"], dtype=float)
    if np.isfinite(central).any():
        entries[axes.plot(steps, central, "--", color="black", linewidth=1.1)[0]] = "centralised filter"
    # With few trials a band reaches down to 0, which must not stretch the log scale.
    floor = axes.get_ylim()[0] / 1.5
    for sensor, colour in colours.items():
        band = np.maximum(low[:, sensor], floor), high[:, sensor]
        axes.fill_between(steps, *band, color=colour, alpha=0.25, linewidth=0)
    if run["trials"] > 1:
        kind = "exact" if run["exact"] else "mean"
        entries[Patch(color=GREY, alpha=0.6)] = f"95% band of\n{counted(run['trials'], 'trial')};\nlines are {kind}"
    return entries


def _draw_phases(axes: Axes, run: Mapping[str, Any]) -> None:
    before: set[str] = set()
    for phase in run["phases"]:
        label, down = phase["name"], [*phase["failed"], *phase["offline"]]
        if label == "down":
            label = f"{listed([short(name) for name in down if name not in before], 2)} down"
            axes.axvspan(phase["start"] - 0.5, phase["end"] - 0.5, color="#D55E00", alpha=0.06, linewidth=0)
        elif phase["added"]:
            label = f"{listed([short(name) for name in phase['added']], 2)} added"
        if phase["start"]:
            axes.axvline(phase["start"] - 0.5, color=INK, linewidth=0.8, linestyle=":")
        state = "stable" if phase["stable"] else "diverges"
        room = max(12, 85 * (phase["end"] - phase["start"]) // run["steps"])
        axes.text(
            (phase["start"] + phase["end"] - 1) / 2,
            1.01,
            f"{textwrap.fill(label, room, max_lines=3)}\n{state}, ρ = {phase['spectral_radius']:.4g}",
            transform=axes.get_xaxis_transform(),
            ha="center",
            va="bottom",
            fontsize=9,
            color=INK,
            parse_math=False,
        )
        before = set(down)
