"""What a run says of its file's columns."""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd
from pandas.api.types import is_bool_dtype

from survdiag.columns import as_numbers, is_number
from survdiag.design.declaration import as_names
from survdiag.design.sample import Sample
from survdiag.errors import counted, listed
from survdiag.gate.codes import Counts
from survdiag.gate.columns import ColumnKind
from survdiag.gate.comparison import Aggregates, aggregates
from survdiag.io.codebook import is_nominal, no_answers, undeclared_codes
from survdiag.io.tidying import Role

from .validation import ValidatedFile

_LABELS_SHOWN = 12


def profile_of(survey: ValidatedFile) -> Aggregates:
    return aggregates(survey.wave.file, _columns(survey), _factors(survey))


def _columns(survey: ValidatedFile) -> list[str]:
    return [name for name, role in survey.spec.roles().items() if role != Role.ID]


def _factors(survey: ValidatedFile) -> list[str]:
    names, roles = [*survey.wave.of_kind(ColumnKind.CODE), *as_names(survey.spec.design.strata)], survey.spec.roles()
    return [name for name in dict.fromkeys(names) if roles[name] not in (Role.ID, Role.CODE)]


def undeclared(survey: ValidatedFile) -> dict[str, list[str]]:
    frame, factors, labels = survey.sample.frame, _factors(survey), survey.table.labels.values
    names = [name for part in survey.spec.parts for name in part.value_columns if name not in factors]
    coded = {
        name: list(no_answers(labels.get(name, {})))
        for name in names
        if is_number(frame[name]) and not is_bool_dtype(frame[name])
    }
    found = {
        name: undeclared_codes(name, counts.by_value(), labels.get(name, {}), survey.spec.gate.declared_values(name))
        for name, counts in survey.sample.gather(partial(_value_counts, coded), "looking for codes").items()
    }
    return {name: warnings for name, warnings in found.items() if warnings}


def _value_counts(coded: Mapping[str, Sequence[float]], sample: Sample) -> dict[str, Counts]:
    return {name: Counts.of(as_numbers(sample.frame[name]), codes) for name, codes in coded.items()}


def nominal(survey: ValidatedFile) -> list[str]:
    labels, file = survey.table.labels.values, survey.wave.file
    names = dict.fromkeys(name for formula in survey.spec.formulas for name in formula.bare_columns)
    return [
        f"{name} has a label for every code, and is fitted with one slope. If it is nominal, write C({name})."
        for name in names
        if labels.get(name) and is_nominal(pd.Series(file.counts(name).index), labels[name])
    ]


def variables(survey: ValidatedFile, profile: Aggregates) -> pd.DataFrame:
    frame, labels, rows = survey.sample.frame, survey.table.labels, {}
    factors = [*_factors(survey), *survey.sample.design.code_columns, *survey.wave.batches]
    for name in _columns(survey):
        codes = [f"{code} = {label}" for code, label in labels.values.get(name, {}).items()]
        rows[name] = {
            "label": labels.variables.get(name, ""),
            "read_as": counted(len(survey.wave.file.counts(name)), "level")
            if name in factors or not is_number(frame[name])
            else "numbers",
            "missing": round(profile.missing_share[name] * profile.rows),
            "codes": listed(codes, _LABELS_SHOWN),
        }
    described = pd.DataFrame.from_dict(rows, orient="index").rename_axis("column")
    return described.loc[:, (described != "").any()]
