"""`sensor` and then `recover` on a large stored system, beside the paper's example and what Neo4j must write."""

import json
import subprocess
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import reobserve
from reobserve.benchmarks.files import COMMAND, PAPER
from reobserve.benchmarks.graphs import generated
from reobserve.benchmarks.measure import Comparison, agree, in_turn
from reobserve.benchmarks.server import own_server
from reobserve.store.schema.ledger import counted_write
from reobserve.workflows.database import Database

_TRIED = 20


def quick(states: int = 200_000, most: float = 2) -> Iterator[Comparison | str]:
    """Whole processes, on a random graph with the sensors that `--place` adds. One fails and is mended in turn.

    Each lost state is relabelled in Neo4j, so of the first few sensors both the least and the greatest loss are timed.
    """
    with own_server() as db:
        large = reobserve.push(generated("random", states, sensors=0), "large", place=True)
        small = reobserve.push(reobserve.load(PAPER), "small")
        losses = {sensor: reobserve.recover(large, [sensor]).lost_states for sensor in large.sensors.names[:_TRIED]}
        ranked = sorted(losses, key=lambda sensor: len(losses[sensor]))
        yield f"the first {_TRIED} sensors lose {[len(losses[sensor]) for sensor in ranked]} states"
        for sensor in (ranked[0], ranked[-1]):
            reobserve.set_status("small", small.sensors.names[:1], "working")
            lost = list(losses[sensor])
            works = _incident("large", sensor), _incident("small", small.sensors.names[0]), _bare_set(db, len(lost))
            ours, paper, bare = in_turn(works, 4)
            agree("the lost states", (ours.result, bare.result), (lost, len(lost)))
            reobserve.set_status("large", [sensor], "working")
            work = f"sensor, then recover: {states:,} states, of which {len(lost):,} are lost"
            both = paper.seconds + bare.seconds
            yield Comparison(work, "the paper's example and a bare SET", ours.seconds, both, 1 / most)
            yield Comparison(work, "the paper's example", ours.seconds, paper.seconds, None)


def _bare_set(db: Database, count: int) -> Callable[[], int]:
    """One statement that changes the three labels of a loss on so many nodes, and back at the next call.

    It counts as one of reobserve's own writes, or it would outdate the local copy.
    """
    create = """CREATE (s:PeerSystem {count: $count}) WITH s UNWIND range(1, $count) AS i
        CREATE (s)-[:HAS_STATE]->(:PeerState {
            name: 'x' + i, cost: 1.0, allowed: true, scc: 'x1', covered: true, newly_lost: false})"""
    change = """MATCH (:PeerSystem {count: $count})-[:HAS_STATE]->(n)
        SET n.lost = CASE WHEN $lost THEN 'unreached' END, n.covered = NOT $lost, n.newly_lost = $lost
        RETURN count(*)"""
    counted_write(db, lambda tx: tx.run(create, count=count).consume())
    losing = cycle((True, False))

    def bare_set() -> int:
        lost = next(losing)
        return int(counted_write(db, lambda tx: tx.run(change, count=count, lost=lost).single(strict=True)[0]))

    return bare_set


def _incident(system: str, sensor: str) -> Callable[[], list[str]]:
    statuses = cycle(("failed", "working"))

    def run(*arguments: str) -> Any:
        return json.loads(subprocess.run([COMMAND, *arguments, "--json"], check=True, capture_output=True).stdout)

    def incident() -> list[str]:
        run("sensor", system, sensor, "--status", next(statuses))
        return list(run("recover", system)["lost_states"])

    return incident
