"""The switch between a system's map and the detailed drawing that a click on the map opens."""

from dataclasses import dataclass

from reobserve.analytics.model.system import System
from reobserve.analytics.structure.places import states_called
from reobserve.dashboard import choices, controls
from reobserve.dashboard.pictures import maps

_MAP, _DETAIL = "Map", "Detail"


@dataclass(frozen=True)
class Explorer:
    """What one page shows of a system: its map, or the drawing around `centre` if that is not None."""

    page: str
    on_map: bool
    centre: str | None

    def open(self, state: str) -> None:
        """Turn to the drawing around a state. For use as a callback."""
        choices.set_to(**{f"{self.page}-view": _DETAIL, f"{self.page}-state": state})


def explorer(row: controls.Place, page: str, system: System, keeps_centre: bool = False) -> Explorer:
    """Put the switch in a row of controls. A small system starts on its drawing, and a huge one has no map.

    The way back to the map forgets the centre, unless the page shows that in a box and so `keeps_centre`.
    """
    fits = maps.fits(system)
    usual = _MAP if fits and len(system.states) > maps.FEW_STATES else _DETAIL
    look = {"disabled": not fits, "help": None if fits else f"A map holds up to {maps.MOST_STATES:,} states."}
    view = controls.segments(row, "View", f"{page}-view", (_MAP, _DETAIL), usual, label_visibility="collapsed", **look)
    if (on_map := fits and view == _MAP) and not keeps_centre:
        choices.set_to(**{f"{page}-state": None})
    return Explorer(page, on_map, next(iter(states_called(system, choices.get(f"{page}-state"))), None))
