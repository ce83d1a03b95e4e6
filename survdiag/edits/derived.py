"""What a change to a field means for the columns that are derived from it, and for those that it is derived from.

All tables here have the lines of `localise`. One whose `likeliest` value is NaN puts its field in doubt altogether,
unless it has a `label`, such as the band that a repaired amount falls in.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..columns import as_numbers, blanks, is_number
from ..formulas.expressions import Expression

Derived = Mapping[str, Expression]
_NO_NUMBER = "it is derived"


def knock_on(lines: pd.DataFrame, frame: pd.DataFrame, derived: Derived) -> pd.DataFrame:
    """Return a line for each derived value that changes when all of some changes are made, with its `source` field."""
    changes = lines.assign(source=lines["column"]).drop_duplicates(["row", "column"])
    made = len(changes)
    for name, expression in _made_from_others(derived, frame):
        settled = changes["row"].isin(changes["row"][changes["column"] == name])
        causes = changes[changes["column"].isin(list(expression.uses)) & ~settled]
        if len(causes):
            changes = pd.concat([changes, _followed(causes, frame, name, expression)])
    return changes.iloc[made:].reset_index(drop=True)


def each_knock_on(lines: pd.DataFrame, frame: pd.DataFrame, derived: Derived) -> pd.DataFrame:
    """Do the same for changes that are alternatives to each other, one field at a time."""
    parts = [lines[:0], *(own for _, own in lines.groupby("column"))]
    return pd.concat([knock_on(part, frame, derived) for part in parts], ignore_index=True)


def traced(lines: pd.DataFrame, frame: pd.DataFrame, derived: Derived) -> pd.DataFrame:
    """A derived value is wrong only through its sources. Return the change to each that would bring it about alone."""
    made = len(lines)
    for name, expression in reversed(list(_made_from_others(derived, frame))):
        blamed = lines[lines["column"] == name]
        records = frame[list(expression.uses)].iloc[blamed["row"]]
        for source in (source for source in expression.uses if len(blamed) and is_number(frame[source])):
            values = _solved(expression, records, source, blamed["likeliest"].to_numpy())
            found = _as_lines(blamed, source, as_numbers(records[source]), values)
            lines = pd.concat([lines, found[np.isfinite(values) | blamed["likeliest"].isna()]])
    return lines.iloc[made:].reset_index(drop=True)


def _made_from_others(derived: Derived, frame: pd.DataFrame) -> Iterator[tuple[str, Expression]]:
    """A column that is recoded in place has left no trace of what it was."""
    for name, expression in derived.items():
        if name not in expression.uses and {name, *expression.uses} <= set(frame):
            yield name, expression


def _followed(causes: pd.DataFrame, frame: pd.DataFrame, name: str, expression: Expression) -> pd.DataFrame:
    first = causes.drop_duplicates("row")
    records, repaired = frame[[name, *expression.uses]].iloc[first["row"]].set_axis(first["row"]), {}
    for column, own in causes.groupby("column"):
        changed, values = records.index.isin(own["row"]), records[column]
        others = own.set_index("row")["likeliest"]
        repaired[str(column)] = (
            values.astype(float).mask(changed, others) if is_number(values) else values.mask(changed)
        )
    before, after = records[name], expression.values(records.assign(**repaired))
    if not is_number(before):
        moved = (before.astype("str") != after.astype("str")).to_numpy() & ~blanks(before)
        return _as_lines(first, name, *np.full((2, len(first)), np.nan)).assign(label=after.to_numpy(object))[moved]
    old, new = as_numbers(before), as_numbers(after.replace([np.inf, -np.inf], np.nan))
    return _as_lines(first, name, old, new)[~np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)]


def _solved(expression: Expression, records: pd.DataFrame, source: str, wanted: Floats) -> Floats:
    """Return the source's values that give those wanted, where it is a term, a factor or a divisor. Else NaN."""

    def result(values: Floats) -> Floats:
        return expression.numbers(records.assign(**{source: values}))

    now = as_numbers(records[source])
    further = now + np.where(now == 0, 1, now / 2)
    with np.errstate(all="ignore"):
        steps = (wanted - result(now)) / (result(further) - result(now))
        straight, inverse = now + steps * (further - now), 1 / (1 / now + steps * (1 / further - 1 / now))
        return np.select(
            [np.isclose(result(each), wanted) for each in (straight, inverse)], [straight, inverse], np.nan
        )


def _as_lines(causes: pd.DataFrame, column: str, observed: Floats, likeliest: Floats) -> pd.DataFrame:
    why = causes["not_localised"].mask(np.isnan(likeliest) & (causes["not_localised"] == ""), _NO_NUMBER)
    return causes.assign(
        column=column, observed=observed, likeliest=likeliest, suggested=np.nan, likely_slip="", not_localised=why
    )
