"""What one cell means: a name, a number or a yes or no, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

Meaning = TypeVar("Meaning")

FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "on", "x", "wahr", "ja", "vrai", "oui"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "0", "off", "falsch", "nein", "faux", "non"), False
)
SPREADSHEET_ERRORS = frozenset({"#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!"})
COMMENT_MARKS = ("#", "%")

_FORMULA_MARKS = ("=", "+", "-", "@")
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0+")
_FRACTION = re.compile(r"-?[0-9]+[.,][0-9]*[1-9][0-9]*")
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'’ \xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")


def by_word(words: Mapping[Meaning, str]) -> dict[str, Meaning]:
    """Turn each meaning's words, separated by spaces, into a look-up of the meaning by the word."""
    return {word: meaning for meaning, spellings in words.items() for word in spellings.split()}


def whole(text: str) -> str:
    """`1` for the `1.0` of a spreadsheet; any other text as it is."""
    match = _WHOLE.fullmatch(text)
    return match[1] if match else text


def unguarded(cell: str) -> str:
    """The text of a cell, without invisible differences and without the apostrophe that `guarded` adds."""
    return cell[1:] if cell.startswith("'") and guarded(cell[1:]) == cell else _visible(cell)


def guarded(text: str, *, formulas: bool = True) -> str:
    """Text with an apostrophe in front if a spreadsheet would run it, or a reader would skip or tidy it."""
    bare = text.lstrip("'")
    risky = bare.startswith(COMMENT_MARKS) or whole(bare) != bare or _visible(bare) != bare
    return f"'{text}" if risky or (bare.startswith(_FORMULA_MARKS) and (formulas or bare != text)) else text


def tidy_names(cells: Sequence[str]) -> list[str]:
    """The names that distinct cells stand for. Two cells may give the same name.

    `1.0` is `1`, except among names such as `1.1` and `1.2` when there is no `1`.
    """
    wholes = {cell: whole(cell) for cell in cells if cell.endswith("0") and whole(cell) != cell}
    if wholes and any(map(_FRACTION.fullmatch, cells)):
        present = set(cells)
        wholes = {cell: name for cell, name in wholes.items() if name in present}
    return [wholes.get(cell) or unguarded(cell) for cell in cells]


def number(cell: str) -> float | None:
    """A number with a decimal point or comma and any grouping, or None. A lone mark is taken as the decimal one."""
    text = cell.replace("−", "-")
    if (grouped := _GROUPED.fullmatch(text)) and not _EITHER_WAY.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        return None if "_" in text else float(re.sub(r"(?<=[0-9.])[dD](?=[-+]?[0-9])", "e", text.replace(",", ".")))
    except ValueError:
        return None


def doubtful_numbers(cells: Sequence[str], delimiter: str) -> set[str]:
    """The cells such as `1,234`, where the rest of their column leaves the meaning of the mark in doubt."""
    clear = [cell for cell in cells if not _EITHER_WAY.fullmatch(cell)]
    marks = {"," if cell.rfind(",") > cell.rfind(".") else "." for cell in clear if "," in cell or "." in cell}
    if not marks:
        marks = {"," if delimiter == ";" and any("," in cell for cell in cells) else "."}
    return {cell for cell in cells if _EITHER_WAY.fullmatch(cell) and marks != {cell[-4]}}


def lookalikes(names: Iterable[str], *, separators: bool = True) -> tuple[str, str] | None:
    """Two names that differ only as a typing error would: in case, in spacing or in `separators` such as `-`."""
    plain: dict[str, str] = {}
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;").split())
        key = re.sub(r"(?<!\d)[-_ ]|[-_ ](?!\d)", "", key) if separators else key
        if plain.setdefault(key, name) != name:
            return plain[key], name
    return None


def _visible(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\xa0", " ")).strip()
