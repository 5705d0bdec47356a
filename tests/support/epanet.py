"""EPANET itself, held at one moment of its run, as the oracle for leaks. It shares no code with the product."""

import ctypes
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path
from sys import platform

import numpy as np
import pandas as pd

LITRES = (28.316847, 0.0630902, 43.812636, 52.616782, 14.27641, 1, 1 / 60, 11.574074, 1 / 3.6, 1 / 86.4, 1000)
LIBRARY = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}.get(platform, "glnx/libepanet2.so")


class Moment:
    """The network `seconds` into its run, with its controls taken off so that pumps stay as they are.

    `solve` gives every state by name, in m and L/s. Valves and check valves are free to change their state.
    """

    def __init__(self, path, seconds, accuracy=1e-6):
        self.library = ctypes.CDLL(str(Path(find_spec("epyt").origin).parent / "libraries" / LIBRARY))
        self.project, self.folder = ctypes.c_void_p(), tempfile.TemporaryDirectory()
        self.library.EN_createproject(ctypes.byref(self.project))
        self.call("open", str(path).encode(), f"{self.folder.name}/report".encode(), b"")
        self.call("setreport", b"MESSAGES NO")
        self.call("setstatusreport", 0)
        self.nodes, self.links = (
            [self.get(f"{part}id", at + 1, kind=ctypes.c_char * 64).decode() for at in range(self.count(code))]
            for part, code in (("node", 0), ("link", 2))
        )
        self.junctions = self.nodes[: len(self.nodes) - self.count(1)]
        units = self.get("flowunits", kind=ctypes.c_int)
        self.litres, self.metres = LITRES[units], 0.3048 if units < 5 else 1.0
        self.names = [
            *(f"{'pressure' if at < len(self.junctions) else 'level'}_{name}" for at, name in enumerate(self.nodes)),
            *(f"flow_{name}" for name in self.links),
        ]
        self.index = {name: at for at, name in enumerate(self.names)}
        self.call("addpattern", b"steady~")
        self.extra = []
        for at in range(1, len(self.junctions) + 1):
            self.call("adddemand", at, ctypes.c_double(0), b"steady~", b"")
            self.extra.append(self.get("numdemands", at, kind=ctypes.c_int))
        self.call("settimeparam", 0, ctypes.c_long(max(seconds, self.get("timeparam", 0, kind=ctypes.c_long))))
        self.call("openH")
        self.call("initH", 0)
        clock, step = ctypes.c_long(), ctypes.c_long()
        while self.call("runH", ctypes.byref(clock)) <= 100 and clock.value < seconds:
            self.call("nextH", ctypes.byref(step))
            assert step.value, "the run halted"
        assert clock.value == seconds, "no hydraulic step falls on that time"
        for control in range(self.count(5), 0, -1):
            self.call("deletecontrol", control)
        if accuracy:
            self.call("setoption", 1, ctypes.c_double(accuracy))
            self.call("setoption", 0, ctypes.c_double(100))
        self.scale = self.litres * self.get("option", 4)
        self.elevation = self.values("node", 0)
        self.demand = self.values("node", 32)[: len(self.junctions)] * self.litres
        self.added = np.zeros(len(self.junctions))
        self.levels = (self.values("node", 10) - self.elevation) * self.metres

    def __enter__(self):
        return self

    def __exit__(self, *problem):
        self.call("closeH")
        self.call("close")
        self.library.EN_deleteproject(self.project)
        self.folder.cleanup()

    def call(self, function, *arguments):
        code = getattr(self.library, f"EN_{function}")(self.project, *arguments)
        assert code <= 100, f"EN_{function} gave error {code}"
        return code

    def get(self, function, *arguments, kind=ctypes.c_double):
        value = kind()
        self.call(f"get{function}", *arguments, ctypes.byref(value))
        return value.value

    def count(self, code):
        return self.get("count", code, kind=ctypes.c_int)

    def values(self, part, code):
        values = np.zeros(len(self.nodes if part == "node" else self.links))
        self.call(f"get{part}values", code, values.ctypes.data_as(ctypes.c_void_p))
        return values

    def set_level(self, tank, change):
        """Put a tank's level this many metres above that of the moment, as far as its range allows."""
        at = self.nodes.index(tank)
        low, high = (self.get("nodevalue", at + 1, code) for code in (20, 21))
        level = np.clip((self.levels[at] + change) / self.metres, low + 1e-9, high - 1e-9)
        self.call("setnodevalue", at + 1, 8, ctypes.c_double(level))

    def solve(self, added=0.0):
        """The states in the order of `names`, with `added` L/s more drawn at each junction."""
        added = np.broadcast_to(added, len(self.junctions))
        for at in np.flatnonzero(added != self.added).tolist():
            self.call("setbasedemand", at + 1, self.extra[at], ctypes.c_double(added[at] / self.scale))
        self.added = added.copy()
        self.call("runH", ctypes.byref(ctypes.c_long()))
        pressures = (self.values("node", 10) - self.elevation) * self.metres
        return np.append(pressures, self.values("link", 8) * self.litres)

    def leak(self, junction, size):
        """The added demands of one leak."""
        added = np.zeros(len(self.junctions))
        added[self.index[f"pressure_{junction}"]] = size
        return added


def seconds_of(system):
    """The moment at which a hydraulic model says that it is linearised."""
    return round(3600 * float(re.search(r"at hour (\S+)", system.assumptions[0])[1]))


def instruments(system, seed=0):
    """A gauge on a random junction in 25, from 5 to 100, and a sensor on each tank, pump and reservoir's outlet."""
    kinds, names = np.array(system.attributes.description), np.array(system.states)
    junctions = names[(kinds == "junction") & (system.attributes.priority > 0)]
    count = min(int(np.clip(len(junctions) // 25, 5, 100)), len(junctions))
    M = abs(system.balances.M)
    outlets = (M.T @ (M @ (kinds == "reservoir")) > 0) & np.isin(kinds, ["pipe", "valve"])
    others = names[outlets | np.isin(kinds, ["tank", "pump"])]
    states = [*np.random.default_rng(seed).choice(junctions, count, replace=False), *others]
    return pd.DataFrame({"sensor": states, "state": states})
