"""A MATPOWER .m case, read and never run.

Many cases convert their units in code after the tables. Plain arithmetic on whole columns is followed. Any other
statement that could change a column that the model reads is refused.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.ingest.edges import noted
from reobserve.ingest.formats.power.case import INJECTING, USED, matpower_grid
from reobserve.ingest.formats.power.model import grid_model
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source

_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
}
_REQUIRED = ("bus", "gen", "branch", "baseMVA")
_CONSTANTS = {name: at + 1.0 for names in _COLUMNS.values() for at, name in enumerate(names.split())}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NOT_CODE = re.compile(
    r"""(?m)^[ \t]*%\{[ \t]*$[\s\S]*?^[ \t]*%\}|[%#].*|(?<![\w)\]}.])'(?:[^'\n]|'')*'|"[^"\n]*"|\.\.\..*\n"""
)
_ASSIGNMENT = re.compile(r"([^=<>~]*?)\s*=(?!=)\s*([\s\S]*)")
_PART = re.compile(r"mpc\.(bus|gen|branch)\(\s*([^,]+?)\s*,\s*\[?([\w\s,]+?)\]?\s*\)")
_CONTINUED = "\v"
_OPENING = ("if", "for", "while", "switch", "try")
_CLOSING = ("end", "endif", "endfor", "endfunction")
_HARMLESS = (*_OPENING, *_CLOSING, "else", "elseif", "case", "define_constants", "disp", "fprintf", "warning")


def read(source: Source, options: ReadOptions) -> Model:
    """The model of a version 2 case."""
    script = _Script(source)
    for line, statement in _statements(source):
        if statement == "return" and script.is_unconditional:
            break
        script.follow(line, statement)
    if missing := [name for name in _REQUIRED if name not in script.tables and f"mpc.{name}" not in script.scalars]:
        if not script.fields:
            raise source.error(
                "it is MATLAB code, which is never run, and not a MATPOWER case of version 2. Run it, and save A and C "
                "in a .mat file. For a case of version 1, run savecase('case.m', loadcase(FILE))."
            )
        raise source.error(f"it defines no mpc.{missing[0]}, so it is cut off or not a MATPOWER case of version 2.")
    base = script.scalars.get("mpc.baseMVA", math.nan)
    model = grid_model(matpower_grid(source.origin, base, script.tables, script.fields), options)
    return replace(model, system=noted(model.system, *script.notes))


def _statements(source: Source) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments or the content of strings."""

    def blanked(match: re.Match[str]) -> str:
        return _CONTINUED if match[0][0] == "." else "''" if match[0][0] in "'\"" else "\n" * match[0].count("\n")

    code = _NOT_CODE.sub(blanked, source.text) + "\n"
    bracket, boundary = re.compile(r"[][(){}]"), re.compile(r"[][(){};,\n]")
    depth, start, at, line = 0, 0, 0, 1
    while mark := (bracket if depth else boundary).search(code, at):
        at = mark.end()
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if mark[0] in ";,\n":
            statement = code[start:at]
            if statement[:-1].strip():
                yield line, statement[:-1].strip()
            start, line = at, line + statement.count("\n") + statement.count(_CONTINUED)
    if depth:
        raise source.error("a bracket opens here and is never closed. Is the file cut off?", line)


class _Script:
    """What is known after each statement. NaN stands for a value that was not followed."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.tables: dict[str, FloatArray] = {}
        self.scalars = {**_CONSTANTS, "pi": math.pi, "Inf": math.inf}
        self.fields: list[str] = []
        self.notes: list[str] = []
        self._depth = 0
        # The depth of an `if` whose condition is known to be false, or 0.
        self._skipped = 0

    @property
    def is_unconditional(self) -> bool:
        return not self._depth

    def follow(self, line: int, statement: str) -> None:
        word = re.split(r"[\s(]", statement, maxsplit=1)[0]
        if self._skipped and word in ("else", "elseif") and self._depth == self._skipped:
            self._skipped = 0
        if word in _OPENING:
            self._depth += 1
            if word == "if" and not self._skipped and self._value(statement[2:]) == 0:
                self._skipped = self._depth
        elif word in _CLOSING:
            self._skipped = 0 if self._skipped == self._depth else self._skipped
            self._depth = max(self._depth - 1, 0)
        if self._skipped or word == "function":
            return
        if assignment := _ASSIGNMENT.fullmatch(statement.removeprefix("for ")):
            understood = self._assign(line, assignment[1].replace(_CONTINUED, " "), assignment[2])
        else:
            understood = word in _HARMLESS or not self.tables
        if not understood:
            raise self.source.error(
                f"the code {' '.join(statement.split())[:60]!r} may change the grid, and code is never run. "
                "In MATPOWER, write the finished case with savecase('plain.m', loadcase(...)).",
                line,
            )

    def _assign(self, line: int, target: str, value: str) -> bool:
        field = re.match(r"mpc\.(\w+)", target)
        if not field:
            # idx_bus and its like only name the columns.
            for name in () if value.startswith("idx_") else re.findall(r"\w+", target.partition("(")[0]):
                self.scalars[name] = self._value(value) if name == target and not self._depth else math.nan
            return not re.search(r"\bmpc\b", target) or (value.startswith("struct") and not self.tables)
        self.fields.append(field[1])
        if field[1] == "baseMVA":
            self.scalars[field[0]] = self._value(value)
            return not (self._depth or math.isnan(self.scalars[field[0]]))
        if field[1] not in USED:
            if field[1] in INJECTING and target == field[0] and re.fullmatch(r"\[[^][]*\]", value):
                with suppress(InputError):
                    self.tables[field[1]] = self._table(line, field[0], value[1:-1])
            return True
        if target == field[0] and re.fullmatch(r"\[[^][]*\]", value) and not self._depth:
            self.tables[field[1]] = self._table(line, field[0], value[1:-1])
            return True
        return self._update(line, target, value)

    def _update(self, line: int, target: str, value: str) -> bool:
        """Follow `part = part * number`, `part = part / number` and `part = number`."""
        part = _PART.fullmatch(target)
        if not part or part[1] not in self.tables or value == "[]":
            return False
        table = self.tables[part[1]]
        columns = [self._value(word) - 1 for word in part[3].replace(",", " ").split()]
        if not all(column in range(table.shape[1]) for column in columns):
            return False
        chosen, row = list(map(int, columns)), self._value(part[2]) - 1
        rows = slice(None) if part[2] == ":" else int(row) if row in range(len(table)) else None
        compact, left = re.sub(r"[\s,]+", " ", value), re.sub(r"[\s,]+", " ", target)
        scaled = re.fullmatch(r" ?\.?([*/].*)", compact.removeprefix(left)) if compact.startswith(left) else None
        # With 0 in place of the part, anything but a pure factor shows as a remainder.
        tail = value.partition(")")[2].strip().removeprefix(".")
        amount = (
            self._value(value) if not scaled else self._value(f"1{tail}") if self._value(f"0{tail}") == 0 else math.nan
        )
        if rows is None or self._depth or not math.isfinite(amount):
            table[:, chosen] = math.nan
            return not set(chosen) & set(USED[part[1]])
        table[rows, chosen] = table[rows, chosen] * amount if scaled else amount
        if set(chosen) & set(USED[part[1]]):
            self.notes.append(f"{self.source.origin}: applied line {line}, which changes mpc.{part[1]}.")
        return True

    def _table(self, line: int, name: str, body: str) -> FloatArray:
        rows: list[list[float]] = []
        for text in body.split("\n"):
            for words in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
                try:
                    rows.append(list(map(float, words)))
                except ValueError:
                    rows.append(list(map(self._value, words)))
                    if unread := [
                        word for word, value in zip(words, rows[-1], strict=True) if math.isnan(value) and word != "NaN"
                    ]:
                        raise self.source.error(f"{unread[0][:60]!r} in {name} is not a number.", line) from None
                if len(words) != len(rows[0]):
                    raise self.source.error(
                        f"this row of {name} has {len(words)} values, and the first has {len(rows[0])}.", line
                    )
            line += 1 + text.count(_CONTINUED)
        return np.array(rows, ndmin=2)

    def _value(self, expression: str) -> float:
        if len(expression) > 200 or re.search(r"\^.*\^", expression):
            return math.nan
        try:
            return self._evaluate(ast.parse(" ".join(expression.split()).replace("^", "**"), mode="eval").body)
        except (SyntaxError, ValueError, ArithmeticError, LookupError):
            return math.nan

    def _evaluate(self, node: Any) -> float:
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name() | ast.Attribute():
                return self.scalars[ast.unparse(node)]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._evaluate(operand))
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](self._evaluate(left), self._evaluate(right))
            case ast.Call(ast.Name("sqrt"), [argument]):
                return math.sqrt(self._evaluate(argument))
            case ast.Call(ast.Attribute(ast.Name("mpc"), table), [row, column]) if (
                min(place := [self._evaluate(row), self._evaluate(column)]) >= 1
            ):
                return float(self.tables[table][int(place[0]) - 1, int(place[1]) - 1])
        return math.nan
