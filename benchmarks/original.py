"""The first cases, for first waves only. They never change, so that figures compare across versions."""

from pathlib import Path

from cases import UnitError
from populations import Population, real, simulated

UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome x100": (0, lambda d: {"y": d.y * 100}),
    "one predictor x100": (0, lambda d: {"x1": d.x1 * 100}),
    "one weight x100": (0, lambda d: {"w": d.w * 100}),
    "0.3% outcomes x1000": (0.003, lambda d: {"y": d.y * 1000}),
    "1% outcomes negated": (0.01, lambda d: {"y": -d.y}),
    "1% outcome and predictor swapped": (0.01, lambda d: {"y": d.x1, "x1": d.y}),
    "1% weights x30": (0.01, lambda d: {"w": d.w * 30}),
    "2% outcomes x10": (0.02, lambda d: {"y": d.y * 10}),
    "2% predictors x10": (0.02, lambda d: {"x1": d.x1 * 10}),
    "2% whole records x12": (0.02, lambda d: {"y": d.y * 12, "x1": d.x1 * 12}),
    "2% outcomes coded 99999": (0.02, lambda d: {"y": 99999.0}),
    "3% predictors coded 999": (0.03, lambda d: {"x1": 999.0}),
    "3% predictors coded -9": (0.03, lambda d: {"x1": -9.0}),
    "3% outcomes /100": (0.03, lambda d: {"y": d.y / 100}),
    "3% outcomes zeroed": (0.03, lambda d: {"y": 0.0}),
    "10% outcomes x10": (0.1, lambda d: {"y": d.y * 10}),
    "30% predictors x1000": (0.3, lambda d: {"x1": d.x1 * 1000}),
    "10% outcomes x1000": (0.1, lambda d: {"y": d.y * 1000}),
    "one PSU's outcomes x2.2": ("psu", lambda d: {"y": d.y * 2.2}),
}


def populations(field: Path | None) -> list[Population]:
    return [*(real(field) if field else []), *simulated()]
