"""How long computations report progress and spread their pieces, without knowing who listens or who computes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def _ignore(fraction: float, message: str) -> None:
    pass


@dataclass(frozen=True)
class Execution:
    """Where a computation runs. The default is this process, in silence.

    `progress(fraction, message)` may raise to cancel the computation. `mapper` behaves as the built-in `map`: results
    come in order, wherever they were computed.
    """

    progress: Callable[[float, str], None] = _ignore
    mapper: Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]] = map

    def __repr__(self) -> str:
        return "LOCAL" if self is LOCAL else "Execution(…)"

    def each(self, function: Callable[[Item], Result], items: Sequence[Item], message: str) -> Iterator[Result]:
        """Apply a picklable function to every item, in order, with progress."""
        self.progress(0.0, message)
        for done, result in enumerate(self.mapper(function, items), start=1):
            self.progress(done / len(items), message)
            yield result

    def part(self, start: float, end: float) -> "Execution":
        """The same execution for a step that covers `start` to `end` of the whole progress."""
        return Execution(lambda done, message: self.progress(start + done * (end - start), message), self.mapper)


LOCAL = Execution()
