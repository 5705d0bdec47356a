"""From the stacked estimator that is designed and judged to the one that nodes hold by name, and back."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, indices
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import Design
from reobserve.analytics.estimator.equations import NOBODY, JointEstimator, Measurements
from reobserve.analytics.estimator.nodes import Nodes
from reobserve.analytics.estimator.stability import spectral_radius
from reobserve.analytics.model.names import listed, locate, pick
from reobserve.analytics.model.outputs import feedthrough_of, offsets_of
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.numerics.plant import Plant, plant_of
from reobserve.analytics.numerics.sampling import zero_order_hold
from reobserve.analytics.structure.network import fusion, with_network

Held = TypeVar("Held", bound=Nodes)


def for_nodes(kind: type[Held], system: System, found: Design) -> Held:
    """What the nodes need of a design for this system."""
    joint, names, inputs = found.estimator, system.sensors.names, system.inputs
    plant, heard = joint.inputs.plant, [row != NOBODY for row in joint.inputs.heard]
    B, offsets = (
        np.nan_to_num(inputs.B.toarray()) if inputs else None,
        dict(zip(names, offsets_of(system), strict=True)),
    )
    sensors = system.sensors
    unusual = pick(names, indices(feedthrough_of(system).any(axis=1) | sensors.cumulative | (sensors.wraps_at > 0)))
    plain = (
        f"Nodes take the readings of {listed(unusual)} as y = H x. Undo any feedthrough, wrapping or totalling first."
    )
    if B is not None and plant.source and plant.source[1] and plant.dt:
        B = zero_order_hold(plant.source[0].A.toarray(), B, plant.dt)
    nodes = pick(names, joint.inputs.nodes)
    held = kind(
        system.states,
        nodes,
        plant.A,
        joint.W,
        {name: H[used] for name, H, used in zip(nodes, joint.inputs.H, heard, strict=True)},
        {name: K[:, used] for name, K, used in zip(nodes, joint.K, heard, strict=True)},
        {name: pick(names, row[used]) for name, row, used in zip(nodes, joint.inputs.heard, heard, strict=True)},
        system=system.name,
        dt=plant.dt,
        operating_point=system.attributes.offset,
        inputs=inputs.names if inputs else (),
        B=B,
        offsets=offsets | (dict(zip(inputs.names, inputs.offset, strict=True)) if inputs else {}),
        assumptions=tuple(map(str, plant.assumptions)) + (plain,) * bool(unusual),
        basis=basis_of(system),
    )
    held.__dict__["spectral_radius"] = found.spectral_radius
    return held


def basis_of(system: System) -> str:
    """A hash of all that gains are designed for, but for the statuses. When it changes, new ones are due."""
    system = with_network(system)
    sensors, network, inputs, states = system.sensors, system.network, system.inputs, system.attributes
    settings = system.states, sensors.names, bool(system.continuous), system.dt and float(system.dt)
    digest = hashlib.sha256(repr(settings).encode())
    parts = [states.noise, states.offset, sensors.noise, sensors.offset, network.hubs, inputs and inputs.offset]
    for matrix in (system.A, system.H, system.correlation, network.W, network.measurement, inputs and inputs.B):
        parts += [matrix.indptr, matrix.indices, matrix.data] if isinstance(matrix, csr_array) and matrix.nnz else []
    for part in parts:
        # Single precision, so that a model which went through a file or the database keeps its hash.
        digest.update(np.nan_to_num(np.asarray(part, dtype=float), nan=-1.0).clip(-1e38, 1e38).astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def on_network_of(given: Nodes, system: System) -> System:
    """The system with the estimator's links in place of its own, if they differ, so that verdicts are about those."""
    names = system.sensors.names
    nodes = locate(names, given.sensors, "sensor")
    W, hears = np.eye(len(names)), np.zeros((len(names), len(names)), dtype=bool)
    W[np.ix_(nodes, nodes)] = given.W
    for node, name in zip(nodes, given.sensors, strict=True):
        hears[node, locate(names, given.hears[name], "sensor")] = True
    own = fusion(system)
    linked = np.array_equal(own.W.toarray() != 0, W[np.ix_(own.nodes, own.nodes)] != 0)
    if linked and np.array_equal(own.receives.toarray() != 0, (hears & system.sensors.working)[own.nodes]):
        return system
    hubs = np.asarray(hears[nodes].all(axis=0))
    others = hears & ~hubs & ~np.eye(len(names), dtype=bool)
    return replace(system, network=Network(hubs, csr_array(W), csr_array(others.astype(float))))


def stacked(given: Nodes, system: System, seed: int) -> JointEstimator:
    """The given weights and gains on the plant of this system, less the sensors that are down."""
    plant, sensors = plant_of(system, seed), system.sensors
    if set(given.states) != set(system.states):
        odd = listed(sorted({*given.states} ^ {*system.states}))
        raise InputError(f"the estimator and {system.name} have different states: only one of them has {odd}.")
    if absent := [
        name for name, on in zip(sensors.names, sensors.online, strict=True) if on and name not in given.hears
    ]:
        raise InputError(f"the estimator has no node for {listed(absent)}. Give it one, or mark the sensor offline.")
    order = np.argsort(locate(system.states, given.states, "state"))
    _check_same("A", given.A[np.ix_(order, order)], plant.A, system, plant)
    for name, heard in given.hears.items():
        rows = plant.H[locate(sensors.names, heard, "sensor")]
        _check_same(f"H of {name}", given.H[name][:, order], rows, system, plant)
    nodes = locate(sensors.names, given.sensors, "sensor")
    joint = _joint(given, plant, nodes, [locate(sensors.names, given.hears[name], "sensor") for name in given.sensors])
    return replace(joint, K=joint.K[:, order]).without(~sensors.working, ~sensors.online)


def own_radius(given: Nodes) -> float:
    """The spectral radius of an estimator on the plant that it was made for. No noise enters into it."""
    H = np.concatenate([*given.H.values(), np.zeros((1, len(given.A)))])
    rows = np.split(np.arange(len(H) - 1), np.cumsum([len(heard) for heard in given.hears.values()])[:-1])
    plant = Plant(given.A, np.eye(len(given.A)), H, np.ones(len(H)))
    return spectral_radius(_joint(given, plant, np.arange(len(given.W)), rows))[0]


def _joint(given: Nodes, plant: Plant, nodes: np.ndarray, rows: Sequence[np.ndarray]) -> JointEstimator:
    """Nodes go in the order of their positions, as in a design."""
    heard = np.full((len(nodes), max(1, *map(len, rows))), NOBODY, dtype=np.int32)
    K = np.zeros((len(nodes), len(plant.A), heard.shape[1]))
    for node, (own, gain) in enumerate(zip(rows, given.gains.values(), strict=True)):
        heard[node, : len(own)], K[node, :, : len(own)] = own, gain
    order = np.argsort(nodes)
    inputs = Measurements(plant, nodes[order].astype(np.int32), heard[order])
    return JointEstimator(inputs, given.W[np.ix_(order, order)], K[order])


def _check_same(what: str, own: FloatArray, true: FloatArray, system: System, plant: Plant) -> None:
    if not np.allclose(own, true, rtol=1e-6, atol=1e-9 * np.abs(true).max(initial=0)):
        hint = " Its weights are synthetic, so take the seed of the design." * plant.synthetic
        hint += " A continuous model's A is the sampled one." * bool(plant.source and plant.source[1])
        raise InputError(
            f"the estimator's {what} differs from that of {system.name}, by up to {np.abs(own - true).max():.3g}. "
            f"Only W and the gains may be your own.{hint}"
        )
