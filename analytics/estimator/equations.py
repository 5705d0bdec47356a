"""The paper's distributed estimator, equations (3) and (4), and the linear system that its errors follow.

Node i fuses predictions, x̂⁻ᵢ = Σⱼ wᵢⱼ A x̂ⱼ, and then the measurements that it hears, x̂ᵢ = x̂⁻ᵢ + Kᵢ (yᵢ − Hᵢ x̂⁻ᵢ).
Its error follows eᵢ⁺ = Gᵢ Σⱼ wᵢⱼ eⱼ + Bᵢ z, where Gᵢ = (I − Kᵢ Hᵢ) A and z is the standard noise of states and
sensors. Arrays are stacked over nodes on their first axis, so W and the n × n blocks act in turn and W ⊗ A is never
formed. Kᵢ is the paper's Kⁱ Hᵢᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import diags_array, issparse

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, flushed, indices, marked
from reobserve.analytics.numerics.detectability import Detectability, detectability
from reobserve.analytics.numerics.kalman import Kalman, noise_root, noise_units, steady_filter
from reobserve.analytics.numerics.plant import Plant
from reobserve.analytics.numerics.sampling import thinned
from reobserve.analytics.structure.network import Fusion

NOBODY = -1
# Past this many entries in all the Gᵢ, they are not formed to advance an error.
_LARGE = 2 * 10**6
_SINGLE_FROM = 1_000
# From this many states it pays to multiply out only one triangle of the joint covariance, block by block.
_TRIANGLE_FROM = 32


@dataclass(frozen=True, eq=False)
class Measurements:
    """What each node hears, which no choice of gains changes.

    `nodes` are the positions of the online sensors. Row i of `heard` lists the sensors that node i hears, and is
    filled up with `NOBODY`, whose row of H is zero. A `solver` finds the centralised filter faster than afresh.
    """

    plant: Plant
    nodes: IntArray
    heard: IntArray
    solver: Callable[[BoolArray], Kalman | None] | None = None

    @cached_property
    def units(self) -> FloatArray:
        """For each state, a size against which its error can be called large or negligible."""
        return noise_units(self.plant.A, self.plant.Q)

    @cached_property
    def A(self) -> Any:
        """The plant's A, in sparse form if most of it is negligible."""
        A, units = self.plant.A, self.units
        kept = thinned(A * units / units[:, None], 1e-12)
        return (diags_array(units) @ kept @ diags_array(1 / units)).tocsr() if issparse(kept) else A

    @property
    def in_single_precision(self) -> bool:
        """Whether A is large and dense. Single precision is then twice as fast, and far finer than trials."""
        return len(self.plant.A) > _SINGLE_FROM and not issparse(self.A)

    def ahead(self, errors: FloatArray) -> FloatArray:
        """A times many errors."""
        if not self.in_single_precision:
            return np.asarray(self.A @ errors)
        size = self.units[:, None] * (np.abs(errors / self.units[:, None]).max() or 1.0)
        return np.asarray((self.single_A @ (errors / size).astype(np.float32)) * size)

    @cached_property
    def single_A(self) -> Any:
        """A in the noise's units and in single precision."""
        return single(self.plant.A * self.units / self.units[:, None])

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
        noise = (self.plant.H @ self.process)[self.heard] * (self.heard != NOBODY)[:, :, None]
        noise[:, :, len(self.plant.A) :] = np.sqrt(self.R) @ (self.heard[:, :, None] == np.flatnonzero(self.working))
        return np.asarray(noise)

    @cached_property
    def detectability(self) -> Detectability:
        """What all the nodes together can see."""
        return detectability(self.plant, self.working)

    @cached_property
    def central(self) -> Kalman | None:
        """The filter that hears all that any node hears."""
        plant, working = self.plant, self.working
        if not self.detectability.detectable:
            return None
        return (
            self.solver(working) if self.solver else steady_filter(plant.A, plant.Q, plant.H[working], plant.r[working])
        )

    @property
    def least_covariance(self) -> FloatArray:
        """A lower bound on every node's steady covariance, from which a recursion has the shortest way to go."""
        return np.zeros_like(self.plant.A) if self.central is None else self.central.covariance


@dataclass(frozen=True, eq=False)
class JointEstimator:
    """A network with its prediction weights W (nodes × nodes) and constant gains K (nodes × states × heard)."""

    inputs: Measurements
    W: FloatArray
    K: FloatArray

    @classmethod
    def without_gains(cls, plant: Plant, network: Fusion) -> JointEstimator:
        """The estimator that only predicts, from which a design starts."""
        hears = network.receives.toarray() != 0
        width = max(1, int(hears.sum(axis=1).max()))
        first = np.argsort(~hears, axis=1, kind="stable")[:, :width]
        heard = np.where(np.take_along_axis(hears, first, axis=1), first, NOBODY).astype(np.int32)
        gains = np.zeros((len(heard), len(plant.A), width))
        return cls(Measurements(plant, network.nodes, heard), network.W.toarray(), gains)

    @property
    def size(self) -> int:
        """The length of the joint error: nodes × states."""
        return int(self.K.shape[0] * self.K.shape[1])

    @property
    def large(self) -> bool:
        """Whether errors are advanced by A and the gains in turn, with no n × n matrix for each node."""
        return bool(self.size * self.K.shape[1] > _LARGE)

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
        mixed = mixed.reshape(*self.K.shape[:2], -1)
        if not self.large:
            return np.asarray(self.G @ mixed).reshape(self.size, -1)
        nodes, states, _ = mixed.shape
        ahead = self.inputs.ahead(np.ascontiguousarray(mixed.transpose(1, 0, 2)).reshape(states, -1))
        ahead = np.ascontiguousarray(ahead.reshape(states, nodes, -1).transpose(1, 0, 2))
        ahead -= self._corrections(self.inputs.H @ ahead)
        return np.asarray(ahead).reshape(self.size, -1)

    def disturbed(self, noise: FloatArray) -> FloatArray:
        """B z: what standard noise (noises × columns) adds to the joint errors in a step."""
        if not self.large:
            return self.B @ noise
        seen = (self.inputs.innovation.reshape(-1, len(noise)) @ noise).reshape(*self.inputs.heard.shape, -1)
        return np.asarray(self.inputs.process @ noise - self._corrections(seen)).reshape(self.size, -1)

    def _corrections(self, residuals: FloatArray) -> FloatArray:
        # NumPy multiplies stacks of single columns slowly.
        return self.K * residuals if self.K.shape[2] == 1 else self.K @ residuals

    def centralised(self) -> JointEstimator | None:
        """The steady centralised filter as a network of one node, which takes the same noise."""
        inputs = self.inputs
        if inputs.central is None or not inputs.working.any():
            return None
        alone = replace(inputs, nodes=inputs.nodes[:1], heard=indices(inputs.working)[None])
        alone.__dict__.update(A=inputs.A, process=inputs.process)
        return JointEstimator(alone, np.ones((1, 1)), inputs.central.gain[None])

    def next_covariance(self, mixed: FloatArray) -> FloatArray:
        """The joint covariance after a step, from the `mixed_covariance` before it."""
        G, B, (nodes, states) = self.G, self.B, self.K.shape[:2]
        if states < _TRIANGLE_FROM:
            half = (G @ mixed.reshape(nodes, states, -1)).reshape(mixed.shape)
            return np.asarray((G @ half.T.reshape(nodes, states, -1)).reshape(mixed.shape) + B @ B.T)
        P, blocks = np.empty_like(mixed), [slice(node * states, (node + 1) * states) for node in range(nodes)]
        for own, step in zip(blocks, G, strict=True):
            np.matmul(step, mixed[own, : own.stop], out=P[own, : own.stop])
        for own, step in zip(blocks, G, strict=True):
            row = step @ P[own.start :, own].T + B[own] @ B[own.start :].T
            P[own.start :, own], P[own, own.start :] = row.T, row
        return P

    def closed_loop(self) -> FloatArray:
        """(I − K H)(W ⊗ A) as one matrix, for the steady state, whose powers have no structure left."""
        return np.asarray(self.W[:, None, :, None] * self.G[:, :, None, :]).reshape(self.size, self.size)

    def without(self, silent: BoolArray, gone: BoolArray) -> JointEstimator:
        """The same gains once the `silent` sensors stop reading and the nodes of the `gone` ones leave.

        Nodes share out the weight of a neighbour that is gone in proportion to their other weights.
        """
        inputs, stays = self.inputs, ~gone[self.inputs.nodes]
        heard = np.where((silent | gone)[inputs.heard], NOBODY, inputs.heard)[stays]
        W = self.W[np.ix_(stays, stays)]
        W = W + np.diag(~W.any(axis=1))
        return JointEstimator(
            replace(inputs, nodes=inputs.nodes[stays], heard=heard),
            W / W.sum(axis=1, keepdims=True),
            self.K[stays] * (heard != NOBODY)[:, None, :],
        )


def single(matrix: Any) -> Any:
    """A matrix of entries near 1 in single precision, without those so small that their products would be denormal."""
    return flushed(matrix.astype(np.float32), 1e-12)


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
