"""Change, for the known slips that move many summaries at once: two labels exchanged, or values on the wrong rows.

Each slip says where the summaries should now lie. If they lie there, and not where they were, that is surprising even
where no single one has moved further than it honestly could.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Ints
from ...errors import listed
from ...merging import Range
from ..constants import FEWEST_UNITS, MOST_LEVELS, SLIP_EVIDENCE, SLIP_FITS
from ..finding import Finding, Undo, log_chance_beyond, surprise
from ..slips import SWAPPED, WRONG_ROWS
from ..summaries import KEY
from ..waves import Wave

_LINKING = ("level", "code_share", "weight_total")


def detect(wave: Wave, changes: pd.DataFrame, least: float) -> Iterator[Finding]:
    table = changes.assign(allowed=changes["noise"] ** 2 + (changes["movement"] / SLIP_EVIDENCE) ** 2).reset_index()
    yield from _swaps(wave, table)
    yield from _lost_links(wave, table, least)


def _surprise(as_honest: Any, as_slip: Any, misfit: Any, degrees: Any, comparisons: float) -> Any:
    """Weigh a slip by sums of squares: about the last wave, about where the slip leads, and of all that it leaves."""
    explains = (as_slip < as_honest / SLIP_EVIDENCE) & (special.chdtrc(degrees, misfit) > SLIP_FITS)
    # Two labels, or the two shares of a yes and a no, tell the same story. So it counts once.
    chance = log_chance_beyond(np.sqrt(np.maximum(as_honest - as_slip, 0) / 2))
    return np.where(explains, surprise(chance, comparisons), -np.inf)


def _swaps(wave: Wave, table: pd.DataFrame) -> Iterator[Finding]:
    """Look in each code for the two labels whose exchange would best restore everything that is known of them."""
    own = table[(table["statistic"] == "code_share") & (table["by"] == "")]
    cells = table[(table["by"] != "") & (table["statistic"] != "growth")]
    # A label's share is compared as it stands. Anything else about it is compared about the other cells.
    described = pd.concat([own.assign(by=own["column"], cell=own["level"], level=""), cells])
    described = described[described["by"].isin(list(wave.columns)) & (described["n"] >= FEWEST_UNITS)]
    for column, rows in described.assign(now=described["last"] + described["change"]).groupby("by"):
        wide = rows.pivot(index="cell", columns=KEY[:3], values=["now", "last", "allowed"])
        if not 2 <= len(wide) <= MOST_LEVELS:
            continue
        now, last, allowed = (wide[name].to_numpy() for name in ("now", "last", "allowed"))
        as_it_is = np.nansum((now - last) ** 2 / allowed, axis=1)
        a = int(as_it_is.argmax())
        # Either label may be the one whose statistics are better known. What one of them lacks is left out.
        shared = np.where(np.isnan(now + now[a]), np.nan, np.fmax(allowed, allowed[a]))
        before = np.nansum(((now - last) ** 2 + (now[a] - last[a]) ** 2) / shared, axis=1)
        after = np.nansum(((now - last[a]) ** 2 + (now[a] - last) ** 2) / shared, axis=1)
        b = int((before - after).argmax())
        # The exchange must restore the whole column, and not just bring two of its labels nearer.
        exchanged = np.nansum((now[b] - last[a]) ** 2 / allowed[b] + (now[a] - last[b]) ** 2 / allowed[a])
        misfit = as_it_is.sum() - as_it_is[[a, b]].sum() + exchanged
        pairs = len(wide) * (len(wide) - 1) / 2 * described["by"].nunique()
        if np.isfinite(found := _surprise(before[b], after[b], misfit, np.isfinite(now).sum(), pairs)):
            yield _swap(wave, str(column), sorted(wide.index[[a, b]]), float(found))


def _swap(wave: Wave, column: str, pair: list[str], found: float) -> Finding:
    assert wave.last is not None
    codes = list(map(wave.file.cells((column,))[1].index, pair))
    firsts = wave.gather(partial(_first_rows, column, codes), "finding two labels")
    values = wave.file.values(column, np.array([rows.least for rows in firsts], dtype=np.intp))

    def exchanged(part: Wave) -> tuple[Ints, np.ndarray]:
        own = part.file.cells((column,))[0]
        places = np.flatnonzero(np.isin(own, codes))
        return places, values[1 * (own[places] == codes[0])]

    looks = f"Where {column} is {pair[0]}, the file looks as {pair[1]} did"
    return Finding(
        rule="change.swapped_codes",
        surprise=found,
        sentence=f"{looks} in the wave {wave.last.name}, and the reverse.",
        column=column,
        undo=Undo.REVERSE,
        edit=wave.edit(column, exchanged),
        slips=(SWAPPED,),
    )


def _first_rows(column: str, codes: list[int], wave: Wave) -> tuple[Range, ...]:
    return tuple(Range.of(1.0 * wave.sample.positions[wave.file.cells((column,))[0] == code]) for code in codes)


def _lost_links(wave: Wave, table: pd.DataFrame, least: float) -> Iterator[Finding]:
    """Of the two ends of a link that is lost, the one that has lost more links is blamed."""
    assert wave.last is not None
    links = _links(table)
    found = _surprise(links["as_honest"], links["as_slip"], links["as_slip"], links["degrees"], max(len(links), 1))
    lost: dict[str, dict[str, float]] = {}
    for (one, other), own in sorted(zip(links.index, found, strict=True), key=lambda link: -link[1]):
        for column, partner in ((one, other), (other, one)) if own >= least else ():
            lost.setdefault(column, {}).setdefault(partner, float(own))
    count = Counter({column: len(partners) for column, partners in lost.items() if column in wave.columns})
    for column in (column for column in count if any(count[column] >= count[other] for other in lost[column])):
        # A crossing of several columns is named only if none of them alone shows it.
        partners = [other for other in lost[column] if other in wave.columns] or list(lost[column])
        yield Finding(
            rule="change.lost_link",
            surprise=max(lost[column].values()),
            sentence=f"Since the wave {wave.last.name}, {column} has ceased to go with {listed(partners)}.",
            column=column,
            level=partners[0],
            undo=Undo.LAST_WAVE,
            slips=(WRONG_ROWS,),
        )


def _links(table: pd.DataFrame) -> pd.DataFrame:
    """Sum the squares of each link between two columns. On the wrong rows, a column is alike in every cell."""
    linking = table[table["statistic"].isin(_LINKING) & (table["n"] >= FEWEST_UNITS)]
    whole = linking.loc[linking["by"] == "", [*KEY[:3], "value", "n"]]
    cells = linking[linking["by"] != ""].merge(whole, on=KEY[:3], suffixes=("", "_whole"))
    its_part = np.where(cells["statistic"] == "weight_total", np.log(cells["n"] / cells["n_whole"]), 0)
    pairs = table[table["statistic"] == "relation"]
    rows = pd.concat(
        [
            cells.assign(other=cells["by"], unlinked=cells["value_whole"] + its_part),
            pairs.assign(other=pairs["level"], unlinked=0.0),
        ]
    )
    # The last wave's sampling error is in both sums, so that neither is favoured where there never was a link.
    squares = rows.assign(
        as_honest=rows["change"] ** 2 / rows["allowed"],
        as_slip=((rows["value"] - rows["unlinked"]) ** 2 + rows["last_variance"]) / rows["allowed"],
        degrees=1,
    )
    return squares.groupby(["column", "other"])[["as_honest", "as_slip", "degrees"]].sum()
