"""A rehearsal in words, for its page, the terminal and Prefect's artifact. None of them holds a unit's data."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import counted, listed
from ..gate.rules import Verdict
from ..gate.wording import number
from ..rehearsal.accidents import Kind
from ..rehearsal.results import Limit, Move, Rate, Rehearsal
from .wording import TIMES

KINDS = {
    Kind.UNIT: "Typical unit",
    Kind.HEAVIEST_UNIT: "Heaviest unit",
    Kind.CELL: "One cell",
    Kind.COLUMN: "Whole column",
    Kind.COLUMN_DIVIDED: "Column too low",
    Kind.BLANKS: "Blanks",
}
VERDICTS = {Verdict.PASS: "Passed", Verdict.WARN: "Warned", Verdict.FAIL: "Blocked"}


class Answer(NamedTuple):
    question: str
    figure: str
    sentence: str


def size_in_words(limit: Limit, size: float) -> str:
    if not limit.by_a_factor:
        return f"{100 * size:.2g}%"
    factor = f"{size / 1e6:g} million" if size >= 1e6 else f"{size:,g}"
    return f"{'÷' if limit.kind == Kind.COLUMN_DIVIDED else TIMES}{factor}"


def stopped_from(limit: Limit | None) -> str:
    return "" if limit is None else "never" if limit.stopped is None else size_in_words(limit, limit.stopped)


def move_in_words(move: Move | None, *, with_errors: bool = True) -> str:
    if move is None:
        return "nothing"
    share = "" if move.share is None else f"{move.share:+,.{int(abs(move.share) < 0.0995)}%}"
    errors = "" if move.standard_errors is None else f"{number(move.standard_errors, 2)} SE"
    if share and errors:
        return f"{share} ({errors})" if with_errors else share if _is_precise(move) else errors
    return share or errors or "from zero"


def error_in_words(limit: Limit, size: float) -> str:
    column, amount = limit.column, size_in_words(limit, size)
    return {
        Kind.UNIT: f"a typical unit's {column} {amount}",
        Kind.HEAVIEST_UNIT: f"the heaviest unit's {column} {amount}",
        Kind.CELL: f"{column} {amount} where {limit.by} is {limit.cell}",
        Kind.BLANKS: f"blanks in {amount} of {column}",
        Kind.COPIES: f"{amount} of the records loaded twice",
        Kind.LOST_CELL: f"the loss of a cell of {limit.by} with {amount} of the weight",
    }.get(limit.kind, f"all of {column} {amount}")


def by_column(rehearsal: Rehearsal) -> dict[str, dict[Kind, Limit]]:
    """Amounts come before codes, which can only be blanked."""
    columns: dict[str, dict[Kind, Limit]] = {}
    for limit in (limit for limit in rehearsal.limits if limit.column):
        columns.setdefault(limit.column, {})[limit.kind] = limit
    return dict(sorted(columns.items(), key=lambda item: list(item[1]) == [Kind.BLANKS]))


def gaps(rehearsal: Rehearsal) -> list[Limit]:
    """Return the errors that pass though their harm is enough to block, those that move a figure most first."""
    harmful = [limit for limit in rehearsal.limits if limit.worst and limit.worst.harmful]
    return sorted(harmful, key=lambda limit: -_out_by(limit.worst))


def _is_precise(move: Move) -> bool:
    """A coefficient near zero changes by a large share at no cost. So its CV must be under a tenth."""
    return move.share is not None and (move.standard_errors is None or abs(move.share) < move.standard_errors / 10)


def _out_by(move: Move | None) -> float:
    return abs(math.log(max(1 + (move.share or 0), 1e-3))) if move and _is_precise(move) else 0.0


def answers(rehearsal: Rehearsal) -> list[Answer]:
    return [
        Answer("How often would it have blocked?", *_how_often(rehearsal)),
        Answer("How large an error could get through?", *_how_large(rehearsal)),
        Answer("What does nothing watch?", *_unwatched(rehearsal.unwatched)),
    ]


def _how_often(rehearsal: Rehearsal) -> tuple[str, str]:
    if not (waves := rehearsal.compared):
        return "Cannot tell", "That takes two released waves or more."
    blocked = [wave for wave in waves if wave.verdict == Verdict.FAIL]
    warned = sum(wave.verdict == Verdict.WARN for wave in waves)
    sentence = f"It would have warned on {warned or 'none'}{' more' * bool(blocked and warned)}."
    if blocked:
        cost = counted(sum(wave.decisions for wave in blocked), "decision")
        sentence = f"{listed([wave.wave for wave in blocked], 4)} would have cost {cost}. {sentence}"
    return f"{len(blocked):,} of {counted(len(waves), 'wave')}", f"{sentence} The first wave is not counted."


def _how_large(rehearsal: Rehearsal) -> tuple[str, str]:
    if not rehearsal.limits:
        return "Cannot tell", "There is no released wave to plant errors in."
    if not (found := gaps(rehearsal)):
        return "None that does harm", "Every planted error that passed moved the figures by less than would block."
    worst = found[0]
    assert worst.worst is not None
    assert worst.passes is not None
    sentence = f"The worst that passes is {error_in_words(worst, worst.passes)}, which moves {worst.worst.figure}."
    whole = sorted(limit.stopped for limit in rehearsal.limits if limit.kind == Kind.COLUMN and limit.stopped)
    if whole:
        span = " to ".join(f"{TIMES}{factor:,g}" for factor in dict.fromkeys([whole[0], whole[-1]]))
        sentence += f" The limits for a whole column are {span}."
    return f"A figure out by {move_in_words(worst.worst, with_errors=False).lstrip('+-')}", sentence


def _unwatched(columns: Sequence[str] | None) -> tuple[str, str]:
    if columns is None:
        return "Cannot tell", "The file's columns are not known."
    if not columns:
        return "No column", "The spec uses every column of the file."
    return counted(len(columns), "column"), f"Any error passes in {listed(columns, 8)}."


def rate_rows(rehearsal: Rehearsal) -> Iterator[tuple[str, str, str, int, str]]:
    """Yield each rate, what it is to the spec's, its blocked waves, their decisions and the errors that it stops."""
    for rate in rehearsal.rates:
        blocked = f"{len(rate.blocked):,} of {len(rehearsal.compared):,}"
        stopped = f"{rate.errors_stopped:,} of {rate.errors_planted:,}"
        yield f"{rate.false_alarm_rate:g}", _role(rate, rehearsal), blocked, rate.decisions, stopped


def _role(rate: Rate, rehearsal: Rehearsal) -> str:
    if rate.false_alarm_rate == rehearsal.false_alarm_rate:
        return "the spec's"
    return "stricter" if rate.false_alarm_rate > rehearsal.false_alarm_rate else "looser"
