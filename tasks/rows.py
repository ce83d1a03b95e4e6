"""The account of a run's rows, carried on from the files to each table's cells and each model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from survdiag.arrays import Bools, Floats, any_of
from survdiag.columns import blanks
from survdiag.design.declaration import as_names
from survdiag.design.sample import Sample
from survdiag.errors import InputError
from survdiag.formulas.expressions import parse_condition, truth_of
from survdiag.gate.detectors.rows import Unmatched
from survdiag.gate.versions import Version
from survdiag.io.account import PartRows, RowAccount

from ..schemas.spec import ModelSection, Part, Spec

_DOING = "accounting for the rows"
_Counts = tuple[int, int, dict[str, int]]
"""The rows in the domain, those in a cell, and those left out by reason."""


def account(spec: Spec, files: RowAccount, file: Version, unmatched: Unmatched) -> RowAccount:
    domains = _domains(file, spec.parts)
    found, parts = file.sample.gather(partial(_counts, spec.parts, domains, unmatched), _DOING), []
    for (name, variable), (in_domain, in_cell, reasons) in found.items():
        left_out = {"in a later imputation": files.source.read - file.sample.size} | reasons
        left_out = {reason: count for reason, count in left_out.items() if count}
        parts.append(PartRows(name=name, variable=variable, in_domain=in_domain, in_cell=in_cell, left_out=left_out))
    return replace(files, parts=tuple(parts))


def rows_counted(parts: Sequence[Part], file: Version) -> int:
    """Count the rows that are in some of these tables and models."""
    return file.sample.gather(partial(_counted, parts, _domains(file, parts)), _DOING)


def _domains(file: Version, parts: Sequence[Part]) -> dict[str, str]:
    return {part.name: file.settled(part.domain) for part in parts if part.domain}


def _counted(parts: Sequence[Part], domains: Mapping[str, str], sample: Sample) -> int:
    counted = np.zeros(len(sample.weight), dtype=bool)
    for part in parts:
        # A table's rows that are in no cell still count in its whole.
        groups = as_names(part.by) if isinstance(part, ModelSection) else ()
        for _, values in _variables(part):
            lacking = any_of([blanks(sample.frame[name]) for name in (*values, *groups)], len(counted))
            counted |= (_truth(domains.get(part.name), sample) == 1) & (sample.weight > 0) & ~lacking
    return int(counted.sum())


def _truth(domain: str | None, sample: Sample) -> Floats:
    return truth_of(parse_condition(domain), sample.frame) if domain else np.ones(len(sample.weight))


def _counts(
    parts: Sequence[Part], domains: Mapping[str, str], unmatched: Unmatched, sample: Sample
) -> dict[tuple[str, str | None], _Counts]:
    found: dict[tuple[str, str | None], _Counts] = {}
    marks = {name: (file, lost(sample)) for name, (file, lost) in unmatched.items()}
    for part in parts:
        # A part whose domain is refused has no rows to account for.
        with suppress(InputError):
            truth = _truth(domains.get(part.name), sample)
            found |= {(part.name, name): _rows(part, values, truth, sample, marks) for name, values in _variables(part)}
    return found


def _variables(part: Part) -> Iterator[tuple[str | None, Sequence[str]]]:
    """Yield each variable with the columns that a row needs in order to count in it."""
    if isinstance(part, ModelSection):
        yield None, part.value_columns
    else:
        yield from ((name, [name, *as_names(part.per)]) for name in part.named_columns)


def _rows(
    part: Part, values: Sequence[str], truth: Floats, sample: Sample, unmatched: Mapping[str, tuple[str, Bools]]
) -> _Counts:
    """Count each row that is left out once, under the first reason that applies."""
    reasons = [("outside the domain", truth == 0), ("domain unknown", np.isnan(truth))]
    weight = sample.design.weight or sample.design.probability or ""
    weights = [unmatched[weight]] if weight in unmatched else []
    reasons += [*((f"no partner in {file}", rows) for file, rows in weights), ("zero weight", sample.weight == 0)]
    needed = [(name, "missing") for name in values] + [(name, "blank") for name in as_names(part.by)]
    reasons += [(f"no partner in {unmatched[name][0]}", unmatched[name][1]) for name, _ in needed if name in unmatched]
    reasons += [(f"{word} {name}", blanks(sample.frame[name])) for name, word in needed]
    left, left_out = np.ones(len(truth), dtype=bool), dict[str, int]()
    for reason, rows in reasons:
        left_out[reason] = left_out.get(reason, 0) + int((left & rows).sum())
        left &= ~rows
    return int((truth == 1).sum()), int(left.sum()), left_out
