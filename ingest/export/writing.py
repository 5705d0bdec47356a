"""Tables as CSV, TSV or xlsx in which text stays text, and files that are replaced whole or not at all."""

import gzip
import io
import math
import re
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.ingest.tabular.cells import guarded

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def table_bytes(frame: pd.DataFrame, suffix: str) -> bytes:
    """A table as the content of a .csv, .tsv or .xlsx file, without its index."""
    kind = suffix.lower().lstrip(".")
    if kind == "xlsx":
        return workbook_bytes({"table": frame})
    if kind not in ("csv", "tsv"):
        raise InputError(f"a table is written as .csv, .tsv or .xlsx, not {suffix or 'a file with no suffix'}.")
    text = delimited(frame, "," if kind == "csv" else "\t")
    # Excel takes text with no byte-order mark to be in the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a table in the format of the path's suffix, which may be followed by .gz."""
    write_files({Path(path): table_bytes(frame, plain_suffix(Path(path)))})


def plain_suffix(path: Path) -> str:
    """The lower-case suffix, under any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def delimited(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """The text of a table, with an apostrophe before any cell that a spreadsheet would run."""
    return guarded_frame(frame).to_csv(sep=delimiter, index=False, lineterminator="\n")


def guarded_frame(frame: pd.DataFrame, *, formulas: bool = True) -> pd.DataFrame:
    """A copy with each text passed through `guarded`, once however often it occurs."""

    def guard(text: str) -> str:
        return guarded(text.replace("\r\n", "\n").replace("\r", "\n"), formulas=formulas)

    result = frame.set_axis(range(frame.shape[1]), axis=1).copy()
    for at in range(frame.shape[1]):
        cells = result[at].astype(object).to_numpy() if result[at].dtype.kind == "O" else ()
        texts = {cell for cell in cells if isinstance(cell, str)}
        if changed := {text: new for text in texts if (new := guard(text)) != text}:
            result[at] = [changed.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
    return result.set_axis([guard(str(column)) for column in frame.columns], axis=1)


def workbook_bytes(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """A workbook with a sheet for each table."""
    import openpyxl

    for title, frame in sheets.items():
        if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"{title} is {len(frame):,} × {frame.shape[1]:,}, more than a sheet holds. Write CSV instead."
            )
    workbook, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, frame in sheets.items():
        sheet, safe = workbook.create_sheet(title), guarded_frame(frame, formulas=False)
        sheet.freeze_panes = "A2"
        sheet.append([_cell(sheet, column) for column in safe.columns])
        for row in safe.astype(object).itertuples(index=False):
            sheet.append([_cell(sheet, value) for value in row])
    workbook.save(content)
    return content.getvalue()


def write_files(files: Mapping[Path, bytes | Iterable[bytes]]) -> None:
    """Write every file beside its place, and only then rename them all. A name that ends in .gz is compressed."""
    drafts: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in files.items():
            if path.is_dir():
                raise InputError(f"{path} is a folder. Name a file.")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.resolve().with_name(f".reobserve-{secrets.token_hex(6)}")
            with draft.open("xb") as file:
                drafts[path] = draft
                for piece in [content] if isinstance(content, bytes) else content:
                    file.write(gzip.compress(piece, 6, mtime=0) if path.suffix.lower() == ".gz" else piece)
            if path.exists():
                draft.chmod(path.stat().st_mode)
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, int):
        return value
    # openpyxl would take text that starts with = for a formula, and round a number to 16 digits.
    cell = WriteOnlyCell(sheet, _CONTROL.sub(" ", str(value)))
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
    return cell if cell.value else None
