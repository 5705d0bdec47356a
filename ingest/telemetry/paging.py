"""How an answer says that it is one page of several: a `Link` header (RFC 8288), OData, HAL, JSON:API and the like."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from reobserve.analytics.errors import ReobserveError

# Keys are compared in lower case, and without punctuation.
ENVELOPES = ("links", "paging", "pagination", "meta", "metadata", "pageinfo", "responsemetadata")

_NEXT = re.compile(r"(?:odata|iot)?next(?:page)?(?:link|url|uri|cursor|token|offset)?|continuation(?:token)?")
_MORE = re.compile(r"has(?:more|next)(?:pages?)?|more|(?:is)?truncated|exceededtransferlimit")
_PAGE_SIZES = ("limit", "pagesize", "perpage", "maxresults", "size")
_TOTALS = ("total", "totalcount", "totalitems", "totalelements", "totalresults", "totalrecords")
_ADDRESS = re.compile(r"https?://|/|[^\s?]*\?\S*=", re.I)


def plain_key(key: str) -> str:
    """`@odata.nextLink` as `odatanextlink`."""
    return re.sub(r"[^a-z]", "", key.lower())


def next_page(label: str, link: str | None, headers: Mapping[str, str], body: bytes, *, first: bool) -> str | None:
    """The next page's address as it is written, or None on the last. More that cannot be followed is an error."""
    if link:
        return link
    facts = dict(_facts(body))
    facts |= {key: headers[key] for key in ("x-next-page", "x-ms-continuation") if headers.get(key)}
    more = None
    for key, value in facts.items():
        value = value.get("href") if isinstance(value, dict) and "href" in value else value
        if value and (_NEXT.fullmatch(plain_key(key)) or key in headers):
            if isinstance(value, str) and _ADDRESS.match(value) and not re.search("cursor|token", key, re.I):
                return value
            more = key
        elif value is True and _MORE.fullmatch(plain_key(key)):
            more = key
    numbers = {plain_key(key): value for key, value in facts.items() if type(value) is int}
    page, last = numbers.get("page", numbers.get("currentpage")), numbers.get("totalpages", numbers.get("lastpage"))
    if page is not None and last is not None and max(page, 1) < last:
        more = more or f"page {page} of {last}"
    size, total = (next((numbers[key] for key in keys if key in numbers), 0) for keys in (_PAGE_SIZES, _TOTALS))
    # The last of several pages has the same size and total as the first.
    if first and 0 < size < total:
        more = more or f"{size:,} of {total:,}"
    if more:
        raise ReobserveError(
            f"{label} says that there is more ({more}), but gives no address for it. "
            "Ask it for one page that holds everything."
        )
    return None


def _facts(body: bytes) -> Iterator[tuple[str, Any]]:
    """The keys that stand beside the records of a JSON answer, or in an envelope beside them."""
    try:
        answer = json.loads(body) if body[:64].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") else {}
    except (ValueError, RecursionError):  # The reader says what is wrong with it.
        return
    # In an object by sensor, `next` would be a sensor's name.
    if not any(isinstance(value, list) or plain_key(key) == "sensors" for key, value in answer.items()):
        return
    yield from answer.items()
    for key, value in answer.items():
        if plain_key(key) in ENVELOPES and isinstance(value, dict):
            yield from value.items()
        elif plain_key(key) in ENVELOPES and isinstance(value, list):
            yield from ((str(link.get("rel")), link) for link in value if isinstance(link, dict))
