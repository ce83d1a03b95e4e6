"""What the HTML pages share: their templates, and the filters that those use."""

import shlex
from functools import cache

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..errors import counted, listed
from .wording import (
    RELEASE_SUMMARY,
    cell,
    figure,
    figure_name,
    first_sentence,
    heading,
    how_far,
    percent,
    points,
    size_of,
    state_name,
    uncapitalised,
)


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader("survdiag.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    named = (
        first_sentence,
        uncapitalised,
        cell,
        counted,
        figure,
        figure_name,
        heading,
        how_far,
        listed,
        percent,
        points,
        size_of,
    )
    made.filters |= {function.__name__: function for function in named}
    made.filters |= {"state": state_name, "alignments": _alignments, "command": shlex.join}
    made.globals["release_summary"] = RELEASE_SUMMARY
    return made


def render(template: str, **values: object) -> str:
    return environment().get_template(template).render(**values)


def as_bytes(page: str) -> bytes:
    return page.encode(errors="backslashreplace")


def _alignments(frame: pd.DataFrame) -> list[str]:
    """Align a column to the right if it holds numbers, even ones that have been put into words."""
    worded = ("p_value", "share_explained", "to_flip_sign", "to_flip_significance", "cv", "changed_by", "95% interval")
    return [
        "number" if pd.api.types.is_numeric_dtype(kind) or name in worded else "" for name, kind in frame.dtypes.items()
    ]
