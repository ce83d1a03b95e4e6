"""The account of a run's rows, carried on from the files to each table's cells and each model."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from survdiag.arrays import Floats
from survdiag.columns import blanks
from survdiag.design.declaration import as_names
from survdiag.design.sample import Sample
from survdiag.errors import InputError
from survdiag.formulas.expressions import parse_condition, truth_of
from survdiag.gate.detectors.rows import Unmatched
from survdiag.io.account import PartRows, RowAccount

from ..schemas.spec import ModelSection, Part, Spec


def account(spec: Spec, files: RowAccount, sample: Sample, unmatched: Unmatched) -> RowAccount:
    parts, further = list[PartRows](), files.source.read - len(sample.frame)
    for part in spec.parts:
        # A part whose domain is refused has no rows to account for.
        with suppress(InputError):
            truth = truth_of(parse_condition(part.domain), sample.frame) if part.domain else np.ones(len(sample.frame))
            parts += [_rows(part, *used, truth, sample, unmatched, further) for used in _variables(part)]
    return replace(files, parts=tuple(parts))


def _variables(part: Part) -> Iterator[tuple[str | None, Sequence[str]]]:
    """Yield each variable with the columns that a row needs in order to count in it."""
    if isinstance(part, ModelSection):
        yield None, part.value_columns
    else:
        yield from ((name, [name, *as_names(part.per)]) for name in part.named_columns)


def _rows(
    part: Part,
    variable: str | None,
    values: Sequence[str],
    truth: Floats,
    sample: Sample,
    unmatched: Unmatched,
    further: int,
) -> PartRows:
    """Count each row that is left out once, under the first reason that applies. `further` rows repeat a unit."""
    reasons = [("outside the domain", truth == 0), ("domain unknown", np.isnan(truth))]
    weight = sample.design.weight or sample.design.probability or ""
    weights = [unmatched[weight]] if weight in unmatched else []
    reasons += [*((f"no partner in {file}", rows) for file, rows in weights), ("zero weight", sample.weight == 0)]
    needed = [(name, "missing") for name in values] + [(name, "blank") for name in as_names(part.by)]
    reasons += [(f"no partner in {unmatched[name][0]}", unmatched[name][1]) for name, _ in needed if name in unmatched]
    reasons += [(f"{word} {name}", blanks(sample.frame[name])) for name, word in needed]
    left, left_out = np.ones(len(truth), dtype=bool), {"in a later imputation": further} if further else {}
    for reason, rows in reasons:
        if count := int((left & rows).sum()):
            left_out[reason] = left_out.get(reason, 0) + count
            left &= ~rows
    in_domain = int((truth == 1).sum())
    return PartRows(name=part.name, variable=variable, in_domain=in_domain, in_cell=int(left.sum()), left_out=left_out)
