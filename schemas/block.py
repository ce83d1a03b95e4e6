"""A spec stored in Prefect. Every server and worker imports this module, so it imports nothing heavy."""

from pathlib import Path
from typing import Self

from prefect.blocks.core import Block
from pydantic import Field


class SurveySpec(Block):
    """A survdiag spec. Flows take it as `block:NAME` in place of a path."""

    _block_type_name = "Survdiag Spec"
    _block_type_slug = "survdiag-spec"

    toml: str = Field(description="The spec's text.")
    folder: str = Field(description="The folder that the spec's paths are relative to, on the machine that runs it.")
    default_name: str = Field("survey", description="The spec's name, unless its text gives one.")

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        path = Path(path).absolute()
        return cls(toml=path.read_text(encoding="utf-8-sig"), folder=str(path.parent), default_name=path.stem)
