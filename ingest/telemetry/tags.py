"""Which of a model's sensors and inputs a historian's tag means."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import name_key
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.table import find_cell
from reobserve.ingest.telemetry.names import split_unit, without_brackets

_PATH_MARK = re.compile(r"[\\/|.:\]]+")
_LABEL = re.compile(r'="?([^",}]+)')
# What an export appends to a tag to say that the column holds its value.
_VALUE = re.compile(r"[ ._/:]+(?:value|valuey|pv|val|mean|avg|last)$", re.I)


class Tags:
    """The wanted names, found under the tags of an export. `stems` are the parts of them that may name a device."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = sorted(names, key=name_key)
        keys = [header_key(name) for name in self.names]
        counts = Counter(keys)
        self.stems = {name.rpartition(".")[0] or name for name in names} | {name.partition(".")[0] for name in names}
        self._loosely = {key: name for key, name in zip(keys, self.names, strict=True) if key and counts[key] == 1}

    def exactly(self, tag: str) -> str | None:
        """The name that a tag is, but for a unit in brackets."""
        found = (find_cell(self.names, spelling) for spelling in (tag, without_brackets(tag)[0], split_unit(tag)[0]))
        return next((self.names[at] for at in found if at is not None), None)

    def ranked(self, tag: str) -> tuple[int, str] | None:
        """The name that a tag may mean, after a rank that is lower for a closer match."""
        if (name := self.exactly(tag)) is not None:
            return 0, name
        found = ((rank, self._loosely.get(header_key(part))) for rank, part in _parts(split_unit(tag)[0]))
        return next(((rank, name) for rank, name in found if name is not None), None)

    def match(self, tags: Sequence[str]) -> dict[int, str]:
        """The name for each tag that has one, by its position. Only a name's closest tag is taken."""
        ranked = sorted((*found, at) for at, tag in enumerate(tags) if tag and (found := self.ranked(tag)))
        best: dict[str, tuple[int, int]] = {}
        for rank, name, at in ranked:
            if name in best and best[name][0] == rank:
                both = f": {tags[best[name][1]]!r} and {tags[at]!r}" * (tags[best[name][1]] != tags[at])
                raise InputError(f"sensor {name!r} has two columns or tags{both}. Remove one, or name it in full.")
            best.setdefault(name, (rank, at))
        matched = {at: name for name, (_, at) in best.items()}
        for tag in (tag for at, tag in enumerate(tags) if at not in matched):
            for name in (name for name in self.names if name not in best and _is_typo(tag, name)):
                raise InputError(f"sensor {tag!r} is not in the model. Did you mean {name!r}?")
        return matched


def _parts(tag: str) -> Iterator[tuple[int, str]]:
    """The tag, the ends of its path as in `[default]Plant/TT101`, and its labels as in `temp{tag="TT101"}`."""
    for rank, path in ((1, tag), (3, _VALUE.sub("", tag.partition("{")[0].strip()))):
        yield rank, path
        # The end of `1.2` is no name.
        ends = (path[mark.end() :] for mark in _PATH_MARK.finditer(path))
        yield from ((rank + 1, end) for end in ends if not end.isdecimal())
    yield from ((5, label) for label in _LABEL.findall(tag))


def _is_typo(tag: str, name: str) -> bool:
    """Whether a tag has the name's letters in another order. Other letters or digits mean another instrument."""
    one, other = header_key(tag), header_key(name)
    return sorted(one) == sorted(other) and re.findall(r"\d+", one) == re.findall(r"\d+", other) and bool(one)
