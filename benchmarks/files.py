"""Reading a large CSV, and the start-up of the command."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from reobserve.benchmarks.graphs import SHAPES
from reobserve.benchmarks.measure import Comparison, agree, side_by_side
from reobserve.ingest.reader import read_system

COMMAND = str(Path(sys.executable).with_name("reobserve"))
PAPER = str(files("reobserve.examples") / "paper" / "system.toml")


def write_edges(path: Path, n: int) -> None:
    """A random digraph with three edges a state, and text names."""
    sources, targets = (
        np.char.add("node_", ends.astype(str)) for ends in SHAPES["random"](n, np.random.default_rng(0))
    )
    pd.DataFrame({"source": sources, "target": targets}).to_csv(path, index=False)


def _by_pandas(path: Path) -> tuple[Any, Any]:
    frame = pd.read_csv(path)
    return pd.factorize(pd.concat([frame["source"], frame["target"]]))


def csv() -> Iterator[Comparison]:
    """A whole System from a CSV, beside pandas reading the two columns and numbering the names."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        write_edges(path, 10**6)
        ours, theirs = side_by_side(partial(read_system, path), partial(_by_pandas, path), 5)
    system, (ends, names) = ours.result, theirs.result
    agree("csv", (len(system.states), system.A.nnz), (len(names), len(np.unique(ends.reshape(2, -1), axis=1).T)))
    per_core = theirs.processor / ours.processor
    yield Comparison(
        "read a CSV of 3,000,000 edges", "read_csv and factorize", ours.seconds, theirs.seconds, 1, per_core
    )


def start() -> Iterator[Comparison]:
    """The whole process of analysing the paper's example, beside importing SciPy's sparse arrays."""
    run = partial(subprocess.run, check=True, capture_output=True)
    ours, theirs = side_by_side(
        partial(run, [COMMAND, "analyze", PAPER]), partial(run, [sys.executable, "-c", "import scipy.sparse"]), 9
    )
    yield Comparison("reobserve analyze on a small file", "import scipy.sparse", ours.seconds, theirs.seconds, 1 / 4)


def first_answer() -> Iterator[Comparison]:
    """The README's incident run again, to its first line and to its end, beside importing SciPy's sparse arrays."""
    incident = [COMMAND, "recover", str(files("reobserve.examples") / "town"), "--fail", "CL-8"]
    bare = [sys.executable, "-c", "import scipy.sparse"]
    rounds = [(*_first_line_and_end(incident), _first_line_and_end(bare)[1]) for _ in range(10)][1:]
    first, end, peer = map(statistics.median, zip(*rounds, strict=True))
    yield Comparison("the README's incident, to its first line", "import scipy.sparse", first, peer, 1 / 4)
    yield Comparison("the README's incident, to its end", "import scipy.sparse", end, peer, 1 / 6)


def _first_line_and_end(command: list[str]) -> tuple[float, float]:
    environment, start = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}, time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as process:
        assert process.stdout is not None
        process.stdout.readline()
        first = time.perf_counter() - start
        process.stdout.read()
    agree("the exit code", process.returncode, 0)
    return first, time.perf_counter() - start
