"""Choosing the rows that a model is fitted on, and keeping the reason for every row left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..arrays import ALL, Bools, Floats, Ints, Selection, take
from ..columns import as_codes, as_numbers, blanks
from ..design.sample import Sample
from ..errors import InputError, Problem, refuse, require_choice, require_columns
from ..formulas.cautions import cautions
from ..formulas.expressions import holds, parse_condition
from ..formulas.formula import Formula, parse_formula
from .families import FAMILIES, GAUSSIAN, FamilyName, Response
from .matrix import ModelMatrix, build_matrix
from .outcomes import Degeneracy, Outcome

ASSESSED, NOT_ASSESSED = "assessed", "not assessed"


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A formula on a sample, before anything is estimated.

    Attributes:
        listed: The rows that the unit table shows: all of them, or one `by` group.
        exclusion: Why each listed row is left out, or "".
        rows: The rows that are assessed.
        imputed: The same model on each imputation of the sample. The rows are then those of the first.
    """

    formula: Formula
    sample: Sample
    domain: str | None
    variance_column: str | None
    listed: Ints
    exclusion: "pd.Categorical[str]"
    rows: Ints
    family: FamilyName = GAUSSIAN
    imputed: tuple["Model", ...] = ()

    @property
    def completed(self) -> tuple["Model", ...]:
        return self.imputed or (self,)

    @cached_property
    def unit_ids(self) -> pd.Index:
        """The ids of the assessed units."""
        return self._ids_of(self.rows)

    @cached_property
    def variables(self) -> pd.DataFrame:
        """The assessed units' values of the formula's columns."""
        frame = _shared(self.sample.frame, self.formula.columns)
        return frame if len(self.rows) == len(frame) else frame.take(self.rows).reset_index(drop=True)

    @cached_property
    def weight(self) -> Floats:
        return take(self.sample.weight, self.rows)

    def matrix(self) -> ModelMatrix:
        frame = self.sample.frame
        return build_matrix(self.formula, frame if len(self.rows) == len(frame) else self.variables, self.rows)

    def cautions(self, groups: Sequence[str] = ()) -> tuple[Outcome, ...]:
        """Say what is probably not meant. A run of a spec asks that once, of the whole file."""
        sample = self.sample
        asked = [self.formula], [self.domain], [*sample.design.code_columns, *groups]
        if (found := cautions(sample.frame, *asked)) and sample.imputations:
            # A level may occur only in a later imputation. This frame shows it, but takes time to make.
            found = cautions(sample.imputations.frame, *asked)
        return tuple(Outcome(Degeneracy.DOUBTFUL_INPUT, sentence) for sentence in found)

    def without(self, units: Bools, reason: str) -> "Model":
        """Leave out some of the assessed units."""
        exclusion = self.exclusion.add_categories([reason] if reason not in self.exclusion.categories else [])
        exclusion[np.searchsorted(self.listed, self.rows[units])] = reason
        return replace(self, exclusion=exclusion, rows=self.rows[~units])

    def response(self, matrix: ModelMatrix) -> Response | None:
        """Check the outcome against the family, if the model is not linear."""
        if self.family == GAUSSIAN:
            return None
        family = FAMILIES[self.family]
        if (broken := family.invalid(matrix.y)).any():
            uses, values = list(self.formula.outcome.value.uses), [f"{value:.15g}" for value in matrix.y[broken][:100]]
            raise InputError(
                Problem.at(self.rows[broken], *family.refusal, uses[0] if len(uses) == 1 else None, values)
            )
        return Response(family, matrix.y, matrix.offset)

    def relative_variance(self) -> Floats:
        """Return v_i, to which each assessed unit's error variance is proportional."""
        if self.variance_column is None:
            return np.ones(len(self.rows))
        values = as_numbers(self.sample.frame[self.variance_column].take(self.rows), self.rows)
        if (broken := ~((values > 0) & np.isfinite(values))).any():
            cause, remedy = "the variance is not positive and finite", "Correct it, or leave it out with a domain."
            raise InputError(Problem.at(self.rows[broken], cause, remedy, self.variance_column, values[broken]))
        return values

    def unit_table(self, columns: Mapping[str, Any], places: Selection = ALL) -> pd.DataFrame:
        """Spread values for the assessed units over the listed rows, or those at some ascending `places`.

        The others hold a missing value. The table shares the arrays that it is given, so a fit's own must be copied.
        """
        listed, exclusion = self.listed[places], self.exclusion[places]
        ids, assessed = self._ids_of(listed), np.asarray(exclusion.codes == 0)
        status = pd.Categorical.from_codes((~assessed).astype(np.int8), pd.Index([ASSESSED, NOT_ASSESSED]))
        table = {"unit_id": ids.array, "row": listed + 1, "status": status, "exclusion": exclusion}
        source = None if assessed.all() else np.where(assessed, np.cumsum(assessed) - 1, -1)
        for name, values in columns.items():
            if values.dtype == bool:
                values = pd.arrays.BooleanArray(values, np.zeros(len(values), dtype=bool))
            if source is not None and len(values) < len(assessed):
                values = pd.api.extensions.take(values, source, allow_fill=True)
            table[name] = values
        return pd.DataFrame(table, index=ids, copy=False)

    def _ids_of(self, rows: Ints) -> pd.Index:
        ids = self.sample.unit_ids
        return ids if len(rows) == len(ids) else ids.take(rows)


def _shared(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Select columns without the copy that `frame[names]` can make."""
    return pd.DataFrame({name: frame[name] for name in names}, copy=False)


def specify(
    formula: str,
    sample: Sample,
    domain: str | None = None,
    variance: str | None = None,
    group: Ints | None = None,
    family: FamilyName = GAUSSIAN,
    by: tuple[str, str] | None = None,
) -> Model:
    """Work out which rows a model uses.

    `group` limits it to the rows of one group. `by` gives that group's column and label, which find it in each
    imputation, or in place of `group`.
    """
    parsed = parse_formula(formula)
    check_family(family, parsed, variance)
    needed = list(dict.fromkeys([*parsed.columns, *([variance] if variance else [])]))
    require_columns(needed, sample.frame.columns)
    if sample.imputations:
        selectors = [*(parse_condition(domain).uses if domain else ()), *(by or ())[:1]]
        sample.imputations.require_filled([*needed, *selectors])

        def in_one(own: Sample) -> Model:
            rows = group_rows(own, *by) if by and sample.varies(by[0]) else group
            return specify(formula, own, domain, variance, rows, family)

        imputed = sample.imputations.each(in_one, sample.completed)
        return replace(imputed[0], sample=sample, imputed=imputed)
    group = group_rows(sample, *by) if by and group is None else group
    listed = np.arange(len(sample.frame)) if group is None else group
    frame = sample.frame if group is None else _shared(sample.frame, needed).take(group)
    excluded = {}
    if domain is not None:
        excluded["outside the domain"] = ~holds(parse_condition(domain), sample.frame)[listed]
    excluded["zero weight"] = take(sample.weight, listed) == 0
    excluded |= {f"missing {name}": blanks(frame[name]) for name in needed}
    codes = np.zeros(len(listed), dtype=np.int16)
    for code, mask in reversed(list(enumerate(excluded.values(), 1))):
        codes[mask] = code
    exclusion = pd.Categorical.from_codes(codes, pd.Index(["", *excluded]))
    rows = listed[codes == 0] if codes.any() else listed
    return Model(parsed, sample, domain, variance, listed, exclusion, rows, family)


def check_family(family: FamilyName, formula: Formula, variance: str | None) -> None:
    require_choice("The family", family, get_args(FamilyName))
    if family == GAUSSIAN and formula.offset:
        raise refuse("A linear model has an offset", "Set family, or subtract it in the outcome, as in I(y - z).")
    if family != GAUSSIAN and variance is not None:
        raise refuse(f"A {family} model has a variance column", "Remove it: the family sets the variance.")


def group_rows(sample: Sample, by: str, label: str) -> Ints:
    codes, labels = as_codes(sample.frame[by])
    return np.flatnonzero(codes == (labels.index(label) if label in labels else len(labels)))


def groups_of(sample: Sample, by: str) -> dict[str, Ints]:
    """Return the rows of each value of a column, in sorted order. Rows with a blank are in no group."""
    require_columns([by], sample.frame.columns)
    codes, labels = as_codes(sample.frame[by])
    if not labels:
        raise InputError(Problem("it is blank throughout, so there are no groups", "Choose another for by.", by))
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(len(labels) + 1))
    return {label: order[edges[code] : edges[code + 1]] for code, label in enumerate(labels)}
