import pickle
from dataclasses import replace

import pytest

import reobserve
from reobserve.analytics.model.notes import Note, NoteKind, about


@pytest.mark.parametrize("kind", [kind for kind in NoteKind if kind.value[0] != "{}"])
def test_a_note_gets_its_kind_back_from_plain_text(kind):
    note = kind("1.5", "two (2)", "")
    for back in (Note.of("".join(note)), pickle.loads(pickle.dumps(note))):
        assert (back, back.kind, back.brief) == (note, kind, note.brief)


def test_other_sentences_are_notable_and_a_remark_keeps_its_kind():
    assert (Note.of("The pump is off.").kind, Note.of("The pump is off.").brief) == (NoteKind.NOTABLE, None)
    assert about("a.csv", NoteKind.ROUTINE("read 3 rows")).kind is NoteKind.ROUTINE


def test_only_a_guessed_time_base_leaves_detectability_open():
    system = reobserve.System.from_matrices([[-2.0, 0], [0, -1]], [[0, 1]], continuous=True, dt=1)
    as_released = "A sample time was given with no time base: continuous time is assumed."
    assert reobserve.analyze(replace(system, assumptions=(as_released,))).detectable is None
    assert reobserve.analyze(replace(system, assumptions=("The logger has no time base of its own.",))).detectable
