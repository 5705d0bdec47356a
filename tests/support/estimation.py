"""The estimator's oracle and its random systems, for the tests and the benchmarks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.design import Design
from reobserve.analytics.estimator.nodes import Nodes
from reobserve.analytics.estimator.simulated_plant import SimulatedPlant
from reobserve.analytics.model.system import Digraph, Sensors, System
from reobserve.analytics.numerics.plant import plant_of


@cache
def paper_shaped(seed: int) -> System:
    """A random system of the paper's shape: 10 states, one unmatched, two parent SCCs and spectral radius 1.1.

    y1 is the α-sensor and is in no parent SCC. y2 and y3 are the β-sensors. The network is left to the product.
    """
    random, generic = np.random.default_rng(seed), np.random.default_rng(0).random((10, 10))
    while True:
        edges = random.random((10, 10)) < 0.22
        ends = np.cumsum(random.integers(2, 4, size=2))
        parents = [np.arange(ends[0]), np.arange(*ends)]
        for parent in parents:
            edges[: parent[0], parent] = edges[parent[-1] + 1 :, parent] = False
            edges[parent, parent[np.arange(len(parent)) - 1]] = True
        if not edges.any(axis=0).all():
            continue
        # With generic weights, the states of the one contraction are those that the null vector of A touches.
        _, sizes, directions = np.linalg.svd(edges * generic)
        unmatched = np.flatnonzero(np.abs(directions[-1]) > 1e-9)
        if sizes[-1] < 1e-12 < sizes[-2] and unmatched[0] >= ends[1]:
            count, component = connected_components(edges, connection="strong")
            targets, sources = np.nonzero(edges)
            if count - len(np.unique(component[sources[component[sources] != component[targets]]])) == 2:
                break
    A = edges * random.random((10, 10))
    H = np.eye(10)[[random.choice(states) for states in (unmatched, *parents)]]
    return System.from_matrices(A * 1.1 / np.abs(np.linalg.eigvals(A)).max(), H, process_noise=0.25, sensor_noise=0.25)


def rescaled(system: System, seed: int) -> tuple[System, FloatArray]:
    """The same system with each state in a unit up to 10⁸ times smaller or larger, and the factors."""
    factors = 10 ** np.random.default_rng(seed).uniform(-8, 8, len(system.states))
    A, H = system.A.copy(), system.H.copy()
    A.data = A.data * (factors[A.tocoo().row] / factors[A.indices])
    H.data = H.data / factors[H.indices]
    attributes = replace(system.attributes, noise=system.attributes.noise * factors)
    graph, sensors = Digraph(system.states, A), replace(system.sensors, H=H)
    return replace(system, graph=graph, attributes=attributes, sensors=sensors), factors


def with_sensors_on(system: System, states: Sequence[int]) -> System:
    """The system with these sensors in place of its own."""
    H = csr_array(eye_array(len(system.states), format="csr")[list(states)])
    return replace(system, sensors=Sensors.installed([f"y{row + 1}" for row in range(len(states))], H))


@dataclass(frozen=True)
class Node:
    """One sensor: its row of H, its noise, whose predictions it weighs, and its gain for each sensor it hears."""

    h: FloatArray
    noise: float
    weights: Mapping[str, float]
    gains: Mapping[str, FloatArray]


def nodes_of(system: System, design: Design) -> dict[str, Node]:
    """A design taken apart, by sensor name."""
    estimator, names = design.estimator, system.sensors.names
    plant, online = estimator.inputs.plant, estimator.inputs.nodes
    return {
        names[sensor]: Node(
            plant.H[sensor],
            float(np.sqrt(plant.r[sensor])),
            {names[other]: weight for other, weight in zip(online, row, strict=True) if weight},
            {names[other]: gain for other, gain in zip(heard, K.T, strict=True) if other >= 0},
        )
        for sensor, row, heard, K in zip(online, estimator.W, estimator.inputs.heard, estimator.K, strict=True)
    }


def plain_trial(
    A: FloatArray, networks: Sequence[Mapping[str, Node]], v: FloatArray, r: Mapping[str, FloatArray]
) -> list[dict[str, float]]:
    """Equations (3) and (4) of the paper, sensor by sensor on the true state: each node's squared error at each step.

    `networks` holds the nodes at each step, `v` the process noise of each step and `r` each sensor's standard noise.
    """
    x = np.ones(len(A))
    estimates = dict.fromkeys(networks[0], x)
    errors = []
    for step, nodes in enumerate(networks):
        for name in nodes.keys() - estimates.keys():
            known = {other: weight for other, weight in nodes[name].weights.items() if other in networks[step - 1]}
            total = sum(known.values())
            estimates[name] = np.sum([weight / total * estimates[other] for other, weight in known.items()], axis=0)
        x = A @ x + v[step]
        y = {name: node.h @ x + node.noise * r[name][step] for name, node in nodes.items()}
        updated = {}
        for name, node in nodes.items():
            prediction = sum(weight * (A @ estimates[other]) for other, weight in node.weights.items())
            updated[name] = prediction + sum(
                gain * (y[other] - nodes[other].h @ prediction) for other, gain in node.gains.items()
            )
        estimates = {name: np.asarray(estimate) for name, estimate in updated.items()}
        errors.append({name: float((x - estimate) @ (x - estimate)) for name, estimate in estimates.items()})
    return errors


def by_the_equations(estimator: Nodes, readings: Sequence[Mapping[str, float]]) -> FloatArray:
    """Steps × nodes × states, from the stacked form x̂ = (I − K H)(W ⊗ A) x̂ + K y, with an operating point of 0."""
    H, K = (block_diag(*part.values()) for part in (estimator.H, estimator.gains))
    loop, joint, found = (np.eye(len(K)) - K @ H) @ np.kron(estimator.W, estimator.A), np.zeros(len(K)), []
    for row in readings:
        joint = loop @ joint + K @ [row[name] for heard in estimator.hears.values() for name in heard]
        found.append(joint.reshape(len(estimator.W), -1))
    return np.array(found)


def simulated_run(system: System, steps: int) -> tuple[FloatArray, list[dict[str, float]]]:
    """The true states and the readings of a run that stays bounded."""
    plant = plant_of(system)
    moving = SimulatedPlant(plant)
    rows = [(moving.step(), moving.read(plant.H, plant.r).tolist()) for _ in range(steps)]
    return np.array([state for state, _ in rows]), [
        dict(zip(system.sensors.names, row, strict=True)) for _, row in rows
    ]
