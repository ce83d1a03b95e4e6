"""Rows that should count in a published total and cannot, since a blank or a failed join leaves them out.

A mean of the rows that are left is still a mean, so only totals are looked at. The loss is undone by letting those
rows stand for the lost ones, as an adjustment for nonresponse would.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats
from ...columns import as_numbers, blanks
from ...design.sample import Sample
from ...errors import InputError, counted
from ...formulas.expressions import parse_condition, truth_of
from ..columns import Published
from ..constants import AS_BEFORE, MANY_BLANKS
from ..finding import WEIGHT, Edit, Finding, Undo
from ..waves import Wave
from ..wording import number

Unmatched = Mapping[str, tuple[str, Bools]]


class _Loss(NamedTuple):
    """The rows that are `lost`, those that are `kept` to stand for them, and each row's `size` in the total."""

    lost: Bools
    kept: Bools
    size: Floats

    @property
    def share(self) -> float:
        whole = self.size[self.lost | self.kept].sum()
        return float(self.size[self.lost].sum() / whole) if whole else 0.0


def detect(wave: Wave, totals: Sequence[Published], unmatched: Unmatched) -> Iterator[Finding]:
    """A loss that the last released wave had at about this size has been seen, and let through."""
    sample, last, seen = wave.sample, wave.last.file if wave.last else None, set()
    for total in totals:
        outcome, before = total.formula.columns[0], _losses(last.sample, total) if last else {}
        for (rule, column), loss in _losses(sample, total).items():
            file, rows = unmatched.get(column, ("", None))
            if rule == "rows.unmatched":
                # Any other blank in the outcome is nonresponse.
                loss = loss._replace(lost=loss.lost & (False if rows is None else rows))
            usual = before[rule, column].share if (rule, column) in before else 0
            key = rule, column, outcome, total.domain
            if key in seen or loss.share <= AS_BEFORE * usual:
                continue
            seen.add(key)
            edit = _adjusted(sample.weight, loss)
            by_join = rows is not None and 2 * (loss.lost & rows).sum() > loss.lost.sum()
            yield Finding(
                rule=rule,
                sentence=_sentence(rule, column, outcome, loss, file if by_join else ""),
                column=column,
                level=" where ".join(filter(None, [outcome, total.domain])),
                undo=Undo.REVERSE if edit else Undo.UNKNOWN,
                edit=edit,
                # A filter question is blank for those who were not asked it.
                may_be_meant=rule == "rows.domain_unknown" and last is None and not by_join,
            )


def _adjusted(weight: Floats, loss: _Loss) -> Edit | None:
    """Where most is lost, the rows that are left cannot say what the total was, nor how well it would be known."""
    if loss.share > MANY_BLANKS:
        return None
    rows = np.flatnonzero(loss.lost | loss.kept)
    return Edit(WEIGHT, rows, np.where(loss.lost, 0, weight / (1 - loss.share))[rows])


def _losses(sample: Sample, total: Published) -> dict[tuple[str, str], _Loss]:
    """Return each loss by its rule and its column. An earlier wave may not have kept the columns to say."""
    frame, outcome, weighted = sample.frame, total.formula.columns[0], sample.weight > 0
    if not {outcome, *total.selectors} <= set(frame):
        return {}
    try:
        values = as_numbers(frame[outcome])
        truth = truth_of(parse_condition(total.domain), frame) if total.domain else np.ones(len(frame))
    except InputError:
        return {}  # The table itself is refused for that.
    answered, inside = ~np.isnan(values), weighted & (truth == 1)
    size = sample.weight * np.abs(np.nan_to_num(values))
    asked = weighted & (truth != 0)
    found = {("rows.unmatched", outcome): _Loss(asked & ~answered, asked & answered, sample.weight)}
    adding = size > 0
    for name in total.by:
        blank = blanks(frame[name])
        found["rows.no_cell", name] = _Loss(inside & adding & blank, inside & answered & ~blank, size)
    known = weighted & answered & ~np.isnan(truth)
    for name in parse_condition(total.domain).uses if total.domain else ():
        lost = adding & np.isnan(truth) & blanks(frame[name])
        found["rows.domain_unknown", name] = _Loss(lost, known, size)
    return found


def _sentence(rule: str, column: str, outcome: str, loss: _Loss, file: str) -> str:
    rows, share = counted(int(loss.lost.sum()), "row"), f"{number(100 * loss.share, 2)}%"
    if rule == "rows.unmatched":
        return (
            f"The join of {file!r} has no match for {rows} with {share} of the weight, so the total of {outcome} "
            f"lacks them. If they have none, derive it as coalesce({outcome}, 0)."
        )
    why = f"The join of {file!r} leaves {column} blank" if file else f"{column} is blank"
    where = "in no cell" if rule == "rows.no_cell" else "neither in nor out of the domain"
    return (
        f"{why} in {rows}, so {share} of the total of {outcome} is {where}. "
        f"If that is meant, add `not missing({column})` to the domain."
    )
