"""Comparing a wave with an earlier one: estimates, the review list, panel values and the file's profile."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide
from ..columns import as_numbers, as_text, is_number
from ..errors import counted, listed, refuse
from ..regression.formula import parse_formula
from .reasons import number
from .review_list import NOTE
from .rules import Verdict

MOST_LEVELS = 200
FEWEST_PANEL_UNITS = 10
_IMPORTANCE, _LEAST_SPREAD = 0.5, 0.05


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The sizes above which a change warns and fails. Without them it is only reported."""

    warn: float | None = None
    fail: float | None = None

    def __post_init__(self) -> None:
        given = [limit for limit in (self.warn, self.fail) if limit is not None]
        if not all(limit >= 0 for limit in given) or given != sorted(given):
            raise refuse("A change's limits do not fit together", "Keep 0 <= warn <= fail.")

    @property
    def unchecked(self) -> Verdict:
        """The severity of a change that could not be measured. A limit that was not applied has not been met."""
        return Verdict.PASS if self.warn is None and self.fail is None else Verdict.WARN

    def severity(self, size: float) -> Verdict:
        for limit, verdict in ((self.fail, Verdict.FAIL), (self.warn, Verdict.WARN)):
            if limit is not None and not abs(size) <= limit:
                return verdict
        return Verdict.PASS


@dataclass(frozen=True, kw_only=True)
class WaveRules:
    """Which wave to compare with, and which changes matter. docs/spec.md gives each one's unit."""

    baseline: str | None = None
    coefficient_shift: Limits = Limits()
    weight_total: Limits = Limits()
    design_effect: Limits = Limits()
    missing_share: Limits = Limits()
    level_changes: Limits = Limits()
    panel_jumps: Limits = Limits()
    jump_width: float = 10.0

    def __post_init__(self) -> None:
        if not self.jump_width > 0:
            raise refuse("jump_width must be positive", "Try 10, and lower it to find smaller jumps.")


@dataclass(frozen=True)
class Wave:
    """What is compared of one run.

    Attributes:
        models: The summary of each model.
        values: The model variables, by unit id. Empty if units have no ids of their own.
        listed: Each model's `unit_id` and `severity` on the review list.
    """

    profile: Mapping[str, Any]
    models: Sequence[Mapping[str, Any]]
    values: pd.DataFrame
    listed: Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Change:
    """One measured change. `message` holds counts and coefficients, and no unit's data."""

    kind: str
    size: float
    severity: Verdict
    message: str


@dataclass(frozen=True)
class Comparison:
    """The changes since an earlier wave, and their details by model."""

    changes: list[Change]
    coefficients: dict[str, pd.DataFrame] = field(default_factory=dict)
    turnover: dict[str, pd.DataFrame] = field(default_factory=dict)
    jumps: pd.DataFrame = field(default_factory=pd.DataFrame)


def profile(frame: pd.DataFrame, weight: Floats, factors: Sequence[str]) -> dict[str, Any]:
    """Describe a file in aggregates: Kish's design effect of its weights, missing shares, and factor levels."""
    used = weight[weight > 0]
    levels = {name: sorted(as_text(frame[name].drop_duplicates()).dropna()) for name in factors}
    return {
        "rows": len(frame),
        "weight_total": float(used.sum()),
        "design_effect": float(len(used) * (used @ used) / used.sum() ** 2),
        "missing_share": {str(name): float(share) for name, share in frame.isna().mean().items()},
        "levels": {name: values for name, values in levels.items() if len(values) <= MOST_LEVELS},
    }


def compare(now: Wave, before: Wave, rules: WaveRules) -> Comparison:
    earlier = {_question(model): model for model in before.models if model["coefficients"]}
    changes, coefficients, turnover = list(_profile_changes(now.profile, before.profile, rules)), {}, {}
    for model in now.models:
        name, old = model["name"], earlier.get(_question(model))
        if not model["coefficients"]:
            continue
        if old is None:
            message = f"{name}: the earlier wave has no such model to compare with."
            changes.append(Change("coefficient_shift", np.nan, rules.coefficient_shift.unchecked, message))
            continue
        if len(table := _coefficient_shifts(model, old)):
            coefficients[name], term = table, table["shift"].abs().fillna(0).idxmax()
            old_value, value, shift = (float(table[key][str(term)]) for key in ("previous", "estimate", "shift"))
            move = f"from {number(old_value)} to {number(value)} ({abs(shift):.1f} SE)"
            message = f"{name}: the largest shift is in {term}, {move}."
            changes.append(Change("coefficient_shift", shift, rules.coefficient_shift.severity(shift), message))
        if len(now.values) and len(before.values):
            turnover[name] = _turnover(now.listed[name], before.listed[old["name"]])
    jumps, panel = _panel_jumps(now.values, before.values, rules.jump_width)
    if panel >= FEWEST_PANEL_UNITS:
        count = jumps["unit_id"].nunique()
        message = f"Of {counted(panel, 'unit')} in both waves, {count:,} jumped by Hidiroglou and Berthelot's rule."
        changes.append(Change("panel_jumps", count, rules.panel_jumps.severity(count), message))
    elif rules.panel_jumps.unchecked != Verdict.PASS:
        changes.append(Change("panel_jumps", np.nan, Verdict.WARN, "Too few unit ids are in both waves to find jumps."))
    return Comparison(changes, coefficients, turnover, jumps)


def _question(model: Mapping[str, Any]) -> tuple[object, ...]:
    """Identify a model by what it estimates, whatever its name and however its formula is laid out."""
    formula, domain = parse_formula(model["formula"]), "".join((model["domain"] or "").split())
    return formula.outcome.name, frozenset(formula.term_names), domain, model["by"], model["group"], model["variance"]


def _profile_changes(now: Mapping[str, Any], before: Mapping[str, Any], rules: WaveRules) -> Iterator[Change]:
    for kind, words in (("weight_total", "The weight total"), ("design_effect", "The weights' design effect")):
        size = now[kind] / before[kind] - 1
        message = f"{words} went from {number(before[kind], 4)} to {number(now[kind], 4)} ({size:+.1%})."
        yield Change(kind, size, getattr(rules, kind).severity(size), message)
    for name, share in now["missing_share"].items():
        if size := share - (old := before["missing_share"].get(name, share)):
            message = f"Missing values in {name} went from {old:.1%} to {share:.1%}."
            yield Change("missing_share", size, rules.missing_share.severity(size), message)
    for name, levels in now["levels"].items():
        old_levels = before["levels"].get(name, levels)
        moved = {"gained": sorted(set(levels) - set(old_levels)), "lost": sorted(set(old_levels) - set(levels))}
        if size := sum(map(len, moved.values())):
            words = " and ".join(f"{verb} {listed(names)}" for verb, names in moved.items() if names)
            yield Change("level_changes", size, rules.level_changes.severity(size), f"The factor {name} {words}.")


def _coefficient_shifts(model: Mapping[str, Any], old: Mapping[str, Any]) -> pd.DataFrame:
    """Split each change into what the two waves' findings explain, and the rest. The waves count as independent."""
    columns = ["estimate", "std_error", "estimate_without"]
    new, previous = (pd.DataFrame(m["coefficients"]).set_index("term")[columns].astype(float) for m in (model, old))
    new, previous = new.align(previous, join="inner", axis=0)
    change = new["estimate"] - previous["estimate"]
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


def hidiroglou_berthelot(before: Floats, now: Floats) -> Floats:
    """Score changes in positive values: a symmetric ratio to the median change, weighted by size, in quartile widths.

    Hidiroglou and Berthelot (1986), "Statistical editing and imputation for periodic business surveys", with
    U = 0.5 and A = 0.05. Where most values do not change, a width is at least a 5% change in a typical unit.
    """
    ratio = now / before
    relative = ratio / np.median(ratio)
    size = np.maximum(before, now) ** _IMPORTANCE
    effect = np.where(relative < 1, 1 - 1 / relative, relative - 1) * size
    low, centre, high = np.quantile(effect, [0.25, 0.5, 0.75])
    width = np.maximum(np.where(effect < centre, centre - low, high - centre), abs(_LEAST_SPREAD * centre))
    return divide(effect - centre, np.where(width > 1e-9 * size, width, _LEAST_SPREAD * np.median(size)))


def _panel_jumps(now: pd.DataFrame, before: pd.DataFrame, limit: float) -> tuple[pd.DataFrame, int]:
    now, before = now.align(before, join="inner")
    found = [
        pd.DataFrame({"unit_id": pd.Series(dtype="str"), "column": "", "previous": 0.0, "value": 0.0, "score": 0.0})
    ]
    for name in now.columns:
        if not (is_number(now[name]) and is_number(before[name])):
            continue
        a, b = as_numbers(before[name]), as_numbers(now[name])
        usable = (a > 0) & (b > 0) & np.isfinite(a + b)
        if usable.sum() >= FEWEST_PANEL_UNITS:
            a, b = a[usable], b[usable]
            table = {"unit_id": now.index[usable], "column": name, "previous": a, "value": b}
            score = hidiroglou_berthelot(a, b)
            found.append(pd.DataFrame(table).assign(score=score)[np.abs(score) > limit])
    return pd.concat(found).sort_values("score", key=abs, ascending=False, ignore_index=True), len(now)
