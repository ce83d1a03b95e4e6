"""Measure the gate on processing accidents, which spoil a batch or a whole file.

python benchmarks/accidents.py --field FOLDER [--cases development] [--draws 3] [--kinds 12]

Each draw splits a survey into two waves and releases the first. The second is gated as it is, and
after each material accident: one that shifts a coefficient, the outcome's mean or its total by over
5 of the untouched wave's standard errors. The spec holds a design and a model, and no limits.
Each draw meets its own random choice of --kinds kinds of accident.

false alarms    the share of untouched second waves that are blocked
false warnings  the share of them that do not pass cleanly, the blocked ones included
stopped         the share of material accidents that are blocked or refused
noticed         the share of them that do not pass cleanly
"""

from argparse import Namespace
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Accident, Survey, case_set, some_kinds
from harness import UNTOUCHED, Row, command_line, generator, new_store, outcome, parse, report, run_trials, tally

MATERIAL_SHIFT = 5.0
KINDS = 12
SPEC = """
name = "accidents"

[data]
unit_id = "id"

[[models]]
name = "outcome"
formula = "y ~ x + C(b)"

[design]
weight = "w"
lonely_psu = "adjust"
"""


@cache
def sources(cases: str, field: Path) -> list[Survey]:
    return case_set(cases).surveys(field)


def spec_for(wave: pd.DataFrame) -> str:
    keys = {"strata": "stratum", "psu": "psu"}
    return SPEC + "".join(f'{key} = "{column}"\n' for key, column in keys.items() if column in wave)


def figures(wave: pd.DataFrame) -> pd.DataFrame:
    """Return the coefficients, mean and total, without survdiag.

    The standard errors treat units as independent, since the split into waves cuts across strata and PSUs.
    """
    y, x, b, w = wave[["y", "x", "b", "w"]].dropna().to_numpy(float).T
    ones = np.ones((len(y), 1))
    parts = []
    for terms in (np.column_stack([ones, x, b == 2]), ones):
        solver = np.linalg.pinv(terms * np.sqrt(w)[:, None]) * np.sqrt(w)
        estimate = solver @ y
        parts.extend(zip(estimate, np.linalg.norm(solver * (y - terms @ estimate), axis=1), strict=True))
    parts.append((np.sum(w * y), np.std(w * y) * np.sqrt(len(y))))
    return pd.DataFrame(parts, columns=["estimate", "std_error"])


def deliveries(
    wave: pd.DataFrame, accidents: dict[str, Accident], *keys: int | str
) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Yield the untouched wave and the file after each material accident, with its name and its shift."""
    yield UNTOUCHED, wave, 0.0
    truth = figures(wave)
    for name, accident in accidents.items():
        spoiled = accident(wave, generator(*keys, name)).reset_index(drop=True)
        shift = ((figures(spoiled).estimate - truth.estimate) / truth.std_error).abs().max()
        if shift > MATERIAL_SHIFT:
            yield name, spoiled, round(shift, 1)


def trial(job: tuple[Namespace, int, int]) -> list[Row]:
    arguments, number, draw = job
    source = sources(arguments.cases, arguments.field)[number]
    keys = (arguments.seed, source.name, draw)
    first, second = source.split(generator(*keys))
    accidents = some_kinds(case_set(arguments.cases).ACCIDENTS, arguments.kinds, generator(*keys, "kinds"))
    rows: list[Row] = []
    with new_store(spec_for(first)) as store:
        opening = store.release("wave1", first)
        history = {"first_verdict": str(opening.verdict), "history_released": store.all_released}
        for name, wave, shift in deliveries(second, accidents, *keys):
            label = {"survey": source.name, "draw": draw, "accident": name, "shift": shift}
            with store.rehearse("wave2", wave) as run:
                rows.append(label | history | outcome(run))
    return rows


def measures(rows: pd.DataFrame) -> dict[str, str]:
    untouched = rows.accident == UNTOUCHED
    blocked, remarked = rows.verdict == "fail", rows.verdict != "pass"
    return {
        "false alarms": tally(blocked[untouched]),
        "false warnings": tally(remarked[untouched]),
        "stopped": tally(blocked[~untouched]),
        "noticed": tally(remarked[~untouched]),
    }


def main() -> None:
    parser = command_line(__doc__, KINDS)
    parser.add_argument("--draws", type=int, default=3, help="splits a survey (default: %(default)s)")
    arguments = parse(parser)
    jobs = [
        (arguments, number, draw)
        for number in range(len(sources(arguments.cases, arguments.field)))
        for draw in range(arguments.draws)
    ]
    report(run_trials(trial, jobs, arguments), measures, by=[] if arguments.blind else ["survey", "accident"])


if __name__ == "__main__":
    main()
