"""The edit rules that `init` proposes: the sums that nearly all records obey, commented out."""

import json
from collections.abc import Iterator

import pandas as pd

from survdiag.edits.sums import WHOLE, Sum, find_sums
from survdiag.formulas.formula import quoted


def proposed_edits(answers: pd.DataFrame) -> Iterator[str]:
    """Yield lines of a spec. Each becomes valid when its first "# " is taken off."""
    names = set[str]()
    for found in find_sums(answers):
        name = (
            f"{[*found.added, *found.subtracted][0]} and the rest make {WHOLE}" if found.total is None else _name(found)
        )
        name += f" ({len(names) + 1})" * (name in names)
        names.add(name)
        yield from ("", f"# [[edits]]  # GUESS: it holds in {found.holds:,} of {found.checked:,} records")
        yield f"# name = {json.dumps(name, ensure_ascii=False)}"
        yield f"# rule = {json.dumps(_rule(found), ensure_ascii=False)}"
        if found.tolerance:
            yield f"# tolerance = {found.tolerance:g}"
        if found.blanks_as_zero:
            yield '# blanks = "zero"'


def _name(found: Sum) -> str:
    alone = len(found.added) == 1 and not found.subtracted
    return f"{found.total} equals {found.added[0]}" if alone else f"{found.total} adds up"


def _rule(found: Sum) -> str:
    parts = " - ".join([" + ".join(map(quoted, found.added)) or "0", *map(quoted, found.subtracted)])
    return f"{parts} == {WHOLE}" if found.total is None else f"{quoted(found.total)} == {parts}"
