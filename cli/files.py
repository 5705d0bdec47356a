"""The tables and plots that a command writes. Their names are checked before a long run, not after it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from reobserve.analytics.model.names import listed
from reobserve.cli.output import note

Output = Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Write tables: .csv, .tsv or .xlsx.")]


def check_tables(output: Path | None) -> None:
    """Refuse a name that tables cannot be written to."""
    if output:
        from reobserve.workflows.reporting.tables import check_table_path

        check_table_path(output)


def write_tables(tables: Mapping[str, Any], output: Path) -> None:
    """Write the tables, and say where."""
    from reobserve.workflows.reporting import tables as files

    note(f"Wrote {listed(list(map(str, files.write_tables(tables, output))))}.")
