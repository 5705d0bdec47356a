"""Is a system detectable with its own weights? The PBH test, with a plain account of what it could not tell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.model.notes import Note, NoteKind
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.detectability import Detectability, aliased, detectability
from reobserve.analytics.numerics.eigenspaces import QUICK_DENSE, lasting_modes
from reobserve.analytics.numerics.plant import plant_of

MAX_TESTED_STATES, MAX_TESTED_EDGES = 300_000, 3_000_000


@dataclass(frozen=True, eq=False)
class ModeCheck:
    """Whether the working sensors see every mode that does not die out by itself.

    When `detectable` is None, `unchecked` is a sentence that says why, and no mode counts as hidden. Where the time
    base is not known, the methods answer for both.
    """

    detectable: bool | None
    unchecked: str | None
    _working: BoolArray
    _tests: tuple[Detectability, ...] = ()

    @property
    def hidden(self) -> int:
        """How many independent lasting modes are unseen. An oscillation counts once."""
        return len(self._tests[0].hidden) if self.detectable is False else 0

    @property
    def mode(self) -> str:
        """A few words on the hidden modes, such as "a mode at s = 0", or '' when there is none."""
        return _described(self._tests[0]) if self.detectable is False else ""

    @cached_property
    def drifting(self) -> IntArray:
        """The states whose error is unbounded."""
        return self._tests[0].drifting if self.detectable is False else np.empty(0, dtype=np.int32)

    def seen_from(self, states: IntArray) -> IntArray:
        """For each of the states, by how many one more sensor on it lowers `hidden`."""
        return self._tests[0].seen_from(states) if self.detectable is False else np.zeros(len(states), dtype=np.int32)

    def restored_by(self, states: IntArray) -> BoolArray:
        """For each of the states, whether one more sensor on it leaves no hidden mode among those tested."""
        restores = np.ones(len(states), dtype=bool)
        for test in self._tests:
            restores &= test.restored_by(states)
        return restores

    def left_hidden(self, states: IntArray) -> IntArray:
        """For one more sensor on each state: 0 if it leaves no mode hidden, 1 if it sees some of them, and else 2."""
        return np.where(self.restored_by(states), 0, np.where(self.seen_from(states) > 0, 1, 2)).astype(np.int32)

    def indispensable(self) -> BoolArray:
        """For each installed sensor, whether losing it alone hides a lasting mode that is seen now."""
        needed = np.zeros(len(self._working), dtype=bool)
        for test in self._tests:
            needed |= marked(len(needed), indices(self._working)[test.indispensable()])
        return needed


def check_modes(system: System, dense: int = QUICK_DENSE) -> ModeCheck:
    """Test the working sensors. What depends on A alone is kept with `system.graph`, so that a what-if is cheap.

    Up to `dense` states that no certificate covers have all their modes tested; beyond, only their integrators.

    >>> check = check_modes(System.from_matrices([[-1, 1], [1, -1]], [[1, -1]], continuous=True))
    >>> check.detectable, check.mode, check.drifting.tolist()
    (False, 'a mode at s = 0', [0, 1])
    """
    working = system.sensors.working
    if not system.has_weights:
        return ModeCheck(None, "Some weights are not known, so only the structure was checked.", working)
    if len(system.states) > MAX_TESTED_STATES or system.A.nnz > MAX_TESTED_EDGES:
        return ModeCheck(
            None, f"Modes are tested on up to {MAX_TESTED_STATES:,} states and {MAX_TESTED_EDGES:,} edges.", working
        )
    H = csr_array(system.H[indices(working)])
    tests = tuple(_test(system, H, continuous, dense) for continuous in _time_bases(system))
    hiding = [test for test in tests if not test.detectable]
    if len(hiding) == len(tests):
        return ModeCheck(False, None, working, tests)
    if hiding:
        time = "continuous" if hiding[0].modes.continuous else "discrete"
        unchecked: str | None = (
            f"The verdict turns on the time base, which was not given: in {time} time no working sensor sees "
            f"{_described(hiding[0])}, so give --time continuous or --time discrete."
        )
    else:
        unchecked = next((test.untested for test in tests if test.untested), None)
    return ModeCheck(None if unchecked else True, unchecked, working, tests)


def _time_bases(system: System) -> tuple[bool, ...]:
    """Whether time is continuous: both answers if that was guessed, the guess first."""
    if system.continuous is None:
        return False, True
    guessed = any(Note.of(each).kind is NoteKind.TIME_BASE_GUESSED for each in system.assumptions)
    return (system.continuous, not system.continuous) if guessed else (system.continuous,)


def _test(system: System, H: csr_array, continuous: bool, dense: int) -> Detectability:
    modes = lasting_modes(system.graph, continuous, dense)
    if system.continuous and len(system.states) <= dense and aliased(modes, system.dt):
        return detectability(plant_of(system), system.sensors.working)
    return Detectability(modes, H)


def _described(test: Detectability) -> str:
    values, continuous = test.hidden, test.modes.continuous
    worst = values[np.argmax(values.real if continuous else np.abs(values))]
    real = worst.real if abs(worst.real) > 1e-9 * abs(worst) else 0.0
    digits = 3 if continuous else 6
    place = f"{'s' if continuous else 'z'} = {real:.{digits}g}" + (f" ± {worst.imag:.3g}i" if worst.imag else "")
    if len(values) == 1:
        return f"a mode at {place}"
    return f"{len(values):,} modes{'' if np.allclose(values, worst, 1e-6, 0) else ', the worst'} at {place}"
