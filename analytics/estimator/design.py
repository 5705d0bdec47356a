"""Design the distributed estimator of a system as it stands, and judge it beside the centralised filter."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reobserve.analytics.accuracy.solution import NotComputed, central_filter, solve
from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.equations import JointEstimator, node_blocks
from reobserve.analytics.estimator.gains.h2 import h2
from reobserve.analytics.estimator.gains.lmi import lmi
from reobserve.analytics.estimator.gains.local import local
from reobserve.analytics.estimator.gains.one_step import one_step
from reobserve.analytics.estimator.gains.scaled import scaled
from reobserve.analytics.estimator.size import EXACT_SIZE, blocks_fit, check_blocks, check_gains, check_size
from reobserve.analytics.estimator.stability import spectral_radius, steady_covariance
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.analytics.numerics.kalman import REFINED_UP_TO
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.structure.network import fusion, with_network


@dataclass(frozen=True)
class Method:
    """`gains(estimator, free_weights, execution)`, and the sizes (states × nodes) up to which it runs and is chosen.

    A `recursive` gain is the limit of the best gain for the next step, which is what a filter tends to after a gap. A
    `bounded` one follows a bound on each node's covariance, not the joint one. A `lean` one keeps no n × n matrix for a
    node. One that needs a `detectable` plant gives way on any other.
    """

    gains: Callable[[JointEstimator, bool, Execution], JointEstimator]
    largest: float
    automatic: float
    recursive: bool = False
    bounded: bool = False
    lean: bool = False
    detectable: bool = True


# Best first: `auto` takes the first that the size allows.
METHODS = {
    "h2": Method(h2, largest=2_000, automatic=600),
    "one-step": Method(one_step, largest=EXACT_SIZE, automatic=EXACT_SIZE, recursive=True, detectable=False),
    "local": Method(local, largest=np.inf, automatic=np.inf, recursive=True, bounded=True, detectable=False),
    "scaled": Method(scaled, largest=np.inf, automatic=np.inf, bounded=True, lean=True, detectable=False),
    "lmi": Method(lmi, largest=100, automatic=0),
}
GAINS = ("auto", *METHODS)
# Past this many nodes × states³, a step of any recursion over n × n blocks is slow enough for a lean gain to take over.
_LEAN_FROM = 5 * 10**8


@dataclass(frozen=True, eq=False)
class Design:
    """An estimator with its verdicts. `gain` names the method that made it.

    `drifting` holds the states whose error is unbounded. `covariances` is each node's steady error covariance (nodes ×
    states × states), or None when the estimator is not stable or too large for the exact covariance.
    """

    estimator: JointEstimator
    gain: str
    detectable: bool
    spectral_radius: float
    drifting: IntArray
    central_mse: float | None
    covariances: FloatArray | None

    @property
    def method(self) -> Method:
        """What the gain's method can do."""
        return METHODS[self.gain]

    @property
    def exact(self) -> bool:
        """Whether a filter with these gains follows the joint covariance, and not a bound on it."""
        return not self.method.bounded and self.estimator.size <= EXACT_SIZE

    @property
    def stable(self) -> bool:
        """Whether every node's error stays bounded."""
        return self.detectable and self.spectral_radius < STABLE_BELOW

    @property
    def node_mse(self) -> FloatArray | None:
        """Each node's steady MSE: the trace of its covariance."""
        return None if self.covariances is None else np.einsum("iaa->i", self.covariances)

    @property
    def steady_mse(self) -> float | None:
        """The mean of `node_mse`."""
        return None if self.node_mse is None else float(self.node_mse.mean())


def design(
    system: System, gain: str = "auto", *, seed: int = 0, lean: bool = False, execution: Execution = LOCAL
) -> Design:
    """Design gains for the sensors that work now, and W too unless the user gave it. `seed` is for synthetic weights.

    No gain is stable on an undetectable plant. There, the first method that can do without stands in. `lean` is as
    in `method_for`.

    >>> found = design(System.from_matrices([[1.0]], [[1]], process_noise=1, sensor_noise=1))
    >>> found.gain, found.stable, round(found.steady_mse, 4), round(found.central_mse, 4)
    ('h2', True, 0.618, 0.618)
    """
    gain = method_for(system, gain, lean)
    execution.progress(0.0, "Preparing the plant")
    system, preparing = with_network(system), 0.5 * (len(system.states) > REFINED_UP_TO)
    start = JointEstimator.without_gains(plant_of(system, seed, execution.part(0, preparing / 3)), fusion(system))
    if preparing and system.has_weights:
        # The solve that `accuracy` keeps serves every phase of a run.
        start = replace(start, inputs=replace(start.inputs, solver=partial(central_filter, system)))
        with suppress(NotComputed):
            solve(system, execution.part(preparing / 3, preparing))
    if METHODS[gain].detectable and not start.inputs.detectability.detectable:
        gain = next(name for name, method in METHODS.items() if not method.detectable and start.size <= method.largest)
    designed = preparing if METHODS[gain].lean else 0.8
    estimator = METHODS[gain].gains(start, "weights" in system.network.designed, execution.part(preparing, designed))
    return assess(estimator, gain, execution.part(designed, 1))


def assess(estimator: JointEstimator, gain: str, execution: Execution = LOCAL) -> Design:
    """Judge an estimator, whatever its gains were designed for."""
    seen, central = estimator.inputs.detectability, estimator.inputs.central
    radius, unstable = spectral_radius(estimator, execution)
    exact = seen.detectable and radius < STABLE_BELOW and estimator.size <= EXACT_SIZE
    P = steady_covariance(estimator, execution) if exact else None
    return Design(
        estimator,
        gain,
        seen.detectable,
        radius,
        np.union1d(seen.drifting, unstable),
        None if central is None else central.mse,
        None if P is None else node_blocks(P, len(estimator.W)),
    )


def method_for(system: System, gain: str, lean: bool = False) -> str:
    """The method that `gain` means for this system, or an error when it is unknown or the system too large for it.

    `lean` says that the caller keeps no n × n matrix for each node either, so that a lean method is of use.
    """
    if gain not in (known := ("auto", *METHODS)):
        raise InputError(f"gain {gain!r} is not one of {', '.join(known)}.{suggestion(str(gain), known)}")
    check_size(system, steps=1, trials=0)
    states, nodes = len(system.states), int(system.sensors.online.sum())
    if nodes == 0:
        raise InputError(f"every sensor of {system.name} is offline, so no node is left to estimate. Keep one online.")
    large = lean and states * nodes > EXACT_SIZE and (nodes * states**3 > _LEAN_FROM or not blocks_fit(system))
    automatic = next(name for name, each in METHODS.items() if states * nodes <= each.automatic and each.lean >= large)
    if gain != "auto" and states * nodes > METHODS[gain].largest:
        raise InputError(
            f"the {gain} gain takes at most {METHODS[gain].largest:,.0f} states × sensors, and {system.name} has "
            f"{states:,} × {nodes:,}. Use the {automatic} gain."
        )
    gain = automatic if gain == "auto" else gain
    if lean and METHODS[gain].lean:
        check_gains(system)
    else:
        check_blocks(system, f"Use the {automatic} gain." if lean else "Take a part of the system.")
    return gain
