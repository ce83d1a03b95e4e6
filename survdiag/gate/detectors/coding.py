"""Doubts about codes: a label that has changed, a code for no answer among the cells, and ids that lost their zeros."""

import re
from collections.abc import Iterator, Mapping, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype

from ...arrays import Bools
from ...columns import ID_SEPARATOR, looks_like_missing_code, without_zeros
from ...design.declaration import as_names
from ...design.sample import Sample
from ...errors import counted, listed
from ...merging import Top
from ..columns import ColumnKind
from ..constants import DIGITS_MORE, FEWEST_UNITS, MOST_DISTINCT, MOST_LEVELS, NEGATIVE_CODE
from ..finding import WEIGHT, Memo
from ..waves import Wave

ValueLabels = Mapping[str, Mapping[str, str]]

_LABEL, _DOING = "label", "comparing how ids are written"
_WHOLE = re.compile(r"-?[0-9]{1,12}")
# What some software writes for a missing whole number.
_SMALLEST_INTEGERS = ("-32768", "-2147483648")


def label_memos(wave: Wave, labels: ValueLabels) -> Iterator[Memo]:
    for name, own in _labels_in_use(wave, labels).items():
        yield from (Memo((_LABEL, name, code, "", label), 0) for code, label in own.items())


def doubts(wave: Wave, labels: ValueLabels) -> list[str]:
    return [*_relabelled(wave, labels), *_unanswered(wave), *_respelt_ids(wave)]


def _labels_in_use(wave: Wave, labels: ValueLabels) -> dict[str, dict[str, str]]:
    """A column with very many labels names its units."""
    found = {}
    for name in (name for name in wave.columns if name != WEIGHT and 0 < len(labels.get(name, ())) <= MOST_LEVELS):
        codes = wave.file.cells((name,))[1]
        found[name] = {code: labels[name][code] for code in codes if code in labels[name]}
    return found


def _relabelled(wave: Wave, labels: ValueLabels) -> Iterator[str]:
    """Each code is held to the last released wave that labelled it. Case, accents and punctuation do not count."""
    known = {key[1:3]: key[4] for earlier in wave.released for key in earlier.memos if key[0] == _LABEL}
    for name, own in _labels_in_use(wave, labels).items():
        changed = [code for code in own if _plain(known.get((name, code), own[code]), code) != _plain(own[code], code)]
        if changed:
            yield (
                f"{name} has another label than in the released waves for the code{'s' * (len(changed) > 1)} "
                f"{listed(changed)}. Tables, domains and comparisons go by the code, so check that it means the same."
            )


def _plain(label: str, code: str) -> str:
    text = re.sub(rf"^\W*{re.escape(code)}[.:)\]]?\s+(?=[^\W\d])", "", normalize("NFKD", label.casefold()))
    return "".join(re.findall(r"[\w<>+]|(?<=\d)[-.,](?=\d)", text))


def _unanswered(wave: Wave) -> Iterator[str]:
    """Among numbers, such a code is a finding of its own. Among codes it makes a cell or a level."""
    last = wave.last.file if wave.last else None
    for name in dict.fromkeys([*wave.of_kind(ColumnKind.CODE), *as_names(wave.sample.design.strata)]):
        suspects = _far_codes(wave.file.cells((name,))[1])
        seen = last.cells((name,))[1] if suspects and last and name in last.sample.frame else []
        if new := [code for code in suspects if code not in seen and int(code) not in wave.rules.declared_values(name)]:
            yield (
                f"{name} has {listed(new)} among its codes, which makes a level of its own. "
                "If that means no answer, add it to missing_codes."
            )


def _far_codes(levels: Sequence[str]) -> list[str]:
    whole = {level: int(level) for level in levels if _WHOLE.fullmatch(level)}
    coded = {k: v for k, v in whole.items() if looks_like_missing_code(v) or k in _SMALLEST_INTEGERS}
    others = [level for level in levels if level not in coded]
    if not others:
        return []
    lowest, longest = min(whole.get(level, 0) for level in others), max(len(k) if k in whole else 1 for k in others)
    return [
        level
        for level, value in coded.items()
        if value <= min(NEGATIVE_CODE, 2 * lowest - 1) or (value > 0 and len(level) >= longest + DIGITS_MORE)
    ]


def _respelt_ids(wave: Wave) -> Iterator[str]:
    """Units whose ids have lost or gained zeros would pass for new, and be held to no past."""
    if wave.last is None or not wave.linked_waves:
        return
    if not any(file.sample.gather(_has_zeros, _DOING) for file in (wave.file, wave.linked_waves[0])):
        return
    last, now = wave.in_last_wave(lambda part: {"row": 1.0 * part.sample.positions})
    new = wave.gather(lambda part: _hashed(part.sample, part.links[0].places < 0), _DOING)
    gone = last.gather(lambda part: _hashed(part, np.isnan(now(part)["row"])), _DOING)
    # Where there are very many, those with the greatest hashes stand for all.
    reach = max((top.values[-1] for top in (new, gone) if len(top.values) == top.count), default=0.0)
    if (count := round(np.isin(new.values[new.values >= reach], gone.values).sum() / (1 - reach))) >= FEWEST_UNITS:
        yield (
            f"{counted(count, 'id')} match those of the wave {wave.last.name} but for leading zeros, so their units "
            "are not compared with their past. Write the ids alike in every wave."
        )


def _has_zeros(sample: Sample) -> bool:
    if all(is_integer_dtype(sample.frame[name]) for name in as_names(sample.design.unit_id)):
        return False
    return bool(sample.unit_ids.str.contains(rf"(?:^|{ID_SEPARATOR})[A-Za-z]*0[0-9]|\.0").any())


def _hashed(sample: Sample, chosen: Bools) -> Top:
    """Place some ids between 0 and 1, whatever their zeros."""
    hashes = pd.util.hash_pandas_object(_without_zeros(sample.unit_ids[chosen]), index=False).to_numpy()
    return Top.of(MOST_DISTINCT, hashes / 2.0**64, sample.positions[chosen])


def _without_zeros(ids: pd.Index) -> pd.Series:
    return without_zeros(pd.Series(ids, dtype="str")).str.replace(rf"{ID_SEPARATOR}0+(\d)", r"/\1", regex=True)
