"""Notes and assumptions: a sentence for people, with a kind for code.

Assumptions are stored and exported as plain text. So those that code acts on have their wording here, and `Note.of`
gives one its kind back. Keep that wording: stored systems have it.
"""

from __future__ import annotations

import re
from enum import Enum
from typing import Self


class NoteKind(Enum):
    """Each kind's wording and, if it is routine, the few words that stand for it. Call one to write a note.

    A note that is not routine may change the answer, and is always shown.
    """

    NOTABLE = "{}", None
    ROUTINE = "{}", ""
    ZEROS_DROPPED = "dropped {}; a zero is not an edge", None
    TIME_BASE_GUESSED = "A sample time was given with no time base: continuous time is assumed.", None
    SAMPLE_TIME = "A sample time of {} s is assumed.", "samples {} s apart"
    SAMPLE_TIME_GUESSED = (
        "No sample time was given: {} s is assumed, from the speed of the modes.",
        "samples {} s apart",
    )
    SAMPLE_RATE = "{} samples a second are assumed.", "{} samples a second"
    NOISE = "A {} noise of {} is assumed{}.", "{} noise"
    MIXING = "Each node is a well-mixed volume, fed by the network's mean flows in {}.", "well-mixed nodes"
    PULSE = (
        "With a time limit, a change that lasts {} h is followed on the flows of each moment.",
        "a change that lasts {} h",
    )
    DECAY = "A first-order decay of {} a day is {}.", "a decay of {} a day"
    CHLORINE_DECAY = (
        "The file's bulk coefficient is 0, but it names no chemical: chlorine's {} a day is used.",
        "chlorine's decay of {} a day",
    )
    SWING_MODEL = (
        "The swing model is linearised at flat voltages, with lossless branches and angles in degrees.",
        "the linearised swing model",
    )
    INERTIA = "An inertia constant of {} s on each generator's rating is assumed, at {} Hz.", "inertia"
    DAMPING = "A damping of {} per unit of power for each rad/s is assumed at every bus.", "damping"
    DC_MODEL = (
        "The grid's model is the DC one: active power alone, at flat voltages and with no losses.",
        "the DC model",
    )
    GRID_NOISE = "A meter's noise of {} MW or {}° is assumed where none was given.", "meters to {} MW"
    FLOW_METERS = (
        "{} look like flow and injection meters, but this answer is for the swing model, which may see far more than a "
        "state estimator does. To ask what that can see, read the grid with --time static.",
        None,
    )
    OTHER_MODEL = "{}: this model leaves out {}.", None
    HYDRAULIC_HOUR = "The network is linearised at hour {} of its run {}.", "the network as at hour {}"
    FIXED_VALVES = "Pumps, valves and closed links keep their state: no leak switches one.", "no switching of valves"
    STILL_PIPES = "Pipes with almost no flow, here {}, resist as they would at {} L/s.", "a least flow in pipes"
    UNREAD_TANKS = "A tank that no gauge reads may be anywhere in its range, and reservoirs' heads are known.", "levels"
    DEMAND_NOISE = "Each demand is known to {}% of itself. Demands and sensors err independently.", "demands to {}%"
    METER_NOISE = "A meter that states no noise gets {}% of its flow, and {} L/s at least.", "meters to {}%"

    def __call__(self, *values: str | float) -> Note:
        wording, brief = self.value
        words = [each if isinstance(each, str) else f"{each:g}" for each in values]
        return Note(wording.format(*words), self, brief and brief.format(*words))


class Note(str):
    """A sentence that has a `kind`. `brief` is None unless it is routine.

    >>> Note.of("A sample time of 300 s is assumed.").brief
    'samples 300 s apart'
    """

    kind: NoteKind
    brief: str | None

    def __new__(cls, text: str, kind: NoteKind = NoteKind.NOTABLE, brief: str | None = None) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.brief = kind, brief
        return note

    @staticmethod
    def of(text: str) -> Note:
        """A sentence with its kind, also where that was lost in a file or a database."""
        if isinstance(text, Note):
            return text
        # The longest wording first, since a short one may fit another kind's sentence too.
        for kind in sorted(NoteKind, key=lambda kind: -len(kind.value[0])):
            pattern = "(.*?)".join(map(re.escape, kind.value[0].split("{}")))
            if kind.value[0] != "{}" and (found := re.fullmatch(pattern, text)):
                return kind(*found.groups())
        return Note(text)


def about(origin: str, remark: str) -> Note:
    """A remark on a file as a sentence that names the file, and keeps the remark's kind."""
    note = Note.of(remark)
    return Note(f"{origin}: {remark}.", note.kind, note.brief)
