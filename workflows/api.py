"""The Python API that `reobserve` exports. Computations use the Dask cluster when DASK_SCHEDULER_ADDRESS is set."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
from pandas import DataFrame

from reobserve.analytics import analysis
from reobserve.analytics.accuracy import deviations
from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.estimator import simulation, traffic
from reobserve.analytics.labelling import label
from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring import tracking
from reobserve.analytics.monitoring.fitting import fit as fitting
from reobserve.analytics.monitoring.record import columns_for
from reobserve.analytics.repair import failures, placement, recovery
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.ingest.export.files import export_system
from reobserve.ingest.objects import to_control, to_networkx, to_system, to_tables
from reobserve.ingest.options import OPTIONS
from reobserve.ingest.reader import ReadOptions, read_system
from reobserve.store.cypher.notebook import from_py2neo, py2neo_graph
from reobserve.workflows import database, queries
from reobserve.workflows.jobs import cluster
from reobserve.workflows.live import designs
from reobserve.workflows.live.designs import Estimator
from reobserve.workflows.reporting.tables import readings_for, readings_to_fit
from reobserve.workflows.systems import operations

__all__ = [
    "Estimator",
    "InputError",
    "Plan",
    "ReobserveError",
    "System",
    "accuracy",
    "analyze",
    "apply_plan",
    "design",
    "estimate",
    "export",
    "fit",
    "from_py2neo",
    "load",
    "place",
    "plan_traffic",
    "pull",
    "push",
    "py2neo_graph",
    "query",
    "recover",
    "set_status",
    "simulate",
    "single_failures",
    "to_control",
    "to_networkx",
    "to_tables",
]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _on_a_system(compute: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(compute)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if arguments and not isinstance(arguments[0], System):
            raise InputError(
                f"{compute.__name__} takes a System, not {type(arguments[0]).__name__}. "
                "Get one with load(file) or pull(name)."
            )
        return compute(*arguments, **keywords)

    return run


def _spread(compute: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(compute)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with cluster.execution() as execution:
            keywords.setdefault("execution", execution)
            return compute(*arguments, **keywords)

    return _on_a_system(run)


analyze = _on_a_system(analysis.analyze)
recover = _spread(recovery.recover)
place = _spread(placement.place)
single_failures = _spread(failures.single_failures)
accuracy = _spread(deviations.accuracy)
plan_traffic = _spread(traffic.plan_traffic)
simulate = _spread(simulation.simulate)
design = _spread(designs.design)


class _Load(Protocol[Arguments]):
    def __call__(self, source: Any, *arguments: Arguments.args, **options: Arguments.kwargs) -> System: ...


def _taking(declared: Callable[Arguments, ReadOptions]) -> Callable[[Callable[..., System]], _Load[Arguments]]:
    """Give a function the declared options as its keywords, for `help`, editors and type checkers."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        options = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(declared).parameters.values()]
        function.__signature__ = signature.replace(parameters=[signature.parameters["source"], *options])
        described = "".join(f"    {each.name}\n        {each.meaning}\n" for each in OPTIONS)
        function.__doc__ = (function.__doc__ or "").replace("    name\n", f"{described}    name\n")
        return function

    return decorate


@_taking(ReadOptions)
def load(source: Any, **options: Any) -> System:
    """Read a model file, or take another library's object.

    The options are those of the commands. A table may be a file or a DataFrame. `links` may also be a NetworkX graph
    of the sensors, or the matrix W in the order of their names. Zeros and ones leave its weights to be designed.

    Parameters
    ----------
    source
        A file, a folder with a system.toml, or a name such as `matpower:case39`. Or a NetworkX graph, a StateSpace,
        a DataFrame of edges, a matrix, or what `to_tables` gave.
    name
        What results call the system. By default the file's name.

    Returns
    -------
    System
        Its `notes` say how the source was read.

    Examples
    --------
    >>> load([[0, 0], [1, 0.5]], within="6h").within
    21600.0
    """
    given = ReadOptions(**options)
    return read_system(str(source), given) if isinstance(source, str | PathLike) else to_system(source, given)


def export(system: System, path: str | Path) -> tuple[Path, ...]:
    """Write a system with its labels. `load` reads them back as the same system.

    Parameters
    ----------
    system
        The system to write.
    path
        A folder or a .toml file for the tables, or an .xlsx, .graphml or .mtx file. A .csv or .tsv file holds the edges
        alone. Files are replaced whole or not at all.

    Returns
    -------
    tuple of Path
        The files written.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [file.name for file in export(System.from_matrices([[0.5]], [[1]]), folder)]
    ['edges.csv', 'states.csv', 'sensors.csv', 'system.toml']
    """
    return export_system(system, path, label(system))


def estimate(system: System, readings: Any, *, gain: str = "auto") -> tracking.Estimates:
    """Estimate the state from recorded readings, name the sensors that look faulty, and stand in for them.

    Parameters
    ----------
    system
        A model of your own, or one from `fit`.
    readings
        A file or a DataFrame, with the time and a column for each sensor and input, or a row for each reading.
        Or an array with a row for each step, and its columns in the order of `system.sensors.names`, then the inputs.
    gain
        The distributed estimator's: `auto`, `h2`, `one-step`, `local` or `lmi`. It changes only `values` and
        `deviations`.

    Returns
    -------
    Estimates
        The `verdict`, the `findings`, each sensor's `stand_in`, and the states' estimates.

    Examples
    --------
    >>> import pandas as pd
    >>> twins = System.from_matrices([[1.0]], [[1], [1]], process_noise=1, sensor_noise=0.01)
    >>> estimate(twins, pd.DataFrame({"y1": [5.0, 6.0], "y2": [5.0, None]})).stand_in[:, 1].round(1).tolist()
    [5.0, 6.0]
    """
    readings = _as_frame(system, readings) if isinstance(readings, np.ndarray | list) else readings
    return tracking.estimate(system, readings_for(system, readings), gain=gain)


def _as_frame(system: System, readings: Any) -> DataFrame:
    names = columns_for(system)
    try:
        frame = DataFrame(np.ma.filled(np.ma.asarray(readings, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError("an array of readings must hold numbers, in rows of one length.") from error
    if frame.shape[1] not in (len(system.sensors), len(names)):
        raise InputError(f"the readings have {frame.shape[1]:,} columns, but need one for each of {listed(names)}.")
    return frame.set_axis(list(names[: frame.shape[1]]), axis=1)


def fit(
    readings: Any,
    model: System | None = None,
    inputs: Sequence[str] = (),
    *,
    columns: Sequence[str] | None = None,
    name: str | None = None,
) -> fitting.Fit:
    """Make a system from a healthy record, and say how well the others stand in for each sensor.

    Parameters
    ----------
    readings
        A file or a DataFrame, as for `estimate`.
    model
        With none, a linear model is learnt. With a graph, the weights on its edges are. With a full model, only the
        offsets and the noise are.
    inputs
        The columns that are known inputs, not sensors.
    columns
        With no model: the columns to take as sensors, if not all that hold numbers.
    name
        What to call the system.

    Returns
    -------
    Fit
        The `system`, and each sensor's `validation` on rows that were held out.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> level, other = np.random.default_rng(0).normal(size=(2, 200))
    >>> fit(pd.DataFrame({"a": level, "b": 2 * level + 0.1 * other[::-1], "c": other})).irreplaceable
    ('c',)
    """
    if model is not None and not isinstance(model, System):
        raise InputError(f"the model is a System, not {type(model).__name__}. Get one with load(file) or pull(name).")
    inputs, columns = ([each] if isinstance(each, str) else list(map(str, each)) for each in (inputs, columns or ()))
    return fitting.fit(readings_to_fit(readings, model, inputs, columns), model, inputs, name=name)


def pull(name: str) -> System:
    """A stored system as it is now. Changing the result stores nothing.

    Parameters
    ----------
    name
        The name that it is stored under.

    Returns
    -------
    System
        With its sensors' present statuses.

    Examples
    --------
    >>> analyze(pull("plant")).observable  # doctest: +SKIP
    True
    """
    with database.connect() as db:
        return operations.pull(db, name).system


@_on_a_system
def push(system: System, name: str | None = None, *, place: bool = False) -> System:
    """Store a system in Neo4j, analyse it and label it, as `reobserve ingest` does.

    Parameters
    ----------
    system
        The model. Under a name in use it replaces the stored one, without asking. Statuses that an operator or a feed
        gave, sensors that plans added, events, runs and analysts' properties stay. The same model writes nothing.
    name
        The name to store it under. By default its own.
    place
        Add a cheapest set of sensors that makes it observable.

    Returns
    -------
    System
        As it is then stored.

    Examples
    --------
    >>> push(load("edges.csv", sensors="sensors.csv"), "plant").name  # doctest: +SKIP
    'plant'
    """
    operations.check_name(name := system.name if name is None else name)
    with database.connect() as db:
        return operations.ingest(db, system, name, place).stored.system


def set_status(name: str, sensors: Iterable[str], status: str) -> System:
    """Record the status of a stored system's sensors, as `reobserve sensor` does.

    Parameters
    ----------
    name
        The stored system.
    sensors
        Names of sensors or devices, or one name. If any is unknown, nothing is changed.
    status
        `working`, `failed` or `offline`.

    Returns
    -------
    System
        As it is then stored.

    Examples
    --------
    >>> recover(set_status("plant", ["CL-3"], "failed")).newly_lost  # doctest: +SKIP
    ('n1', 'n347')
    """
    operations.check_name(name)
    with database.connect() as db:
        return operations.set_status(db, name, sensors, status).system


def query(cypher: str, /, **parameters: Any) -> list[dict[str, Any]]:
    """The rows of a read-only Cypher query. An answer past the limits is an error, never a shorter list.

    Parameters
    ----------
    cypher
        One statement that only reads.
    **parameters
        A value for each `$name` in it.

    Returns
    -------
    list of dict
        One for each row, by column name.

    Examples
    --------
    >>> query("MATCH (s:System {name: $name}) RETURN s.observable AS observable", name="plant")  # doctest: +SKIP
    [{'observable': True}]
    """
    with database.connect() as db:
        answer = queries.query(db, cypher, parameters)
    if answer.truncated:
        raise InputError(answer.truncated)
    return answer.rows
