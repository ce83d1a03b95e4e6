"""Populations to draw trial samples from: real surveys where their files are at hand, and simulated ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

Draw = Callable[[np.random.Generator, int], pd.DataFrame]


@dataclass(frozen=True)
class Population:
    """Draws samples with columns y, x1, x2, ..., w and id, and perhaps a factor g and design columns."""

    name: str
    kind: str
    draw: Draw
    design: dict[str, object] = field(default_factory=dict)
    size: float = np.inf
    formula: str = ""  # By default, y on every predictor.

    def modelled_as(self, formula: str) -> "Population":
        return replace(self, formula=formula)


def from_file(
    name: str, kind: str, frame: pd.DataFrame, columns: str, weight: str | None, factor: str = ""
) -> Population:
    outcome, *predictors = columns.split()
    names = {outcome: "y"} | {column: f"x{j}" for j, column in enumerate(predictors, 1)}
    table = frame[list(names)].rename(columns=names).astype(float).assign(w=frame[weight] * 1.0 if weight else 10.0)
    if factor:
        table["g"] = "level " + frame[factor].astype("str")
    table = table.dropna().query("w > 0")
    return Population(name, kind, lambda rng, n: table.sample(n, random_state=rng, ignore_index=True), size=len(table))


def clustered(name: str, frame: pd.DataFrame, columns: str, weight: str | None, cluster: str) -> Population:
    """Make a population whose samples have the column `cluster` as their PSU."""
    numbered = frame.assign(cluster=frame.groupby(cluster).ngroup())
    source = from_file(name, "clustered", numbered, f"{columns} cluster", weight)
    last = f"x{len(columns.split())}"

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        return source.draw(rng, n).rename(columns={last: "psu"}).astype({"psu": int})

    return replace(source, draw=draw, design={"psu": "psu"})


def real(folder: Path) -> list[Population]:
    """Return populations made from the public-use files listed in docs/development.md."""
    diet = pd.read_csv(folder / "nhanes2007.csv")
    exam = pd.read_stata(folder / "nhanes2.dta", convert_categoricals=False)
    homes = pd.read_csv(folder / "recs2015.csv.gz")
    housing = pd.read_csv(folder / "acs2015_wa_housing.csv.gz", usecols=["NP", "GRNTP", "HINCP", "TEN", "WGTP"])
    clinics = pd.read_csv(folder / "smho98.csv")
    return [
        from_file("body weight", "household", diet, "BMXWT RIDAGEYR GENDER DR1TKCAL", "WTDRD1"),
        from_file("protein", "household", diet, "DR1TPROT DR1TKCAL DR1TTFAT", "WTDRD1"),
        from_file("blood pressure", "household", exam, "bpsystol age weight height", "finalwgt"),
        from_file("cholesterol", "household", exam, "tcresult bmi age female", "finalwgt"),
        from_file("electricity", "household", homes, "DOLLAREL TOTSQFT_EN CDD65", "NWEIGHT"),
        from_file("rent", "household", housing, "GRNTP HINCP NP", "WGTP"),
        from_file("caffeine", "skewed", diet, "DR1TCAFF RIDAGEYR GENDER", "WTDRD1"),
        from_file("alcohol", "skewed", diet, "DR1TALCO RIDAGEYR DR1TKCAL", "WTDRD1"),
        from_file("triglycerides", "skewed", exam, "tgresult weight age", "finalwgt"),
        from_file("income", "skewed", housing, "HINCP NP", "WGTP"),
        from_file("energy by division", "factors", homes, "TOTALDOL TOTSQFT_EN HDD65", "NWEIGHT", "Division"),
        from_file("income by tenure", "factors", housing, "HINCP NP", "WGTP", "TEN"),
        from_file("iron by race", "factors", exam, "iron age hgb", "finalwgt", "race"),
        from_file("clinic spending", "business", clinics, "EXPTOTAL BEDS SEENCNT", None),
    ]


def _firms(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Turnover on staff and floor space, in four size strata whose weights fall with size."""
    stratum = np.arange(n) % 4
    staff = np.ceil(3.0 * 4.0**stratum * rng.lognormal(0, 0.45, n))
    space = staff * rng.lognormal(3, 0.5, n)
    turnover = (80 * staff + space) * rng.lognormal(0, 0.5, n)
    return pd.DataFrame({"y": turnover, "x1": staff, "x2": space, "w": 200 / 5.0**stratum, "stratum": stratum})


def _power_law(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """The hardest honest data: a Pareto predictor and Pareto errors, with a finite variance and little more."""
    size = 100 * (1 + rng.pareto(2.5, n))
    return pd.DataFrame({"y": 2 * size + 150 * rng.pareto(2.5, n), "x1": size, "w": rng.lognormal(3, 0.3, n)})


def _people(rng: np.random.Generator, n: int, psus: int = 40) -> pd.DataFrame:
    """A skewed measurement on age and income, in PSUs of unequal size with effects of their own."""
    sizes = rng.gamma(6, size=psus)
    psu = np.concatenate([np.arange(psus), rng.choice(psus, n - psus, p=sizes / sizes.sum())])[rng.permutation(n)]
    age, income = rng.integers(18, 85, n) * 1.0, np.round(rng.lognormal(10.5 + 0.2 * rng.normal(size=psus)[psu], 0.6))
    y = 40 + 0.4 * age + 1e-4 * income + 3 * rng.normal(size=psus)[psu] + rng.gamma(4, 6, n)
    weight = rng.lognormal(6, 0.4, n) * rng.lognormal(0, 0.2, psus)[psu]
    return pd.DataFrame({"y": y, "x1": age, "x2": income, "w": weight, "stratum": psu // 2, "psu": psu})


def simulated() -> list[Population]:
    clusters: dict[str, object] = {"strata": "stratum", "psu": "psu"}
    return [
        Population("firms", "business", _firms, {"strata": "stratum"}),
        Population("power law", "business", _power_law),
        Population("40 PSUs in pairs", "clustered", _people, clusters),
        Population("12 PSUs", "clustered", lambda rng, n: _people(rng, n, 12), {"psu": "psu"}),
        Population("Fay", "replicates", _people, clusters | {"replicates": {"method": "fay", "rho": 0.5}}),
        Population("jackknife", "replicates", _people, clusters | {"replicates": {"method": "jackknife"}}),
    ]
