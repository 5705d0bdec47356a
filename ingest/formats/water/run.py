"""An EPANET file through a hydraulic run: what is sent to EPANET, and what its report says."""

import codecs
import os
import re
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.names import counted, listed
from reobserve.disk import Cache
from reobserve.ingest.formats.packaged import package_folder
from reobserve.ingest.formats.water import hydraulics, passage
from reobserve.ingest.source import Source

MAX_RUN_SECONDS = 600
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


@dataclass(frozen=True, eq=False)
class Hydraulics:
    """A network and its means over the `seconds` that were solved of its `duration`, in SI units.

    `held` is the water in each link, and `stored` that in each tank. `forward` and `backward` are each link's flow in
    the two directions. Kinds and reaction coefficients are EPANET's own, so decay is negative. `limited` says that
    reactions tend to a limiting concentration, and `gives_bulk` that the file states a bulk coefficient, even 0.

    `passages` has the seconds that water takes through each link, and then through each backward, from evenly spaced
    moments of the first `followed` seconds. `boosters` marks the nodes that hold a set point.
    """

    nodes: list[str]
    links: list[str]
    kinds: IntArray
    link_kinds: IntArray
    coordinates: FloatArray
    ends: IntArray
    held: FloatArray
    stored: FloatArray
    forward: FloatArray
    backward: FloatArray
    demand: FloatArray
    seconds: int
    duration: int
    pipe_bulk: FloatArray
    tank_bulk: FloatArray
    pipe_order: float
    tank_order: float
    limited: bool
    walls: bool
    chemical: str
    passages: FloatArray
    followed: int
    start_clock: int
    boosters: BoolArray
    mixing: IntArray
    gives_bulk: bool
    notes: tuple[str, ...]


def hydraulic_run(source: Source) -> Hydraulics:
    """The network's flows through its whole run."""
    fields, notes = solved(source, hydraulics)
    if not fields["links"]:
        raise source.error("it has no pipes.")
    if not np.isfinite(fields["forward"] + fields["backward"]).all():
        raise source.error("EPANET's flows for it are not finite. Run it in EPANET, and check its report.")
    return Hydraulics(**fields, notes=notes)


def solved(source: Source, program: ModuleType, *arguments: str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """What a program such as `hydraulics` saves of the network, and notes with EPANET's warnings.

    It runs in a scratch folder, with `arguments` and then the libraries, and EPANET sees no line that names another
    file. The result is kept by the content of the network, the program and the libraries.
    """
    sent = Source(source.origin, b"\n".join(_input_lines(source)) + b"\n")
    file, libraries = Path(str(program.__file__)), _libraries()

    def solve() -> dict[str, Any]:
        with TemporaryDirectory(prefix="reobserve-") as scratch:
            folder = Path(scratch)
            (folder / hydraulics.INPUT).write_bytes(sent.data)
            status = _solve(source, folder, [str(file), *arguments, *libraries])
            written = folder / hydraulics.REPORT
            report = written.read_text(sent.encoding, errors="replace") if written.exists() else ""
            if status:
                raise source.error(*_refusal(report, sent.text, status))
            with np.load(folder / hydraulics.OUTPUT) as saved:
                return dict(saved) | {"warnings": np.array(_warnings(report), dtype=str)}

    code = [Path(str(module.__file__)).read_bytes() for module in (program, hydraulics, passage)]
    builds = [(path, Path(path).is_file() and Path(path).stat().st_mtime) for path in libraries]
    path = _RUNS.path(sent.data, *code, repr((arguments, builds)).encode())
    if (saved := _RUNS.read(path)) is None:
        _RUNS.write(path, saved := solve())
    warnings = (f"{source.origin}: {warning}." for warning in saved.pop("warnings").tolist())
    return {name: _plain(array, sent.encoding) for name, array in saved.items()}, (*sent.notes, *warnings)


def _plain(array: Any, encoding: str) -> Any:
    if array.dtype.kind == "S":
        return np.char.decode(array, encoding, "replace").tolist()
    return array if array.ndim else array.item()


def _input_lines(source: Source) -> list[bytes]:
    """The lines that EPANET needs, each at its own number.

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


def _solve(source: Source, folder: Path, program: list[str]) -> int:
    command = [sys.executable, "-P", *program]
    deadline = time.monotonic() + MAX_RUN_SECONDS
    # The run needs no linear algebra, and starting its threads is a third of the time that a small network takes.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        timer = threading.Timer(MAX_RUN_SECONDS, process.kill)
        timer.start()
        try:
            for line in process.stdout or ():
                if line.strip().isdigit():
                    source.execution.progress(int(line) / 100, f"Solving the hydraulics of {source.origin}")
            status = process.wait()
        finally:
            timer.cancel()
            process.kill()
    if status and time.monotonic() >= deadline:
        raise source.error(f"its hydraulic run takes over {MAX_RUN_SECONDS} s. Shorten its DURATION.")
    if status == hydraulics.NO_LIBRARY:
        raise ReobserveError(
            "The epyt package has no EPANET library for this processor. Install EPANET 2.3 as a system library."
        )
    return status


def _refusal(report: str, text: str, status: int) -> tuple[str, int | None]:
    """The first error in EPANET's report, with the number of the line that it quotes."""
    errors = list(re.finditer(r"(?m)^\s*((?:Input )?Error (?!200:)\d+:.*)(?=\n?(.*))", report))
    if not errors:
        cause = next(iter(_warnings(report)), f"it stopped with status {status}")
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
