"""Measure the gate on real panels, in which each unit has a past.

python benchmarks/series.py --field FOLDER [--cases development] [--errors development] [--kinds 6] [--units 20]

A panel's waves are gated in order, as published. One that is blocked is accepted and gated again.
The last two are also gated with each material error: one that changes the outcome's total by over
5%. Each meets its own random choice of --kinds kinds of error. First waves count in no measure.

false alarms  the share of untouched waves that are blocked
warnings      the share of them that pass with a warning
blocked       the share of material errors that are blocked or refused
caught        the share of them that are blocked with a wrong unit above the cut, ranked fifth or better
gross         the share caught of the kinds that a set calls gross, if it tells them from modest ones
"""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
from cases import SETS, Panel, PanelError, case_set, some_kinds
from harness import UNTOUCHED, Row, Run, command_line, generator, new_store, outcome, parse, report, run_trials, tally

MATERIAL_CHANGE = 0.05
SPOILED_WAVES = 2
UNITS_CHECKED = 5
KINDS = 6
SPEC = """
name = "series"

[data]
unit_id = "id"

[[models]]
name = "line"
formula = "y ~ x"

[[models]]
name = "level"
formula = "y ~ 1"
"""


@cache
def sources(cases: str, field: Path) -> list[Panel]:
    return case_set(cases).panels(field)


def thinned(source: Panel, units: int, seed: int) -> Panel:
    """Keep some of the units that are in every wave."""
    lasting = sorted(set.intersection(*(set(wave.id) for wave in source.waves)))
    kept = generator(seed, source.name).permutation(lasting)[:units]
    waves = [wave[wave.id.isin(kept)].reset_index(drop=True) for wave in source.waves]
    return replace(source, waves=waves if len(kept) == units else [])


def spoiled_copies(
    source: Panel, number: int, errors: dict[str, PanelError], seed: int
) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Yield the wave after each material error, with the error's name and the relative change in the total."""
    wave = source.waves[number]
    last = wave.id.map(source.waves[number - 1].set_index("id").y)
    ranked = wave.assign(last=last).sort_values("y", ascending=False, kind="stable")
    for name, error in errors.items():
        spoiled = wave.assign(y=error(ranked, generator(seed, source.name, number, name)))
        change = spoiled.y.sum() / wave.y.sum() - 1
        if abs(change) > MATERIAL_CHANGE:
            yield name, spoiled, round(change, 3)


def is_caught(run: Run, wrong: pd.Series) -> bool:
    if run.verdict != "fail" or not len(run.flagged):
        return False
    checked = run.flagged.query(f"above_cut and rank <= {UNITS_CHECKED}")
    return not set(checked.unit_id).isdisjoint(wrong)


def trial(job: tuple[Namespace, int]) -> list[Row]:
    arguments, index = job
    source, seed = sources(arguments.cases, arguments.field)[index], arguments.seed
    source = thinned(source, arguments.units, seed) if arguments.units else source
    error_set = case_set(arguments.errors)
    kinds, gross = error_set.PANEL_ERRORS, getattr(error_set, "GROSS_PANEL_ERRORS", ())
    if arguments.gross:
        kinds = {name: error for name, error in kinds.items() if name in gross}
    rows: list[Row] = []
    if not source.waves:
        return rows
    with new_store(SPEC) as store:
        store.release("wave1", source.waves[0])
        for number, wave in enumerate(source.waves[1:], 1):
            name = f"wave{number + 1}"
            label = {"series": source.name, "wave": number + 1, "history_released": store.all_released}
            chosen = some_kinds(kinds, arguments.kinds, generator(seed, source.name, number, "kinds"))
            errors = chosen if len(source.waves) - number <= SPOILED_WAVES else {}
            for error, spoiled, change in spoiled_copies(source, number, errors, seed):
                with store.rehearse(name, spoiled) as run:
                    caught = is_caught(run, wrong=wave.id[spoiled.y != wave.y])
                    found = {"error": error, "gross": error in gross, "change": change, "caught": caught}
                    rows.append(label | found | outcome(run))
            run = store.release(name, wave)
            rows.append(label | {"error": UNTOUCHED, "gross": False, "change": 0.0, "caught": False} | outcome(run))
    return rows


def measures(rows: pd.DataFrame) -> dict[str, str]:
    untouched, spoiled = rows[rows.error == UNTOUCHED], rows[rows.error != UNTOUCHED]
    return {
        "false alarms": tally(untouched.verdict == "fail"),
        "warnings": tally(untouched.verdict == "warn"),
        "blocked": tally(spoiled.verdict == "fail"),
        "caught": tally(spoiled.caught),
        "gross": tally(spoiled.caught[spoiled.gross]),
    }


def main() -> None:
    parser = command_line(__doc__, KINDS)
    parser.add_argument("--errors", choices=SETS, help="the set of errors (default: that of the cases)")
    parser.add_argument("--gross", action="store_true", help="use only the kinds that the set of errors calls gross")
    parser.add_argument("--units", type=int, default=0, help="the units to keep of each panel (default: all)")
    arguments = parse(parser)
    jobs = [(arguments, index) for index in range(len(sources(arguments.cases, arguments.field)))]
    report(run_trials(trial, jobs, arguments), measures, by=[] if arguments.blind else ["series", "error"])


if __name__ == "__main__":
    main()
