"""The account of rows, with a line for all the variables of a table that lose the same rows."""

from typing import NamedTuple

from ..errors import listed
from ..io.account import PartRows, RowAccount


class RowLine(NamedTuple):
    name: str
    variables: str
    rows: PartRows


def row_lines(account: RowAccount) -> list[RowLine]:
    alike: dict[tuple[object, ...], list[PartRows]] = {}
    for part in account.parts:
        alike.setdefault((part.name, part.in_domain, *part.left_out.items()), []).append(part)
    return [
        RowLine(own[0].name, listed([part.variable for part in own if part.variable], 3), own[0])
        for own in alike.values()
    ]
