"""What a file's value labels and its values say about its codes."""

import re
from collections.abc import Mapping, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..columns import as_text, is_number, looks_like_missing_code
from ..errors import counted

# Without accents or apostrophes: English, German, French, Spanish, Italian, Portuguese, Dutch, Scandinavian, Polish.
_NO_ANSWER = re.compile(
    r"do(es)?( ?nt| not) (know|apply|remember)|cant (say|choose|remember)|refus(?!e? (collect|dispos))|declined|"
    r"prefer not|no (answer|response|reply|data)|unknown|\bmissing\b|inapplicable|non.?response|\bskip|"
    r"not (stated|ascertained|applicable|answered|reported|asked|available|in universe|specified|known)|"
    r"\b(dk|iap|inap|niu|n/a|ns/nc|ns/nr|nsp|k\.a)\b|^na$|"
    r"wei(ss|s)? nicht|keine (angabe|antwort)|verweiger|trifft nicht zu|nicht (zutreffend|erhoben|gefragt)|"
    r"(ne )?sai[st] pas|(sans|pas de) reponse|non.?reponse|sans objet|non concerne|"
    r"no (sabe|se$|contesta|responde|procede|aplica|consta)|rehusa|"
    r"non (sa|so|risponde|applicabile|indica)\b|rifiut|"
    r"nao (sabe|sei|respond|se aplica|aplicavel)|recus|"
    r"weet (het )?niet|geen antwoord|weiger|niet van toepassing|onbekend|"
    r"ve[dt] (ikke|inte|ej)|ubesvar|ej svar|vagrar|nie wiem|odmowa|nie dotyczy"
)
_FEWEST_LEVELS = 3


def no_answers(labels: Mapping[str, str]) -> dict[float, str]:
    """Return the numeric codes whose labels say that there is no answer."""

    def plain(label: str) -> str:
        text = normalize("NFKD", label.casefold()).encode("ascii", "ignore").decode()
        return re.sub(r"['`]|^[-\d.:\s]+(?=[a-z(])", "", text).strip()

    numeric = {float(code): label for code, label in labels.items() if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", code)}
    return {code: label for code, label in numeric.items() if _NO_ANSWER.search(plain(label))}


def is_nominal(column: pd.Series, labels: Mapping[str, str]) -> bool:
    """Say whether a column holds three or more codes, each of which has a label that is more than a number."""
    if not is_number(column) or not labels:
        return False
    codes = as_text(column.dropna().drop_duplicates())
    return len(codes) >= _FEWEST_LEVELS and all(re.search(r"[^\W\d]", labels.get(code, "")) for code in codes)


def undeclared_codes(name: str, rows: pd.Series, labels: Mapping[str, str], declared: Sequence[float]) -> list[str]:
    """Warn of numbers that are labelled as no answer, or look it and lie far outside the rest.

    `rows` counts a column's values, in their order. It need hold only those at the ends, and the labelled ones.
    """
    distinct, counts = rows.index.to_numpy(), rows.to_numpy()
    suspects = {code: f"is labelled {label!r}" for code, label in no_answers(labels).items()}
    ends = [value for value in np.unique([*distinct[:3], *distinct[-3:]]) if looks_like_missing_code(value)]
    others = np.setdiff1d(distinct, ends, assume_unique=True)
    for value in ends if len(others) > 1 else ():
        repeated = counts[np.searchsorted(distinct, value)] > 1
        above = value > 2 * max(others[-1], 0) and (repeated or value >= 999)
        if above or (repeated and value < -1 and others[0] >= 0):
            suspects.setdefault(value, "lies far outside the other values")
    return [
        f"{name}: {value:.15g} ({counted(int(count), 'row')}) {why}. If it means no answer, add it to missing_codes."
        for value, why in suspects.items()
        if value not in declared and (count := counts[distinct == value].sum())
    ]
