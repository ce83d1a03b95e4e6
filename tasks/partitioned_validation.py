"""Holding a file in partitions to its schema. Each partition meets the same rules, and a shuffle finds repeated ids."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from survdiag import whole
from survdiag.columns import ID_SEPARATOR, as_text, blanks, is_number
from survdiag.design.declaration import Design, as_names
from survdiag.design.rules import design_rules, with_id_column
from survdiag.errors import Problem
from survdiag.io.partitioned_joins import bucket_of, buckets_for
from survdiag.io.partitioned_reading import SplitSurvey
from survdiag.io.partitioned_sources import Workplace
from survdiag.partitioned.agreeing import agree
from survdiag.partitioned.frames import TO, Partition, PartitionedFrame

from ..schemas.survey_file import validate_frame
from .reading import Wanted

_ROW, _ID = "row", "id"


def validate_partitions(survey: SplitSurvey, wanted: Wanted, at: Workplace) -> int:
    """Refuse the file as `validate_frame` would, or return the number of checks passed."""
    table, file, domains = survey.table, survey.columns.frame(at), [part.domain for part in wanted.spec.parts]
    validate = partial(
        validate_frame,
        header=table.names,
        design=wanted.design,
        replicates=wanted.replicates,
        roles=wanted.roles,
        domains=domains,
        repeated_ids=_repeated_ids(file, table.frame, wanted.design),
    )
    if not file.partitions:
        return validate(table.frame)
    return agree(file, partial(_validated, validate), partial(validate, table.frame), "validating").result


def _validated(validate: Any, partition: Partition) -> None:
    validate(partition.load(None))


def _repeated_ids(file: PartitionedFrame, empty: pd.DataFrame, design: Design) -> Problem | None:
    """Where no two partitions overlap in their ids, the schema finds any repeat within its own."""
    names = list(as_names(design.unit_id))
    if not names or not set(names) <= set(empty.columns) or len(file.partitions) < 2:
        return None
    spans = list(file.each(partial(_spans, names), "comparing ids"))
    if any(_are_apart([own[order] for own in spans]) for order in range(2)):
        return None
    count = buckets_for(file)
    buckets = file.mapped(partial(_ids, design, count), "comparing ids").shuffled(count, "comparing ids")
    rule = next(rule for rule in design_rules(design, [], np.zeros(0, bool)) if "duplicated" in rule.cause)
    about = rule.cause, rule.remedy, rule.column
    found = agree(
        buckets, partial(_count_repeats, about), partial(_repeats, about, pd.Series()), "comparing ids", by_index=True
    )
    return found.result if found.result.count else None


def _spans(names: Sequence[str], partition: Partition) -> list[tuple[tuple[Any, ...], ...]]:
    """Return the least and the greatest id in two orders: with text as it sorts, and with shorter text first."""
    frame, plain, by_length = partition.load(names), list[pd.Series](), list[pd.Series]()
    for name in names:
        is_whole = pd.api.types.is_integer_dtype(frame[name].dtype) and not frame[name].hasnans
        key = frame[name] if is_whole else as_text(frame[name]).fillna("")
        plain.append(key)
        by_length += [key] if is_whole else [key.str.len(), key]
    return [(_end(keys, "min"), _end(keys, "max")) for keys in (plain, by_length)]


def _end(keys: Sequence[pd.Series], which: str) -> tuple[Any, ...]:
    first, *others = keys
    end = first.agg(which)
    return (end, *_end([key[first == end] for key in others], which)) if others else (end,)


def _are_apart(spans: Sequence[tuple[tuple[Any, ...], ...]]) -> bool:
    if len({tuple(isinstance(key, str) for key in least) for least, _ in spans}) > 1:
        return False
    return all(one[1] < other[0] for one, other in pairwise(sorted(spans)))


def _ids(design: Design, count: int, partition: Partition) -> pd.DataFrame:
    names = list(as_names(design.unit_id))
    ids = with_id_column(design, partition.load(names))[ID_SEPARATOR.join(names)]
    ids, rows = (ids if is_number(ids) else as_text(ids))[known := ~blanks(ids)], partition.positions[known]
    return pd.DataFrame({_ID: ids.array, _ROW: rows, TO: bucket_of(ids.to_frame(), count)})


def _count_repeats(about: tuple[str, str, str], bucket: Partition) -> None:
    ids = bucket.load(None).set_index(_ROW)[_ID]
    _repeats(about, ids[ids.duplicated(keep=False)].sort_index())


def _repeats(about: tuple[str, str, str], ids: pd.Series) -> Problem:
    return whole.problem(ids.index, *about, as_text(ids))
