"""Fact: what needs no probability. Missing-value codes, lost and new cells, blanks and a wave sent twice."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...columns import ID_SEPARATOR
from ...errors import counted, listed
from ..columns import By
from ..constants import AS_BEFORE, FEW_UNITS, FEWEST_UNITS, MANY_BLANKS
from ..finding import WEIGHT, Edit, Finding, Memo, Undo
from ..rules import Verdict
from ..slips import MISSING_CODE
from ..versions import Version
from ..waves import Wave, content_digest


def missing_codes(wave: Wave) -> Iterator[Finding | Memo]:
    """A code that the last released wave had about as often has been seen, and let through."""
    for name, codes in wave.codes.items():
        values, new = wave.raw(name), []
        for code in codes:
            key, share = ("fact.missing_code", name, f"{code:.15g}", "", ""), float(np.mean(values == code))
            yield Memo(key, share)
            if not wave.as_before(key, share):
                new.append(code)
        if new:
            units = np.flatnonzero(np.isin(values, new))
            # What a single unit holds may be its true value, and so is confidential.
            shared = [f"{code:.15g}" for code in new if np.sum(values == code) > 1]
            shown = listed(shared + ["a value that looks like a code"] * (len(shared) < len(new)))
            yield Finding(
                rule="fact.missing_code",
                clause=f"with {name} at {shown}. If that means no answer, add it to missing_codes",
                column=name,
                undo=Undo.BLANK,
                edit=Edit(name, units, np.full(len(units), np.nan)),
                units=units,
                slips=(MISSING_CODE,),
            )


def blanks(wave: Wave) -> Iterator[Finding]:
    """In a first wave, nothing says whether so many blanks are usual."""
    for name in (name for name in wave.columns if name != WEIGHT and wave.last is None):
        asked = wave.asked(name)
        lost = int((asked & np.isnan(wave.raw(name)) if name in wave.numbers else asked & ~wave.answered(name)).sum())
        if lost > MANY_BLANKS * asked.sum() and lost >= FEWEST_UNITS:
            rows = f"{counted(lost, 'row')} of {asked.sum():,}"
            sentence = f"Blanks in {name} leave {rows} unassessed ({lost / asked.sum():.0%})."
            yield Finding(
                rule="fact.blanks",
                sentence=f"{sentence} If they were not asked, leave them out with a domain.",
                column=name,
            )


def lost_cells(wave: Wave) -> Iterator[Finding]:
    """Cells that are lost as others appear may have been renamed. That only warns, and of strata not at all."""
    if wave.last is None or (last := wave.last.file) is None:
        return
    for by in (by for by in wave.columns[WEIGHT].crossings if set(by) <= set(last.sample.frame)):
        lost, gained = _alone(last, wave.file, by), _alone(wave.file, last, by)
        name, published = ID_SEPARATOR.join(by), wave.is_published(by)
        opening = f"Since the wave {wave.last.name}, the file has"
        if lost["share"].sum() > AS_BEFORE * gained["share"].sum():
            cell, labels = last.cells(by)
            rows = np.flatnonzero(np.isin(cell, pd.Index(labels).get_indexer(lost.index)))
            yield Finding(
                rule="fact.lost_cell",
                sentence=f"{opening} lost {_rows_where(name, lost)}.",
                column=WEIGHT,
                by=name,
                cell=" ".join(lost.index),
                undo=Undo.BRING_BACK,
                edit=Edit(WEIGHT, rows, np.zeros(len(rows))),
            )
        elif len(gained) and published:
            losses = f", and lost {_rows_where(name, lost)}" if len(lost) else ""
            sentence = f"{opening} gained {_rows_where(name, gained)}{losses}."
            yield Finding(rule="fact.new_cell", sentence=sentence, column=WEIGHT, by=name, cell=" ".join(gained.index))


def _alone(own: Version, other: Version, by: By) -> pd.DataFrame:
    """Return the rows and the share of the weight of each cell that only one wave has, beyond chance."""
    sample, (cell, labels) = own.sample, own.cells(by)
    rows = pd.DataFrame({"cell": cell, "share": sample.weight / sample.weight.sum(), "certain": sample.certain})
    present = pd.Index(other.cells(by)[1])[
        np.unique(other.cells(by)[0][(other.sample.weight > 0) & (other.cells(by)[0] >= 0)])
    ]
    absent = np.append(~pd.Index(labels).isin(present), False)
    cells = rows[absent[cell] & (sample.weight > 0)].groupby("cell")
    table: pd.DataFrame = cells.agg(n=("share", "size"), share=("share", "sum"), certain=("certain", "all"))
    table.index = pd.Index(labels)[table.index]
    return table[(table["n"] >= FEW_UNITS) | (table["certain"] & (table["n"] > 1))]


def _rows_where(by: str, cells: pd.DataFrame) -> str:
    rows = counted(int(cells["n"].sum()), "row")
    return (
        f"every row where {by} is {listed(list(cells.index))} ({rows}, with {cells['share'].sum():.1%} of the weight)"
    )


def repeated_wave(wave: Wave, sha256: str) -> Iterator[Finding]:
    """Every figure of such a file is wrong."""
    for earlier in (earlier for earlier in reversed(wave.released) if earlier.name != wave.name):
        digests, kept = set(earlier.digests), earlier.file and earlier.file.sample
        columns = {name for item in wave.published for name in item.formula.columns}
        if kept and len(kept.weight) == len(wave.sample.weight) and columns <= set(kept.frame):
            digests.add(content_digest(kept.frame, wave.published, kept.weight))
        if digests & {wave.digest, sha256}:
            sentence = (
                f"This file has the same records as the released wave {earlier.name}. Was an old file sent again?"
            )
            yield Finding(rule="fact.repeated_wave", sentence=sentence, declared=Verdict.FAIL)
            return
