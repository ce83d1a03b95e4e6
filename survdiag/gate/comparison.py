"""The changes since one baseline wave that every run reports, and on which a spec can set limits of its own."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from ..design.sample import Sample
from ..errors import counted, listed
from ..formulas.formula import parse_formula
from ..regression.families import GAUSSIAN
from .constants import MOST_LEVELS
from .jumps import FEWEST_PANEL_UNITS, Jumps
from .review_list import NOTE
from .rules import Verdict, WaveRules
from .versions import Version
from .wording import number


@dataclass(frozen=True)
class Aggregates:
    """A file in brief, with Kish's design effect of its weights and the levels of each factor."""

    rows: int
    weight_total: float
    design_effect: float
    missing_share: dict[str, float]
    levels: dict[str, list[str]]


@dataclass(frozen=True)
class ModelSnapshot:
    """What is compared of one fit.

    Attributes:
        question: What it estimates, whatever its name.
        coefficients: By term, `estimate`, `std_error` and `estimate_without`.
        listed: The `unit_id` and `severity` of the units on its review list.
    """

    name: str
    question: str
    coefficients: pd.DataFrame
    listed: pd.DataFrame


@dataclass(frozen=True)
class Snapshot:
    """What is compared of one run."""

    aggregates: Aggregates
    models: Sequence[ModelSnapshot]


@dataclass(frozen=True)
class WaveChange:
    """One measured change, `of` a model or a column. `message` holds counts and coefficients, and no unit's data."""

    kind: str
    size: float
    severity: Verdict
    message: str
    of: str = ""


@dataclass(frozen=True)
class Comparison:
    """The changes since an earlier wave, and their details by model."""

    changes: list[WaveChange]
    coefficients: dict[str, pd.DataFrame] = field(default_factory=dict)
    turnover: dict[str, pd.DataFrame] = field(default_factory=dict)
    jumps: Jumps | None = None


def aggregates(file: Version, columns: Sequence[str], factors: Sequence[str]) -> Aggregates:
    (used, total, squares), missing = file.sample.gather(partial(_sums, columns), "describing the file")
    file.know_cells([(name,) for name in factors])
    levels = {name: sorted(file.cells((name,))[1]) for name in factors}
    return Aggregates(
        rows=file.sample.size,
        weight_total=total,
        design_effect=used * squares / total**2,
        missing_share={name: count / file.sample.size for name, count in missing.items()},
        levels={name: values for name, values in levels.items() if len(values) <= MOST_LEVELS},
    )


def _sums(columns: Sequence[str], sample: Sample) -> tuple[tuple[int, float, float], dict[str, int]]:
    used = sample.weight[sample.weight > 0]
    return (len(used), float(used.sum()), float(used @ used)), {
        name: int(sample.frame[name].isna().sum()) for name in columns
    }


def compare(now: Snapshot, before: Snapshot, jumps: Jumps | None, rules: WaveRules, *, released: bool) -> Comparison:
    """Measure the changes. There are no `jumps` unless both have the same ids.

    Differing from a wave that was never `released` is no reason to block.
    """
    earlier = {model.question: model for model in before.models}
    changes, coefficients, turnover = list(_aggregate_changes(now.aggregates, before.aggregates, rules)), {}, {}
    for model in now.models:
        name, old = model.name, earlier.get(model.question)
        if old is None:
            message = f"{name}: the earlier wave has no such model to compare with."
            changes.append(WaveChange("coefficient_shift", np.nan, rules.coefficient_shift.unchecked, message, name))
            continue
        if len(table := _coefficient_shifts(model, old)):
            coefficients[name], term = table, table["shift"].abs().fillna(0).idxmax()
            shift = float(table["shift"][str(term)])
            message = f"{name}: the largest shift is in {term}, by {shift:+z.1f} SE."
            changes.append(
                WaveChange("coefficient_shift", shift, rules.coefficient_shift.severity(shift), message, name)
            )
        if jumps is not None:
            turnover[name] = _turnover(model.listed, old.listed)
    if jumps and jumps.panel >= FEWEST_PANEL_UNITS:
        count = jumps.units
        message = (
            f"Of {counted(jumps.panel, 'unit')} in both waves, {count:,} jumped by Hidiroglou and Berthelot's rule."
        )
        changes.append(WaveChange("panel_jumps", count, rules.panel_jumps.severity(count), message))
    elif rules.panel_jumps.unchecked != Verdict.PASS:
        changes.append(
            WaveChange("panel_jumps", np.nan, Verdict.WARN, "Too few unit ids are in both waves to find jumps.")
        )
    if not released:
        changes = [replace(c, severity=Verdict.WARN) if c.severity == Verdict.FAIL else c for c in changes]
    return Comparison(changes, coefficients, turnover, jumps)


def question(
    formula: str, domain: str | None, by: str | None, group: str | None, variance: str | None, family: str
) -> str:
    """Identify a model by what it estimates, whatever its name and however its formula is laid out."""
    parsed = parse_formula(formula)
    parts = [parsed.outcome.name, sorted(parsed.term_names), "".join((domain or "").split()), by, group, variance]
    return json.dumps(parts if family == GAUSSIAN else [*parts, family, parsed.offset and parsed.offset.name])


def _aggregate_changes(now: Aggregates, before: Aggregates, rules: WaveRules) -> Iterator[WaveChange]:
    for kind, words in (("weight_total", "The weight total"), ("design_effect", "The weights' design effect")):
        value, old_value = getattr(now, kind), getattr(before, kind)
        size = value / old_value - 1
        message = f"{words} went from {number(old_value, 4)} to {number(value, 4)} ({size:+z.1%})."
        yield WaveChange(kind, size, getattr(rules, kind).severity(size), message)
    for name, share in now.missing_share.items():
        if size := share - (old := before.missing_share.get(name, share)):
            message = f"Missing values in {name} went from {old:.1%} to {share:.1%}."
            yield WaveChange("missing_share", size, rules.missing_share.severity(size), message, name)
    for name, levels in now.levels.items():
        old_levels = before.levels.get(name, levels)
        moved = {"gained": sorted(set(levels) - set(old_levels)), "lost": sorted(set(old_levels) - set(levels))}
        if size := sum(map(len, moved.values())):
            words = " and ".join(f"{verb} {listed(names)}" for verb, names in moved.items() if names)
            yield WaveChange(
                "level_changes", size, rules.level_changes.severity(size), f"The factor {name} {words}.", name
            )


def _coefficient_shifts(model: ModelSnapshot, old: ModelSnapshot) -> pd.DataFrame:
    """Split each change into what the two waves' findings explain, and the rest. The waves count as independent."""
    new, previous = model.coefficients.align(old.coefficients, join="inner", axis=0)
    change = new["estimate"] - previous["estimate"]
    # The same records in another order, or in partitions, differ in the last digits.
    change = change.mask(change.abs() <= 1e-11 * (new["estimate"].abs() + new["std_error"].fillna(0)), 0)
    explained = change - (new["estimate_without"] - previous["estimate_without"])
    table = {
        "previous": previous["estimate"],
        "estimate": new["estimate"],
        "change": change,
        "shift": (change / np.hypot(new["std_error"], previous["std_error"])).mask(change == 0, 0),
        "explained_by_findings": explained,
        "share_explained": (explained / change).where(change != 0),
    }
    return pd.DataFrame(table)


def _turnover(now: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    table = now.merge(before, on="unit_id", how="outer", suffixes=("", "_before"), indicator="history")
    table["history"] = table["history"].map({"left_only": "new", "right_only": "resolved", "both": "recurring"})
    serious = (table[["severity", "severity_before"]].fillna(NOTE) != NOTE).any(axis=1)
    return table.assign(serious=serious).astype({"history": "str"})
