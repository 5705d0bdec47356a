"""Text on the page. Whatever may hold a name from a user's file goes through here, and stays text."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape
from typing import Literal

import streamlit as st

from reobserve.analytics.model.names import counted, percent

Tone = Literal["good", "warn", "bad", "info"]

# Each tone has a sign, so that colour is never the only signal.
SIGNS: dict[Tone, str] = {"good": "✓", "warn": "!", "bad": "✕", "info": "i"}
TERMS = {
    "Covered": "a state that can be estimated, and is near enough to a working sensor if the system sets a limit.",
    "Accuracy": "a state's standard deviation under a centralised Kalman filter.",
    "Smallest leak": "the least that stands out by three deviations from demands and noise. Larger ones show too.",
    "Islands": "the groups of buses that known flows join. A dark branch is one whose flow cannot be estimated.",
    "SCC": "a strongly connected component: states that all influence one another, directly or not.",
    "Parent SCC": "an SCC that influences nothing outside itself, so only a sensor inside it can see it.",
    "Contraction": "states that act through fewer states than they number, so a sensor must tell them apart.",
    "Contraction class": "the contractions that overlap, joined into one. A state's own contraction may be smaller.",
    "α (hub)": "a sensor that sends its measurement to every other, as those on a contraction must.",
    "β": "a sensor on a parent SCC. Sharing its predictions is enough.",
    "Critical": "a sensor whose failure alone loses states.",
    "Failed, offline": "a failed sensor reads nothing, but still estimates and relays. An offline one does neither.",
    "MSE": "the mean squared error of one sensor's estimate, added up over all states.",
    "Centralised": "one Kalman filter that gets every measurement. No network of sensors does better.",
}

_LONGEST_LABEL = 60


def literal(text: str) -> str:
    """Text for a widget's label, which Streamlit reads as Markdown.

    Escapes are not enough: icons, emoji, arrows and links are found in the text afterwards. A word joiner, which
    takes no room, breaks those up.
    """
    text = re.sub(r"[:@]|www|[-<>~](?=[-=>])", "\\g<0>\u2060", " ".join(text.split()), flags=re.IGNORECASE)
    return re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", text)


def short(name: str, most: int = _LONGEST_LABEL) -> str:
    """A name cut to fit, keeping both ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"


def shortened(text: str, most: int) -> str:
    """Sentences whole, or cut at the end of a word.

    >>> shortened("Add 11 prediction links: a → b.", 20)
    'Add 11 prediction …'
    """
    return text if len(text) <= most else f"{text[:most].rsplit(' ', 1)[0]} …"


def banner(tone: Tone, title: str, *lines: str | None) -> None:
    """A verdict or a message, with any details under it."""
    details = "".join(f"<p>{escape(line)}</p>" for line in lines if line)
    st.html(
        f'<div class="ro-banner ro-{tone}" role="status"><span class="ro-sign">{SIGNS[tone]}</span>'
        f"<div><strong>{escape(title)}</strong>{details}</div></div>"
    )


def say(*lines: str | None, quiet: bool = False) -> None:
    """A paragraph for each line that is not empty."""
    if body := "".join(f"<p>{escape(line)}</p>" for line in lines if line):
        st.html(f'<div class="ro-text{" ro-quiet" * quiet}">{body}</div>')


def heading(text: str) -> None:
    """The title of a section."""
    st.html(f'<h2 class="ro-heading">{escape(text)}</h2>')


def steps(lines: Iterable[str]) -> None:
    """A list of things to do or know."""
    st.html(f'<ul class="ro-text">{"".join(f"<li>{_unbroken(line)}</li>" for line in lines)}</ul>')


def _unbroken(line: str) -> str:
    """Escaped text in which a name such as `CL-7` is not broken at its hyphen."""
    words = (
        f"<span>{escape(word)}</span>" if "-" in word[:30] and not word[30:] else escape(word)
        for word in line.split(" ")
    )
    return " ".join(words)


def facts(pairs: Iterable[tuple[str, str]]) -> None:
    """Labels with their values. An empty value leaves its label out."""
    rows = "".join(f"<dt>{escape(label)}</dt><dd>{escape(value)}</dd>" for label, value in pairs if value)
    st.html(f'<dl class="ro-facts">{rows}</dl>')


def meter(now: float, before: float) -> None:
    """A bar of the coverage, in which what is newly lost is hatched."""
    parts = f'<span style="width:{now:.2%}"></span><span style="width:{max(before - now, 0):.2%}"></span>'
    st.html(f'<div class="ro-meter" role="img" aria-label="{percent(now)} covered">{parts}</div>')


def timeline(entries: Iterable[tuple[str, str]]) -> None:
    """What happened, each under a line that says when."""
    items = (f'<p><span class="ro-quiet">{escape(when)}</span><br>{escape(what)}</p>' for when, what in entries)
    st.html(f'<div class="ro-timeline">{"".join(items)}</div>')


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], whole: bool = False, height: int = 28) -> None:
    """A short table whose cells wrap. Unless it is to be `whole`, it scrolls past `height` lines of text."""
    head = "".join(f"<th>{escape(column)}</th>" for column in columns)
    body = "".join(f"<tr>{''.join(_cell(str(cell)) for cell in row)}</tr>" for row in rows)
    limit = "" if whole else f' style="max-height:{height}rem" tabindex="0"'
    st.html(f'<div class="ro-table"{limit}><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>')


def _cell(text: str) -> str:
    return f'<td class="ro-short">{escape(text)}</td>' if len(text) <= 16 else f"<td>{escape(text)}</td>"


def terms(*names: str) -> None:
    """Explain the paper's words, where a page uses them."""
    if lines := "".join(f"<p><b>{name}</b>: {escape(TERMS[name])}</p>" for name in names):
        st.html(f'<div class="ro-text ro-quiet">{lines}</div>')


def assumed(assumptions: Sequence[str], synthetic: bool = False) -> None:
    """What the numbers nearby depend on."""
    if synthetic:
        banner("warn", "The weights are made up.", "The verdicts on structure hold, but the numbers only illustrate.")
    if assumptions:
        folded(f"The numbers rest on {counted(len(assumptions), 'assumption')}", assumptions)


def folded(summary: str, lines: Iterable[str]) -> None:
    """Small print that opens on a click."""
    body = "".join(f"<p>{escape(line)}</p>" for line in lines)
    st.html(f'<details class="ro-text ro-quiet"><summary>{escape(summary)}</summary>{body}</details>')


def ago(moment: datetime | None) -> str:
    """`12 min ago (08:15 UTC)`, or the date once it is a day old."""
    if moment is None:
        return "at an unknown time"
    minutes = int((datetime.now(UTC) - moment).total_seconds() // 60)
    if minutes >= 24 * 60:
        return f"{minutes // (24 * 60)} d ago ({moment:%Y-%m-%d %H:%M} UTC)"
    span = "just now" if minutes < 1 else f"{minutes} min ago" if minutes < 120 else f"{minutes // 60} h ago"
    return f"{span} ({moment:%H:%M} UTC)"
