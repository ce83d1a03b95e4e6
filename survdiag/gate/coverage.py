"""What the gate could not check in a wave, so that a pass claims no more than it should."""

from ..errors import listed
from .columns import ColumnKind
from .finding import WEIGHT
from .waves import Wave

_WHOLE_FILE = [
    "a whole column or cell in the wrong unit",
    "wrong weight totals",
    "lost rows or cells",
    "swapped codes",
    "new blanks or zeros",
    "a merge that put values on the wrong rows",
]
_PANEL = ["a unit's jump from its own past", "a large unit that left or changed cell"]


def not_checked(wave: Wave) -> list[str]:
    """Name the faults that only history would show, where there is none."""
    if wave.last is None or wave.last.record is None or not wave.settings.automatic:
        return [*_WHOLE_FILE, *_PANEL]
    known = set(wave.last.record.index[wave.last.record["variance"].notna()].get_level_values("column"))
    new = [name for name in wave.columns if name not in known and name != WEIGHT]
    unlinked = wave.of_kind(ColumnKind.AMOUNT) and not wave.is_panel
    return [f"any change in {listed(new)}, which the last wave did not keep"] * bool(new) + _PANEL * bool(unlinked)
