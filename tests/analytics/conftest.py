import numpy as np
import pytest

from reobserve.analytics.structure import compiled


@pytest.fixture
def random():
    return np.random.default_rng(20)


@pytest.fixture(params=["interpreted", "compiled"])
def both_kernels(request, monkeypatch):
    """Small inputs are interpreted, so this is the only way that oracles meet the machine code."""
    monkeypatch.setattr(compiled, "_interprets", lambda size, loaded: request.param == "interpreted")
