"""Rows that should count in a published figure and cannot, since a blank or a failed join leaves them out.

A total's loss is undone by letting the rows that are left stand for the lost ones, as an adjustment for nonresponse
would. That moves no mean, share or model, whose harm therefore cannot be measured. A large loss there is a doubt.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, any_of
from ...columns import as_numbers, blanks, is_number
from ...design.sample import Sample
from ...errors import InputError, counted
from ...formulas.expressions import parse_condition, truth_of
from ..columns import Published
from ..constants import AS_BEFORE, FEWEST_UNITS, LARGE_LOSS, MANY_BLANKS
from ..finding import WEIGHT, Edit, Finding, Undo
from ..waves import Wave
from ..wording import number

Unmatched = Mapping[str, tuple[str, Bools]]

_UNMATCHED, _NO_CELL, _DOMAIN_UNKNOWN = "rows.unmatched", "rows.no_cell", "rows.domain_unknown"


class _Loss(NamedTuple):
    """The rows that are `lost`, those that are `kept` to stand for them, and each row's `size` in the figure."""

    lost: Bools
    kept: Bools
    size: Floats

    @property
    def share(self) -> float:
        whole = self.size[self.lost | self.kept].sum()
        return float(self.size[self.lost].sum() / whole) if whole else 0.0

    @property
    def in_words(self) -> tuple[str, str]:
        return counted(int(self.lost.sum()), "row"), f"{number(100 * self.share, 2)}%"


class _NewLoss(NamedTuple):
    """A loss to blanks in a `column`. A `file` is named if its join left most of them. `first` has no precedent."""

    rule: str
    column: str
    loss: _Loss
    file: str
    first: bool


def of_totals(wave: Wave, totals: Sequence[Published], unmatched: Unmatched) -> Iterator[Finding]:
    found = dict[tuple[str | None, ...], Finding]()
    for total in totals:
        outcome = total.formula.columns[0]
        for new in _new_losses(wave, total, unmatched, is_total=True):
            edit = _adjusted(wave.sample.weight, new.loss)
            found[new.rule, new.column, outcome, total.domain] = Finding(
                rule=new.rule,
                sentence=_sentence(new, outcome),
                column=new.column,
                level=" where ".join(filter(None, [outcome, total.domain])),
                undo=Undo.REVERSE if edit else Undo.UNKNOWN,
                edit=edit,
                # A filter question is blank for those who were not asked it.
                may_be_meant=new.first and not new.file,
            )
    yield from found.values()


def of_averages(wave: Wave, averages: Sequence[Published], unmatched: Unmatched) -> Iterator[Finding]:
    """Here a filter question in the domain is the usual way to choose rows, and loses none."""
    found = dict[tuple[str | None, ...], Finding]()
    for item in averages:
        for new in _new_losses(wave, item, unmatched, is_total=False):
            large = new.loss.share >= LARGE_LOSS and new.loss.lost.sum() >= FEWEST_UNITS
            # A first wave's column that is mostly blank is a fact of its own.
            told = wave.last is None and new.loss.lost.mean() > MANY_BLANKS
            if large and (new.file or (new.rule == _NO_CELL and not told)):
                finding = Finding(rule=new.rule, sentence=_sentence(new), column=new.column, level=item.domain or "")
                found.setdefault((new.file or new.column, item.domain), finding)
    yield from found.values()


def of_weights(wave: Wave, unmatched: Unmatched, left_over: Mapping[str, int]) -> Iterator[Finding]:
    """A subsample's weights leave rows of the main file over. Keys that fail leave weights over too.

    `left_over` counts those by file. Once a wave is released, the weight total shows such a loss.
    """
    design, weight = wave.sample.design, wave.sample.weight
    file, rows = unmatched.get(design.weight or design.probability or "", ("", np.zeros(0, dtype=bool)))
    unused = left_over.get(file, 0)
    if wave.last is None and (lost := min(int(rows.sum()), unused)):
        kept = np.flatnonzero(weight > 0)
        yield Finding(
            rule="rows.no_weight",
            sentence=f"The join of {file!r} leaves {counted(int(rows.sum()), 'row')} with no weight, "
            f"and {counted(unused, 'weight')} with no row. Check that the keys are written alike.",
            column=WEIGHT,
            undo=Undo.REVERSE,
            edit=Edit(WEIGHT, kept, weight[kept] * (1 + lost / len(kept))),
            may_be_meant=True,
        )


def _new_losses(wave: Wave, item: Published, unmatched: Unmatched, *, is_total: bool) -> Iterator[_NewLoss]:
    """A loss that the last released wave had at about this size has been seen, and let through."""
    if not (item.selectors or unmatched):
        return
    last = wave.last.file if wave.last else None
    before = _losses(last.sample, item, is_total) if last else {}
    for (rule, column), loss in _losses(wave.sample, item, is_total).items():
        file, rows = unmatched.get(column, ("", np.zeros_like(loss.lost)))
        if rule == _UNMATCHED:
            # Any other blank in the figure's own columns is nonresponse.
            loss = loss._replace(lost=loss.lost & rows, kept=loss.kept if is_total else (loss.kept | loss.lost) & ~rows)
        usual = before.get((rule, column))
        if loss.share > AS_BEFORE * (usual.share if usual else 0):
            by_join = 2 * (loss.lost & rows).sum() > loss.lost.sum()
            yield _NewLoss(rule, column, loss, file if by_join else "", first=usual is None)


def _adjusted(weight: Floats, loss: _Loss) -> Edit | None:
    """Where most is lost, the rows that are left cannot say what the total was, nor how well it would be known."""
    if loss.share > MANY_BLANKS:
        return None
    rows = np.flatnonzero(loss.lost | loss.kept)
    return Edit(WEIGHT, rows, np.where(loss.lost, 0, weight / (1 - loss.share))[rows])


def _losses(sample: Sample, item: Published, is_total: bool) -> dict[tuple[str, str], _Loss]:
    """Return each loss by its rule and its column. An earlier wave may not have kept the columns to say."""
    frame, columns, weighted = sample.frame, item.formula.columns, sample.weight > 0
    if not {*columns, *item.selectors} <= set(frame):
        return {}
    try:
        values = as_numbers(frame[columns[0]]) if is_total or is_number(frame[columns[0]]) else np.ones(len(frame))
        truth = truth_of(parse_condition(item.domain), frame) if item.domain else np.ones(len(frame))
    except InputError:
        return {}  # The table or the model is refused for that.
    blank, asked = {name: blanks(frame[name]) for name in (*columns, *item.selectors)}, weighted & (truth != 0)
    found = {(_UNMATCHED, name): _Loss(asked & blank[name], asked & ~blank[name], sample.weight) for name in columns}
    answered = weighted & ~any_of([blank[name] for name in columns], len(frame))
    # Those who are not asked a filter question often have a zero.
    size = sample.weight * answered * (np.abs(np.nan_to_num(values)) if is_total else values != 0)
    inside, unknown = answered & (truth == 1), np.isnan(truth)
    for name in item.by:
        found[_NO_CELL, name] = _Loss(inside & (size > 0) & blank[name], inside & ~blank[name], size)
    for name in parse_condition(item.domain).uses if item.domain else ():
        found[_DOMAIN_UNKNOWN, name] = _Loss((size > 0) & unknown & blank[name], answered & ~unknown, size)
    return found


def _sentence(new: _NewLoss, total: str | None = None) -> str:
    """`total` is the column that is summed, if the figure is a total."""
    (rows, share), column = new.loss.in_words, new.column
    remedy = f"If that is meant, add `not missing({column})` to the domain."
    if new.rule == _UNMATCHED:
        cause = f"The join of {new.file!r} has no match for {rows} with {share} of the weight"
        if total is None:
            return f"{cause}, so what is estimated from {column} rests on the others. {remedy}"
        return f"{cause}, so the total of {total} lacks them. If they have none, derive it as coalesce({total}, 0)."
    why = f"The join of {new.file!r} leaves {column} blank" if new.file else f"{column} is blank"
    where = "in no cell" if new.rule == _NO_CELL else "neither in nor out of the domain"
    return f"{why} in {rows}, so {share} of the {f'total of {total}' if total else 'weight'} is {where}. {remedy}"
