"""Words that the report, the terminal and the Prefect artifacts share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..gate.reasons import number
from ..gate.rules import Verdict

_STATES = {"pass": "Passed", "warn": "Warned", "fail": "Blocked"}
_ADVICE = {
    "Passed": "This file can be released.",
    "Warned": "This file can be released, but look first.",
    "Blocked": "Do not release this file yet.",
    "Refused": "This file could not be assessed.",
    "Failed": "The gate could not finish.",
}
_HEADINGS = {"std_error": "SE", "ci": "CI", "ols": "OLS", "vif": "VIF", "psu": "PSU", "p_value": "p"}


def state_name(summary: Mapping[str, Any]) -> str:
    """Name the outcome of a run or of a model."""
    return {"refused": "Refused", "error": "Failed"}.get(summary["status"]) or _STATES[summary["verdict"]]


def failures_first(summary: Mapping[str, Any]) -> int:
    """The key by which models are listed."""
    return -Verdict(summary["verdict"]).level


def advice(summary: Mapping[str, Any]) -> str:
    return _ADVICE[state_name(summary)]


def heading(name: object) -> str:
    """Turn a column's name into a heading. A term's name, after a colon, is left as it is."""
    words, colon, term = str(name).partition(":")
    for raw, shown in _HEADINGS.items():
        words = f"_{words}_".replace(f"_{raw}_", f"_{shown}_")[1:-1]
    return words.replace("_", " ") + (f": {term}" if colon else "")


def cell(value: object) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return number(value, 4 if abs(value) >= 100 else 3) if isinstance(value, float) else str(value)


def p_value(value: float | None) -> str:
    return "" if value is None or np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
