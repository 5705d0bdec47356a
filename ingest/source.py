"""The one place where a file becomes bytes, and bytes become text."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import suggestion
from reobserve.ingest import limits

_HEAD_BYTES = 65_536
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PARSERS = ("networkx", "xml", "zipfile")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]


@dataclass(frozen=True, eq=False)
class Source:
    """The unpacked content of a file. `origin` is what messages call it. A slow reader reports to `execution`."""

    origin: str
    data: bytes
    path: Path | None = None
    execution: Execution = LOCAL

    @property
    def suffix(self) -> str:
        """The lower-case suffix, under any `.gz`."""
        return Path(self.origin.lower().removesuffix(".gz")).suffix

    @cached_property
    def encoding(self) -> str:
        """The encoding that the file marks, or else the likeliest."""
        return _encoding(self.data)

    @cached_property
    def head(self) -> str:
        """The start of the text, for telling formats apart. It never fails."""
        return _plain_lines(self.data[:_HEAD_BYTES].decode(self.encoding, errors="replace"))

    @cached_property
    def text(self) -> str:
        """The whole text, with every line ending in a bare line feed."""
        try:
            text = self.data.decode(self.encoding)
        except UnicodeDecodeError as error:
            line = self.data[: error.start].decode(self.encoding, errors="replace").count("\n") + 1
            raise self.error("the text is cut off or mixes encodings. Save it again as UTF-8.", line) from error
        if "\0" in text:
            raise self.error("this is not a text file, or it is damaged. Check the file, or give --format.")
        return _plain_lines(text)

    @property
    def notes(self) -> tuple[str, ...]:
        """A guessed code page, which the user should check."""
        if self.encoding.startswith("utf"):
            return ()
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", self.text)
        sample = f", as in {word[0]!r}" if word else ""
        return (f"{self.origin} is not UTF-8 and was read as {self.encoding}{sample}. If that is wrong, use UTF-8.",)

    def error(self, problem: str, line: int | None = None) -> InputError:
        """The error for a problem in this file."""
        return InputError(f"{self.origin}{'' if line is None else f', line {line}'}: {problem}")

    @contextmanager
    def parsed_as(self, kind: str) -> Iterator[None]:
        """Turn whatever another library's parser raises on a damaged file into one line."""
        try:
            yield
        except ReobserveError:
            raise
        except MemoryError as error:
            raise self.error("there is not enough memory to read it.") from error
        except Exception as error:
            # A parser's own errors describe the file. Python's, such as a KeyError, only describe the parser.
            own = type(error).__module__.partition(".")[0] in _PARSERS
            cause = f" ({' '.join(str(error).split())[:200].rstrip('.')})" if own else ""
            raise self.error(f"it is cut off, damaged or not {kind}{cause}. Save it again.") from error

    def archive_members(self) -> list[str]:
        """The names in a zip archive whose unpacked size is within the limit."""
        with self.parsed_as("a zip archive"), zipfile.ZipFile(io.BytesIO(self.data)) as archive:
            limits.check_unpacked(self.origin, len(self.data), sum(member.file_size for member in archive.infolist()))
            return archive.namelist()


def open_source(source: str | Path | bytes, origin: str | None = None) -> Source:
    """Read a file, or take bytes that came from elsewhere, and unpack gzip."""
    path = None if isinstance(source, bytes) else Path(source).expanduser()
    origin = origin or (path.name if path else "the data")
    data = source if isinstance(source, bytes) else _read(Path(source).expanduser())
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(data, origin)
    if len(data) < _HEAD_BYTES and not Source(origin, data).head.strip():
        raise InputError(f"{origin} is empty.")
    return Source(origin, data, path)


@contextmanager
def placed(origin: str) -> Iterator[None]:
    """Put the file's name before the errors of code that knows no files."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error


def _read(path: Path) -> bytes:
    try:
        too_large = path.stat().st_size > limits.MAX_FILE_BYTES
        if not too_large:
            with path.open("rb") as file:
                # A pipe has no size to check beforehand.
                data = file.read() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
    except FileNotFoundError as error:
        beside = sorted(other.name for other in path.parent.glob("*"))
        raise InputError(f"{path}: there is no such file.{suggestion(path.name, beside[:2000])}") from error
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from error
    if too_large or len(data) > limits.MAX_FILE_BYTES:
        raise InputError(f"{path.name} is larger than the limit of {limits.MAX_FILE_BYTES // 2**30} GiB.")
    return data


def _unpack(data: bytes, origin: str) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(2**24):
                unpacked.write(piece)
                limits.check_unpacked(origin, len(data), unpacked.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{origin}: the gzip data is cut off or damaged. Copy the file again.") from error
    return unpacked.getvalue()


def _plain_lines(text: str) -> str:
    # Joined files keep their inner byte-order marks, and DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or b"\0" in data[:_HEAD_BYTES]:
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError:
        # As many valid multi-byte characters as faults show UTF-8 that was cut or joined to something else.
        text = data.decode(errors="replace")
        faults, others = text.count("\ufffd"), len(text) - len(text.encode("ascii", errors="ignore"))
        return "utf-8" if others >= 2 * faults else _code_page(data)
    return "utf-8"


def _code_page(data: bytes) -> str:
    """Statistics tell scripts apart, but not the Latin code pages on a few names, so those are taken as Western."""
    words = re.findall(rb"[\x80-\xff]+", data[: 16 * _HEAD_BYTES])
    if sum(len(word) for word in words if len(word) > 2) > sum(map(len, words)) / 2:
        from charset_normalizer import from_bytes

        lines = [line for line in data[: 16 * _HEAD_BYTES].splitlines() if not line.isascii()]
        if best := from_bytes(b"\n".join(lines[:500]), cp_isolation=_CODE_PAGES).best():
            return "gb18030" if best.encoding == "cp949" and _is_chinese(bytes(best.raw), str(best)) else best.encoding
    return "cp1250" if re.search(rb"[\x8d\x8f\x9d]", data) else "cp1252"


def _is_chinese(data: bytes, as_korean: str) -> bool:
    """GB2312 is also valid Korean, with many of its characters as Hanja. Korean text has hardly any."""
    hanja, hangul = (len(re.findall(letters, as_korean)) for letters in ("[\\u4e00-\\u9fff\\uf900-\\ufaff]", "[가-힣]"))
    return 10 * hanja > hanja + hangul and "\ufffd" not in data.decode("gb2312", errors="replace")
