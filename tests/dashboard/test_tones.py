"""Nothing is green that was not checked. These need no browser."""

from types import SimpleNamespace

import pytest

from reobserve.dashboard import markup
from reobserve.dashboard.panels import records
from reobserve.dashboard.views import overview


@pytest.mark.parametrize("stale, tone", [(False, "good"), (True, "warn")])
def test_a_system_of_the_first_release_needs_attention_while_it_is_stale(stale, tone):
    old = SimpleNamespace(coverage=None, coverage_before=None, lost=0, states=3, observable=True, stale=stale)
    assert overview._health(old)[0] == tone


def test_a_fit_whose_stand_ins_were_not_tried_is_a_warning(monkeypatch):
    def banner(tone, *lines):
        raise LookupError(tone)

    monkeypatch.setattr(markup, "banner", banner)
    untried = {"verdict": "", "irreplaceable": [], "validation": [{"error": None, "replaceable": False}]}
    with pytest.raises(LookupError, match="warn"):
        records.show_fit(untried, "plant", None)
