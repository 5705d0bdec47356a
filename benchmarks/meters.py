"""Large grids with random meters, beside SciPy's factorisation of the state estimator's gain matrix."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from reobserve.analytics.arrays import indices
from reobserve.analytics.balances.coverage import BalanceCoverage
from reobserve.analytics.balances.topology import Topology
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.failures import single_failures
from reobserve.benchmarks.measure import Comparison, agree, alone, peak_memory, require, side_by_side, timed
from reobserve.tests.support.grids import grid, metered


def _fresh(system: System) -> BalanceCoverage:
    """With other balances in name, so that nothing is kept from the run before."""
    assert system.balances is not None
    return BalanceCoverage(replace(system, balances=replace(system.balances)), system.sensors.device_of)


def _jacobian(system: System) -> csr_array:
    """The meters and the zero injections as rows on the bus angles."""
    assert system.balances is not None
    M, parts = system.balances.M, Topology.of(system)
    kind = np.array([name[:2] for name in system.balances.names])
    branches, buses, zeros = (M[indices(kind == each)] for each in ("br", "bu", "ze"))
    on_angles = csr_array(eye_array(M.shape[1]))[:, parts.angles]
    flows = -(branches * parts.is_flow).T @ branches @ on_angles
    injections = -(buses * parts.is_injection).T @ buses @ flows
    return csr_array(vstack([system.H, zeros]) @ (on_angles + flows + injections))


def _large(case: str, deviations: bool) -> list[object]:
    system = metered(grid(case), 0)
    J = _jacobian(system)
    # A random set leaves islands, whose angles the diagonal ties down.
    G, size = (J.T @ J + 1e-6 * eye_array(J.shape[1])).tocsc(), f"{J.shape[1]:,} buses, {len(system.sensors):,} meters"

    def classes() -> object:
        now = _fresh(system)
        return now.islands, now.critical, now.diagnosis.critical_set

    ours, theirs = side_by_side(classes, lambda: splu(G), 3)
    lines: list[object] = [
        Comparison(f"islands and critical sets, {size}", "splu", ours.seconds, theirs.seconds, 1 / 5)
    ]
    if deviations:
        ours, theirs = side_by_side(lambda: _fresh(system).deviations, lambda: splu(G), 3)
        read = system.H.indices[:20]
        variances = (J[:20].toarray().T * theirs.result.solve(J[:20].toarray().T)).sum(axis=0)
        # The peer takes a zero injection for a meter, so it knows a little less.
        require((ours.result[read] ** 2 <= variances + 1e-4).all(), "a deviation is above the gain matrix's")
        lines.append(Comparison(f"every deviation, {size}", "splu", ours.seconds, theirs.seconds, 1 / 20))
    require((peak := peak_memory()) < 2048, f"{case} took {peak:,.0f} MiB")
    return [*lines, f"{case}: {peak:,.0f} MiB at the peak"]


def _failures() -> Iterator[object]:
    system = metered(grid("case300"), 0)
    J, count = _jacobian(system).toarray(), len(system.sensors)
    J /= np.linalg.norm(J, axis=1)[:, None]

    def dense() -> list[bool]:
        full = np.linalg.matrix_rank(J)
        return [bool(np.linalg.matrix_rank(np.delete(J, meter, axis=0)) < full) for meter in range(count)]

    # At this size a second thread only slows LAPACK.
    with threadpool_limits(1):
        ours, theirs = side_by_side(lambda: _fresh(system).essential.tolist(), dense, 1)
    agree("every meter's failure", ours.result, theirs.result)
    yield Comparison(f"what each of {count} meters loses, 300 buses", "dense ranks", ours.seconds, theirs.seconds, 100)
    single_failures(system, accuracy=False)
    whole = timed(lambda: single_failures(_fresh(system).system, accuracy=False))[0]
    yield f"the whole table, with the repair of each: {whole:.3g} s, {theirs.seconds / whole:.0f} × faster"


def static() -> Iterator[object]:
    """Each flow has a meter with a chance of 0.65, and each injection with one of 0.6."""
    for case, deviations in (("case9241pegase", False), ("case_ACTIVSg70k", True)):
        yield from alone(_large, case, deviations) or ()
    yield from _failures()
