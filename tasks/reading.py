"""Reading a job's data: which columns its spec needs, the patterns resolved, and the derived columns added."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from survdiag.design.declaration import as_names
from survdiag.errors import Problems, refuse
from survdiag.formulas.expressions import parse_condition
from survdiag.io.deriving import Derivations
from survdiag.io.markers import NONE
from survdiag.io.reading import Joins, Request, SurveyTable, read_survey
from survdiag.io.tidying import Compared, Role

from ..schemas.expectations import Expectation
from ..schemas.imputed_columns import PlausibleColumns
from ..schemas.spec import Spec
from .job import Job


class Wanted:
    """The columns that a spec needs. Once a header has been seen, its `spec` has no patterns left.

    Attributes:
        replicates: The columns of replicate weights.
        problems: The patterns that match nothing, to be told together with whatever else is wrong with the file.
    """

    def __init__(self, spec: Spec, expectations: Sequence[Expectation]) -> None:
        self.spec, self.design, self.replicates, self.problems = spec, spec.declared_design(), list[str](), Problems()
        self.expectations, self._expected = expectations, [expectation.columns for expectation in expectations]
        self.derivations = Derivations.of(spec.data.derive)
        self._plausible = PlausibleColumns(self.design, spec.data.missing_codes)

    @property
    def roles(self) -> dict[str, Role]:
        """The columns that the frame must have, derived ones among them."""
        return self._plausible.to_read(self.spec.roles())

    @property
    def joins(self) -> Joins:
        return [(file, as_names(file.on)) for file in self.spec.data.join]

    def request(self) -> Request:
        data, roles = self.spec.data, self.derivations.to_read(self.roles)
        codes, worded = self._plausible.missing_codes, self._compared_with_none()
        return Request(roles, self._more, codes, data.missing_text, data.fold_case, worded, self._compared())

    def read(self, job: Job) -> SurveyTable:
        data = self.spec.data
        source, fetched = (data, job.fetch()) if job.frame is None else (job.frame, None)
        table = read_survey(source, self.request(), self.joins, fetched, fetch=job.read)
        return self.derivations.applied(table, data.missing_codes)

    def _more(self, others: list[str]) -> dict[str, Role]:
        """Resolve the patterns against the header, of which `others` are the columns that were not asked for."""
        design, plausible = self.design, self._plausible
        others = [*others, *self.derivations.to_read({}), *self.spec.data.derive]
        header = list(dict.fromkeys([*others, *self.spec.roles()]))
        with self.problems.collect():
            self.replicates = design.replication.select(header, design.columns) if design.replication else []
        with self.problems.collect():
            plausible.find(header)
        reserved, names = [*design.columns, *self.replicates, *plausible.columns], [*header, *plausible.names]
        with self.problems.collect():
            tables = [replace(t, of=tuple(t.variables(dict.fromkeys(names), reserved))) for t in self.spec.estimates]
            self.spec = self.spec.model_copy(update={"estimates": tuple(tables)})
        extra = others if None in self._expected else [name for names in self._expected for name in names or ()]
        roles = dict.fromkeys(filter(None, extra), Role.OTHER) | dict.fromkeys(self.replicates, Role.NUMBER)
        return self.derivations.to_read(plausible.to_read(roles | self.spec.roles()))

    def _compared(self) -> Compared:
        """Gather the numbers that the spec compares each column with, and the columns that it matches otherwise."""
        spec, gate, numbers = self.spec, self.spec.gate, defaultdict[str, list[float]](list)
        factors = [factor for formula in spec.formulas for factor in (formula.outcome, *formula.factors)]
        tests = [parse_condition(part.domain) for part in spec.parts if part.domain]
        tests += [*(factor.value for factor in factors), *filter(None, (own.condition for own in self.expectations))]
        groups = [spec.data.batches, self.design.strata, *(own.by for own in (*spec.parts, *spec.controls))]
        whole = [name for names in groups for name in as_names(names)]
        whole += [name for factor in factors if factor.encoder == "C" for name in factor.value.uses]
        whole += [name for edit in spec.edits for name in edit.columns]
        whole += [name for value in self.derivations.expressions.values() for name in value.uses]
        for test in tests:
            whole += test.indirectly_compared
            for name, _, value in test.comparisons():
                if isinstance(value, int | float):
                    numbers[name].append(value)
                else:
                    whole.append(name)
        for own in self.expectations:
            if "column" not in own.arguments:
                whole += own.columns or ()
            given = [item for value in own.arguments.values() for item in (value if type(value) is list else [value])]
            numbers[str(own.arguments.get("column"))] += [item for item in given if isinstance(item, float)]
        for name in {*gate.top_codes, *gate.legitimate}:
            numbers[name] += gate.declared_values(name)
        return {**numbers, **dict.fromkeys(whole)}

    def _compared_with_none(self) -> set[str]:
        domains = [parse_condition(part.domain) for part in self.spec.parts if part.domain]
        values = [*domains, *self.derivations.expressions.values()]
        return {column for value in values for column, _, other in value.comparisons() if str(other).lower() == NONE}


def content_of(job: Job, path: str) -> bytes:
    (_, first), *others = (fetched := job.read(path)).contents()
    if others:
        raise refuse(f"{fetched.name!r} stands for several files", "Name one.")
    return first
