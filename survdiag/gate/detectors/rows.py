"""Rows that should count in a published figure and cannot, since a blank or a failed join leaves them out.

A total's loss is undone by letting the rows that are left stand for the lost ones, as an adjustment for nonresponse
would. That moves no mean, share or model, whose harm therefore cannot be measured. A large loss there is a doubt.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, any_of
from ...columns import as_numbers, blanks, is_number
from ...design.sample import Sample
from ...errors import InputError, counted
from ...formulas.expressions import parse_condition, truth_of
from ..columns import Published
from ..constants import AS_BEFORE, FEWEST_UNITS, LARGE_LOSS, MANY_BLANKS
from ..finding import WEIGHT, Finding, Undo
from ..versions import Version
from ..waves import Wave
from ..wording import number

Unmatched = Mapping[str, tuple[str, Callable[[Sample], Bools]]]
"""For each column of a joined file, that file's name, and what marks the rows with no partner in any part."""
_UNMATCHED, _NO_CELL, _DOMAIN_UNKNOWN = "rows.unmatched", "rows.no_cell", "rows.domain_unknown"
_DOING = "counting lost rows"


class _Loss(NamedTuple):
    """The rows that are `lost`, those that are `kept` to stand for them, and each row's `size` in the figure."""

    lost: Bools
    kept: Bools
    size: Floats


class _Extent(NamedTuple):
    """The `rows` that are lost, those of them lost `by_join`, their `size`, and that of the `whole` figure."""

    rows: int
    by_join: int
    size: float
    whole: float

    @property
    def share(self) -> float:
        return self.size / self.whole if self.whole else 0.0

    @property
    def in_words(self) -> tuple[str, str]:
        return counted(self.rows, "row"), f"{number(100 * self.share, 2)}%"


class _NewLoss(NamedTuple):
    """An item's loss to blanks in a `column`. A `file` is named if its join left most. `first` has no precedent."""

    item: Published
    rule: str
    column: str
    loss: _Extent
    file: str
    first: bool


def of_totals(wave: Wave, totals: Sequence[Published], unmatched: Unmatched) -> Iterator[Finding]:
    found = dict[tuple[str | None, ...], Finding]()
    for new in _new_losses(wave, totals, unmatched, is_total=True):
        outcome, domain, edit = new.item.formula.columns[0], new.item.domain, None
        # Where most is lost, the rows that are left cannot say what the total was, nor how well it would be known.
        if new.loss.share <= MANY_BLANKS:
            settled = new._replace(item=_settled(wave.file, new.item))
            edit = wave.file.edit(WEIGHT, partial(_adjusted, settled, unmatched))
        found[new.rule, new.column, outcome, domain] = Finding(
            rule=new.rule,
            sentence=_sentence(new, outcome),
            column=new.column,
            level=" where ".join(filter(None, [outcome, domain])),
            undo=Undo.REVERSE if edit else Undo.UNKNOWN,
            edit=edit,
            # A filter question is blank for those who were not asked it.
            may_be_meant=new.first and not new.file,
        )
    yield from found.values()


def of_averages(wave: Wave, averages: Sequence[Published], unmatched: Unmatched) -> Iterator[Finding]:
    """Here a filter question in the domain is the usual way to choose rows, and loses none."""
    found = dict[tuple[str | None, ...], Finding]()
    for new in _new_losses(wave, averages, unmatched, is_total=False):
        large = new.loss.share >= LARGE_LOSS and new.loss.rows >= FEWEST_UNITS
        # A first wave's column that is mostly blank is a fact of its own.
        told = wave.last is None and new.loss.rows > MANY_BLANKS * wave.sample.size
        if large and (new.file or (new.rule == _NO_CELL and not told)):
            finding = Finding(rule=new.rule, sentence=_sentence(new), column=new.column, level=new.item.domain or "")
            found.setdefault((new.file or new.column, new.item.domain), finding)
    yield from found.values()


def of_weights(wave: Wave, unmatched: Unmatched, left_over: Mapping[str, int]) -> Iterator[Finding]:
    """A subsample's weights leave rows of the main file over. Keys that fail leave weights over too.

    `left_over` counts those by file. Once a wave is released, the weight total shows such a loss.
    """
    design = wave.sample.design
    if wave.last is not None or (column := design.weight or design.probability or "") not in unmatched:
        return
    file, marks = unmatched[column]
    rows, kept = wave.sample.gather(lambda part: (int(marks(part).sum()), int((part.weight > 0).sum())), _DOING)
    if lost := min(rows, unused := left_over.get(file, 0)):
        yield Finding(
            rule="rows.no_weight",
            sentence=f"The join of {file!r} leaves {counted(rows, 'row')} with no weight, "
            f"and {counted(unused, 'weight')} with no row. Check that the keys are written alike.",
            column=WEIGHT,
            undo=Undo.REVERSE,
            edit=wave.file.edit(WEIGHT, partial(_scaled, 1 + lost / kept)),
            may_be_meant=True,
        )


def _scaled(factor: float, sample: Sample) -> tuple[Ints, Floats]:
    return (places := np.flatnonzero(sample.weight > 0)), sample.weight[places] * factor


def _new_losses(wave: Wave, items: Sequence[Published], unmatched: Unmatched, *, is_total: bool) -> Iterator[_NewLoss]:
    """A loss that the last released wave had at about this size has been seen, and let through."""
    if not (items := [item for item in items if item.selectors or unmatched]):
        return
    extents = _extents_in(wave.file, items, is_total, unmatched)
    last = wave.last.file if wave.last and any(loss.share for loss in extents.values()) else None
    before = _extents_in(last, items, is_total, None) if last else {}
    for (place, rule, column), loss in extents.items():
        usual = before.get((place, rule, column))
        if loss.share > AS_BEFORE * (usual.share if usual else 0):
            file = unmatched[column][0] if 2 * loss.by_join > loss.rows else ""
            yield _NewLoss(items[place], rule, column, loss, file, first=usual is None)


def _settled(file: Version, item: Published) -> Published:
    return replace(item, domain=file.settled(item.domain)) if item.domain else item


def _extents_in(
    file: Version, items: Sequence[Published], is_total: bool, unmatched: Unmatched | None
) -> dict[tuple[int, str, str], _Extent]:
    return file.sample.gather(partial(_extents, [_settled(file, item) for item in items], is_total, unmatched), _DOING)


def _extents(
    items: Sequence[Published], is_total: bool, unmatched: Unmatched | None, sample: Sample
) -> dict[tuple[int, str, str], _Extent]:
    """An earlier wave's joins are not known, so all its blanks count."""
    found = {}
    for place, item in enumerate(items):
        for (rule, column), loss in _losses(sample, item, is_total).items():
            alone = _with_no_partner(sample, column, unmatched or {})
            lost, kept, size = loss if unmatched is None else _of_the_join(rule, loss, alone, is_total)
            sizes = float(size @ lost), float(size @ (lost | kept))
            found[place, rule, column] = _Extent(int(lost.sum()), int((lost & alone).sum()), *sizes)
    return found


def _with_no_partner(sample: Sample, column: str, unmatched: Unmatched) -> Bools:
    return unmatched[column][1](sample) if column in unmatched else np.zeros(len(sample.weight), dtype=bool)


def _of_the_join(rule: str, loss: _Loss, alone: Bools, is_total: bool) -> _Loss:
    """Any other blank in the figure's own columns is nonresponse."""
    if rule != _UNMATCHED:
        return loss
    return loss._replace(lost=loss.lost & alone, kept=loss.kept if is_total else (loss.kept | loss.lost) & ~alone)


def _adjusted(new: _NewLoss, unmatched: Unmatched, sample: Sample) -> tuple[Ints, Floats]:
    loss = _losses(sample, new.item, True)[new.rule, new.column]
    lost, kept, _ = _of_the_join(new.rule, loss, _with_no_partner(sample, new.column, unmatched), True)
    return (places := np.flatnonzero(lost | kept)), np.where(lost, 0, sample.weight / (1 - new.loss.share))[places]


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
