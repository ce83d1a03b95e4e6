"""Records, rules and errors for measuring error localisation. The held-out ones were not run until it was final."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

TOLERANCE = 2
LEAST_SPOILED = 100

# An error takes a true value, the whole column, the unit's last value and a generator.
Error = Callable[[float, np.ndarray, float, np.random.Generator], float]


def _typed(retype: Callable[[str, int, np.random.Generator], str]) -> Error:
    def error(value: float, column: np.ndarray, last: float, rng: np.random.Generator) -> float:
        digits = str(int(abs(value)))
        return np.sign(value) * int(retype(digits, int(rng.integers(len(digits) - 1)), rng))

    return error


DEVELOPMENT_ERRORS: list[Error] = [
    *(lambda value, *_, factor=factor: value * factor for factor in (1000, 100, 10, 12, -1, 0)),
    *(lambda value, *_, factor=factor: value // factor for factor in (10, 1000)),
    _typed(lambda digits, k, rng: digits[:k] + digits[k + 1] + digits[k] + digits[k + 2 :]),
    _typed(lambda digits, k, rng: digits[:k] + digits[k + 1 :]),
    _typed(lambda digits, k, rng: digits[: k + 1] + digits[k:]),
    _typed(lambda digits, k, rng: digits[:k] + str(rng.integers(10)) + digits[k + 1 :]),
    lambda value, column, last, rng: round(value * rng.lognormal(0, 1)),
]
# None of these is a slip that the method knows.
HELD_OUT_ERRORS: list[Error] = [
    lambda value, *_: 2 * value,  # Counted twice.
    lambda value, *_: round(value / 4),  # A quarter for a year.
    lambda value, *_: value * 10_000,
    lambda value, *_: float(f"{value:.1g}"),  # A rough guess.
    lambda value, column, last, rng: rng.choice(column[column != 0]),  # Another unit's.
    lambda value, column, last, rng: value + np.nan_to_num(last, nan=value / 2),  # Two periods together.
    _typed(lambda digits, k, rng: digits[::-1]),
    _typed(lambda digits, k, rng: "9" * len(digits)),
]
ERRORS = {"development": DEVELOPMENT_ERRORS, "held out": HELD_OUT_ERRORS}


def _sum(total: str, parts: str) -> str:
    return f"{total} == {' + '.join(parts.split())}"


RULES = {
    "eia861": [
        "exchange_net == exchange_in - exchange_out",
        "wheeled_net == wheeled_in - wheeled_out",
        _sum("total_sources", "generation purchases exchange_net wheeled_net transmission_losses"),
        _sum("total_disposition", "retail_sales resale_sales furnished_free own_use losses"),
        "total_sources == total_disposition",
        _sum("rev_total", "rev_retail rev_delivery rev_resale rev_credits rev_transmission rev_other"),
    ],
    "hospitals": [
        _sum("gross_revenue", "inpatient_revenue outpatient_revenue"),
        "net_revenue == gross_revenue - allowances",
        "operating_income == net_revenue - operating_expense",
        _sum("assets", "liabilities fund_balances"),
        *(f"{name} >= 0" for name in ("inpatient_revenue", "outpatient_revenue", "operating_expense")),
    ],
    "utilities_monthly": [
        _sum("totrevenue", "resrevenue comrevenue indrevenue othrevenue"),
        _sum("totsales", "ressales comsales indsales othrsales"),
    ],
    "ontario_libraries": [
        _sum(
            "rev_total",
            "rev_provincial rev_local rev_contract rev_grants rev_donations rev_self rev_reserves rev_other",
        ),
        _sum("exp_materials", "materials_physical materials_electronic"),
        _sum("exp_total", "exp_materials exp_staff exp_training exp_facilities exp_phone exp_internet")
        + " + exp_computers + exp_debt + exp_returned + exp_contract + exp_other",
    ],
    "ipeds_admissions": [
        *(_sum(total, f"{part}M {part}W") for total, part in (("APPLCN",) * 2, ("ADMSSN",) * 2, ("ENRLT", "ENRL"))),
        *(f"APPLCN{sex} >= ADMSSN{sex}" for sex in "MW"),
        *(f"ADMSSN{sex} >= ENRL{sex}" for sex in "MW"),
    ],
    "recs2015": [
        _sum("TOTALBTU", "BTUEL BTUNG BTULP BTUFO"),
        _sum("TOTALDOL", "DOLLAREL DOLLARNG DOLLARLP DOLLARFO"),
        "TOTHSQFT + TOTUSQFT == TOTCSQFT + TOTUCSQFT",
    ],
    "scf2007": [
        _sum("asset", "fin nfin"),
        "networth == asset - debt",
        "fin >= liq + retqliq",
        "debt >= mrthel + ccbal + install",
    ],
}
DEVELOPMENT_DATA = ("eia861", "hospitals", "utilities_monthly")


@dataclass(frozen=True)
class Case:
    """The last wave, if there is one, and the records of this one that meet every rule. Both are indexed by id."""

    name: str
    rules: list[str]
    last: pd.DataFrame | None
    right: pd.DataFrame

    @classmethod
    def of(cls, name: str, waves: list[pd.DataFrame], key: str) -> "Case":
        fields = list(dict.fromkeys(re.findall(r"[A-Za-z_]+", " ".join(RULES[name]))))
        *before, now = (
            wave.set_index(wave[key].astype(str).rename("id"))[fields].astype(float).fillna(0) for wave in waves
        )
        return cls(name, RULES[name], before[-1] if before else None, now[meets(RULES[name], now, TOLERANCE)])

    def spoiled(self, errors: list[Error], chances: tuple[float, ...], tolerance: float, seed: int) -> pd.DataFrame:
        """Give records no, one or two wrong fields by these `chances`. Errors that break no rule are taken back."""
        rng, values, columns = np.random.default_rng(seed), self.right.to_numpy().copy(), self.right.to_numpy().T
        last = (self.right * np.nan if self.last is None else self.last.reindex_like(self.right)).to_numpy()
        counts = rng.choice(len(chances), len(values), p=chances)
        for row in np.flatnonzero(counts):
            for field in rng.permutation(np.flatnonzero(np.abs(values[row]) >= LEAST_SPOILED))[: counts[row]]:
                error = errors[rng.integers(len(errors))]
                values[row, field] = error(values[row, field], columns[field], last[row, field], rng)
        filed = pd.DataFrame(values, self.right.index, self.right.columns)
        return self.right.where(meets(self.rules, filed, tolerance), filed, axis=0)


def meets(rules: list[str], frame: pd.DataFrame, tolerance: float) -> pd.Series:
    sides = [re.split("(==|>=)", rule) for rule in rules]
    gaps = [(frame.eval(f"({left}) - ({right})"), sign) for left, sign, right in sides]
    return pd.concat([(gap.abs() if sign == "==" else -gap) <= tolerance for gap, sign in gaps], axis=1).all(axis=1)


def real_cases(series: Path | None, field: Path | None) -> Iterator[Case]:
    for name in (*DEVELOPMENT_DATA, "ontario_libraries") if series else ():
        yield Case.of(name, [wave for _, wave in pd.read_parquet(series / f"{name}.parquet").groupby("wave")], "id")
    if field:
        admissions = pd.read_csv(field / "ipeds_admissions.csv.gz").groupby("year")
        yield Case.of("ipeds_admissions", [wave for _, wave in admissions], "UNITID")
        yield Case.of("recs2015", [pd.read_csv(field / "recs2015.csv.gz")], "DOEID")
        families = pd.read_parquet(field / "scf2007_implicates.parquet").drop_duplicates("family")
        yield Case.of("scf2007", [families], "family")


def accounts(n: int) -> Case:
    """Simulate two years of firms' accounts: 28 fields, tied into one system by 10 sums and 10 inequalities."""
    sums = {
        "sales": "goods services exports",
        "revenue": "sales subsidies other_income",
        "labour": "wages pensions benefits",
        "purchases": "materials energy freight",
        "costs": "labour purchases rent",
        "fixed": "buildings machines",
        "assets": "fixed stocks cash",
    }
    differences = {"margin": ("revenue", "costs"), "profit": ("margin", "interest"), "equity": ("assets", "debt")}
    parts = [name for names in sums.values() for name in names.split() if name not in sums] + ["interest", "debt"]
    rules = [_sum(*item) for item in sums.items()] + [f"{k} == {a} - {b}" for k, (a, b) in differences.items()]
    rules += [f"{name} >= 0" for name in ("goods", "services", "wages", "materials", "buildings", "debt")]
    rules += ["wages >= pensions", "debt >= interest", "sales >= exports", "assets >= cash"]
    rng = np.random.default_rng(0)
    usual = pd.DataFrame(rng.lognormal(8, 1.3, (n, 1)) * rng.lognormal(0, 0.6, (n, len(parts))), columns=parts)
    usual[["exports", "subsidies", "freight"]] *= rng.random((n, 3)) < 0.4
    usual = usual.assign(pensions=usual["wages"] / 8, interest=usual["debt"] / 15)
    years = []
    for _ in range(2):
        frame = (usual * rng.lognormal(0, 0.15, usual.shape)).round()
        for total, names in sums.items():
            frame[total] = frame[names.split()].sum(axis=1)
        for name, (more, less) in differences.items():
            frame[name] = frame[more] - frame[less]
        years.append(frame.set_axis(pd.Index([f"f{k}" for k in range(n)], name="id")))
    return Case("accounts", rules, *years)
