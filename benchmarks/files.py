"""Reading a large CSV, and the start-up of the command."""

import subprocess
import sys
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
