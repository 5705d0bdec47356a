"""Write a simulation's figure to a file."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.figures.fonts import fit_fonts
from reobserve.analytics.figures.results import SIZE
from reobserve.analytics.figures.run import draw_run
from reobserve.analytics.model.names import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")


def plot_path(path: str | Path) -> Path:
    """Check a plot's file name, so that a bad one can be refused before a long run."""
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a plot is written as {', '.join(SUFFIXES)}. End the name with one of them.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another.")
    return path


def write_plot(
    run: Mapping[str, Any], path: str | Path, title: str | None = None, notify: Callable[[str], None] | None = None
) -> Path:
    """Save `run_figure` in the format that the file's name ends with. `notify` hears of letters that no font has."""
    path, figure = plot_path(path), run_figure(run, title)
    if (missing := fit_fonts(figure)) and notify:
        notify(
            f"No installed font has {listed(list(missing))}, so {path.name} shows boxes for them. "
            "Install a font such as Noto Sans for that script."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            figure.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error
    return path


def run_figure(run: Mapping[str, Any], title: str | None = None) -> Figure:
    """The figure of `Simulation.to_dict()`, of which pyplot keeps no record."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=SIZE, layout="constrained")
    draw_run(figure, run, title)
    return figure
