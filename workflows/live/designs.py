"""Design an estimator that can be held: for a system, or for the end of a run."""

from collections.abc import Mapping
from typing import Any

from reobserve.analytics.estimator import design as designing
from reobserve.analytics.estimator.given import for_nodes
from reobserve.analytics.estimator.size import whole_number
from reobserve.analytics.estimator.timeline import timeline
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.analytics.repair.plan import Plan
from reobserve.ingest.designs import SUFFIXES, Estimator, design_bytes, suffix_of

__all__ = ["SUFFIXES", "Estimator", "design", "design_bytes", "design_of_run", "stability", "suffix_of", "summary"]


def design(system: System, gain: str = "auto", *, seed: int = 0, execution: Execution = LOCAL) -> Estimator:
    """The weights and gains that `simulate` would run, for the sensors that work now.

    Parameters
    ----------
    system
        The plant, its sensors and their network.
    gain
        `auto`, `h2`, `one-step`, `local`, `scaled` or `lmi`.
    seed
        For a model without weights: the seed of the synthetic ones.

    Returns
    -------
    Estimator
        `W` and each node's `gains`, to save, to simulate or to run node by node.

    Examples
    --------
    >>> estimator = design(System.from_matrices([[1.0]], [[1]], process_noise=1, sensor_noise=1))
    >>> estimator.gains["y1"].round(3), round(estimator.spectral_radius, 3)
    (array([[0.618]]), 0.382)
    """
    found = designing.design(system, gain, seed=whole_number("seed", seed, 0), lean=True, execution=execution)
    return for_nodes(Estimator, system, found)


def design_of_run(system: System, settings: Mapping[str, Any]) -> Estimator:
    """The gains that a queued simulation with these settings designed last."""
    events = {key: settings[key] for key in ("steps", "failed", "offline", "fail_at", "repair_at")}
    repair = Plan.from_dict(settings["repair"]) if isinstance(settings["repair"], dict) else settings["repair"]
    stages = timeline(system, **events, repair=repair, restore=settings.get("restore", False)).stages
    last = next(stage for stage in reversed(stages) if stage.name != "down" or settings["redesign"])
    return design(last.system, settings["gain"], seed=settings["seed"])


def stability(found: Estimator) -> str:
    """A sentence on whether the nodes' errors stay bounded."""
    if found.spectral_radius < STABLE_BELOW:
        return f"The error stays bounded: the spectral radius is {found.spectral_radius:.6g}."
    return f"The error will grow: the spectral radius is {found.spectral_radius:.6g}. 'reobserve simulate' says why."


def summary(found: Estimator) -> dict[str, Any]:
    """All but the matrices, as strict JSON."""
    return {
        **{key: getattr(found, key) for key in ("system", "states", "sensors", "hears", "dt", "assumptions")},
        "spectral_radius": found.spectral_radius,
        "stable": found.spectral_radius < STABLE_BELOW,
    }
