"""The hydraulic model's balances, against what EPANET itself does with a small leak."""

import numpy as np
import pytest

from reobserve.analytics.errors import InputError
from reobserve.analytics.hydraulics.response import Response
from reobserve.ingest.formats.packaged import resolve
from reobserve.ingest.reader import ReadOptions, read_system
from support.epanet import Moment, seconds_of

# A loop that is fed from a reservoir through the link `in`, and from a tank.
LOOP = """[JUNCTIONS]
S 5 0
A 10 4
B 12 6
C 8 5
D 11 3
[RESERVOIRS]
R {head}
[TANKS]
T 45 3 0 6 10 0
[PIPES]
supply R S 300 200 {rough} 2
ab A B 500 150 {rough}
bc B C 400 100 {rough}
ad A D 700 100 {rough}
dc D C 300 100 {rough} 0 {status}
tc T C 900 100 {rough}
{link}
[OPTIONS]
Units {units}
Headloss {formula}
{more}
[END]
"""
PLAIN = {"head": 60, "rough": 110, "status": "Open", "link": "in S A 100 150 {rough}", "units": "LPS"}


def valve(words, more="", **others):
    return {"link": f"[VALVES]\nin S A 150 {words}", "more": more, **others}


def pump(words, *points):
    curve = "".join(f"c {flow} {head}\n" for flow, head in points)
    return {"head": 20, "link": f"[PUMPS]\nin S A {words}\n[CURVES]\n{curve}"}


CASES = {
    "Hazen-Williams": {},
    "Darcy-Weisbach": {"formula": "D-W", "rough": 0.2},
    "laminar and transitional flow": {"formula": "D-W", "rough": 0.2, "more": "Viscosity 30"},
    "Chezy-Manning": {"formula": "C-M", "rough": 0.012},
    "cubic metres an hour": {"units": "CMH"},
    "a closed pipe": {"status": "Closed"},
    "a check valve": {"status": "CV"},
    "a shut check valve": {"status": "CV", "head": 40},
    "emitters": {"more": "Emitter Exponent 0.8\n[EMITTERS]\nB 0.6\nD 0.2"},
    "pressure-driven demand": {"more": "Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 70"},
    "leaking pipes": {"more": "[LEAKAGE]\nab 20 0.5\nad 10 0"},
    "active PRV": valve("PRV 42"),
    "open PRV": valve("PRV 70 3"),
    "closed PRV": valve("PRV 5"),
    "active PSV": valve("PSV 54.5"),
    "open PSV": valve("PSV 10 3"),
    "closed PSV": valve("PSV 70"),
    "active FCV": valve("FCV 12"),
    "open FCV": valve("FCV 90 3"),
    "active PBV": valve("PBV 6"),
    "open PBV": valve("PBV 0.1 50"),
    "TCV": valve("TCV 40"),
    "TCV held open": valve("TCV 40 5", "[STATUS]\nin OPEN"),
    "PRV held open": valve("PRV 42 5", "[STATUS]\nin OPEN"),
    "TCV held shut": valve("TCV 40", "[STATUS]\nin CLOSED"),
    "GPV": valve("GPV c", "[CURVES]\nc 0 0\nc 10 1\nc 40 9"),
    "PCV": valve("PCV 35 4"),
    "one-point pump": pump("HEAD c", (25, 35)),
    "three-point pump": pump("HEAD c", (0, 50), (20, 42), (45, 15)),
    "slowed pump": pump("HEAD c SPEED 0.9", (0, 50), (20, 42), (45, 15)),
    "pump of segments": pump("HEAD c SPEED 1.1", (0, 48), (10, 45), (20, 38), (50, 10)),
    "pump of constant power": pump("POWER 8"),
    "stalled pump": pump("HEAD c", (25, 3)),
}


def network(**changes):
    parts = PLAIN | {"formula": "H-W", "more": ""} | changes
    return LOOP.format(**parts | {"link": parts["link"].format(**parts)})


def responses(path, junctions, size, **options):
    """The model's and EPANET's change of every pressure and flow for each leak, per L/s."""
    system = read_system(path, ReadOptions(time="static", **options))
    response = Response.of(system)
    with Moment(path, seconds_of(system)) as epanet:
        states = [system.states.index(name) for name in epanet.names]
        assert system.attributes.offset[states] == pytest.approx(epanet.solve(), rel=0.01, abs=0.05)
        for name in junctions:
            driver = np.searchsorted(response.drivers, [system.states.index(f"demand_{name}")])
            drawn = [epanet.solve(epanet.leak(name, step)) for step in (size, -size)]
            yield response.columns(driver)[states, 0], (drawn[0] - drawn[1]) / (2 * size), epanet.names


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_leak_moves_every_state_as_in_epanet(files, case):
    for ours, theirs, names in responses(files.write("loop.inp", network(**CASES[case])), "BD", 0.02):
        if case == "pressure-driven demand":
            # EPANET meets only a part of the added demand too.
            theirs *= ours[names.index("flow_supply")] / theirs[names.index("flow_supply")]
        assert ours == pytest.approx(theirs, rel=0.02, abs=1e-3)


def test_us_units_give_metres_and_litres():
    for ours, theirs, _ in responses(resolve("epanet:Net1"), ["22", "31"], 0.05, hour=4):
        assert ours == pytest.approx(theirs, rel=0.02, abs=1e-4)


def test_the_hour_is_that_of_median_demand(files):
    text = network(more="Pattern p\n[PATTERNS]\np 0.2 1.5 0.4 0.9 1.2\n[TIMES]\nDuration 5\nStart ClockTime 6 am")
    median, named = (files.read(text, "loop.inp", time="static", hour=hour) for hour in (None, 1))
    assert "hour 3 of its run (09:00), which has the first day's median demand" in median.assumptions[0]
    demands = [system.attributes.offset[system.states.index("demand_B")] for system in (median, named)]
    assert demands == pytest.approx([5.4, 9])


def test_a_loop_of_still_pipes_is_determined(files):
    still = "[JUNCTIONS]\nE 5 0\nF 5 0\n[PIPES]\nbe B E 90 100 110\nef E F 90 100 110\nfb F B 90 100 110"
    system = files.read(network(more=still), "loop.inp", time="static")
    assert any("almost no flow, here 3" in sentence for sentence in system.assumptions)
    response = Response.of(system)
    flows = response.columns(np.searchsorted(response.drivers, [system.states.index("demand_E")]))[:, 0]
    assert flows[system.states.index("flow_be")] == pytest.approx(2 / 3)


def test_a_junction_that_is_cut_off_does_not_count(files):
    system = files.read(network(more="[JUNCTIONS]\nE 5 0\n[PIPES]\nbe B E 90 100 110 0 Closed"), "a.inp", time="static")
    assert system.attributes.priority[system.states.index("pressure_E")] == 0
    assert any("no source reaches 1 junction, E" in note for note in system.notes)


def test_a_network_that_no_source_reaches_is_refused():
    with pytest.raises(InputError, match="no source reaches any junction at hour"):
        read_system("epanet:anytown-exeter", ReadOptions(time="static"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hour": 1e6}, "within the first 744 hours"),
        ({"time": "static", "within": "6h"}, "within and dt do not apply"),
        ({"time": "continuous", "leak": 3}, "leak applies to an EPANET network with gauges"),
        ({"leak": "3 buckets"}, "leak is '3 buckets', but must be a positive number of L/s"),
        ({"leak": 0}, "must be a positive number"),
        ({"meters": "pmu"}, "pressure or flow"),
    ],
)
def test_refusals(files, options, message):
    with pytest.raises(InputError, match=message):
        files.read(network(), "loop.inp", **options)
