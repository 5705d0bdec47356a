"""An EPANET file through a hydraulic run: what is sent to EPANET, and what its report says."""

import codecs
import re
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from reobserve.analytics.model.names import counted, listed
from reobserve.disk import Cache
from reobserve.ingest.formats.packaged import package_folder
from reobserve.ingest.formats.water import hydraulics, passage, snapshot, toolkit
from reobserve.ingest.isolation import isolated
from reobserve.ingest.source import Source

_RUNS = Cache("hydraulics", most_files=64, most_bytes=256 * 2**20)

# EPANET reads this many bytes at a time, and would take the rest of a longer line for a new one.
_LINE_BYTES = 1023
_MOST_WARNINGS = 5
# No flow depends on these sections. [REPORT] and the options below may name files to read or write.
_UNUSED = (b"[TITLE]", b"[LABELS]", b"[BACKDROP]", b"[TAGS]", b"[VERTICES]", b"[REPORT]")
_FILE_OPTION = re.compile(rb'[\s"]*(HYDR|MAP|VERI)', re.IGNORECASE)
_LIBRARIES = {
    "win32": ("libraries/win/epanet2.dll", "epanet/libepanet/windows-*/epanet22.dll"),
    "darwin": ("libraries/mac/libepanet2.dylib", "epanet/libepanet/darwin-*/libepanet2*.dylib"),
    "linux": ("libraries/glnx/libepanet2.so", "epanet/libepanet/linux-*/libepanet22.so"),
}


def hydraulic_run(source: Source) -> tuple[hydraulics.Hydraulics, tuple[str, ...]]:
    """The network's flows through its whole run, and notes with EPANET's warnings."""
    fields, notes = _solved(source, hydraulics.solve)
    run = hydraulics.Hydraulics(**fields)
    if not run.links:
        raise source.error("it has no pipes.")
    if not np.isfinite(run.forward + run.backward).all():
        raise source.error("EPANET's flows for it are not finite. Run it in EPANET, and check its report.")
    return run, notes


def solution_at(source: Source, hour: float | None) -> tuple[snapshot.Snapshot, tuple[str, ...]]:
    """The network's solution at one hour of its run, by default that of median demand, and the same notes."""
    fields, notes = _solved(source, snapshot.solve, None if hour is None else float(hour))
    at = snapshot.Snapshot(**fields)
    if not at.links or toolkit.JUNCTION not in at.kinds:
        raise source.error("it has no pipes, or no junctions.")
    if not (np.isfinite(at.head).all() and np.isfinite(at.flow).all()):
        raise source.error("EPANET's solution for it is not finite. Run it in EPANET, and check its report.")
    return at, notes


def _solved(source: Source, solver: toolkit.Solver, *arguments: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The solver's fields and the notes. They are cached by the network's content, this code and the libraries."""
    sent, libraries = replace(source, data=b"\n".join(_input_lines(source)) + b"\n"), _libraries()
    code = [Path(str(module.__file__)).read_bytes() for module in (toolkit, hydraulics, passage, snapshot)]
    builds = [(path, Path(path).is_file() and Path(path).stat().st_mtime) for path in libraries]
    path = _RUNS.path(sent.data, *code, repr((solver.__module__, arguments, builds)).encode())
    if (saved := _RUNS.read(path)) is None:
        _RUNS.write(path, saved := _solve(sent, libraries, solver, *arguments))
    warnings = (f"{source.origin}: {warning}." for warning in saved.pop("warnings").tolist())
    return {name: _plain(array, sent.encoding) for name, array in saved.items()}, (*sent.notes, *warnings)


def _solve(sent: Source, libraries: list[str], solver: toolkit.Solver, *arguments: Any) -> dict[str, Any]:
    """Run EPANET in a child process and a scratch folder. Its `warnings` are added to the solver's arrays."""
    with TemporaryDirectory(prefix="reobserve-") as scratch:
        task = (Path(scratch), libraries, solver, *arguments)
        arrays = isolated("EPANET", toolkit.run_in, sent, *task, if_slow="Shorten its DURATION.")
        written = Path(scratch, toolkit.REPORT)
        report = written.read_text(sent.encoding, errors="replace") if written.exists() else ""
    if arrays is None:
        raise sent.error(*_refusal(report, sent.text))
    return arrays | {"warnings": np.array(_warnings(report), dtype=str)}


def _plain(array: Any, encoding: str) -> Any:
    if array.dtype.kind == "S":
        return np.char.decode(array, encoding, "replace").tolist()
    return array if array.ndim else array.item()


def _input_lines(source: Source) -> list[bytes]:
    """The lines that EPANET needs, each at its own number. It sees none that names another file.

    They stay bytes: a name may be 31 of them, and comments are often in another encoding than the names.
    """
    wide = source.encoding in ("utf-32", "utf-16", "utf-16-le", "utf-16-be")
    data = source.text.encode() if wide else source.data.replace(codecs.BOM_UTF8, b"").rstrip(b"\0\x1a")
    lines: list[bytes] = []
    section, seen = b"", set()
    for at, whole in enumerate(data.splitlines(), 1):
        line = b" ".join(whole.partition(b";")[0].split())
        if heading := re.match(rb'[\s"]*(\[[^]]*\]?)', line):
            seen.add(section := heading[1].upper())
        elif section in _UNUSED or (section == b"[OPTIONS]" and _FILE_OPTION.match(line)):
            line = b""
        if len(line) >= _LINE_BYTES:
            raise source.error(f"EPANET reads lines of up to {_LINE_BYTES - 1:,} characters. Split this one.", at)
        lines.append(line)
        if section == b"[END]":
            break
    if not seen & {b"[OPTIONS]", b"[END]"}:
        raise source.error(
            "it has neither [OPTIONS] nor [END], so it is cut off or not an EPANET network. If it is whole, add [END]."
        )
    return lines


def _libraries() -> list[str]:
    """EPANET 2.3 from epyt. Where that has none for the processor: one on the system, or else wntr's 2.2."""
    if not find_spec("wntr"):
        package_folder("epyt", "epanet", "Reading an EPANET network")
    patterns = _LIBRARIES.get(sys.platform, _LIBRARIES["linux"])
    epyt, wntr = (
        sorted(package_folder(package, "water", "").glob(pattern)) if find_spec(package) else []
        for package, pattern in zip(("epyt", "wntr"), patterns, strict=True)
    )
    return [str(path) for path in (*epyt, Path(patterns[0]).name, *wntr)]


def _refusal(report: str, text: str) -> tuple[str, int | None]:
    """The first error in EPANET's report, with the number of the line that it quotes."""
    errors = list(re.finditer(r"(?m)^\s*((?:Input )?Error (?!200:)\d+:.*)(?=\n?(.*))", report))
    if not errors:
        cause = next(iter(_warnings(report)), "its report gives no cause")
        advice = " Raise Trials, or give 'Unbalanced Continue 10', under [OPTIONS]." * ("unbalanced" in cause)
        return f"EPANET solved none of it: {cause.removeprefix('EPANET warns: ')}.{advice}", None
    problem = re.sub(r"(Error \d+:) \1", r"\1", " ".join(errors[0][1].split())).rstrip(".:")
    lines, quoted = text.split("\n"), errors[0][2].strip()
    more = f" It has {counted(len(errors) - 1, 'more error')}." if len(errors) > 1 else ""
    return f"EPANET cannot run it: {problem}.{more}", lines.index(quoted) + 1 if quoted and quoted in lines else None


def _warnings(report: str) -> list[str]:
    """EPANET repeats a warning at every step. Here each comes once, with its first time."""
    times: dict[str, list[str]] = {}
    for text, clock in re.findall(r"WARNING:\s*(.*?)(?: at +(\d+:\d\d:\d\d) hrs.*|\.?)\s*$", report, re.MULTILINE):
        times.setdefault(text, []).append(clock)
    cut = {found[1]: times.pop(text) for text in list(times) if (found := re.match(r"Node (.+) disconnected$", text))}
    said = []
    if cut:
        others = [int(text.split()[0]) for text in list(times) if "additional nodes" in text and times.pop(text)]
        nodes = listed(list(cut), total=max(len(cut), 10 * bool(others) + max(others, default=0)))
        verb = f"node {nodes} is" if len(cut) == 1 else f"nodes {nodes} are"
        said.append(f"{verb} cut off from every source{_when(next(iter(cut.values())))}")
    said += [re.sub(r"^[A-Z](?=[a-z])", lambda first: first[0].lower(), text) + _when(at) for text, at in times.items()]
    rest = [f"EPANET has {counted(len(said) - _MOST_WARNINGS, 'more warning')}"] * (len(said) > _MOST_WARNINGS)
    return [f"EPANET warns: {warning}" for warning in said[:_MOST_WARNINGS]] + rest


def _when(times: list[str]) -> str:
    later = f" and {counted(len(times) - 1, 'later step')}" if len(times) > 1 else ""
    return f", at {times[0]}{later}" if times[0] else ""
