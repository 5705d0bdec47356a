"""The paper's distributed estimator, equations (3) and (4), and the linear system that its errors follow.

Node i fuses predictions, x̂⁻ᵢ = Σⱼ wᵢⱼ A x̂ⱼ, and then the measurements that it hears, x̂ᵢ = x̂⁻ᵢ + Kᵢ (yᵢ − Hᵢ x̂⁻ᵢ).
Its error follows eᵢ⁺ = Gᵢ Σⱼ wᵢⱼ eⱼ + Bᵢ z, where Gᵢ = (I − Kᵢ Hᵢ) A and z is the standard noise of states and
sensors. Arrays are stacked over nodes on their first axis, so W and the n × n blocks act in turn and W ⊗ A is never
formed. Kᵢ is the paper's Kⁱ Hᵢᵀ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, marked
from reobserve.analytics.numerics.detectability import Detectability, detectability
from reobserve.analytics.numerics.kalman import Kalman, noise_root, steady_filter
from reobserve.analytics.numerics.plant import Plant
from reobserve.analytics.structure.network import Fusion

NOBODY = -1


@dataclass(frozen=True, eq=False)
class Inputs:
    """What each node hears, which no choice of gains changes.

    `nodes` are the positions of the online sensors. Row i of `heard` lists the sensors that node i hears, and is
    filled up with `NOBODY`, whose row of H is zero.
    """

    plant: Plant
    nodes: IntArray
    heard: IntArray

    @cached_property
    def working(self) -> BoolArray:
        """The sensors that some node hears."""
        return marked(len(self.plant.r), self.heard[self.heard != NOBODY])

    @cached_property
    def H(self) -> FloatArray:
        """Hᵢ, as nodes × heard × states."""
        return np.asarray(self.plant.H[self.heard] * (self.heard != NOBODY)[:, :, None])

    @cached_property
    def HA(self) -> FloatArray:
        """Hᵢ A."""
        return self.H @ self.plant.A

    @cached_property
    def R(self) -> FloatArray:
        """Rᵢ, as nodes × heard × heard. A variance of 1 for `NOBODY` keeps it invertible and that gain at 0."""
        variances = np.where(self.heard != NOBODY, self.plant.r[self.heard], 1.0)
        return np.asarray(variances[:, :, None] * np.eye(self.heard.shape[1]))

    @cached_property
    def process(self) -> FloatArray:
        """How z enters every prediction error, as states × noises. The noises are the states', then the sensors'."""
        return np.pad(noise_root(self.plant.Q), ((0, 0), (0, int(self.working.sum()))))

    @cached_property
    def innovation(self) -> FloatArray:
        """How z enters the innovations, as nodes × heard × noises."""
        noise = self.H @ self.process
        noise[:, :, len(self.plant.A) :] = np.sqrt(self.R) @ (self.heard[:, :, None] == np.flatnonzero(self.working))
        return noise

    @cached_property
    def detectability(self) -> Detectability:
        """What all the nodes together can see."""
        return detectability(self.plant, self.working)

    @cached_property
    def central(self) -> Kalman | None:
        """The filter that hears all that any node hears."""
        plant, working = self.plant, self.working
        return (
            steady_filter(plant.A, plant.Q, plant.H[working], plant.r[working])
            if self.detectability.detectable
            else None
        )

    @property
    def least_covariance(self) -> FloatArray:
        """A lower bound on every node's steady covariance, from which a recursion has the shortest way to go."""
        return np.zeros_like(self.plant.A) if self.central is None else self.central.covariance


@dataclass(frozen=True, eq=False)
class Estimator:
    """A network with its prediction weights W (nodes × nodes) and constant gains K (nodes × states × heard)."""

    inputs: Inputs
    W: FloatArray
    K: FloatArray

    @classmethod
    def without_gains(cls, plant: Plant, network: Fusion) -> Estimator:
        """The estimator that only predicts, from which a design starts."""
        hears = network.receives.toarray() != 0
        width = max(1, int(hears.sum(axis=1).max()))
        first = np.argsort(~hears, axis=1, kind="stable")[:, :width]
        heard = np.where(np.take_along_axis(hears, first, axis=1), first, NOBODY).astype(np.int32)
        gains = np.zeros((len(heard), len(plant.A), width))
        return cls(Inputs(plant, network.nodes, heard), network.W.toarray(), gains)

    @property
    def size(self) -> int:
        """The length of the joint error: nodes × states."""
        return int(self.K.shape[0] * self.K.shape[1])

    @cached_property
    def G(self) -> FloatArray:
        """Gᵢ, as nodes × states × states."""
        return np.asarray(self.inputs.plant.A - self.K @ self.inputs.HA)

    @cached_property
    def B(self) -> FloatArray:
        """The Bᵢ one below the other, as size × noises."""
        return np.asarray(self.inputs.process - self.K @ self.inputs.innovation).reshape(self.size, -1)

    def advanced(self, errors: FloatArray, W: FloatArray) -> FloatArray:
        """One step of joint errors (size × columns) without noise. W has a column for each node of the step before."""
        mixed = W @ errors.reshape(W.shape[1], -1)
        return np.asarray(self.G @ mixed.reshape(*self.G.shape[:2], -1)).reshape(self.size, -1)

    def next_covariance(self, mixed: FloatArray) -> FloatArray:
        """The joint covariance after a step, from the `mixed_covariance` before it."""
        shape = (*self.G.shape[:2], -1)
        half = (self.G @ mixed.reshape(shape)).reshape(mixed.shape)
        return np.asarray((self.G @ half.T.reshape(shape)).reshape(mixed.shape) + self.B @ self.B.T)

    def closed_loop(self) -> FloatArray:
        """(I − K H)(W ⊗ A) as one matrix, for the steady state, whose powers have no structure left."""
        return np.asarray(self.W[:, None, :, None] * self.G[:, :, None, :]).reshape(self.size, self.size)

    def without(self, silent: BoolArray, gone: BoolArray) -> Estimator:
        """The same gains once the `silent` sensors stop reading and the nodes of the `gone` ones leave.

        Nodes share out the weight of a neighbour that is gone in proportion to their other weights.
        """
        inputs, stays = self.inputs, ~gone[self.inputs.nodes]
        heard = np.where((silent | gone)[inputs.heard], NOBODY, inputs.heard)[stays]
        W = self.W[np.ix_(stays, stays)]
        return Estimator(
            replace(inputs, nodes=inputs.nodes[stays], heard=heard),
            W / W.sum(axis=1, keepdims=True),
            self.K[stays] * (heard != NOBODY)[:, None, :],
        )


def mixed_covariance(W: FloatArray, P: FloatArray) -> FloatArray:
    """(W ⊗ I) P (W ⊗ I)ᵀ: the joint covariance once every node has averaged its neighbours' estimates."""
    nodes, before = W.shape
    states = len(P) // before
    rows = (W @ P.reshape(before, -1)).reshape(-1, before, states)
    return np.asarray(W @ rows).reshape(nodes * states, nodes * states)


def node_blocks(P: FloatArray, nodes: int) -> FloatArray:
    """The diagonal blocks of a joint matrix, as nodes × states × states."""
    states = len(P) // nodes
    return P.reshape(nodes, states, nodes, states).diagonal(0, 0, 2).transpose(2, 0, 1).copy()
