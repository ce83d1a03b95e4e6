"""Drafting a spec from a file, for a person to edit."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import as_numbers, is_number, parse_numbers
from survdiag.dates import looks_like_dates
from survdiag.design.declaration import Design
from survdiag.design.sample import bind
from survdiag.errors import InputError, listed
from survdiag.formulas.formula import quoted
from survdiag.gate.constants import MANY_BLANKS
from survdiag.io.codebook import is_nominal, no_answers
from survdiag.io.database import is_database, with_password_from
from survdiag.io.extent import require_readable
from survdiag.io.opening import SUFFIXES
from survdiag.io.reading import Request, SurveyTable, read_survey
from survdiag.io.source import FileOptions
from survdiag.io.tidying import Role

from .edit_drafting import proposed_edits
from .guessing import Guess, Guesser
from .imputed_layout import imputed_layout
from .sources import fetch_source, secret
from .stacked_waves import Stack, stacked_waves

MOST_IN_THE_TABLE = 10
_MOST_LEVELS, _MOST_CODES = 20, 30
_MOST_LABEL_ROWS = 3
_ABOUT_ONE = 0.25
_OUTCOME, _BACKGROUND = r"^y$|outcome", r"\bage|age(yr|p)?\b|^x\b"


@dataclass(frozen=True)
class Draft:
    """A spec's text, and the columns that tell the waves apart, if its file holds several."""

    text: str
    wave_columns: Sequence[str]


def draft_spec(path: str, written_as: str, query: str | None = None) -> str:
    """Return the text of a `draft`."""
    return draft(path, written_as, query).text


def draft(path: str, written_as: str, query: str | None = None) -> Draft:
    """Draft a commented spec for a file. `written_as` is the path as the spec should give it."""
    options, table = _read(FileOptions(path=path, query=query, catalog=_catalog_beside(path)))
    stack = stacked_waves(table)
    layout = stack.layout if stack else imputed_layout(table)
    table = layout.table
    guesser = Guesser(table.frame, table.labels)
    unit_id = layout.unit_id or guesser.unit_id
    codes = {name: _labelled_codes(table, name) for name in guesser.variables if name not in unit_id.columns}
    answers = pd.DataFrame(
        {name: table.frame[name].mask(table.frame[name].isin(found)) for name, found in codes.items()}
    )
    numbers, factors = _measurements(answers, guesser), _factors(answers, table)
    modelled = _modelled(answers, numbers, factors, guesser)
    used = {*(numbers or factors)[:MOST_IN_THE_TABLE], *modelled}
    lines = [
        "# Drafted by `survdiag init`. Check every GUESS against the survey's documentation.",
        "format_version = 1",
        "",
        "[data]",
        *_source(options, written_as),
        *(
            [f"skip_rows = {options.skip_rows}  # GUESS: wordings or units stand under the header"]
            * bool(options.skip_rows)
        ),
        *_lines("unit_id", unit_id, '"id"', "no column tells all rows apart, so ids are row numbers"),
        *(_how_to_adopt(stack) if stack else ()),
        *_missing_codes({name: found for name, found in codes.items() if found}, used),
        "",
        "[design]",
        *_design(guesser),
        *layout.design,
        *_estimates(numbers, factors),
        *_model(modelled, factors),
        *proposed_edits(answers),
        "",
        "[gate]",
        "warn_shift = 1.0  # in standard errors",
        "fail_shift = 2.0",
    ]
    return Draft("\n".join(lines) + "\n", stack.columns if stack else ())


def _catalog_beside(path: str) -> str | None:
    """Find a SAS file's formats: under its own name, or under SAS's usual one."""
    file = Path(path)
    found = (own for own in (file.with_name(f"{stem}.sas7bcat") for stem in (file.stem, "formats")) if own.is_file())
    return next(map(str, found), None) if SUFFIXES.get(file.suffix.lower()) in ("sas", "xpt") else None


def _source(options: FileOptions, written_as: str) -> Iterator[str]:
    if is_database(written_as):
        yield f"path = {_toml(with_password_from(written_as, 'DATABASE_PASSWORD'))}"
        yield f"query = {_toml(options.query or '')}"
        return
    yield f"path = {_toml(written_as)}  # relative to this file"
    if options.catalog:
        beside = PurePosixPath(written_as).with_name(Path(options.catalog).name)
        yield f"catalog = {_toml(str(beside))}  # GUESS: the formats that lie beside it"


def _read(options: FileOptions) -> tuple[FileOptions, SurveyTable]:
    """Read every column. If most are numbers but for their first cells, read again without those rows."""
    require_readable(options, secret, "Draft the spec from a sample of its rows, and then put in the path of them all.")
    request = Request({}, lambda header: dict.fromkeys(filter(None, header), Role.OTHER))
    table = read_survey(options, request, fetch=fetch_source)
    strays = [parse_numbers(column)[1] for _, column in table.frame.head(1_000).items()]
    rows = [stray[-1] + 1 for stray in strays if 0 < len(stray) < len(table.frame) / 2 and stray[-1] < _MOST_LABEL_ROWS]
    if 2 * len(rows) <= len(rows) + sum(not len(stray) for stray in strays):
        return options, table
    options = replace(options, skip_rows=int(max(rows)))
    return options, read_survey(options, request, fetch=fetch_source)


def _lines(key: str, guess: Guess, example: str, otherwise: str = "none found") -> Iterator[str]:
    if guess.columns:
        value = guess.columns[0] if len(guess.columns) == 1 else guess.columns
        yield f"{key} = {_toml(value)}  # GUESS, from {guess.why}"
    else:
        yield f"# {key} = {example}  # {otherwise}"
    if guess.rivals:
        yield f"# Other candidates for {key}: {listed([_toml(name) for name in guess.rivals])}"


def _how_to_adopt(stack: Stack) -> Iterator[str]:
    names = " and ".join(map(_toml, stack.columns))
    yield f"# GUESS: the file holds {stack.count:,} waves, told apart by {names}. This spec describes one wave."
    yield "# Make them the history with `survdiag adopt --wave-column`, and give each new wave to `run --data`."
    yield f"# If the file is one wave after all, and a unit has several rows in it, add {names} to unit_id."


def _design(guesser: Guesser) -> Iterator[str]:
    guesses = {"weight": guesser.weight, "strata": guesser.strata, "psu": guesser.psu, "fpc": guesser.fpc}
    replicates, frame = guesser.replicates, guesser.frame
    if guesser.convention.advice:
        yield f"# {guesser.convention.advice}"
    # Each guess is kept only if the design can be built with it.
    keys: dict[str, Any] = {"lonely_psu": "adjust", "blank_weight": "zero"}
    examples = {"weight": '"weight"', "strata": '"stratum"', "psu": '"psu"', "fpc": '"population_size"'}
    for key, guess in guesses.items():
        otherwise = "none found, so every unit counts 1" if key == "weight" else "none found"
        if guess.columns and (fault := _fault(frame, keys | {key: guess.columns[0]})):
            yield f"# {key} = {_toml(guess.columns[0])}  # cannot be used: {fault}"
            continue
        keys |= dict.fromkeys([key] * len(guess.columns), *guess.columns)
        yield from _lines(key, guess, examples[key], otherwise)
    if "weight" in keys:
        yield from _scale(keys["weight"], as_numbers(frame[keys["weight"]]), guesser.convention.scale)
    if replicates:
        rho = "" if replicates.rho is None else f", rho = {replicates.rho}"
        comment = f"GUESS: {len(replicates.columns)} columns. A wrong method gives wrong standard errors"
        settings = f'columns = {_toml(replicates.pattern)}, method = "{replicates.method}"{rho}'
        yield f"replicates = {{ {settings} }}  # {comment}"
    if "weight" in keys and frame[keys["weight"]].isna().any():
        yield 'blank_weight = "zero"  # GUESS: some rows have no weight, and are left out'
    if not replicates and _fault(frame, keys | {"lonely_psu": "fail"}):
        yield 'lonely_psu = "adjust"  # GUESS: some strata have one PSU. Or "remove", "certainty", "average"'


def _scale(name: str, weights: np.ndarray, usual_scale: int) -> Iterator[str]:
    """Say what a weight's scale does. Means, shares, ratios and coefficients do not depend on it."""
    mean = float(np.mean(weights[weights > 0]))
    if scaled := usual_scale > 1 and mean > usual_scale / 100:
        yield f"# This weight is stored times {usual_scale:,}, so totals would be that much too large. Means are not."
        yield f"# To undo that, add under [data]: derive.{_toml(name)} = {_toml(f'{_name(name)} / {usual_scale}')}"
    one = usual_scale if scaled else 1
    if abs(mean / one - 1) < _ABOUT_ONE and weights[weights > 0].min() < one:
        then = " then" * scaled
        yield f"# The weights{then} average about 1, so totals are on the sample's scale, and not the population's."


def _fault(frame: pd.DataFrame, keys: dict[str, Any]) -> str:
    try:
        bind(Design(**keys), frame)
    except InputError as error:
        return error.problems[0].cause
    return ""


def _labelled_codes(table: SurveyTable, name: str) -> list[float]:
    """Return the codes that are labelled as no answer, and that occur."""
    column, labelled = table.frame[name], no_answers(table.labels.values.get(name, {}))
    found = [code for code in labelled if is_number(column) and (column == code).any()]
    return [int(code) if code.is_integer() else code for code in found]


def _missing_codes(codes: dict[str, list[float]], used: set[str]) -> Iterator[str]:
    """Those of other columns are comments, since naming a column has it read."""
    if not codes:
        yield "# missing_codes = { income = [-9, 99999] }"
    for name in sorted(codes, key=lambda name: name not in used):
        line = f"missing_codes.{_toml(name)} = {_toml(codes[name])}  # GUESS, from the value labels"
        yield line if name in used else f"# {line}"


def _measurements(answers: pd.DataFrame, guesser: Guesser) -> list[str]:
    """Return the numeric columns that are not codes. If some are fuller or finer than the rest, return only those."""
    names = [
        str(name)
        for name, column in answers.items()
        if is_number(column) and column.nunique() > 1 and np.isfinite(as_numbers(column.dropna())).all()
        if not is_nominal(column, guesser.labels.values.get(str(name), {}))
    ]
    names = [name for name in names if not guesser.classifies(name)] or names
    names = [name for name in names if answers[name].isna().mean() <= MANY_BLANKS] or names
    # Unlabelled codes seldom have as many values as a measurement has.
    fine = [name for name in names if answers[name].nunique() > min(_MOST_CODES, len(answers) / 4)]
    return fine or names


def _factors(answers: pd.DataFrame, table: SurveyTable) -> list[str]:
    return [
        str(name)
        for name, column in answers.items()
        if (is_nominal(column, table.labels.values.get(str(name), {})) or not is_number(column))
        and 1 < column.nunique() <= min(_MOST_LEVELS, column.count() / 2)
        and not looks_like_dates(column)
    ]


def _estimates(numbers: Sequence[str], factors: Sequence[str]) -> Iterator[str]:
    if not numbers and not factors:
        yield from ("", "# No column could be taken for a variable. Add [[estimates]] or [[models]].")
        return
    names = numbers or factors
    more = f", of {len(names)}" if len(names) > MOST_IN_THE_TABLE else ""
    yield from ("", "[[estimates]]", f'name = "{"means" if numbers else "shares"}"')
    yield f'statistic = "{"mean" if numbers else "proportion"}"  # or total, ratio, quantile'
    yield f"of = {_toml(names[:MOST_IN_THE_TABLE])}  # GUESS{more}: keep those that you publish"
    yield f"# by = {_toml(factors[0] if factors else 'region')}"


def _modelled(answers: pd.DataFrame, numbers: Sequence[str], factors: Sequence[str], guesser: Guesser) -> list[str]:
    """Choose an outcome, and as its predictors a number and a labelled code."""
    if not numbers:
        return []
    outcome = max(numbers, key=lambda name: (guesser.says(name, _OUTCOME), -guesser.says(name, _BACKGROUND)))
    y = answers[outcome].astype(float)
    # A column that is the outcome over again would fit it perfectly.
    predictors = [
        name for name in numbers[:20] if name != outcome and abs(y.corr(answers[name].astype(float))) < 0.999
    ][:1]
    coded = [name for name in factors if is_number(answers[name]) and answers[name].notna().mean() > 0.8][:1]
    return [outcome, *predictors, *coded]


def _model(columns: Sequence[str], factors: Sequence[str]) -> Iterator[str]:
    if not columns:
        return
    outcome, *terms = (f"C({_name(name)})" if name in factors else _name(name) for name in columns)
    formula = f"{outcome} ~ {' + '.join(terms) or 1}"
    yield from ("", "[[models]]", 'name = "main"')
    yield f"formula = {_toml(formula)}  # GUESS: replace it with a model behind a published estimate"
    yield '# domain = "age >= 18"'


def _name(column: str) -> str:
    return f"`{column}`" if not column.isidentifier() and "`" not in column else quoted(column)


def _toml(value: str | Sequence[Any]) -> str:
    """Write text or a list. JSON's escapes are valid TOML."""
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)
