"""The System: what it refuses, and that every field follows its state, edge or sensor."""

from dataclasses import replace

import numpy as np
import pytest

from reobserve import InputError, Plan, System, analyze, apply_plan
from reobserve.analytics.repair.plan import NewSensor
from reobserve.ingest.edges import edge_system


def probes():
    system = System.from_matrices(np.eye(4), np.eye(4), sensors=["a", "b", "c", "d"])
    return replace(system, sensors=replace(system.sensors, device=("probe", "", "probe", "b")))


@pytest.mark.parametrize(
    "edit",
    ["A[1, 0] = 0", "A[0, 1] = 1", "A.data[:] = 0", "A *= 0", "A.indptr[0] = 1", "H[0, 1] = 0", "status[0] = 'failed'"],
)
@pytest.mark.filterwarnings("ignore:Changing the sparsity")
def test_an_edit_in_place_is_refused_and_leaves_no_stale_verdict(edit):
    system = System.from_matrices([[0, 0], [1, 0.5]], [[0, 1]])
    assert analyze(system).observable
    with pytest.raises(ValueError, match=r"(?i)read-only|writeable"):
        exec(edit, {"A": system.A, "H": system.H, "status": system.sensors.status})
    assert system.A.toarray().tolist() == [[0, 0], [1, 0.5]]


def test_the_callers_own_matrix_stays_writable():
    from scipy.sparse import csr_array

    A = csr_array(np.eye(2))
    system = System.from_matrices(A)
    A.data[:] = 3
    assert system.A.data.tolist() == [1, 1]


def test_a_devices_name_stands_for_its_sensors():
    sensors = probes().sensors
    assert (sensors.devices, sensors.device_of.tolist()) == (("b", "probe"), [1, 0, 1, 0])
    assert [sensors.named(name) for name in ("probe", "a", "b")] == [("a", "c"), ("a",), ("b", "d")]
    assert probes().with_status(["probe"], "failed").sensors.working.tolist() == [False, True, False, True]
    with pytest.raises(InputError, match="Did you mean 'probe'"):
        sensors.locate(["porbe"])


@pytest.mark.parametrize(("given", "seconds"), [("6h", 21600), ("1 h 30 min", 5400), ("2", 2), (0, 0), ("0.5d", 43200)])
def test_within_takes_a_number_or_a_time(given, seconds):
    assert replace(probes(), within=given).within == seconds


@pytest.mark.parametrize("given", ["soon", "-1h", -1, "nan", "6 parsecs", True, ""])
def test_within_refuses_the_rest(given):
    with pytest.raises(InputError, match=r"within is .*such as 6h"):
        replace(probes(), within=given)


def test_delays_follow_their_edges_and_repeats_keep_the_least():
    sources, targets = np.array([[0, 0, 0, 1, 2], [1, 1, 1, 2, 0]], dtype=np.int32)
    delay, weights = np.array([9, 4, 2, np.nan, 7]), np.array([1.0, 1, 0, 1, 1])
    system = edge_system("edges", ["c", "b", "a"], sources, targets, weights, fields={"delay": delay})
    edges = system.A.tocoo()
    named = [system.states[source] + system.states[target] for source, target in zip(edges.col, edges.row, strict=True)]
    assert dict(zip(named, system.graph.delay, strict=True)) == {"cb": 4, "ba": 1, "ac": 7}
    assert probes().graph.delay.strides == (0,)


def test_inputs_are_put_in_name_order_with_the_states():
    system = System.from_matrices(np.eye(2), states=["b", "a"], B=[[1, 2], [3, 4]], inputs=["v", "u"])
    assert (system.inputs.names, system.inputs.B.toarray().tolist()) == (("u", "v"), [[4, 3], [2, 1]])


def test_a_plan_keeps_every_field_and_a_new_sensor_reads_in_its_states_unit():
    system = probes()
    system = replace(system, attributes=replace(system.attributes, unit=("m", "bar", "", ""), offset=np.arange(4.0)))
    sensors = apply_plan(system, Plan((NewSensor("0", "x2", 1.0),))).sensors
    assert (sensors.device, sensors.unit[0], sensors.offset[0]) == (("", "probe", "", "probe", "b"), "bar", 1)


def test_a_plan_with_an_unknown_link_is_refused():
    with pytest.raises(InputError, match=r"there is no sensor 'A'\. Did you mean 'a'"):
        apply_plan(probes(), Plan(share_prediction=(("A", "b"),)))
