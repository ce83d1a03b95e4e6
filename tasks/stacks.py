"""A file that holds several waves, one under another. It is parsed once, and each wave is then read like any file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from survdiag.arrays import Ints
from survdiag.columns import as_text, blanks
from survdiag.errors import InputError, Problem, nearest, refuse
from survdiag.io.extent import require_readable
from survdiag.io.parts import Fetched
from survdiag.io.reading import Request, open_table, read_survey
from survdiag.io.source import RawTable, header_key
from survdiag.io.tidying import Role

from ..schemas.sources import secret
from .job import Job

MOST_WAVES = 1_000
_MONTHS = "january february march april may june july august september october november december"


def waves_in(job: Job, column: str) -> dict[str, Fetched]:
    """Split a job's file by a column, oldest first. A wave's digest is made from the file's and its own name."""
    remedy = "Waves are split in memory. Write a file for each, and adopt those."
    require_readable(job.spec.data, secret, remedy, list(job.spec.roles()))
    whole, data = job.fetch(), job.spec.data
    raw = open_table(data, [*job.spec.roles(), column], job.read, whole)
    loaded: dict[int, pd.Series] = {}

    def load(rows: Ints | slice, places: Sequence[int]) -> list[pd.Series]:
        if new := [place for place in places if place not in loaded]:
            loaded.update(zip(new, raw.load(new), strict=True))
        return [loaded[place].iloc[rows].reset_index(drop=True) for place in places]

    if header_key(column) not in map(header_key, raw.header):
        raise refuse(
            "it is not in the file", nearest(column, raw.header if raw.named else (), "Check its name."), column
        )
    every_row = replace(whole, opened=replace(raw, load=partial(load, slice(None))))
    names = read_survey(data, Request({column: Role.CATEGORY}), fetched=every_row, fetch=job.read).frame[column]
    if len(unnamed := np.flatnonzero(blanks(names))):
        raise InputError(Problem.at(unnamed, "the wave is blank", "Give every row its wave.", column))
    groups = pd.Series(np.arange(len(names))).groupby(as_text(names).to_numpy()).indices
    if len(groups) > MOST_WAVES:
        raise refuse(f"it makes {len(groups):,} waves, and the limit is {MOST_WAVES:,}", "Check its name.", column)

    def piece(wave: str) -> Fetched:
        own: RawTable = replace(raw, load=partial(load, np.asarray(groups[wave])), notes=[*raw.notes], skipped={})
        selection = f"{whole.sha256} {column}={wave}".encode(errors="replace")
        return Fetched(
            whole.name, {whole.name: selection}, in_parts=False, opened=replace(own, warnings=[*raw.warnings])
        )

    return {wave: piece(wave) for wave in _oldest_first(list(as_text(names).unique()))}


def _as_month(word: re.Match[str]) -> str:
    months = (f" {number} " for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(word[0].lower()))
    return next(months, word[0])


def _oldest_first(waves: list[str]) -> list[str]:
    """Sort names such as 7, 2024-03, Q1 2024 or Mar 2024 by their numbers, the year first. Others stay in order."""
    spelt = {wave: re.sub(r"[A-Za-z]{3,}", _as_month, wave) for wave in waves}
    numbers = {wave: re.findall(r"[0-9]+", spelt[wave]) for wave in waves}
    # Months without a four-digit year may run over a year's end.
    dated = all(spelt[wave] == wave or 4 in map(len, numbers[wave]) for wave in waves)
    alike = dated and len({re.sub(r"[0-9]+", "0", text) for text in spelt.values()}) == 1
    # In 03/04/2024, either number may be the month.
    if not alike or any(len(found) > 2 and len(found[0]) != 4 for found in numbers.values()):
        return waves
    return sorted(waves, key=lambda wave: [int(n) for n in sorted(numbers[wave], key=lambda n: len(n) != 4)])
