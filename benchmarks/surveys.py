"""Gate real surveys wave after wave, as they were published and with an accident planted in one wave.

python benchmarks/surveys.py --series FOLDER [--only NAME ...] [--kinds KIND ...] [--draws 1]

Every published wave becomes history, whatever its verdict. An accident counts only if it moves a cell of 10 units or
more: by 2 standard errors and 2% in a sample, and by 10% in a census. It is stopped if something blocks that did not
block the published wave. It is named if that blames its unit, or its column where it struck many units.
Waves are gated in memory, without the diagnostics, the report or a run store.
"""

import argparse
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import SKIP_DIAGNOSTICS, Row, generator, run_trials, tally
from real_series import ORDINARY, REGISTER, RealSeries, real_series

from prefect_survdiag.flows.local import PLAIN_STEPS
from prefect_survdiag.flows.pipeline import assess_model
from prefect_survdiag.schemas.loading import build_spec
from prefect_survdiag.schemas.spec import Spec
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.validation import ValidatedFile, validate
from survdiag.design.declaration import as_names
from survdiag.errors import InputError
from survdiag.gate.detectors import declared, facts
from survdiag.gate.finding import WEIGHT
from survdiag.gate.released import ReleasedWave
from survdiag.gate.reviews import Acceptances
from survdiag.gate.rules import Verdict, worst
from survdiag.gate.rulings import unit_ids
from survdiag.gate.verdict import reach_verdict
from survdiag.tables.estimation import Estimate

FEWEST_IN_A_CELL = 10
STANDARD_ERRORS, SHARE_IN_A_SAMPLE, SHARE_IN_A_CENSUS = 2, 0.02, 0.1
MOST_CODES = 12
ATTEMPTS = 6
# The gate finds a fault of whole records in their weight, or in no column.
RECORDS = (WEIGHT, "")


class NotApplicableError(Exception):
    """The survey has no column of the kind that an accident needs."""


class Planted(NamedTuple):
    """A faulty wave, with the `columns` that would be right to name, and its `unit` if it has just one."""

    rows: pd.DataFrame
    columns: Sequence[str]
    unit: str | None = None


@dataclass(frozen=True)
class Scene:
    """A published wave, from which an accident draws its columns and units."""

    rows: pd.DataFrame
    spec: Spec
    rng: np.random.Generator

    def one_of(self, choices: Sequence[str]) -> str:
        if not choices:
            raise NotApplicableError
        return choices[self.rng.integers(len(choices))]

    @property
    def published(self) -> list[str]:
        return sorted({name for table in self.spec.estimates for name in as_names(table.of)})

    @property
    def amounts(self) -> list[str]:
        return [name for name in self.published if self.rows[name].nunique() > MOST_CODES]

    @property
    def codes(self) -> list[str]:
        return [name for name in self.published if 1 < self.rows[name].nunique() <= MOST_CODES]

    def amount(self) -> str:
        return self.one_of(self.amounts)

    def number(self) -> str:
        return self.one_of(list(self.rows[self.published].select_dtypes("number")))

    def weight(self) -> str:
        return self.one_of(as_names(self.spec.design.weight))

    def grouping(self) -> str:
        return self.one_of(sorted({name for table in self.spec.estimates for name in as_names(table.by)}))

    def area(self) -> tuple[str, pd.Series]:
        """Return a grouping, and the rows of one of its groups."""
        name = self.grouping()
        return name, self.rows[name] == self.rng.choice(self.rows[name].dropna().to_numpy())

    def large_unit(self, column: str) -> pd.Series:
        """Mark a unit from the upper half of a column."""
        values = self.rows[column]
        return self.rows.index.to_series() == self.rng.choice(values.index[values >= values[values > 0].median()])

    def changed(self, column: str, where: pd.Series, values: object) -> Planted:
        own = self.rows[column]
        own = own.astype(float) if pd.api.types.is_numeric_dtype(own) else own
        unit = str(self.rows["id"][where].iloc[0]) if where.sum() == 1 else None
        blamed = WEIGHT if column == self.spec.design.weight else column
        return Planted(self.rows.assign(**{column: own.mask(where, values)}), [blamed], unit)

    def replaced(self, column: str, values: object) -> Planted:
        return self.changed(column, pd.Series(True, self.rows.index), values)

    def appended(self, more: pd.DataFrame) -> pd.DataFrame:
        """Add rows under new ids."""
        ids = self.rows["id"]
        fresh = ids.max() + 1 + np.arange(len(more)) if ids.dtype.kind == "i" else "new " + more["id"]
        return pd.concat([self.rows, more.assign(id=fresh)], ignore_index=True)


def lost_decimal_point(scene: Scene) -> Planted:
    column = scene.amount()
    return scene.changed(column, scene.large_unit(column), scene.rows[column] * 100)


def key_struck_twice(scene: Scene) -> Planted:
    column = scene.amount()
    where = scene.large_unit(column)
    digits = f"{scene.rows[column][where].iloc[0]:.0f}"
    return scene.changed(column, where, float(digits[0] + digits))


def date_in_an_amount(scene: Scene) -> Planted:
    column = scene.amount()
    return scene.changed(column, scene.large_unit(column), 20190630.0)


def weight_without_its_point(scene: Scene) -> Planted:
    column = scene.weight()
    return scene.changed(column, scene.large_unit(column), scene.rows[column] * 100)


def totals_row_left_in(scene: Scene) -> Planted:
    """A spreadsheet's subtotal is read as one more unit of its group."""
    rows = scene.rows[scene.area()[1]]
    total = rows[:1].assign(**{name: rows[name].sum() for name in [scene.amount(), *scene.amounts]})
    faulty = scene.appended(total)
    return Planted(faulty, scene.amounts, str(faulty["id"].iloc[-1]))


def area_in_other_units(scene: Scene) -> Planted:
    """One office sends pounds for kilograms."""
    column = scene.amount()
    return scene.changed(column, scene.area()[1], scene.rows[column] * 2.2046)


def area_filled_with_zeros(scene: Scene) -> Planted:
    return scene.changed(scene.number(), scene.area()[1], 0.0)


def area_with_columns_exchanged(scene: Scene) -> Planted:
    one, where = scene.amount(), scene.area()[1]
    other = scene.one_of([name for name in scene.amounts if name != one])
    halfway = replace(scene, rows=scene.changed(one, where, scene.rows[other]).rows)
    return Planted(halfway.changed(other, where, scene.rows[one]).rows, [one, other])


def area_left_unweighted(scene: Scene) -> Planted:
    return scene.changed(scene.weight(), scene.area()[1], 1.0)


def area_loaded_twice(scene: Scene) -> Planted:
    name, where = scene.area()
    return Planted(scene.appended(scene.rows[where]), [name, *RECORDS])


def area_labels_off_by_one(scene: Scene) -> Planted:
    name = scene.grouping()
    labels = np.sort(scene.rows[name].dropna().unique())
    return scene.replaced(name, scene.rows[name].map(dict(zip(labels, np.roll(labels, 1), strict=True))))


def column_sorted_alone(scene: Scene) -> Planted:
    column = scene.number()
    return scene.replaced(column, np.sort(scene.rows[column]))


def field_too_narrow(scene: Scene) -> Planted:
    """The largest values lose their leading digits."""
    column = scene.amount()
    values = scene.rows[column]
    width = 10 ** np.floor(np.log10(values[values > 0].quantile(0.97)))
    return scene.replaced(column, np.fmod(values, width))


def blanks_read_as_zero(scene: Scene) -> Planted:
    column = scene.one_of([name for name in scene.amounts if scene.rows[name].isna().any()])
    return scene.replaced(column, scene.rows[column].fillna(0))


def thousands_read_as_blank(scene: Scene) -> Planted:
    """Values with a thousands separator fail to parse."""
    column = scene.one_of([name for name in scene.amounts if 0.01 < (scene.rows[name] >= 1000).mean() < 0.9])
    return scene.changed(column, scene.rows[column] >= 1000, np.nan)


def scale_reversed(scene: Scene) -> Planted:
    column = scene.one_of(scene.codes)
    labels = np.sort(scene.rows[column].dropna().unique())
    return scene.replaced(column, scene.rows[column].map(dict(zip(labels, labels[::-1], strict=True))))


def answer_lost_in_a_recode(scene: Scene) -> Planted:
    """One answer falls through to the commonest."""
    column = scene.one_of(scene.codes)
    commonest, second = scene.rows[column].value_counts().index[:2]
    return scene.changed(column, scene.rows[column] == second, commonest)


def weights_of_other_rows(scene: Scene) -> Planted:
    """The weights are joined by position, from a file in another order."""
    column = scene.weight()
    return scene.replaced(column, scene.rng.permutation(scene.rows[column].to_numpy()))


def export_cut_short(scene: Scene) -> Planted:
    return Planted(scene.rows[: int(0.8 * len(scene.rows))], [scene.grouping(), *RECORDS])


def filter_left_on(scene: Scene) -> Planted:
    """The units with the highest values of one column are left out."""
    column = scene.number()
    kept = ~(scene.rows[column] > scene.rows[column].quantile(0.9))
    return Planted(scene.rows[kept].reset_index(drop=True), [column, *RECORDS])


KINDS: dict[str, Callable[[Scene], Planted]] = {
    kind.__name__: kind
    for kind in (
        *(lost_decimal_point, key_struck_twice, date_in_an_amount, weight_without_its_point, totals_row_left_in),
        *(area_in_other_units, area_filled_with_zeros, area_with_columns_exchanged, area_left_unweighted),
        *(area_loaded_twice, area_labels_off_by_one, column_sorted_alone, field_too_narrow, blanks_read_as_zero),
        *(thousands_read_as_blank, scale_reversed, answer_lost_in_a_recode, weights_of_other_rows),
        *(export_cut_short, filter_left_on),
    )
}


class Blame(NamedTuple):
    """Something that blocks. Its `unit` is empty if it speaks of a whole column, cell or model."""

    rule: str
    column: str
    where: str = ""
    unit: str = ""


class Gated(NamedTuple):
    verdict: Verdict
    headline: str
    decisions: int
    blames: set[Blame]
    released: ReleasedWave


def gate(file: ValidatedFile, history: Sequence[ReleasedWave]) -> Gated:
    wave = file.wave = replace(file.wave, released=list(history))
    parts = [assess_model(PLAIN_STEPS, file, part) for part in file.parts]
    for part in parts:
        # The gate fails closed, so a crash would count as an error stopped.
        if part.summary.status == "error":
            raise RuntimeError(part.private_error)
    demands = [*facts.repeated_wave(wave, ""), *declared.doubts(file.doubts)]
    rulings, concerns = {part.name: part.rulings for part in parts}, {part.name: part.own_concerns for part in parts}
    outcome = reach_verdict(file.detection, demands, rulings, concerns, Acceptances())
    blames = {Blame("part", "(none)", name) for name, found in concerns.items() if Verdict.FAIL in dict(found)}
    decisions = set[object]()
    for ruling in (entry.ruling for entry in outcome.entries if entry.ruling.concern != Verdict.PASS):
        cause = outcome.causes[ruling.cause]
        own = {
            Blame(finding.rule, finding.column, f"{finding.by} {finding.cell}", unit)
            for finding in cause.findings
            for unit in list(unit_ids(finding, wave)) or [""]
        }
        decisions |= {cause.key} if cause.whole else {(blame.unit, blame.column) for blame in own}
        blames |= own if ruling.concern == Verdict.FAIL else set()
    released = ReleasedWave(wave.name, [wave.digest], file.detection.record(outcome.peaks), wave.file, same_ids=True)
    headline = next((sentence for _, sentence in outcome.reasons), "")
    return Gated(worst(severity for severity, _ in outcome.reasons), headline, len(decisions), blames, released)


def cells(file: ValidatedFile) -> pd.DataFrame:
    """Return every published figure, by its table and its labels."""
    tables = []
    for section in file.spec.estimates:
        estimate = Estimate.of(section, file.sample)
        names = [" ".join(map(str, (section.name, *labels))) for labels in estimate.labels.to_numpy()]
        tables.append(estimate.figures.set_axis(names))
    return pd.concat(tables)


def moves_a_figure(faulty: ValidatedFile, published: pd.DataFrame) -> bool:
    published = published[published["n"] >= FEWEST_IN_A_CELL]
    change = (cells(faulty)["estimate"].reindex(published.index).fillna(0) - published["estimate"]).abs()
    share = change / published["estimate"].abs()
    if not faulty.spec.design.weight:
        return bool((share > SHARE_IN_A_CENSUS).any())
    return bool(((share > SHARE_IN_A_SAMPLE) & (change > STANDARD_ERRORS * published["std_error"])).any())


def plant(
    kind: str, scene: Scene, file: ValidatedFile, history: Sequence[ReleasedWave], before: set[Blame]
) -> Iterator[Row]:
    """Draw an accident until it moves a figure, and gate it. Yield nothing if it never does."""
    published = cells(file)
    for _ in range(ATTEMPTS):
        try:
            planted = KINDS[kind](scene)
            faulty = validate(Job(scene.spec, planted.rows, wave=file.wave.name))
            if not moves_a_figure(faulty, published):
                continue
        except NotApplicableError:
            return
        except InputError:  # A file that is refused tells nothing of the gate.
            continue
        gated = gate(faulty, history)
        new = gated.blames - before
        named = any(blame.unit == planted.unit if planted.unit else blame.column in planted.columns for blame in new)
        about = {"planted": kind, "column": planted.columns[0], "unit": planted.unit}
        yield about | {"verdict": gated.verdict, "stopped": bool(new), "named": named, "headline": gated.headline}
        return


def trial(job: tuple[RealSeries, argparse.Namespace]) -> list[Row]:
    series, arguments = job
    spec = build_spec(series.spec | tomllib.loads(SKIP_DIAGNOSTICS), Path(tempfile.gettempdir()))
    waves, history, found = series.waves(), list[ReleasedWave](), list[Row]()
    eligible = [name for name, kind, _ in waves if kind in (ORDINARY, REGISTER)]
    accidents = [(kind, draw) for kind in arguments.kinds for draw in range(arguments.draws) if eligible]
    struck = {key: generator(arguments.seed, series.name, *key).choice(eligible) for key in accidents}
    for name, kind, rows in waves:
        file = validate(Job(spec, rows, wave=name))
        gated, about = gate(file, history), {"series": series.name, "wave": name, "wave_kind": kind}
        found.append(about | {"verdict": gated.verdict, "decisions": gated.decisions, "headline": gated.headline})
        for key in (key for key in accidents if struck[key] == name):
            scene = Scene(rows, spec, generator(arguments.seed, series.name, name, *key))
            found += [about | row for row in plant(key[0], scene, file, history, gated.blames)]
        # As in a run store, only the last two waves keep their units.
        history = [*(replace(wave, file=None) for wave in history[:-1]), *history[-1:], gated.released]
    return found


def of_waves(rows: pd.DataFrame) -> dict[str, str]:
    return {
        "blocked": tally(rows["verdict"] == Verdict.FAIL),
        "warned": tally(rows["verdict"] == Verdict.WARN),
        "open decisions, 80th percentile": f"{rows['decisions'].quantile(0.8):.0f}",
    }


def of_accidents(rows: pd.DataFrame) -> dict[str, str]:
    return {"stopped": tally(rows["stopped"].astype(bool)), "and named": tally(rows["named"].astype(bool))}


def show(title: str, rows: pd.DataFrame, measures: Callable[[pd.DataFrame], dict[str, str]], by: str) -> None:
    if len(rows):
        table = {key: measures(group) for key, group in rows.groupby(by)} | {"all": measures(rows)}
        print(title, pd.DataFrame(table).T.to_string(), sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=Path, required=True, help="the folder of real surveys and their specs")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the surveys to run (default: all)")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND", help="\n".join(KINDS))
    parser.add_argument("--draws", type=int, default=1, help="of each kind in each survey (default: %(default)s)")
    parser.add_argument("--save", type=Path, help="write a row for every run to this CSV file")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    known = {series.name: series for series in real_series(arguments.series)}
    if not known or set(arguments.only or ()) - set(known):
        parser.error(f"{arguments.series} holds {', '.join(known) or 'no surveys'}")
    rows = run_trials(trial, [(known[name], arguments) for name in arguments.only or known], arguments)
    planted = rows.reindex(columns=["planted"])["planted"].notna()
    published, accidents = rows[~planted], rows[planted]
    show("Ordinary waves", published[published["wave_kind"] == ORDINARY], of_waves, "series")
    show("Every published wave", published, of_waves, "wave_kind")
    show("Accidents, by kind", accidents, of_accidents, "planted")
    show("Accidents, by survey", accidents, of_accidents, "series")


if __name__ == "__main__":
    main()
