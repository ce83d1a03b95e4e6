"""Fit the gate's default thresholds on honest waves, and print the table for survdiag/gate/policy.py.

python benchmarks/thresholds.py --field FOLDER --series FOLDER

Each honest wave gives each detector's greatest surprise among the findings whose harm is enough to block. The real
surveys, the panels and the first waves weigh a third each. For each rate, the thresholds are lowered together, each
detector taking its share of the alarms, until that share of the waves would block. No error is planted.
"""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import development
import numpy as np
import pandas as pd
from harness import Row, generator, run_trials
from real_series import ORDINARY, real_series
from scipy import special

from prefect_survdiag.schemas.loading import build_spec
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.validation import validate
from survdiag.diagnosis import Progress
from survdiag.gate.detection import detect
from survdiag.gate.policy import RATES, THRESHOLDS, Thresholds
from survdiag.gate.released import ReleasedWave
from survdiag.gate.reviews import Acceptances
from survdiag.gate.rulings import rule
from survdiag.gate.targets.model import ModelTarget
from survdiag.gate.targets.table import TableTarget
from survdiag.regression.model import specify
from survdiag.tables.estimation import Estimate

# Most errors are in single values, so that detector gets the most alarms. A lower threshold gains Change the least.
SHARES = {"change": 0.15, "value": 0.45, "group": 0.2, "batch": 0.2}
# Nothing less surprising is measured, so no threshold is fitted below this.
LEAST = 0.5
# One real wave is a hundredth of all. Blurring each surprise by about this much keeps it from placing a threshold.
BLUR = 0.2
SAMPLE_SIZES, DRAWS = (200, 1000), 4

populations, panels = cache(development.populations), cache(development.panels)


def peaks(content: dict, waves: Iterable[pd.DataFrame]) -> Iterator[dict[str, float]]:
    """Take every wave as released, and yield its greatest harmful surprises."""
    least, released = Thresholds(*[dict.fromkeys(THRESHOLDS, LEAST)] * 2), list[ReleasedWave]()
    with tempfile.TemporaryDirectory() as folder:
        spec = build_spec(content, Path(folder))
        for number, frame in enumerate(waves):
            file = validate(Job(spec, frame, wave=str(number)))
            detection = detect(replace(file.wave, released=list(released)), least)
            targets = [TableTarget(Estimate.of(table, file.sample), spec.gate) for table in file.spec.estimates]
            for model in spec.models:
                fitted = Progress.fitted(specify(model.formula, file.sample, model.domain, family=model.family))
                targets.append(ModelTarget(fitted.model, fitted.fit, spec.gate, stands_alone=not spec.estimates))
            rulings = [ruling for target in targets for ruling in rule(detection, target, Acceptances())]
            yield dict(sorted(pair for ruling in rulings for pair in ruling.harmful))
            released[:-1] = [replace(wave, file=None) for wave in released[:-1]]
            released.append(ReleasedWave(str(number), (), detection.record(), file.wave.file, same_ids=True))


def trial(job: tuple[argparse.Namespace, str, int]) -> list[Row]:
    arguments, family, number = job
    if family == "surveys":
        series = real_series(arguments.series)[number]
        waves = series.waves()
        every = zip(waves, peaks(series.spec, (rows for _, _, rows in waves)), strict=True)
        found = [own for (_, kind, _), own in every if kind == ORDINARY]
    elif family == "panels":
        models = [{"name": "line", "formula": "y ~ x"}, {"name": "level", "formula": "y ~ 1"}]
        found = list(peaks({"data": {"unit_id": "id"}, "models": models}, panels(arguments.field)[number].waves))[1:]
    else:
        source, found = populations(arguments.field)[number], []
        for n, draw in ((n, draw) for n in SAMPLE_SIZES for draw in range(DRAWS) if n < source.size):
            frame = source.draw(generator("thresholds", source.name, n, draw), n)
            formula = source.formula or "y ~ " + " + ".join(frame.filter(regex=r"^(x\d|g)$"))
            found += peaks({"design": {"weight": "w", **source.design}, "models": [{"formula": formula}]}, [frame])
    return [{"family": family, "source": number, **own} for own in found]


def fitted(rows: pd.DataFrame, rate: float) -> dict[str, float]:
    """Return the lowest thresholds, in steps of a tenth, under which no more than this share of the waves blocks."""
    weight = 1 / rows.groupby("family")["family"].transform("size") / rows["family"].nunique()
    steps = np.arange(10 * LEAST, 1000) / 10
    peak = rows[list(SHARES)].fillna(-np.inf)
    alarms = {name: special.expit((peak[name].to_numpy() - steps[:, None]) / BLUR) @ weight for name in SHARES}
    for budget in np.linspace(2 * rate, 0, 201):
        found = {name: float(steps[np.argmax(alarms[name] <= share * budget)]) for name, share in SHARES.items()}
        # A detector that seldom speaks cannot be fitted. None goes below the one with most evidence.
        found = {name: max(step, found["value"]) for name, step in found.items()}
        if weight[blocked(rows, found)].sum() <= rate:
            break
    return found


def blocked(rows: pd.DataFrame, thresholds: dict[str, float]) -> pd.Series:
    return (rows[list(thresholds)] >= pd.Series(thresholds)).any(axis=1) | rows["fact"].notna()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, required=True, help="the folder of public-use files")
    parser.add_argument("--series", type=Path, required=True, help="the folder of real surveys and their specs")
    parser.add_argument("--save", type=Path, help="write a row for every wave to this CSV file")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: %(default)s)")
    arguments = parser.parse_args()
    counts = {
        "surveys": len(real_series(arguments.series)),
        "panels": len(panels(arguments.field)),
        "first waves": len(populations(arguments.field)),
    }
    jobs = [(arguments, family, number) for family, count in counts.items() for number in range(count)]
    rows = run_trials(trial, jobs, arguments).reindex(columns=["family", *SHARES, "fact"])
    table = {rate: fitted(rows, rate) for rate in RATES}
    print({name: tuple(table[rate][name] for rate in RATES) for name in SHARES})
    shares = {rate: blocked(rows, table[rate]).groupby(rows["family"]).mean() for rate in RATES}
    print(pd.DataFrame(shares).assign(waves=rows.groupby("family").size()).round(3).to_string())


if __name__ == "__main__":
    main()
