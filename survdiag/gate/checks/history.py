"""The file against earlier released waves: its profile, its estimates, its cells, and whether it is new at all."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...columns import ID_SEPARATOR, as_numbers
from ...design.sample import Sample
from ...errors import counted, listed
from ..exhibits import AcrossWaves, Distributions, Exhibit, Peers
from ..file_inquiry import FileInquiry
from ..finding import Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..measures.movement import FEWEST_UNITS, movements, shared_movement
from ..measures.profile import KEY, Statistic, from_angle, to_angle
from ..policy import SHARE_OF_TOTAL
from ..waves import Wave, content_digest
from ..wording import number

NAME = "history"
BENIGN_ALLOWANCE = 4
SLIGHT = 0.5
FEWEST_IN_A_LOST_CELL = 30
_MOST_REPORTED = 20

# For each statistic, its name and the way back to its natural scale.
_MEASURES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    Statistic.ROWS: ("the number of rows", np.exp),
    Statistic.WEIGHT_TOTAL: ("the weight total", np.exp),
    Statistic.DESIGN_EFFECT: ("the design effect of the weights", np.exp),
    Statistic.BLANKS: ("the share of blanks in {column}", from_angle),
    Statistic.ZEROS: ("the share of zeros in {column}", from_angle),
    Statistic.NEGATIVES: ("the share of negative values in {column}", from_angle),
    Statistic.HEAP: ("the share of {column} on its commonest {level}", from_angle),
    Statistic.LEVEL_SHARE: ("the share of {column} = {level}", from_angle),
    Statistic.UNCHANGED: ("the share of units whose {column} has not changed", from_angle),
    Statistic.RECLASSIFIED: ("the share of units whose {column} has changed", from_angle),
    Statistic.GROWTH: ("the total of {column} in the units of both waves", np.exp),
    Statistic.SIZE: ("the typical {column}", np.exp),
    Statistic.QUANTILE: ("the {level}th percentile of {column}", np.exp),
    Statistic.SPREAD: ("the spread of {column}, over its median", np.exp),
    Statistic.TAIL: ("the {level} tail of {column}, over its spread", np.exp),
    Statistic.CORRELATION: ("the rank correlation of {column} with {level}", np.tanh),
    Statistic.AGREEMENT: ("the rank correlation of {column} with its own last value", np.tanh),
    Statistic.FIT: ("the rank correlation of fitted and observed values in {column}", np.tanh),
    Statistic.COEFFICIENT: ("{level} in {column}", np.positive),
    Statistic.CELL_AMOUNT: ("{column}", np.exp),
    Statistic.CELL_SHARE: ("{column}", from_angle),
}
_OF_MODELS = (Statistic.COEFFICIENT, Statistic.FIT)
_OF_THE_LEVEL = (Statistic.GROWTH, Statistic.QUANTILE)
_OF_VALUES = (
    Statistic.GROWTH,
    Statistic.QUANTILE,
    Statistic.SPREAD,
    Statistic.TAIL,
    Statistic.ZEROS,
    Statistic.NEGATIVES,
    Statistic.HEAP,
)
# These are single units' values or a table's cells, or nearly, so sentences give only their ratios.
_CONFIDENTIAL = (Statistic.QUANTILE, Statistic.SIZE, Statistic.CELL_AMOUNT)
_BENIGN_DIRECTION = {Statistic.HEAP: -1, Statistic.UNCHANGED: -1, Statistic.RECLASSIFIED: -1, Statistic.AGREEMENT: 1}
_REPLACED_BY_LIMITS = {
    Statistic.COEFFICIENT: "coefficient_shift",
    Statistic.WEIGHT_TOTAL: "weight_total",
    Statistic.DESIGN_EFFECT: "design_effect",
    Statistic.BLANKS: "missing_share",
}


def check(inquiry: FileInquiry) -> Iterator[Finding]:
    wave = inquiry.wave
    if not wave.settings.automatic or wave.last is None:
        return
    yield from _repeated(inquiry)
    profiles = _profiles(inquiry)
    *older, before, now = profiles.values()
    moved = movements([*older, *_paired(wave, before, now)], wave.sample.estimator.degrees_of_freedom()).reset_index()
    moved = moved[~_left_to_the_spec(wave, moved)]
    limit = np.hypot(moved["chance"], np.maximum(moved["honest"], _shared_movement(wave, moved)))
    # Half the honest movement is enough for a second look.
    moved = moved.assign(limit=limit, near=np.hypot(moved["chance"], moved["honest"] / 2))
    moved = moved.assign(excess=moved["change"].abs() / moved["limit"])
    beyond = moved[moved["change"].abs() > moved["near"]].sort_values("excess", ascending=False, kind="stable")
    for row in beyond.drop_duplicates(["column", "by"]).head(_MOST_REPORTED).itertuples():
        yield _finding(inquiry, row, moved, profiles)
    if not wave.settings.level_changes.given:
        yield from _lost_and_new_cells(wave, now, before)


def _shared_movement(wave: Wave, moved: pd.DataFrame) -> pd.Series:
    """Return how far the level of each linked column can move, to judge by how its units move against each other."""
    reach = {name: shared_movement(movement.log_ratio) for name, movement in wave.linkage.since_last.items()}
    return moved["column"].map(reach).astype(float).fillna(0) * moved["statistic"].isin(_OF_THE_LEVEL)


def _profiles(inquiry: FileInquiry) -> dict[tuple[int, str], pd.DataFrame]:
    """Return each wave's statistics by its place and name, this wave's last."""
    wave, profiles = inquiry.wave, {}
    for place, earlier in enumerate(wave.released):
        statistics = earlier.statistics
        if statistics is None and earlier is wave.last:
            statistics = _from_values(wave)
        if statistics is not None:
            profiles[place, earlier.name] = pd.concat([statistics, earlier.estimates], ignore_index=True)
    now = pd.concat([wave.statistics, inquiry.estimates], ignore_index=True)
    return profiles | {(len(wave.released), wave.name): now}


def _from_values(wave: Wave) -> pd.DataFrame:
    """Profile a run that stored only its values. Its design is unknown, so it is no more precise than this wave."""
    assert wave.before is not None
    old = wave.before.statistics
    present = old[KEY].merge(wave.statistics, on=KEY, how="left")["variance"]
    return old.assign(variance=np.fmax(old["variance"], present))


def _paired(wave: Wave, before: pd.DataFrame, now: pd.DataFrame) -> list[pd.DataFrame]:
    """Where both waves have the same PSUs, the weight total's change is judged by how they change one by one."""
    assert wave.before is not None
    if wave.sample.psu is None or wave.before.sample.psu is None:
        return [before, now]
    new, old = (_psu_shares(sample) for sample in (wave.sample, wave.before.sample))
    change = new.sub(old, fill_value=0)
    variance = (change**2).sum() * len(change) / max(len(change) - 1, 1)
    totals = [(table["statistic"] == Statistic.WEIGHT_TOTAL) & (table["by"] == "") for table in (before, now)]
    return [
        table.assign(variance=table["variance"].mask(total, table["variance"].clip(upper=variance / 2)))
        for table, total in zip((before, now), totals, strict=True)
    ]


def _psu_shares(sample: Sample) -> pd.Series:
    assert sample.psu is not None
    first = np.unique(sample.psu, return_index=True)[1]
    return pd.Series(np.bincount(sample.psu, sample.weight) / sample.weight.sum(), index=sample.psu_labels(first))


def _left_to_the_spec(wave: Wave, moved: pd.DataFrame) -> pd.Series:
    settings, statistic = wave.settings, moved["statistic"]
    limited = [name for name, key in _REPLACED_BY_LIMITS.items() if getattr(settings, key).given]
    left = statistic.isin(limited) & (moved["by"] == "")
    if settings.level_changes.given:
        left |= (statistic == Statistic.LEVEL_SHARE) & moved["column"].isin(_with_other_levels(moved))
    # Without weights, the weight total is the number of rows.
    if wave.sample.weight.min() == wave.sample.weight.max() == 1:
        left |= (statistic == Statistic.WEIGHT_TOTAL) & (moved["by"] == "")
    return left


def _with_other_levels(moved: pd.DataFrame) -> list[str]:
    levels = moved[(moved["statistic"] == Statistic.LEVEL_SHARE) & (moved["by"] == "")]
    absent = (levels[["value", "earlier"]] == to_angle(0.0)).any(axis=1)
    return list(levels["column"][absent])


def _finding(
    inquiry: FileInquiry, row: Any, moved: pd.DataFrame, profiles: dict[tuple[int, str], pd.DataFrame]
) -> Finding:
    words, natural = _MEASURES[row.statistic]
    column = inquiry.model_names.get(row.column, row.column) if row.statistic in _OF_MODELS else row.column
    measure = words.format(column=column, level=row.level or "the weight").replace("50th percentile", "median")
    name = f"{measure} where {row.by} is {row.cell}" if row.by else measure
    value, earlier, expected = (float(natural(x)) for x in (row.value, row.earlier, row.value - row.change))
    shift = abs(row.change) / row.error if row.error else np.inf
    move = f"went from {_shown(earlier, natural)} to {_shown(value, natural)}"
    if row.statistic in (*_CONFIDENTIAL, Statistic.GROWTH):
        move = f"is {number(value / earlier)} times what it was"
    elif row.statistic == Statistic.COEFFICIENT:
        # The model may be that of a small group.
        move = ("rose" if value > earlier else "fell") + (f" by {number(shift, 2)} SE" if row.error else "")
    elif natural is from_angle and (row.by or row.statistic == Statistic.LEVEL_SHARE):
        # These can be the cells of a table.
        move = f"{'rose' if value > earlier else 'fell'} by {100 * abs(value - earlier):.0f} points"
    elif row.by and row.statistic == Statistic.WEIGHT_TOTAL:
        move = f"is {number(value / earlier)} times what it was"
    if row.by:
        move += f", unlike other values of {row.by}"
    assert inquiry.wave.last is not None
    sentence = f"Since the wave {inquiry.wave.last.name}, {name} {move}."
    if row.excess > (BENIGN_ALLOWANCE if _is_benign(inquiry.wave, row) or _is_slight(row, moved) else 1):
        evidence = Evidence(Grade.CONTRADICTED, f"{sentence} That is beyond sampling error and honest movement.")
    else:
        evidence = Evidence(Grade.UNEXPLAINED, f"{sentence} That is beyond sampling error, and worth a look.")
    impact = Impact((Change(name, value, expected, shift),))
    kind = Kind.BATCH if row.by else Kind.COLUMN if row.column and row.statistic not in _OF_MODELS else Kind.FILE
    subject = Subject(kind, name, column=row.column if kind == Kind.COLUMN else None)
    return Finding(NAME, subject, evidence, impact, exhibit=_exhibit(inquiry.wave, row, measure, moved, profiles))


def _is_benign(wave: Wave, row: Any) -> bool:
    """Accidents make heaps and stale values, and do not remove them. A weighted sample can be resized by design."""
    resized = row.statistic == Statistic.ROWS and wave.sample.weight.max() > 1
    return bool(resized or _BENIGN_DIRECTION.get(row.statistic) == np.sign(row.change))


def _is_slight(row: Any, moved: pd.DataFrame) -> bool:
    """Say whether this is the 10th percentile of amounts that trail off towards zero, where they weigh little."""
    if (row.statistic, row.level) != (Statistic.QUANTILE, "10"):
        return False
    median = moved[_matching(moved, row._replace(level="50"), KEY)]
    return bool((median[["value", "earlier"]] + np.log(SLIGHT) > [row.value, row.earlier]).all(axis=1).any())


def _shown(value: float, natural: Callable[[Any], Any]) -> str:
    return f"{value:.1%}" if natural is from_angle else f"{value:.2f}" if natural is np.tanh else number(value)


def _exhibit(
    wave: Wave, row: Any, measure: str, moved: pd.DataFrame, profiles: dict[tuple[int, str], pd.DataFrame]
) -> Exhibit:
    assert wave.last is not None
    if row.by:
        cells = moved[_matching(moved, row, KEY[:-1])]
        limit, marked = cells["limit"].to_numpy(), np.flatnonzero(cells["change"].abs() > cells["near"])
        logs, labels = _MEASURES[row.statistic][1] is np.exp, list(cells["cell"])
        change = cells["change"].to_numpy()
        return Peers.about_median(f"change in {measure}", row.by, labels, change, limit, marked, logs=logs)
    if row.statistic in _OF_VALUES:
        both = {
            f"{wave.last.name} (released)": as_numbers(wave.last.values[row.column]),
            wave.name: wave.numbers(row.column),
        }
        return Distributions.of(row.column, both)
    found = {key: table["value"][_matching(table, row, KEY)] for key, table in profiles.items()}
    *_, before, now = profiles
    values = {key: float(value.iloc[0]) for key, value in found.items() if len(value)} | {
        before: row.earlier,
        now: row.value,
    }
    natural, keys = _MEASURES[row.statistic][1], sorted(values)
    low, high = (natural(row.value - row.change + side * row.limit) for side in (-1, 1))
    return AcrossWaves(measure, [name for _, name in keys], natural(np.array([values[key] for key in keys])), low, high)


def _matching(statistics: pd.DataFrame, row: Any, columns: Sequence[str]) -> pd.Series:
    return (statistics[list(columns)] == [getattr(row, name) for name in columns]).all(axis=1)


def _lost_and_new_cells(wave: Wave, now: pd.DataFrame, before: pd.DataFrame) -> Iterator[Finding]:
    """Find strata and groups that one wave lacks. If most are new, they were renumbered, and cannot be compared."""
    for by in (*wave.columns.cells, *map(ID_SEPARATOR.join, wave.columns.crossings)):
        new, old = (
            table[(table["statistic"] == Statistic.WEIGHT_TOTAL) & (table["by"] == by)].set_index("cell")
            for table in (now, before)
        )
        if 2 * len(new.index.intersection(old.index)) < min(len(new), len(old)) or not (len(new) and len(old)):
            continue
        for own, other, grade, verb in (
            (old, new, Grade.CONTRADICTED, "lost"),
            (new, old, Grade.UNEXPLAINED, "gained"),
        ):
            alone = own.drop(other.index, errors="ignore")
            # A cell of a few units comes and goes by chance.
            alone = alone[alone["n"] >= FEWEST_UNITS]
            if by not in wave.columns.cells:
                # A table's cells are not fixed by design. Where some are new, others are lost by chance too.
                alone = alone[alone["n"] >= FEWEST_IN_A_LOST_CELL]
                turnover = (new.drop(old.index, errors="ignore")["n"] >= FEWEST_UNITS).any()
                grade = Grade.UNEXPLAINED if turnover else grade
            if len(alone):
                yield _cells_finding(wave, by, alone, np.exp(own["value"]), grade, verb)


def _cells_finding(wave: Wave, by: str, cells: pd.DataFrame, totals: Any, grade: Grade, verb: str) -> Finding:
    assert wave.last is not None
    weight, total = totals[cells.index].sum(), wave.sample.weight.sum()
    share = weight / totals.sum()
    sentence = (
        f"Since the wave {wave.last.name}, the file has {verb} every row where {by} is {listed(list(cells.index))}: "
        f"{counted(int(cells['n'].sum()), 'row')}, with {share:.1%} of the weight."
    )
    restored = total + weight if verb == "lost" else total - weight
    impact = Impact((Change("the weight total", total, restored, share / SHARE_OF_TOTAL, by_share=True),))
    shares = (totals / totals.sum()).to_numpy()
    blank = np.full(len(shares), np.nan)
    measure = f"share of the weight in {wave.last.name if verb == 'lost' else wave.name}"
    exhibit = Peers(measure, by, list(totals.index), shares, blank, blank, totals.index.get_indexer(cells.index))
    return Finding(
        NAME, Subject(Kind.BATCH, f"values of {by} {verb}"), Evidence(grade, sentence), impact, exhibit=exhibit
    )


def _repeated(inquiry: FileInquiry) -> Iterator[Finding]:
    wave = inquiry.wave
    for earlier in reversed(wave.released):
        digests = set(earlier.digests)
        if len(earlier.values) == len(wave.sample.frame) and set(wave.columns.watched) <= set(earlier.values):
            digests.add(content_digest(earlier.values, wave.columns.watched, earlier.weight))
        if earlier.name != wave.name and digests & {wave.digest, inquiry.sha256}:
            sentence = (
                f"This file has the same records as the released wave {earlier.name}. Was an old file sent again?"
            )
            yield Finding(NAME, Subject(Kind.FILE, "a repeated wave"), Evidence(Grade.CONTRADICTED, sentence))
            return
