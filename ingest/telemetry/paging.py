"""How an answer says that it is one page of several: a `Link` header (RFC 8288), OData, HAL, JSON:API and the like.

An address of the next page is followed. Any other sign of more is an error, since a failed sensor may be on that page.
"""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from reobserve.analytics.errors import ReobserveError

# Keys are compared in lower case, and without punctuation.
_ENVELOPE = re.compile(
    r"links|pag(?:e|es|er|ing|ination|einfo|eable)|(?:response)?meta(?:data)?|(?:result)?info|cursors?"
)
_NEXT = re.compile(
    r"(?:x|odata|iot)?next(?:page|records)?(?:link|url|uri|cursor|token|offset|marker)?"
    r"|(?:xms)?continu(?:e|ation)(?:token)?|lastevaluatedkey"
)
_MORE = re.compile(r"has(?:more|next)(?:pages?)?|more|(?:is)?truncated|exceededtransferlimit")
_LAST = re.compile(r"done|(?:is)?last(?:page)?")
_POSITION = re.compile(r"(?:end|after)?cursor|after|offset|bookmark|scrollid")
_TOTAL = re.compile(r"(?:x|xwp)?total(?:count|items|elements|results|records|size|entries|rows)?|numbermatched")
# Some services count all rows under these keys, and others only those of the page.
_COUNT = re.compile(r"(?:odata|iot)?count")
_PAGE = re.compile(r"x?(?:current)?page(?:number)?")
_PAGES = re.compile(r"(?:x|xwp)?totalpages|(?:num)?pages|pagecount|lastpage")
_PAGE_SIZE = re.compile(r"limit|pagesize|perpage|maxresults")
_HEADERS = re.compile(r"x-(?:next-page|ms-continuation|(?:wp-)?total(?:-count|-?pages)?|page)")
_ADDRESS = re.compile(r"https?://|/|[^\s?]*\?\S*=", re.I)
_RANGE = re.compile(r"(?:(\w+)[ =])?(\d{1,18})-(\d{1,18})/(\d{1,18})")
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LINK = re.compile(rf'<([^<>]*)>((?:[^",<]|{_QUOTED})*)')
_PARAMETER = re.compile(rf";\s*([^\s;=]+)\s*(?:=\s*({_QUOTED}|[^;]*))?")


@dataclass(frozen=True)
class Paging:
    """What one answer says of the whole.

    `address` is the next page's, as it is written. `more` names a sure sign of further rows, and `maybe` one that a
    matching total overrules. `rows` is None where they cannot be counted. There are `totals` rows in all, and
    `at_least` so many.
    """

    address: str | None = None
    more: str | None = None
    maybe: str | None = None
    rows: int | None = None
    totals: tuple[int, ...] = ()
    at_least: int = 0
    page_count: int = 0


def plain_key(key: str) -> str:
    """`@odata.nextLink` as `odatanextlink`."""
    return re.sub(r"[^a-z]", "", key.lower())


def unwrapped(answer: dict[str, Any]) -> dict[str, Any]:
    """A JSON object with the list that HAL keeps in `_embedded`, or OData 2 in `d`, moved to the top."""
    for key in ("_embedded", "d"):
        inner = answer.get(key)
        if isinstance(inner, dict) and any(isinstance(value, list) for value in inner.values()):
            return {**{other: value for other, value in answer.items() if other != key}, **inner}
    return answer


def record_lists(answer: dict[str, Any]) -> list[Any]:
    """The values of a JSON object that may hold its records. With just one, that is where they are."""
    named = [item for key, item in answer.items() if plain_key(key) == "sensors" and isinstance(item, list | dict)]
    lists = [item for key, item in answer.items() if isinstance(item, list) and not _ENVELOPE.fullmatch(plain_key(key))]
    return named or [item for item in lists if item] or lists


def paging_of(headers: Mapping[str, str], body: bytes) -> Paging:
    """Read the signs of paging in an answer's headers, whose names are in lower case, and in its JSON."""
    answer = _parsed(body)
    facts = [(key, value) for key, value in headers.items() if _HEADERS.fullmatch(key)]
    rows = len(answer) if isinstance(answer, list) else None
    if isinstance(answer, dict):
        # In an object by sensor, `next` would be a sensor's name.
        lists = record_lists(answer := unwrapped(answer))
        facts += _facts(answer) if lists or "_links" in answer else ()
        rows = len(lists[0]) if len(lists) == 1 else None if lists else 0 if "_links" in answer else len(answer)

    def found(pattern: re.Pattern[str]) -> list[tuple[str, Any]]:
        return [(key, value) for key, value in facts if pattern.fullmatch(plain_key(key))]

    def numbers(pattern: re.Pattern[str]) -> list[int]:
        return [int(value) for _, value in found(pattern) if re.fullmatch(r"[0-9]{1,18}", str(value))]

    nexts = [(key, value.get("href", value) if isinstance(value, dict) else value) for key, value in found(_NEXT)]
    addresses = [
        value
        for key, value in nexts
        if isinstance(value, str) and _ADDRESS.match(value) and not re.search("cursor|token|continu", key, re.I)
    ]
    more = [key for key, value in nexts if value]
    more += [key for key, value in found(_MORE) if value is True] + [k for k, value in found(_LAST) if value is False]
    page, pages = max([1, *numbers(_PAGE)]), max([0, *numbers(_PAGES)])
    more += [f"page {page} of {pages}"] * (bool(numbers(_PAGE)) and page < pages)
    totals = numbers(_TOTAL)
    if span := _RANGE.fullmatch(headers.get("content-range", "").strip()):
        if span[1] != "bytes":
            totals.append(int(span[4]))
        elif int(span[3]) - int(span[2]) + 1 < int(span[4]):
            more.append("Content-Range")
    if totals and answer is None:
        rows = _text_rows(body)
    maybe = [key for key, value in found(_POSITION) if _is_position(value)]
    maybe += [f"a full page of {rows:,}"] if rows and rows in numbers(_PAGE_SIZE) else []
    said_last = bool(nexts or found(_MORE) or found(_LAST) or pages) or rows == 0
    return Paging(
        _linked(headers.get("link", "")) or next(iter(addresses), None),
        next(iter(more), None),
        None if said_last else next(iter(maybe), None),
        rows,
        tuple(totals),
        max([0, *numbers(_COUNT)]),
        pages,
    )


def check_whole(label: str, pages: Sequence[Paging]) -> None:
    """Raise unless these pages, of which the last has no next address, hold every row."""
    last, totals = pages[-1], [total for page in pages for total in page.totals]
    more, rows = last.more, sum(page.rows or 0 for page in pages)
    if not more and last.page_count > len(pages):
        more = f"{last.page_count:,} pages"
    if not more and all(page.rows is not None for page in pages):
        declared = max(page.at_least for page in pages)
        wrong = next((total for total in totals if total != rows), max(declared, rows))
        if wrong < rows:
            raise ReobserveError(
                f"{label} declares a total of {wrong:,} but gave {rows:,} rows, so it may not be whole."
            )
        # A last page that was reached by an address may just repeat its own position.
        unsure = last.maybe if len(pages) == 1 and not totals else None
        more = f"{rows:,} of {wrong:,} rows" if wrong > rows else unsure
    if more:
        raise ReobserveError(
            f"{label} says that there is more ({more}), but gives no address for it. "
            "Ask it for one page that holds everything."
        )


def _linked(header: str) -> str | None:
    """The target of `rel=next` in a Link header (RFC 8288). Only a link's first `rel` counts."""
    for target, parameters in _LINK.findall(header):
        relations = next((value for name, value in _PARAMETER.findall(parameters) if name.lower() == "rel"), "")
        if "next" in relations.strip("\"' ").lower().split():
            return str(target).strip()
    return None


def _is_position(value: Any) -> bool:
    """Whether a cursor or an offset points into a list. An offset such as +01:00 is a time zone's."""
    return bool(value) and isinstance(value, str | int) and not re.fullmatch(r"0|[+-]\d.*", str(value))


def _parsed(body: bytes) -> Any:
    """A JSON answer, or None for any other. The reader says what is wrong with a broken one."""
    with suppress(ValueError, RecursionError):
        if body[:64].lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[")):
            return json.loads(body)
    return None


def _text_rows(body: bytes) -> int | None:
    """The rows of JSON Lines, or those under the header of a text table."""
    if b"\0" in body:
        return None
    text = body.decode("utf-8-sig", errors="replace")
    if text.lstrip().startswith("{"):
        return sum(bool(line.strip()) for line in text.split("\n"))
    with suppress(csv.Error):
        return max(sum(any(row) for row in csv.reader(io.StringIO(text, newline=""))) - 1, 0)
    return None


def _facts(answer: dict[str, Any], depth: int = 3) -> Iterator[tuple[str, Any]]:
    """The keys that stand beside the records of a JSON answer, or in envelopes beside them."""
    for key, value in answer.items():
        yield key, value
        if depth and _ENVELOPE.fullmatch(plain_key(key)):
            if isinstance(value, dict):
                yield from _facts(value, depth - 1)
            elif isinstance(value, list):
                links = (link for link in value if isinstance(link, dict))
                yield from ((str(link.get("rel", link.get("relation"))), link.get("url", link)) for link in links)
