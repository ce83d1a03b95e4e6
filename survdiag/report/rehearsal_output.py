"""A rehearsal's page, its lines in a terminal, and its Markdown."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.text import Text

from ..errors import counted, printable
from ..rehearsal.accidents import Kind
from ..rehearsal.results import Limit, Rehearsal
from . import rehearsal_view as view
from .markdown import MOST_ROWS, escape, markdown_table
from .pages import as_bytes, render
from .terminal import print_table

_MOST_LINES = 20
_IN_BRIEF = (Kind.UNIT, Kind.HEAVIEST_UNIT, Kind.CELL, Kind.COLUMN, Kind.BLANKS)

Listing = tuple[str, Sequence[str], list[Sequence[object]]]


def render_rehearsal(rehearsal: Rehearsal) -> bytes:
    page = render(
        "rehearsal.html",
        rehearsal=rehearsal,
        view=view,
        kinds={kind: name for kind, name in view.KINDS.items() if any(own.kind == kind for own in rehearsal.limits)},
        of_records=[limit for limit in rehearsal.limits if not limit.column],
        planted_in=list(dict.fromkeys(limit.wave for limit in rehearsal.limits)),
        reach=_reach,
    )
    return as_bytes(page)


def _reach(limit: Limit) -> float:
    """Return how much of a bar gets through. The sizes tried are evenly spaced along it."""
    return sum(limit.stopped is None or size < limit.stopped for size in limit.tried) / len(limit.tried)


def _listings(rehearsal: Rehearsal) -> Iterator[Listing]:
    waves = [(w.wave, view.VERDICTS[w.verdict], w.decisions, w.warnings) for w in rehearsal.waves]
    # A list that has to be cut keeps the latest.
    waves = waves[::-1] if len(waves) > _MOST_LINES else waves
    yield "Each released wave against those before it", ["wave", "verdict", "decisions", "warnings"], [*waves]
    limits = [
        [name, *(view.stopped_from(own.get(kind)) for kind in _IN_BRIEF)]
        for name, own in view.by_column(rehearsal).items()
    ]
    kinds = [view.KINDS[kind].lower() for kind in _IN_BRIEF]
    yield "The smallest error that is stopped", ["column", *kinds], [*limits]
    headings = ["false_alarm_rate", "", "waves blocked", "decisions", "errors stopped"]
    yield "At other rates", headings, [*view.rate_rows(rehearsal)]


def print_rehearsal(console: Console, rehearsal: Rehearsal, page: Path) -> None:
    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    for answer in view.answers(rehearsal):
        say(f"{answer.question} {answer.figure}.", "bold")
        say(answer.sentence)
    for title, headings, rows in (listing for listing in _listings(rehearsal) if listing[2]):
        say("")
        say(f"{title}:", "bold")
        print_table(console, headings, rows[:_MOST_LINES])
        if len(rows) > _MOST_LINES:
            say(f"And {counted(len(rows) - _MOST_LINES, 'more row')}, on the page.", "dim")
    if rehearsal.cannot_tell:
        say("What this cannot tell:", "bold")
    for sentence in rehearsal.cannot_tell:
        say(f"- {sentence}")
    say(f"Page: {page}")


def rehearsal_markdown(rehearsal: Rehearsal) -> str:
    lines = [f"# Rehearsal of {escape(rehearsal.name)}", ""]
    lines += [f"- **{a.question}** {escape(a.figure)}. {escape(a.sentence)}" for a in view.answers(rehearsal)]
    for title, headings, rows in (listing for listing in _listings(rehearsal) if listing[2]):
        lines += ["", f"## {title}", *markdown_table(list(map(escape, headings)), rows[:MOST_ROWS])]
        lines += ["", f"And {len(rows) - MOST_ROWS:,} more, on the page."] * (len(rows) > MOST_ROWS)
    if rehearsal.cannot_tell:
        lines += ["", "## What this cannot tell", "", *(f"- {escape(sentence)}" for sentence in rehearsal.cannot_tell)]
    return "\n".join([*lines, ""])
