"""Running nodes on a network and a clock of the test's own, which lose, repeat and reorder messages."""

import heapq
import itertools
from collections import defaultdict

import numpy as np
import pytest

import reobserve
from reobserve.analytics.estimator import rounds
from reobserve.analytics.estimator.rounds import Rounds
from support.command import PAPER
from support.estimation import by_the_equations, simulated_run

PERIOD, STEPS = 0.05, 600


@pytest.fixture(scope="module")
def run():
    paper = reobserve.load(PAPER)
    return reobserve.design(paper), *simulated_run(paper, STEPS)


class Network:
    """`delays(kind, sender, step, to)` gives the delay of each copy of a message that arrives."""

    def __init__(self, design, readings, delays=lambda *_: [0.001], first=0):
        self.nodes = {name: Rounds(design, name, 1.0) for name in design.sensors}
        self.delays, self.queue, self.order, self.now = delays, [], itertools.count(), 0.0
        self.sent, self.times = defaultdict(dict), defaultdict(dict)
        for step, row in enumerate(readings):
            for name, value in row.items():
                self.at(step * PERIOD, self.send, "reading", name, first + step, value)

    def at(self, time, action, *arguments):
        heapq.heappush(self.queue, (time, next(self.order), action, arguments))

    def send(self, kind, sender, step, value):
        for name, node in self.nodes.items():
            for delay in self.delays(kind, sender, step, name) if sender in node.senders()[kind == "estimate"] else ():
                self.at(self.now + delay, self.wake, name, kind, sender, step, value)

    def wake(self, name, kind=None, *message):
        if node := self.nodes.get(name):
            if kind:
                getattr(node, kind)(*message, self.now)
            due = node.due
            for estimate in node.advance(self.now):
                self.sent[name][estimate.step], self.times[name][estimate.step] = estimate, self.now
                self.send("estimate", name, estimate.step, estimate.values)
            if due != node.due < np.inf:
                self.at(node.due, self.wake, name)

    def run(self):
        while self.queue:
            self.now, _, action, arguments = heapq.heappop(self.queue)
            action(*arguments)
        return self

    def mse(self, truth, steps, first=0):
        return np.mean([((own[first + k].values - truth[k]) ** 2).sum() for own in self.sent.values() for k in steps])


def test_repeated_and_reordered_messages_change_nothing(run):
    design, _, readings = run
    random = np.random.default_rng(0)
    network = Network(design, readings[:100], lambda *_: random.uniform(0, 2 * PERIOD, random.integers(1, 4))).run()
    found = [[network.sent[name][step].values for name in design.sensors] for step in range(100)]
    np.testing.assert_allclose(found, by_the_equations(design, readings[:100]), atol=1e-12)


def test_a_node_says_what_it_did_without_and_shares_out_the_weight(run):
    design, _, readings = run
    lost = {("reading", "beta1", 5, "beta1"), ("estimate", "beta1", 8, "beta2")}
    sent = Network(design, readings[:20], lambda *message: [0.001] * (message not in lost)).run().sent
    said = {
        (name, k, r.readings, r.neighbours)
        for name in sent
        for k, r in sent[name].items()
        if r.readings or r.neighbours
    }
    assert said == {("beta1", 5, ("beta1",), ()), ("beta2", 9, (), ("beta1",))}
    ahead, y = design.A @ sent["beta2"][8].values, [readings[9][name] for name in design.hears["beta2"]]
    np.testing.assert_allclose(sent["beta2"][9].values, ahead + design.gains["beta2"] @ (y - design.H["beta2"] @ ahead))


def test_lost_messages_cost_little_accuracy_and_the_lag_does_not_grow(run):
    design, truth, readings = run
    random = np.random.default_rng(1)
    network = Network(design, readings, lambda *_: [0.001] * (random.random() > 0.05)).run()
    assert network.mse(truth, range(STEPS - 5)) < 1.5 * 1.73
    assert max(time - step * PERIOD for own in network.times.values() for step, time in own.items()) < 2.5


def test_a_few_losses_in_a_row_do_not_make_a_node_run_through_its_backlog_alone(run):
    design, _, readings = run
    lost = {("estimate", "beta2", step, "alpha") for step in range(50, 55)}
    sent = Network(design, readings[:200], lambda *message: [0.001] * (message not in lost)).run().sent
    assert [step for step, each in sent["alpha"].items() if each.neighbours] == list(range(51, 56))


def test_a_silent_neighbour_is_soon_not_waited_for_and_starts_again_from_its_own_neighbours(run):
    design, truth, readings = run
    network = Network(design, readings)
    network.at(100 * PERIOD - 0.01, network.nodes.pop, "beta1")
    network.at(300 * PERIOD - 0.01, network.nodes.update, {"beta1": Rounds(design, "beta1", 1.0)})
    sent = network.run().sent
    assert sent["beta2"][250].neighbours == ("beta1",) and network.times["beta2"][250] < 251 * PERIOD
    assert sent["beta1"][300].fresh and sent["beta1"][300].values == pytest.approx(sent["alpha"][300].values)
    assert not sent["beta2"][302].neighbours and network.mse(truth, range(400, STEPS)) < 1.3 * 1.73


@pytest.mark.parametrize("gap", [1, 3, 40, 150])
def test_nodes_go_on_after_steps_of_which_nothing_came(run, gap):
    design, truth, readings = run
    network = Network(design, readings, lambda kind, _, step, to: [0.001] * (not 100 <= step < 100 + gap)).run()
    assert network.mse(truth, range(450, STEPS)) < 1.3 * 1.73


def test_nodes_join_a_plant_that_is_far_on_and_follow_it_when_it_counts_from_0_again(run):
    design, truth, readings = run
    network = Network(design, readings[:200], first=10**9)
    for step, row in enumerate(readings[200:]):
        for name, value in row.items():
            network.at((200 + step) * PERIOD, network.send, "reading", name, step, value)
    network.run()
    assert network.mse(truth, range(100, 200), 10**9) < 2.5 and network.mse(truth, range(400, STEPS), -200) < 2.5


def test_a_wild_step_number_is_not_followed_and_queues_are_bounded(run, monkeypatch):
    design, _, readings = run
    monkeypatch.setattr(rounds, "_MOST_STEPS", 50)
    network = Network(design, readings[:1])
    for wild in range(1, 500):
        network.at(1, network.send, "reading", "alpha", 1000 * wild, 1e6)
        network.at(1, network.send, "estimate", "beta1", 1000 * wild, np.ones(10))
    for name, value in readings[1].items():
        network.at(60, network.send, "reading", name, 1, value)
    network.run()
    assert all(list(own) == [0, 1] for own in network.sent.values())
    assert max(len(node._slots) for node in network.nodes.values()) <= 50
    np.testing.assert_allclose(network.sent["beta2"][1].values, by_the_equations(design, readings[:2])[1, 2])


def test_an_estimate_that_overflows_starts_afresh():
    node = Rounds(reobserve.Estimator(["x"], ["y"], [[1e30]], [[1]], [[1]], [[0.5]], ["y"]), "y", 1.0)
    for step in range(6):
        node.reading("y", step, 1.0, 0.0)
    assert [each.fresh for each in node.advance(0.0)] == [False] * 4 + [True, False]


def test_an_input_acts_on_the_next_step_and_is_held():
    own = reobserve.Estimator(["x"], ["y"], [[0]], [[1]], [[1]], [[0]], ["y"], inputs=["u", "v+1"], B=[[1, 100]])
    node = Rounds(own, "y", 1.0)
    assert node.senders() == ({"y", "u", "v"}, set())
    for step, row in enumerate([{"u": 1, "v": 1}, {"u": 2, "v": 2}, {}, {}]):
        for name, value in {**row, "y": 0}.items():
            node.reading(name, step, value, 0.0)
    assert [each.values.item() for each in node.advance(5.0)] == [100, 201, 202, 202]


def test_new_gains_start_at_the_agreed_step_and_a_new_node_from_its_neighbours(run):
    design = run[0]
    down = reobserve.load(PAPER).with_status(["beta2"], "failed")
    mended = reobserve.apply_plan(down, reobserve.recover(down).plan)
    new, (truth, readings) = reobserve.design(mended), simulated_run(mended, 400)
    (added,) = set(new.sensors) - set(design.sensors)
    network = Network(design, [{**row, "beta2": None} if step > 50 else row for step, row in enumerate(readings)])
    network.at(140 * PERIOD, lambda: [node.hand_over(new, 150) for node in network.nodes.values()])
    network.at(141 * PERIOD, network.nodes.update, {added: Rounds(new, added, 1.0)})
    sent = network.run().sent
    for used, step in ((design, 149), (new, 150)):
        before = {name: own[step - 1].values for name, own in sent.items()}
        for name in used.sensors:
            expected = used.node(name).step(before, {**readings[step], "beta2": None})
            np.testing.assert_allclose(sent[name][step].values, expected)
    first, weights = min(sent[added]), {**new.node(added).weights, added: 0}
    mean = sum(weight * sent[name][first].values for name, weight in weights.items()) / sum(weights.values())
    np.testing.assert_allclose(sent[added][first].values, mean)
    assert network.mse(truth, [149]) > 1e4 and network.mse(truth, range(300, 400)) < 2.5
