"""The account of a run's rows, carried on from the files to each table's cells and each model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from survdiag.arrays import Bools, Floats
from survdiag.columns import blanks
from survdiag.design.declaration import as_names
from survdiag.design.sample import Sample
from survdiag.errors import InputError
from survdiag.formulas.expressions import parse_condition, truth_of
from survdiag.io.account import PartRows, RowAccount
from survdiag.io.reading import SurveyTable

from ..schemas.spec import ModelSection, Part, Spec


def account(spec: Spec, table: SurveyTable, sample: Sample) -> RowAccount:
    parts = list[PartRows]()
    for part in spec.parts:
        # A part whose domain is refused has no rows to account for.
        with suppress(InputError):
            truth = truth_of(parse_condition(part.domain), sample.frame) if part.domain else np.ones(len(sample.frame))
            parts += [_rows(part, *used, truth, sample, table.unmatched) for used in _variables(part)]
    return replace(table.rows, parts=tuple(parts))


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
    unmatched: Mapping[str, tuple[str, Bools]],
) -> PartRows:
    """Count each row that is left out once, under the first reason that applies."""
    reasons = [("outside the domain", truth == 0), ("domain unknown", np.isnan(truth))]
    reasons += [("zero weight", sample.weight == 0)]
    needed = [(name, "missing") for name in values] + [(name, "blank") for name in as_names(part.by)]
    reasons += [(f"no partner in {unmatched[name][0]}", unmatched[name][1]) for name, _ in needed if name in unmatched]
    reasons += [(f"{word} {name}", blanks(sample.frame[name])) for name, word in needed]
    left, left_out = np.ones(len(truth), dtype=bool), dict[str, int]()
    for reason, rows in reasons:
        if count := int((left & rows).sum()):
            left_out[reason] = left_out.get(reason, 0) + count
            left &= ~rows
    in_domain = int((truth == 1).sum())
    return PartRows(name=part.name, variable=variable, in_domain=in_domain, in_cell=int(left.sum()), left_out=left_out)
