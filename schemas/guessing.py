"""Guessing what a file's columns are, from their names, their labels and their contents."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from unicodedata import normalize

import numpy as np
import pandas as pd

from survdiag.columns import FEW_VALUES, as_numbers, is_number, unit_ids
from survdiag.io.source import Labels

from .conventions import CONVENTIONS, Convention

# These are matched against a name cut into words, and against a label.
_WEIGHT = r"wei?ght|w(gh?)?t\b|\bw(gh?)?t|wgt|^w$|^pw$|gewicht|poids|\bpond|\bpeso|expansi|\bv[ie]kt|\bwaga"
_SURVEY = r"final|\bfin|sampl|\bsamp|survey|\bsvy|analy|post.?strat|calibr|person|household|design|gross"
_NOT_A_SURVEY_WEIGHT = (
    r"\b(kgs?|lbs?|pounds|grams|kilo\w*)\b|birth|body|replic|\brep\b|weigh(ted|ing)|(over|under).?weight|loss|flag"
)
_STRATUM = r"strat(a|um|e|o|id|\b)|ststr|schicht|^stype$"
_PSU = r"psu|clust|primary sampling|variance unit|\bupm\b|grappe|conglomerado|enumeration area|sampling point"
_FPC = r"\bfpc|finite population"
_ID = (
    r"\bid\b|ident(if|\b)|serial|seqn|^(unit|case|subject|sampl|respondent|record|key)$"
    r"|(case|resp\w*|record|person|unit|interview|hh) ?(no|nr|num\w*)\b"
)
# A run-together name such as hhid or idno. Words that merely end so are left out.
_LOOSE_ID = (
    r"^(?!(\w*(aid|valid|acid|fluid)|covid|mid|kid|grid|solid|rapid|humid)$)\w+id$|^id(no|nr|var|num)|^\w?(num|no)$"
)
# What numbers a thing, as "Household number" does. "Number of children" and "number in household" count things.
_NUMBERED = (
    r"\b(household|hh|hhold|dwelling|structure|family|line|person|member|respondent|serial|sequence|cluster|segment|"
    r"block|questionnaire|school|class|student|firm|establishment|plot|visit|batch)( s)? ?(no|nr|num|number|code)\b"
    r"(?! (of|in|per|living|aged?)\b)|\b(numero (de|du|del?)|n de) (l )?(menage|ligne|grappe|hogar|linea|vivienda)\b|"
    r"^(nro|no|num) (hogar|vivienda|menage|ligne)$|^(hh|haushalts|personen|lfd) ?(nr|nummer)$|"
    r"^(hh|hhold|household|dwelling|line|ln|hogar|menage)$"
)
_FIELDWORK = (
    r"interviewer|enumerator|supervisor|field ?(editor|worker|team)|\bteam (no|nr|number|code)|data entry|\bkeyer|"
    r"enqueteur|encuestador|\biwer\b|entrevistador|\bint(er|v|vwr)? ?(id|no|nr|num\w*)\b|"
    r"\b(day|month|year|date|hour|minutes?|time|start|end|length|duration|result|language)"
    r" of (the )?(\w+ (s )?)?interview|"
    r"interview (day|month|year|date|time|start|end|length|duration|result|status)"
)
_MOST_IN_AN_ID, _MOST_TRIED = 4, 10
_COUNTER = r"year|wave|round|month|quarter|period|time|cntry|country|\bcnt\b|line|pernum|order|member"
_CLASSIFIER = r"\b(nace|naics|isic|sic|isco|activity|region|state|county|district|puma|zip|fips|stand|year|month)\b"
_FEWEST_REPLICATES = 8
_WITH_HEIGHT = 0.3
_SAMPLED = 20_000


@dataclass(frozen=True)
class Guess:
    """The likeliest columns for a role, the reason, and the other candidates."""

    columns: Sequence[str] = ()
    why: str = ""
    rivals: Sequence[str] = ()


@dataclass(frozen=True)
class Replication:
    pattern: str
    columns: list[str]
    method: str
    rho: float | None


def words(text: str) -> str:
    """Cut a name into lower-case words, at underscores, digits and changes of case."""
    plain = normalize("NFKD", text).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", plain)).lower()


@dataclass(frozen=True)
class Guesser:
    frame: pd.DataFrame
    labels: Labels

    def says(self, name: str, pattern: str) -> int:
        """Count whether a column's name, and whether its label, matches."""
        return sum(bool(re.search(pattern, words(text))) for text in (name, self.labels.variables.get(name, "")))

    @cached_property
    def convention(self) -> Convention:
        found = (known for known in CONVENTIONS if self._first(known.weight) and self._first([known.needs]))
        return next(found, Convention("", ()))

    def _first(self, patterns: Sequence[str]) -> str | None:
        names = [str(name) for name in self.frame]
        return next((name for p in patterns for name in names if re.fullmatch(p, name, re.IGNORECASE)), None)

    def _choose(self, known: Sequence[str], candidates: Sequence[str]) -> Guess:
        if chosen := self._first(known):
            return Guess([chosen], f"the {self.convention.name} convention", [c for c in candidates if c != chosen])
        if not candidates:
            return Guess()
        why = "its label" if self.labels.variables.get(candidates[0]) else "its name and contents"
        return Guess(candidates[:1], why, candidates[1:])

    @cached_property
    def runs(self) -> dict[str, list[str]]:
        """Numeric columns that are numbered on one stem, as replicate weights are, by that stem."""
        found = {
            name: m[1]
            for name in self.frame.columns
            if (m := re.fullmatch(r"(.*?)\d+", name)) and is_number(self.frame[name])
        }
        return {
            stem: [name for name in found if found[name] == stem] for stem, _ in Counter(found.values()).most_common()
        }

    @cached_property
    def weight(self) -> Guess:
        numbered = {name for run in self.runs.values() if len(run) >= _FEWEST_REPLICATES for name in run}
        candidates = [
            name
            for name, column in self.frame.items()
            if isinstance(name, str)
            and self.says(name, _WEIGHT)
            and is_number(column)
            and column.min() >= 0 < column.max()
            if not any(self.says(name, other) for other in (_NOT_A_SURVEY_WEIGHT, _STRATUM, _PSU))
            if name not in numbered or not re.search(_WEIGHT + "|rep", words(name))
            if self.says(name, _SURVEY) or not (self._is_a_remark(column) or self._follows_height(column))
        ]

        def merit(name: str) -> tuple[bool, ...]:
            column = self.frame[name]
            # Beside a height, a bare "weight" is the body's.
            of_the_body = words(name) in ("weight", "wt") and any(
                "height" in words(other) for other in self.frame.columns
            )
            return (
                not of_the_body,
                column.notna().mean() > 0.9,
                column.nunique() > 2,
                bool(self.says(name, "final|analy")),
                bool(self.says(name, _SURVEY)),
                words(name) in ("weight", "w", "wt", "wgt", "pw"),
            )

        return self._choose(self.convention.weight, sorted(candidates, key=merit, reverse=True))

    @staticmethod
    def _is_a_remark(column: pd.Series) -> bool:
        """A few codes on a minority of the rows say something about a weight, and are none."""
        return bool(column.notna().mean() < 0.5 and column.nunique() <= FEW_VALUES and (column.dropna() % 1 == 0).all())

    def _follows_height(self, column: pd.Series) -> bool:
        heights = [self.frame[name] for name in self.frame.columns if self.says(name, r"\bheight\b")]
        ranks = pd.DataFrame(dict(enumerate([column, *filter(is_number, heights)]))).astype(float).corr("spearman")
        return bool((ranks.iloc[0, 1:] > _WITH_HEIGHT).any())

    def _codes(self, pattern: str) -> list[str]:
        """Return the columns so named that have a code on every weighted row."""
        weighted = self.frame[self.weight.columns[0]].notna() if self.weight.columns else slice(None)
        named = [name for name in self.frame.columns if self.says(name, pattern) and name not in self.weight.columns]
        whole = [name for name in named if not pd.api.types.is_float_dtype(self.frame[name].dtype)]
        complete = [name for name in whole if self.frame[name][weighted].notna().all()]
        return sorted(complete, key=lambda name: -self.says(name, pattern))

    @cached_property
    def strata(self) -> Guess:
        named = [name for name in self._codes(_STRATUM) if not self.says(name, r"social|weight|\bses\b")]
        if guess := self._choose(self.convention.strata, named) if named or self.convention.strata else None:
            return guess
        weight = self.frame[self.weight.columns[0]] if self.weight.columns else pd.Series()
        if not 1 < (count := weight.nunique()) <= len(weight) / 10:
            return Guess()
        # In a stratified simple random sample, the strata and the weights determine each other.
        same = [
            name
            for name in self.frame.columns
            if not self.says(name, f"{_WEIGHT}|{_FPC}")
            and self.frame[name].notna().all()
            and self.frame[name].nunique() == count
            if len(self.frame[[name, weight.name]].drop_duplicates()) == count
        ]
        return Guess(same[:1], "the weight, which is constant within it", same[1:])

    @cached_property
    def psu(self) -> Guess:
        return self._choose(
            self.convention.psu, [name for name in self._codes(_PSU) if name not in self.strata.columns]
        )

    @cached_property
    def fpc(self) -> Guess:
        return self._choose(
            (), [name for name in self.frame.columns if self.says(name, _FPC) and is_number(self.frame[name])]
        )

    @cached_property
    def id_like(self) -> list[str]:
        """The columns that name or number something, whether or not they tell all rows apart."""
        whole = [name for name, kind in self.frame.dtypes.items() if not pd.api.types.is_float_dtype(kind)]
        whole = [name for name in whole if not self.is_fieldwork(str(name))]
        named = [str(name) for name in whole if self.says(str(name), f"{_ID}|{_NUMBERED}")]
        named += [
            str(name) for name in whole if name not in named and re.search(_LOOSE_ID, words(str(name)).replace(" ", ""))
        ]
        return named + [str(name) for name in whole if name not in named and self._counts_rows(self.frame[name])]

    def is_fieldwork(self, name: str) -> bool:
        """Say whether a column tells who collected a record, or when."""
        label = words(self.labels.variables.get(name, ""))
        return bool(self.says(name, _FIELDWORK)) and not re.search(r"\bage\b", f"{words(name)} {label}")

    @staticmethod
    def _counts_rows(column: pd.Series) -> bool:
        return (
            is_number(column) and len(column) > FEW_VALUES and bool((column.diff().iloc[1:] == 1).fillna(False).all())
        )

    @cached_property
    def unit_id(self) -> Guess:
        def tells_apart(names: Sequence[str | None]) -> bool:
            columns = [name for name in names if name]
            return (
                len(columns) == len(names)
                and bool(self.frame[columns].notna().all(axis=None))
                and unit_ids(self.frame, columns).is_unique
            )

        for patterns in self.convention.ids:
            if tells_apart(names := [self._first([pattern]) for pattern in patterns]):
                return Guess(list(filter(None, names)), f"the {self.convention.name} convention")
        design = {*self.weight.columns, *self.strata.columns, *self.psu.columns}
        candidates = [name for name in self.id_like if name not in design and not self.says(name, f"{_STRATUM}|{_PSU}")]
        if alone := [name for name in candidates if tells_apart([name])]:
            return self._choose((), alone)
        counters = [*(name for name in self.frame.columns if self.says(name, _COUNTER)), *self.psu.columns, *candidates]
        counters = [name for name in counters if not self.is_fieldwork(name)]
        pairs = ([other, name] for name in candidates[:5] for other in counters[:_MOST_TRIED] if other != name)
        found = next(filter(tells_apart, pairs), None) or self._nested_id(candidates, counters)
        return Guess(found, "their names, and no two rows share them all") if found else self._leading_id(candidates)

    def _leading_id(self, candidates: Sequence[str]) -> Guess:
        """Whatever their names, the first columns are the id if they order the rows, or end in a unit's number."""
        codes = self.frame.select_dtypes(exclude="float").drop(columns=list(self.weight.columns), errors="ignore")
        leading = [name for name in codes.columns[:_MOST_TRIED] if not self.is_fieldwork(name)]
        leading = [name for name in leading if codes[name].notna().all() and codes[name].nunique() > 1]
        for names in (leading[:size] for size in range(2, _MOST_IN_AN_ID + 1) if size <= len(leading)):
            if (keys := pd.MultiIndex.from_frame(codes[names])).is_unique:
                restarts = 2 * codes[names[-1]].nunique() <= len(codes)
                is_id = restarts and (keys.is_monotonic_increasing or names[-1] in candidates)
                return Guess(names, "their place in the file, and no two rows share them all") if is_id else Guess()
        return Guess()

    def _nested_id(self, candidates: Sequence[str], counters: Sequence[str]) -> list[str] | None:
        """Find numbers that restart within each other, as a line does in a household, and that in a cluster."""
        named = dict.fromkeys([*self.psu.columns, *candidates, *self.strata.columns, *counters])
        complete = [name for name in named if self.frame[name].notna().all()][:_MOST_TRIED]
        codes = self.frame[[name for name in self.frame.columns if name in complete]]
        if codes.empty or codes.duplicated().any():
            return None
        for size in range(3, _MOST_IN_AN_ID + 1):
            for names in (list(names) for names in combinations(codes.columns, size) if set(names) & set(candidates)):
                if not (codes[names].head(_SAMPLED).duplicated().any() or codes[names].duplicated().any()):
                    return names
        return None

    @cached_property
    def replicates(self) -> Replication | None:
        """Find a run of numbered columns that add up like the weight, and guess their method from their factors."""
        if not self.weight.columns or not is_number(self.frame[weight := self.weight.columns[0]]):
            return None
        main = as_numbers(self.frame[weight])
        rows = np.flatnonzero(main > 0)[:_SAMPLED]
        for stem, run in self.runs.items():
            named = [
                m for p, m in (self.convention.replicates or {}).items() if re.fullmatch(p, f"{stem}1", re.IGNORECASE)
            ]
            pattern = re.escape(stem) + (r"[1-9]\d*" if f"{stem}0" in run and named else r"\d+")
            names = [name for name in run if re.fullmatch(pattern, name) and name != weight]
            if len(names) < (2 if named else _FEWEST_REPLICATES):
                continue
            table = self.frame[names].iloc[rows].to_numpy(dtype=float, na_value=np.nan)
            totals, factors = table.sum(axis=0) / main[rows].sum(), table / main[rows, np.newaxis]
            if named or (0.8 < np.mean(factors) < 1.25 and (np.abs(totals - 1) < 0.5).all()):
                zeros, low = np.mean(factors == 0), float(np.quantile(factors, 0.25))
                method = "brr" if zeros > 0.45 else "bootstrap" if zeros > 0.2 else "jk1" if low > 0.9 else "fay"
                method = named[0] if named else method
                return Replication(pattern, names, method, min(max(round(low, 1), 0), 0.9) if method == "fay" else None)
        return None

    @cached_property
    def variables(self) -> list[str]:
        """The columns that are neither ids nor part of any design, and that vary."""
        guesses = (self.weight, self.strata, self.psu, self.fpc, self.unit_id)
        taken = {name for guess in guesses for name in (*guess.columns, *guess.rivals)}
        taken |= {*self.id_like, *(self.replicates.columns if self.replicates else ())}
        designed = rf"{_STRATUM}|{_PSU}|{_FPC}|wgt|^wt|\bjk|replic|(num|code)$"
        free = [name for name in self.frame.columns if name not in taken and not self.says(name, designed)]
        free = [name for name in free if not re.fullmatch(self.convention.fieldwork, name, re.IGNORECASE)]
        return [name for name in free if self.frame[name].nunique() > 1 and not self.is_fieldwork(name)]

    def classifies(self, name: str) -> bool:
        """Say whether a column of whole numbers only says where a unit is: by its name, or by following the PSUs."""
        column, clusters = self.frame[name], [*self.strata.columns, *self.psu.columns]
        if not pd.api.types.is_integer_dtype(column.dtype):
            return False
        if self.says(name, _CLASSIFIER) and not self.says(name, r"\b(age|per|in|last|income|number)\b"):
            return True
        groups = column.groupby([self.frame[cluster] for cluster in clusters]) if self.psu.columns else None
        return groups is not None and 2 * groups.ngroups < len(column) and bool(groups.nunique().max() == 1)
