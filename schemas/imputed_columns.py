"""Reading plausible values. The spec names a set once, and what it says of that name holds for each of its columns."""

from collections.abc import Iterable, Mapping, Sequence

from survdiag.design.declaration import Design
from survdiag.io.tidying import Role


class PlausibleColumns:
    """The sets' columns are known once `find` has seen a header. `missing_codes` then gains theirs."""

    def __init__(self, design: Design, missing_codes: Mapping[str, Sequence[float | str]]) -> None:
        self._design, self._sets = design, dict[str, list[str]]()
        self.names = list(design.plausible or ())
        self.missing_codes = {name: codes for name, codes in missing_codes.items() if name not in self.names}
        self._declared = missing_codes

    @property
    def columns(self) -> list[str]:
        return [column for columns in self._sets.values() for column in columns]

    def find(self, header: Iterable[str]) -> None:
        self._sets = self._design.plausible_columns(name for name in header if name not in self.names)
        for name in (name for name in self._sets if name in self._declared):
            for column in self._sets[name]:
                self.missing_codes[column] = (*self._declared[name], *self._declared.get(column, ()))

    def to_read(self, roles: Mapping[str, Role]) -> dict[str, Role]:
        """Put each set's columns in the place of its name."""
        own = {column: roles.get(name, Role.EITHER) for name, columns in self._sets.items() for column in columns}
        return {name: role for name, role in roles.items() if name not in self.names} | own
