"""Fact: what needs no probability. Missing-value codes, lost and new cells, blanks and a wave sent twice."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, sums
from ...columns import ID_SEPARATOR
from ...design.sample import Sample
from ...errors import counted, listed
from ..columns import By
from ..constants import AS_BEFORE, FEW_UNITS, FEWEST_UNITS, MANY_BLANKS
from ..digests import content_of
from ..finding import WEIGHT, Finding, Memo, Undo
from ..rules import Verdict
from ..slips import MISSING_CODE
from ..waves import Wave


def missing_codes(wave: Wave) -> Iterator[Finding | Memo]:
    """A code that the last released wave had about as often has been seen, and let through."""
    coded = {name: codes for name, codes in wave.codes.items() if codes}
    for name, counts in (wave.gather(partial(_holders, coded), "counting codes") if coded else {}).items():
        new = {}
        for code, count in counts.items():
            key, share = ("fact.missing_code", name, f"{code:.15g}", "", ""), count / wave.sample.size
            yield Memo(key, share)
            if not wave.as_before(key, share):
                new[code] = count
        if new:
            edit = wave.edit(name, partial(_blanked, name, list(new)))
            # What a single unit holds may be its true value, and so is confidential.
            shared = [f"{code:.15g}" for code, count in new.items() if count > 1]
            shown = listed(shared + ["a value that looks like a code"] * (len(shared) < len(new)))
            yield Finding(
                rule="fact.missing_code",
                clause=f"with {name} at {shown}. If that means no answer, add it to missing_codes",
                column=name,
                undo=Undo.BLANK,
                edit=edit,
                units=edit.rows,
                slips=(MISSING_CODE,),
            )


def _holders(coded: Mapping[str, Sequence[float]], wave: Wave) -> dict[str, dict[float, int]]:
    return {name: {code: int(np.sum(wave.raw(name) == code)) for code in codes} for name, codes in coded.items()}


def _blanked(name: str, codes: Sequence[float], wave: Wave) -> tuple[Ints, Floats]:
    return (places := np.flatnonzero(np.isin(wave.raw(name), codes))), np.full(len(places), np.nan)


def _unanswered(wave: Wave) -> dict[str, tuple[int, int]]:
    found = {}
    for name in (name for name in wave.columns if name != WEIGHT):
        asked, blank = wave.asked(name), np.isnan(wave.raw(name)) if name in wave.numbers else ~wave.answered(name)
        found[name] = int((asked & blank).sum()), int(asked.sum())
    return found


def blanks(wave: Wave) -> Iterator[Finding]:
    """In a first wave, nothing says whether so many blanks are usual."""
    for name, (lost, asked) in ({} if wave.last else wave.gather(_unanswered, "counting blanks")).items():
        if lost > MANY_BLANKS * asked and lost >= FEWEST_UNITS:
            rows = f"{counted(lost, 'row')} of {asked:,}"
            sentence = f"Blanks in {name} leave {rows} unassessed ({lost / asked:.0%})."
            yield Finding(
                rule="fact.blanks",
                sentence=f"{sentence} If they were not asked, leave them out with a domain.",
                column=name,
            )


def lost_cells(wave: Wave) -> Iterator[Finding]:
    """Cells that are lost as others appear may have been renamed. That only warns, and of strata not at all."""
    if wave.last is None or (last := wave.last.file) is None:
        return
    last.know_cells(crossings := [by for by in wave.columns[WEIGHT].crossings if set(by) <= set(last.sample.frame)])
    now, before = (file.sample.gather(partial(_cells, crossings), "counting cells") for file in (wave.file, last))
    for by in crossings:
        ours, theirs = _occupied(*now[by], wave.file.cells(by)[1]), _occupied(*before[by], last.cells(by)[1])
        lost, gained = _alone(theirs, ours), _alone(ours, theirs)
        name, published = ID_SEPARATOR.join(by), wave.is_published(by)
        opening = f"Since the wave {wave.last.name}, the file has"
        if lost["share"].sum() > AS_BEFORE * gained["share"].sum():
            cells = pd.Index(last.cells(by)[1]).get_indexer(lost.index)
            yield Finding(
                rule="fact.lost_cell",
                sentence=f"{opening} lost {_rows_where(name, lost)}.",
                column=WEIGHT,
                by=name,
                cell=" ".join(lost.index),
                undo=Undo.BRING_BACK,
                edit=last.edit(WEIGHT, partial(_dropped, by, cells)),
            )
        elif len(gained) and published:
            losses = f", and lost {_rows_where(name, lost)}" if len(lost) else ""
            sentence = f"{opening} gained {_rows_where(name, gained)}{losses}."
            yield Finding(rule="fact.new_cell", sentence=sentence, column=WEIGHT, by=name, cell=" ".join(gained.index))


def _cells(crossings: Sequence[By], sample: Sample) -> dict[By, tuple[Floats, float]]:
    """Return each cell's weighted units, their weight and those of them that are sampled, and the file's weight."""
    weighted, found = sample.weight > 0, {}
    summed = 1.0 * weighted, sample.weight, 1.0 * (weighted & ~sample.certain)
    for by in crossings:
        cell, labels = sample.cells(by)
        found[by] = np.array([sums(cell + 1, own, len(labels) + 1)[1:] for own in summed]), float(sample.weight.sum())
    return found


def _occupied(cells: Floats, whole: float, labels: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame({"n": cells[0], "share": cells[1] / whole, "certain": cells[2] == 0}, pd.Index(labels))
    return table[table["n"] > 0]


def _alone(own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Return the cells that only one wave has, beyond chance."""
    return own[~own.index.isin(other.index) & ((own["n"] >= FEW_UNITS) | (own["certain"] & (own["n"] > 1)))]


def _dropped(by: By, cells: Ints, sample: Sample) -> tuple[Ints, Floats]:
    return (places := np.flatnonzero(np.isin(sample.cells(by)[0], cells))), np.zeros(len(places))


def _rows_where(by: str, cells: pd.DataFrame) -> str:
    rows = counted(int(cells["n"].sum()), "row")
    return (
        f"every row where {by} is {listed(list(cells.index))} ({rows}, with {cells['share'].sum():.1%} of the weight)"
    )


def repeated_wave(wave: Wave, sha256: str) -> Iterator[Finding]:
    """Every figure of such a file is wrong."""
    for earlier in (earlier for earlier in reversed(wave.released) if earlier.name != wave.name):
        digests, kept = set(earlier.digests), earlier.file
        columns = {name for item in wave.published for name in item.formula.columns}
        if kept and kept.sample.size == wave.sample.size and columns <= set(kept.sample.frame):
            digests.add(content_of(kept, wave.published).digest)
        if digests & {wave.digest, sha256}:
            sentence = (
                f"This file has the same records as the released wave {earlier.name}. Was an old file sent again?"
            )
            yield Finding(rule="fact.repeated_wave", sentence=sentence, declared=Verdict.FAIL)
            return
