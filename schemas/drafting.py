"""Drafts for a person to edit: a spec from a file, and expectations from an accepted wave."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import as_numbers, is_number, unit_ids
from survdiag.io.reading import Request, SurveyTable, read_survey
from survdiag.io.source import FileOptions
from survdiag.io.tidying import Role


@dataclass(frozen=True)
class Convention:
    """A survey's usual column names, as patterns in order of preference. It is recognized by its weight."""

    name: str
    weight: Sequence[str]
    ids: Sequence[Sequence[str]] = ()
    strata: Sequence[str] = ()
    psu: Sequence[str] = ()
    replicates: Mapping[str, str] | None = None
    advice: str = ""


CONVENTIONS = (
    Convention(
        "NHANES",
        ["WTMEC(2YR|4YR|PRP)", "WTINT(2YR|4YR|PRP)", "WTDRD1(PP)?"],
        [["SEQN"]],
        ["SDMVSTRA"],
        ["SDMVPSU"],
        advice="Use the weight of the smallest subsample that your variables come from.",
    ),
    Convention("ACS", ["PWGTP"], [["SERIALNO", "SPORDER"]], replicates={r"PWGTP\d+": "sdr"}),
    Convention("ACS", ["WGTP"], [["SERIALNO"]], replicates={r"WGTP\d+": "sdr"}),
    Convention(
        "CPS",
        ["MARSUPWT", "ASECWT", "PWSSWGT", "PWCMPWGT", "WTFINL"],
        [["PERIDNUM"], ["HRHHID", "HRHHID2", "PULINENO"], ["SERIAL", "PERNUM"]],
        replicates={r"PWWGT[1-9]\d*": "sdr", r"REPWTP\d+": "sdr"},
        advice="Check that the weight and its replicates have the same implied decimals.",
    ),
    Convention(
        "BRFSS",
        ["_LLCPWT", "_FINALWT"],
        [["_STATE", "SEQNO"]],
        ["_STSTR"],
        ["_PSU"],
        advice='BRFSS files usually need lonely_psu = "adjust".',
    ),
    Convention(
        "DHS",
        ["V005"],
        [["CASEID"]],
        ["V022", "V023"],
        ["V021", "V001"],
        advice="DHS weights are stored times 1,000,000, which changes no estimate.",
    ),
    Convention("DHS", ["HV005"], [["HHID"]], ["HV022", "HV023"], ["HV021", "HV001"]),
    Convention("DHS", ["MV005"], [["MCASEID"]], ["MV022", "MV023"], ["MV021", "MV001"]),
)
_GENERIC = Convention(
    "",
    [
        r"(final|fin|samp|sample|sampling|survey|design|n|p)_?(weight|wgt|wt)",
        "pw",
        r"w|wt|wgt|weights?",
        r".*(wgt|_wt)",
    ],
    [
        ["id|seqn"],
        [r"(unit|case|person|resp|record|hh)_?(id|no)"],
        [".*id"],
        ["case|subject|sampl|seqno|serial.*"],
        [".*(num|no)"],
    ],
    [r"strat(a|um).*", r".*strat.*", "stype"],
    ["psu.*", "clust.*", ".*psu"],
)


def draft_spec(path: str, written_as: str) -> str:
    """Draft a commented spec for a file. `written_as` is the path as the spec should give it."""
    table = read_survey(
        FileOptions(path=path), Request({}, lambda header: dict.fromkeys(filter(None, header), Role.OTHER))
    )
    frame = table.frame
    amounts = [
        name
        for name in frame.columns
        if is_number(frame[name]) and frame[name].notna().all() and frame[name].min() >= 0
    ]
    known = next((c for c in CONVENTIONS if _first(c.weight, list(frame.columns))), _GENERIC)
    why = f"the {known.name} convention" if known.name else "its name and contents"
    weight = _first(known.weight, list(frame.columns) if known.name else amounts)
    strata, psu = (_first(patterns, list(frame.columns)) for patterns in (known.strata, known.psu))
    fpc, ids = _first(["fpc"], amounts), _id_columns(frame, [*known.ids, *_GENERIC.ids])
    replicates = _replicates(known, frame, weight)
    used = {
        weight,
        strata,
        psu,
        fpc,
        *ids,
        *(name for name in frame.columns if replicates and re.fullmatch(replicates[0], name)),
    }

    def line(key: str, value: Any, example: str) -> str:
        return f"{key} = {_toml(value)}  # GUESS, from {why}" if value else f"# {key} = {example}  # none found"

    lines = [
        "# Drafted by `survdiag init`. Check every GUESS against the survey's documentation.",
        "format_version = 1",
        "",
        "[data]",
        f"path = {_toml(written_as)}  # relative to this file",
        line("unit_id", ids[0] if len(ids) == 1 else ids, '"id"'),
        "# missing_codes = { income = [-9, 99999] }",
        "",
        "[design]",
        *([f"# {known.advice}"] if known.advice else []),
        line("weight", weight, '"weight"'),
        line("strata", strata, '"stratum"'),
        line("psu", psu, '"psu"'),
        line("fpc", fpc, '"population_size"'),
        *([replicates[1]] if replicates else []),
        '# lonely_psu = "adjust"  # for strata with one PSU; or "remove", "certainty", "average"',
        "",
        "[[models]]",
        'name = "main"',
        f"formula = {_toml(_formula(table, used))}  # GUESS: replace it with a model behind a published estimate",
        '# domain = "age >= 18"',
        '# by = "region"',
        "",
        "[gate]",
        "warn_shift = 1.0  # in standard errors",
        "fail_shift = 2.0",
    ]
    return "\n".join(lines) + "\n"


def _first(patterns: Sequence[str], names: Sequence[str]) -> str | None:
    return next((name for pattern in patterns for name in names if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _id_columns(frame: pd.DataFrame, choices: Sequence[Sequence[str]]) -> list[str]:
    """Return the first choice of columns that is never blank and tells all rows apart."""
    unique = [name for name in frame.columns if frame[name].notna().all() and frame[name].is_unique]
    for patterns in choices:
        names = [
            name
            for pattern in patterns
            if (name := _first([pattern], unique if len(patterns) == 1 else list(frame.columns)))
        ]
        if len(names) == len(patterns) and unit_ids(frame, names).is_unique:
            return names
    return []


def _replicates(known: Convention, frame: pd.DataFrame, weight: str | None) -> tuple[str, str] | None:
    """Find a run of numbered columns that add up like the weight, and guess their method from their factors."""
    stems = Counter(
        match[1] for name in frame.columns if (match := re.fullmatch(r"(.*?)\d+", name)) and is_number(frame[name])
    )
    for stem, count in stems.most_common() if weight and is_number(frame[weight]) else ():
        named = [
            (p, method) for p, method in (known.replicates or {}).items() if re.fullmatch(p, f"{stem}1", re.IGNORECASE)
        ]
        pattern = re.escape(stem) + (r"[1-9]\d*" if f"{stem}0" in frame and named else r"\d+")
        names, main = (
            [name for name in frame.columns if re.fullmatch(pattern, name) and name != weight],
            as_numbers(frame[weight]),
        )
        factors = frame[names].to_numpy(dtype=float, na_value=np.nan)[main > 0] / main[main > 0, np.newaxis]
        if not named and (count < 8 or not 0.8 < np.mean(factors) < 1.25):
            continue
        zeros, low = np.mean(factors == 0), float(np.quantile(factors, 0.25))
        method = "brr" if zeros > 0.45 else "bootstrap" if zeros > 0.2 else "jk1" if low > 0.9 else "fay"
        method = named[0][1] if named else method
        rho = f", rho = {min(max(round(low, 1), 0), 0.9)}" if method == "fay" else ""
        comment = f"GUESS: {len(names)} columns. A wrong method gives wrong standard errors"
        return pattern, f'replicates = {{ columns = {_toml(pattern)}, method = "{method}"{rho} }}  # {comment}'
    return None


def _formula(table: SurveyTable, used: set[str | None]) -> str:
    frame = table.frame
    free = [name for name in frame.columns if name not in used and is_number(frame[name]) and frame[name].nunique() > 1]
    free = [name for name in free if not re.search(r"(num|id|code|wt|wgt|weight)$|^wt|`", name, re.IGNORECASE)]
    free.sort(key=lambda name: (frame[name].isna().mean() > 0.2, frame[name].nunique() <= 12))
    names = [name if name.isidentifier() else f"`{name}`" for name in free[:2]] or ["outcome"]
    return f"{names[0]} ~ {names[1] if len(names) > 1 else 1}"


def _toml(value: Any) -> str:
    """Write text or a list of it. JSON's escapes are valid TOML."""
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)


def draft_suite(name: str, values: pd.DataFrame, levels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Draft an expectation suite that an accepted wave meets with room to spare. Every check only warns."""
    checks = [
        (
            "expect_table_row_count_to_be_between",
            {"min_value": int(0.8 * len(values)), "max_value": int(1.25 * len(values)) + 1},
        )
    ]
    checks += [check for column in values for check in _column_checks(values[column], column in levels)]
    expectations = [{"type": kind, "kwargs": arguments, "severity": "warning"} for kind, arguments in checks]
    return {"name": name, "expectations": expectations, "meta": {"format_version": 1}}


def _column_checks(column: pd.Series, is_factor: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    name, known = column.name, column.dropna()
    if (share := np.floor(100 * len(known) / len(column) - 5) / 100) > 0:
        yield "expect_column_values_to_not_be_null", {"column": name, "mostly": float(share)}
    if is_factor or (len(known) and known.nunique() <= 2):
        yield "expect_column_values_to_be_in_set", {"column": name, "value_set": sorted(known.unique().tolist())}
    elif is_number(column) and len(known):
        # Rounding outwards leaves room for the next wave, and keeps any one unit's value out of the suite.
        low, high = float(known.min()), float(known.max())
        margin = 0.25 * (high - low)
        step = 10 ** np.floor(np.log10(margin))
        lower = float(f"{np.floor((low - margin) / step) * step:.6g}")
        bounds = {
            "min_value": max(lower, 0) if low >= 0 else lower,
            "max_value": float(f"{np.ceil((high + margin) / step) * step:.15g}"),
        }
        yield "expect_column_values_to_be_between", {"column": name, **bounds}
