"""Octave's text format, which its `save` writes by default, as the values that SciPy gives for a MATLAB file."""

import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from reobserve.analytics.errors import InputError
from reobserve.ingest.limits import check_declared
from reobserve.ingest.source import Source

_KEYWORD = re.compile(r"[#%][ \t]*(\w+):[ \t]*(.*)\n?")
_NAME = re.compile(r"^[ \t]*[#%] name:[ \t]*(.*)\n\s*[#%] type:[ \t]*(?:global )?(.*)\n", re.MULTILINE)
_CAPTURED = re.compile(r"(?:[#%] (?!name:).*\n)*@<anonymous>\n.*\n[#%] length: (\d+)")
_SPACE = re.compile(r"\s*")
_NUMBERS = re.compile(r"[^#%]*")
_MOST_NESTED = 50


def variables_of(source: Source) -> dict[str, Any]:
    """Every variable. A struct or an object is a dict, and a value that no model is made of is None."""
    reader, variables = _Reader(source), {}
    while _NAME.search(source.text, reader.at):
        name, variables[name] = reader.variable(0)
    return variables


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.text, self.at = source, source.text, 0

    def variable(self, depth: int) -> tuple[str, Any]:
        found = _NAME.search(self.text, self.at)
        if not found or depth > _MOST_NESTED:
            raise self._error("a struct or cell is not complete. Is the file cut off?")
        self.at, name, kind = found.end(), found[1].strip(), found[2].strip()
        try:
            return name, self._value(name, kind, depth)
        except InputError:
            raise
        except (LookupError, ValueError) as error:
            raise self._error(f"the {kind} {name} does not hold what it declares. Is the file cut off?") from error

    def _value(self, name: str, kind: str, depth: int) -> Any:
        if kind.endswith("string"):
            return self._strings()
        if kind == "function handle":
            # The variables that an anonymous function captured follow it, and are not the file's own.
            captured = _CAPTURED.match(self.text, self.at)
            for _ in range(int(captured[1]) if captured else 0):
                self.variable(depth + 1)
            return None
        keys = self._keywords()
        if "ndims" in keys:
            shape = tuple(map(int, self._line().split()))
            keys |= self._keywords()
        else:
            shape = (int(keys.get("rows", 1)), int(keys.get("columns", 1)))
        if kind in ("scalar struct", "struct", "class"):
            fields = dict(self.variable(depth + 1) for _ in range(int(keys["length"])))
            if kind == "scalar struct":
                return fields
            # Each field of a struct array is a cell, with an element for each struct.
            alone = all(np.size(cell) == 1 for cell in fields.values())
            return {key: np.ravel(cell)[0] for key, cell in fields.items()} if alone else None
        count = int(np.prod(shape, dtype=object))
        if kind == "cell":
            values = [self.variable(depth + 1)[1] for _ in range(count)]
            return np.fromiter(values, object, count).reshape(shape, order="F")
        if not re.search(r"(?<!permutation )matrix$|scalar$|^bool$", kind):
            return None
        check_declared(f"{self.source.origin}, variable {name}", max(shape))
        return self._numbers(kind, shape, keys)

    def _numbers(self, kind: str, shape: tuple[int, ...], keys: dict[str, str]) -> Any:
        body = _NUMBERS.match(self.text, self.at)
        text, self.at = (body[0], body.end()) if body else ("", self.at)
        table = np.array(re.sub(r"[(),]", " ", text).replace("NA", "nan").split(), dtype=float)
        table = table.reshape(-1, 2 * ("sparse" in kind) + 1 + ("complex" in kind))
        values = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
        values = values != 0 if "bool" in kind else values
        if "sparse" in kind:
            rows, columns = table.reshape(int(keys["nnz"]), table.shape[1])[:, :2].T.astype(np.int64) - 1
        elif "diagonal" in kind:
            rows = columns = np.arange(min(shape))
        else:
            return values.reshape(shape, order="F" if "ndims" in keys else "C")
        return coo_array((values, (rows, columns)), shape=shape).tocsr()

    def _strings(self) -> Any:
        rows = []
        for _ in range(int(self._keywords(1).get("elements", 0))):
            # A length counts bytes, and the text may itself hold lines that look like keywords.
            length = int(self._keywords(1)["length"])
            rows.append(self.text[self.at : self.at + length].encode()[:length].decode(errors="ignore"))
            self.at += len(rows[-1])
        return np.array(rows, dtype=str)

    def _keywords(self, most: int = 10) -> dict[str, str]:
        keys: dict[str, str] = {}
        while len(keys) < most and (space := _SPACE.match(self.text, self.at)):
            found = _KEYWORD.match(self.text, space.end())
            if not found or found[1] == "name":
                break
            keys[found[1]], self.at = found[2].strip(), found.end()
        return keys

    def _line(self) -> str:
        start, self.at = self.at, self.text.index("\n", self.at) + 1
        return self.text[start : self.at]

    def _error(self, problem: str) -> InputError:
        return self.source.error(problem, self.text.count("\n", 0, self.at) + 1)
