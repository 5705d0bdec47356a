"""Reading a large CSV, and the start-up of the command."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from reobserve.benchmarks.graphs import SHAPES
from reobserve.benchmarks.measure import Comparison, agree, timed
from reobserve.ingest.reader import read_system

COMMAND = str(Path(sys.executable).with_name("reobserve"))
PAPER = str(files("reobserve.examples") / "paper" / "system.toml")


def write_edges(path: Path, n: int) -> None:
    """A random digraph with three edges a state, and text names."""
    sources, targets = (
        np.char.add("node_", ends.astype(str)) for ends in SHAPES["random"](n, np.random.default_rng(0))
    )
    pd.DataFrame({"source": sources, "target": targets}).to_csv(path, index=False)


def csv() -> Iterator[Comparison]:
    """A whole System from a CSV, beside pandas reading the two columns."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        write_edges(path, 10**6)
        peer, frame = timed(lambda: pd.read_csv(path), 5)
        seconds, system = timed(partial(read_system, path), 5)
    numbering, (_, names) = timed(lambda: pd.factorize(pd.concat([frame["source"], frame["target"]])), 3)
    agree("csv", (len(system.states), system.A.nnz), (len(names), len(frame.drop_duplicates())))
    yield Comparison("read a CSV of 3,000,000 edges", "pandas.read_csv", seconds, peer, 1 / 3)
    yield Comparison("the same", "read_csv, then factorize to number the names", seconds, peer + numbering, 1)


def start() -> Iterator[Comparison]:
    """The whole process of analysing the paper's example, beside importing SciPy's sparse arrays."""
    ours, theirs = [COMMAND, "analyze", PAPER], [sys.executable, "-c", "import scipy.sparse"]
    seconds, peer = (
        timed(partial(subprocess.run, line, check=True, capture_output=True), 9)[0] for line in (ours, theirs)
    )
    yield Comparison("reobserve analyze on a small file", "import scipy.sparse", seconds, peer, 1 / 4)
