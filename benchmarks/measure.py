"""Timing, isolation and the lines of the report."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Timing:
    """The median seconds of some work, on the clock and summed over this process's threads, and its last result."""

    seconds: float
    processor: float
    result: Any


@dataclass(frozen=True)
class Comparison:
    """Seconds for the product and its peer. The product must be `must` times faster; below 1, it may be slower.

    With `must` None it is only a figure. `per_core` is the same ratio in processor time, which gives no credit for a
    second thread.
    """

    work: str
    beside: str
    product: float
    peer: float
    must: float | None
    per_core: float | None = None

    @property
    def met(self) -> bool:
        """Whether the target holds."""
        return self.must is None or self.peer / self.product >= self.must

    def __str__(self) -> str:
        gain = self.peer / self.product
        result = f"{gain:.1f} × faster" if gain >= 1 else f"{1 / gain:.2f} × its time"
        cores = "" if self.per_core is None else f", {self.per_core:.1f} × in processor time"
        times = f"{self.product:.3g} s beside {self.beside} {self.peer:.3g} s"
        if self.must is None:
            return f"{self.work}: {times}: {result}{cores}"
        target = f"{self.must:g} × faster" if self.must >= 1 else f"at most {1 / self.must:g} ×"
        return f"{self.work}: {times}: {result}{cores} [{target}: {'met' if self.met else 'MISSED'}]"


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The median wall time of some work, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def side_by_side(product: Callable[[], Any], peer: Callable[[], Any], repeats: int) -> tuple[Timing, Timing]:
    """Time the product and one peer `in_turn`."""
    ours, theirs = in_turn((product, peer), repeats)
    return ours, theirs


def in_turn(works: Sequence[Callable[[], Any]], repeats: int) -> tuple[Timing, ...]:
    """Run each once to warm up, then `repeats` times in turn, so that a machine that drifts slows all alike."""
    rounds = [list(map(_timing, works)) for _ in range(1 + repeats)][1:]
    return tuple(
        Timing(
            statistics.median(t.seconds for t in side), statistics.median(t.processor for t in side), side[-1].result
        )
        for side in zip(*rounds, strict=True)
    )


def _timing(work: Callable[[], Any]) -> Timing:
    start = time.process_time()
    seconds, result = timed(work)
    return Timing(seconds, time.process_time() - start, result)


def agree(work: str, product: object, peer: object) -> None:
    """A time means nothing if the answers differ."""
    if product != peer:
        raise AssertionError(f"{work}: the product found {product}, but its peer {peer}")


def require(holds: object, problem: str) -> None:
    """The same, for answers that need only be close."""
    if not holds:
        raise AssertionError(problem)


def peak_memory() -> float:
    """The most memory that this process has held, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def alone(work: Callable[..., Result], *arguments: Any, patience: float | None = None) -> Result | None:
    """Do some work in a new process, whose peak memory is its own. None if it takes longer than `patience` seconds."""
    # A forked child would start with its parent's peak, so children come from a small server process.
    context = multiprocessing.get_context("forkserver")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, work, arguments))
    process.start()
    theirs.close()
    try:
        result: Result | None = ours.recv() if ours.poll(patience) else None
        return result
    finally:
        process.kill()
        process.join()


def _answer(pipe: Connection, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    pipe.send(work(*arguments))
