"""Findings as users see and store them, with no unit's data."""

import math
from collections.abc import Sequence

import pandas as pd

from .causes import Cause
from .detectors.batch import PSU
from .finding import WEIGHT, Finding
from .policy import Thresholds
from .rules import Verdict
from .rulings import Ruling

COLUMNS = (
    *("finding", "kind", "severity", "status", "units", "term", "estimate", "estimate_without", "shift", "summary"),
    *("check", "evidence", "impact", "key", "rule", "column", "surprise", "part_of"),
)


def findings_table(
    rulings: Sequence[Ruling], causes: Sequence[Cause], thresholds: Thresholds, *, prefix: str = "", keyed: bool = True
) -> pd.DataFrame:
    """Number the rulings. Unless it is `keyed`, a cause that is decided as a whole only points to the run's entry."""
    rows = []
    for number, ruling in enumerate(rulings, 1):
        cause, moved = causes[ruling.cause], ruling.harm.coefficient
        finding, key = cause.findings[ruling.finding], cause.key if cause.whole else None
        rows.append(
            {
                "finding": f"{prefix}{number}" if prefix else number,
                "kind": _kind(finding),
                "severity": ruling.severity.value,
                "status": ruling.status,
                "units": sum(each.count for each in cause.findings),
                "term": moved.name if moved else None,
                "estimate": moved.before if moved else math.nan,
                "estimate_without": moved.after if moved else math.nan,
                "shift": moved.shift if moved else math.nan,
                "summary": ruling.summary,
                "check": finding.check,
                "evidence": evidence(finding, thresholds),
                "impact": ruling.change.shift if ruling.change else math.nan,
                "key": key if keyed else None,
                "rule": finding.rule,
                "column": finding.column or None,
                "surprise": finding.surprise,
                "part_of": None if keyed else key,
            }
        )
    return pd.DataFrame(rows, columns=list(COLUMNS))


def evidence(finding: Finding, thresholds: Thresholds) -> str:
    can_block = thresholds.allows(finding) == Verdict.FAIL and (finding.undo or finding.declared)
    return "contradicted" if can_block else "unexplained"


def _kind(finding: Finding) -> str:
    if finding.by:
        return "psu" if finding.detector == "batch" and finding.by == PSU else "batch"
    if len(finding.units):
        return "unit" if len(finding.units) == 1 else "group"
    return "file" if finding.column in ("", WEIGHT) else "column"
