"""What the checks of the whole file may look at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from .comparison import Comparison
from .measures.profile import table
from .rules import Control, Verdict
from .waves import Wave


@dataclass(frozen=True)
class ExpectationResult:
    """One release expectation. `rows` and `values` are confidential; the rest is not."""

    description: str
    met: bool
    severity: Verdict
    detail: str
    rows: tuple[int, ...] = ()
    values: tuple[str, ...] = ()


@dataclass(frozen=True)
class FileInquiry:
    """A wave, with the results of its models and of everything that the spec demands of it.

    Attributes:
        sha256: The digest of its main file.
        estimates: The statistics of its models, in the form of a profile.
        model_names: Each model's name, by the question that it answers.
        coded_columns: The columns in which the reader saw values that look like missing-value codes.
        doubts: Sentences on what may have been misread, or is probably not meant.
    """

    wave: Wave
    sha256: str = ""
    estimates: pd.DataFrame = field(default_factory=lambda: table([]))
    model_names: Mapping[str, str] = field(default_factory=dict)
    controls: Sequence[Control] = ()
    comparison: Comparison | None = None
    expectations: Sequence[ExpectationResult] = ()
    coded_columns: Sequence[str] = ()
    doubts: Sequence[str] = ()
