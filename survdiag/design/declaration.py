"""What the user declares about a sample: column names and choices, with no data."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from ..errors import counted, listed, refuse, require_choice, require_columns
from ..formulas.formula import Formula, parse_formula

LonelyPsu = Literal["fail", "remove", "certainty", "adjust", "average"]
Method = Literal["brr", "fay", "jk1", "jkn", "jk2", "bootstrap", "sdr", "custom", "jackknife"]
Variance = Literal["design", "model", "horvitz_thompson"]
Sampling = Literal["srs", "poisson", "midzuno", "hajek", "cluster"]
BlankWeight = Literal["refuse", "zero"]
Names = str | tuple[str, ...] | list[str]

BOOTSTRAP_COUNT = 500
BUILT_METHODS = ("jackknife", "jk1", "jkn", "brr", "fay", "bootstrap")


def as_names(names: Names | None) -> tuple[str, ...]:
    """Turn one name, several names or none into a tuple."""
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that 2 comes before 10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _require_pattern(pattern: str, what: str, example: str) -> None:
    try:
        re.compile(pattern)
    except re.error as error:
        remedy = f"Write a regular expression such as '{example}'."
        raise refuse(f"{what} {pattern!r} is not valid: {error}", remedy) from None


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    """Releases of one survey differ in case, as the ACS's wgtp1 and WGTP1 do."""
    found = [name for name in names if re.fullmatch(pattern, name)]
    return found or [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _left_out(names: Sequence[str]) -> list[str]:
    """Return the numbers that a run of names skips, as PV1, PV2 and PV4 do 3. Names that mostly skip are no run."""
    places = zip(*(map(int, re.findall(r"\d+", name)) for name in names), strict=False)
    numbers = next((own for own in map(set, places) if len(own) == len(names)), {0})
    if max(numbers) - min(numbers) >= 1.5 * len(names):
        return []
    return [str(number) for number in range(min(numbers), max(numbers)) if number not in numbers]


@dataclass(frozen=True, kw_only=True)
class Replicates:
    """Replicate weights, taken from the file or, without `columns`, built from the strata and PSUs.

    The variance is `scale * sum_r rscales[r] (b_r - b)(b_r - b)'`.

    Attributes:
        method: Sets `scale`. With R replicates: "brr" 1/R, "fay" 1/(R (1 - rho)^2), "jk1" (R - 1)/R,
            "bootstrap" 1/(R - 1), "sdr" 4/R, "jk2" and "jkn" 1. "custom" needs `scale`.
        columns: A regular expression that matches whole column names, or a list of names.
        rho: Fay's coefficient.
        scale: Replaces the method's scale.
        rscales: One multiplier a replicate, or one for all. "jkn" from a file needs them.
        center: Measure deviations from the "full"-sample estimate or from the replicates' "mean".
        combined: False if the columns hold factors that still have to be multiplied by the main weight.
        count: The number of bootstrap replicates to build, or the number of `columns` to expect.
        seed: The seed of the bootstrap.
    """

    method: Method
    columns: Names | None = None
    rho: float | None = None
    scale: float | None = None
    rscales: float | Sequence[float] | None = None
    center: Literal["full", "mean"] = "full"
    combined: bool = True
    count: int = BOOTSTRAP_COUNT
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("The replicate method", self.method, get_args(Method))
        require_choice("center", self.center, ("full", "mean"))
        if (self.method == "fay") != (self.rho is not None) or not 0 <= (self.rho or 0) < 1:
            raise refuse("rho goes with Fay's method alone, and lies in [0, 1)", 'Write method = "fay", rho = 0.5.')
        if self.scale is not None and not 0 < self.scale < float("inf"):
            raise refuse("The replicate scale must be positive", "Take it from the survey's documentation.")
        if self.columns is None:
            self._check_built()
        elif self.method == "jackknife":
            raise refuse("A jackknife from the file must be named exactly", 'Use "jk1", "jk2" or "jkn".')
        elif self.method == "custom" and self.scale is None:
            raise refuse("Custom replicates need a scale", "Set scale from the survey's documentation.")
        elif self.method == "jkn" and self.rscales is None:
            raise refuse("JKn replicates need rscales", "Give (n_h - 1)/n_h for the stratum of each replicate.")

    def _check_built(self) -> None:
        if self.method not in BUILT_METHODS or self.scale is not None or self.rscales is not None:
            remedy = 'Name their columns, or build "jackknife", "brr", "fay" or "bootstrap" with no scale.'
            raise refuse("These replicates cannot be built from the design", remedy)
        if self.count < 2 or self.seed < 0:
            raise refuse("The bootstrap needs count >= 2 and seed >= 0", "Correct the replicate settings.")

    def select(self, header: Iterable[object], reserved: Iterable[str]) -> list[str]:
        """Return the replicate columns in a header. A pattern never matches a `reserved` design column."""
        names, taken = [name for name in header if isinstance(name, str)], set(reserved)
        if self.columns is None:
            return []
        if isinstance(self.columns, str):
            _require_pattern(self.columns, "The replicate pattern", r"wgtp\d+")
            found = _matching(self.columns, [name for name in names if name not in taken])
        else:
            found = list(self.columns)
            if taken & set(found) or len(set(found)) < len(found):
                raise refuse("The replicate columns repeat a name or a design column", "List each replicate once.")
        if len(found) < 2:
            remedy = r"A pattern must match whole names, as 'wgtp\d+' matches wgtp1 to wgtp80."
            raise refuse(f"The replicate columns {self.columns!r} match {len(found)} of the columns", remedy)
        require_columns(found, names)
        self._check_found(found)
        return found

    def _check_found(self, found: Sequence[str]) -> None:
        """One column too many changes the scale, and so every standard error."""
        unnumbered = [name for name in found if not re.search(r"\d", name)]
        if isinstance(self.columns, str) and 0 < len(unnumbered) < len(found) / 2:
            cause = f"The replicate pattern {self.columns!r} also matches {listed(unnumbered)}, with no number"
            raise refuse(cause, r"Narrow it, as in 'rep\d+', or list the columns.")
        if self.count not in (BOOTSTRAP_COUNT, len(found)):
            cause = f"count is {self.count}, and the replicate columns match {len(found)}"
            raise refuse(cause, "Correct the count or the columns.")


@dataclass(frozen=True, kw_only=True)
class Design:
    """How a sample was drawn, in terms of a frame's columns. `Design()` is an unweighted sample.

    Attributes:
        weight: The survey weight. Rows of weight zero are listed but not assessed.
        probability: The inclusion probability, in place of `weight`.
        strata: The first-stage stratum, or a list of columns to cross.
        psu: The primary sampling unit, or a list with one column a stage. Numbers may restart in each stratum.
        fpc: The population count or the sampling fraction, or a list with one column a stage.
        certainty: A 0/1 column that marks PSUs taken with certainty.
        unit_id: The column or columns that identify a unit. Without it, ids are 1-based row numbers.
        lonely_psu: What to do with a stratum that has one PSU.
        replicates: A `Replicates`, or a mapping of its arguments.
        variance: "design" (linearization, or the replicates), "model" or "horvitz_thompson".
        sampling: The scheme that gives joint inclusion probabilities, where it cannot be inferred.
        population_size: N, for Midzuno sampling.
        joint_probabilities: A matrix with a row and a column for each row of the frame.
        calibration: What the weights were calibrated on, as the right side of a formula.
        base_weight: The weight before calibration.
        blank_weight: "zero" leaves out the rows whose weight is blank.
        imputation: The column that numbers the imputations, in a frame with a row for each unit in each.
        plausible: For imputations that stand side by side, the name to use for each set, with a regular expression
            that matches its columns, or a list of them.

    Example:
        >>> Design(weight="pw", strata="stype", unit_id="snum").columns
        ('snum', 'pw', 'stype')
    """

    weight: str | None = None
    probability: str | None = None
    strata: Names | None = None
    psu: Names | None = None
    fpc: Names | None = None
    certainty: str | None = None
    unit_id: Names | None = None
    lonely_psu: LonelyPsu = "fail"
    replicates: Replicates | Mapping[str, Any] | None = None
    variance: Variance = "design"
    sampling: Sampling | None = None
    population_size: int | None = None
    joint_probabilities: Any = None
    calibration: str | None = None
    base_weight: str | None = None
    blank_weight: BlankWeight = "refuse"
    imputation: str | None = None
    plausible: Mapping[str, Names] | None = None

    def __post_init__(self) -> None:
        require_choice("lonely_psu", self.lonely_psu, get_args(LonelyPsu))
        require_choice("variance", self.variance, get_args(Variance))
        if self.sampling is not None:
            require_choice("sampling", self.sampling, get_args(Sampling))
        if isinstance(self.replicates, Mapping):
            for key in self.replicates:
                require_choice("A key of replicates", key, [field.name for field in fields(Replicates)])
            arguments: dict[str, Any] = {"method": None, **self.replicates}
            object.__setattr__(self, "replicates", Replicates(**arguments))
        require_choice("blank_weight", self.blank_weight, get_args(BlankWeight))
        self._check_calibration()
        self._check_imputations()
        if self.weight is not None and self.probability is not None:
            raise refuse("Both weight and probability are given", "Keep one of them.")
        if len(as_names(self.fpc)) > max(len(as_names(self.psu)), 1):
            raise refuse("There are more fpc columns than stages", "Give psu one column for each stage.")
        if self.sampling == "midzuno" and self.population_size is None:
            raise refuse("Midzuno sampling needs the size of the population", "Set population_size.")

    def _check_calibration(self) -> None:
        if self.calibration is None:
            if self.base_weight is not None:
                raise refuse("base_weight is given without calibration", "Say what the weights were calibrated on.")
            return
        built = self.replication is not None and self.replication.columns is None
        if built or self.variance == "horvitz_thompson":
            cause = "Built replicates and the Horvitz-Thompson variance cannot allow for calibration"
            raise refuse(cause, "Remove them to use linearization, or name replicate weights that were calibrated.")
        margins = self.margins
        if margins and (margins.offset or any(factor.encoder not in (None, "C") for factor in margins.factors)):
            raise refuse("The calibration has a term that has no total", "Use columns, C(...) and interactions.")

    def _check_imputations(self) -> None:
        if self.imputation is not None:
            if self.plausible:
                raise refuse("Both imputation and plausible are given", "Lay all imputed columns out in one way.")
            if not self.unit_id or self.imputation in as_names(self.unit_id):
                remedy = "Give unit_id the columns that one unit's rows have in common, without the imputation's."
                raise refuse("Stacked imputations need an id that names the unit", remedy)
        if self.plausible is None:
            return
        if not isinstance(self.plausible, Mapping) or not all(
            isinstance(c, str | tuple | list) for c in self.plausible.values()
        ):
            raise refuse("plausible does not name sets of columns", r"Write plausible = { maths = 'PV\d+MATH' }.")
        for name, columns in self.plausible.items():
            if name in (*as_names(self.unit_id), *self.code_columns):
                raise refuse(f"The plausible values {name!r} are an id, a stratum or a PSU", "Those cannot be imputed.")
            if isinstance(columns, str):
                _require_pattern(columns, "The pattern of plausible values", r"PV\d+MATH")

    def plausible_columns(self, header: Iterable[object]) -> dict[str, list[str]]:
        """Return the columns of each set of plausible values. Those of a pattern are in the order of their numbers."""
        names, sets = [name for name in header if isinstance(name, str)], {}
        for name, columns in (self.plausible or {}).items():
            if name in names:
                raise refuse("the file has it already", "Give the plausible values another name.", name)
            found = in_natural_order(_matching(columns, names)) if isinstance(columns, str) else list(columns)
            if len(set(found)) < max(len(found), 2):
                cause = f"The plausible values {name!r} are {counted(len(set(found)), 'distinct column')}"
                raise refuse(cause, r"Name two or more, once each. A pattern must match whole names, as 'PV\d+MATH'.")
            if isinstance(columns, str) and (lacking := _left_out(found)):
                cause = f"The plausible values {name!r} lack number {listed(lacking)}"
                raise refuse(cause, "Give the file all of them, or list the columns in place of the pattern.")
            require_columns(found, names)
            sets[name] = found
        if len({len(found) for found in sets.values()}) > 1:
            sizes = listed([f"{name} has {len(found)}" for name, found in sets.items()])
            raise refuse(f"The sets of plausible values are uneven: {sizes}", "Give each set the same number.")
        return sets

    @property
    def is_imputed(self) -> bool:
        return bool(self.imputation or self.plausible)

    @property
    def margins(self) -> Formula | None:
        """The calibration as a formula. Its outcome is a stand-in."""
        if self.calibration is None:
            return None
        if not isinstance(self.calibration, str) or "~" in (terms := self.calibration.strip().removeprefix("~")):
            raise refuse("The calibration is not the right side of a formula", 'Write it as in "region + sex:age".')
        return parse_formula(f"weight ~ {terms}")

    @property
    def calibration_columns(self) -> tuple[str, ...]:
        factors = self.margins.factors if self.margins else ()
        return tuple(dict.fromkeys(name for factor in factors for name in factor.value.uses))

    @property
    def replication(self) -> Replicates | None:
        return self.replicates if isinstance(self.replicates, Replicates) else None

    @property
    def is_replicated(self) -> bool:
        """Whether its variances come from its replicates."""
        return self.variance == "design" and self.replication is not None

    @property
    def is_calibrated(self) -> bool:
        """Whether its variances are those of the residuals from the calibration."""
        return self.variance == "design" and self.replication is None and self.calibration is not None

    @property
    def code_columns(self) -> tuple[str, ...]:
        return (*as_names(self.strata), *as_names(self.psu))

    @property
    def number_columns(self) -> tuple[str, ...]:
        return (
            *as_names(self.weight or self.probability),
            *as_names(self.fpc),
            *as_names(self.certainty),
            *as_names(self.base_weight),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the design names, replicate weights apart."""
        ids = *as_names(self.unit_id), *as_names(self.imputation)
        return tuple(dict.fromkeys((*ids, *self.number_columns, *self.code_columns, *self.calibration_columns)))
