"""Which of a file's columns nothing in a spec looks at."""

from collections.abc import Sequence
from contextlib import suppress

from survdiag.design.declaration import as_names
from survdiag.errors import InputError
from survdiag.io.deriving import Derivations
from survdiag.io.source import header_key
from survdiag.io.tidying import Role

from ..schemas.expectations import load_expectations
from ..schemas.spec import Spec

# pandas writes this into a Parquet file, and it is no column of the survey.
_INDEX_OF_A_FRAME = "__index_level_"


def survey_columns(header: Sequence[str]) -> list[str]:
    return [name for name in header if not name.startswith(_INDEX_OF_A_FRAME)]


def unwatched(spec: Spec, header: Sequence[str]) -> list[str]:
    """A column that is only given missing-value codes or a top code is read, and still not watched."""
    design = spec.declared_design()
    used = [name for name, role in spec.roles().items() if role != Role.OTHER]
    used += [name for item in load_expectations(spec.expectations) for name in item.columns or ()]
    used += [name for file in spec.data.join for name in as_names(file.on)]
    with suppress(InputError):
        used += design.replication.select(list(header), design.columns) if design.replication else ()
    for table in spec.estimates:
        with suppress(InputError):
            used += table.variables([*header, *spec.roles()], design.columns)
    with suppress(InputError):
        used += [name for names in design.plausible_columns(header).values() for name in names]
    for name, expression in reversed(list(Derivations.of(spec.data.derive).expressions.items())):
        used += expression.uses if name in used else ()
    keys = set(map(header_key, used))
    return [name for name in survey_columns(header) if header_key(name) not in keys]
