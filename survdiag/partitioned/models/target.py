"""A model on a file in partitions as a target. Every harm is an exact refit, of a few passes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import cast

from ...design.sample import Sample
from ...gate.targets.model import ModelTarget, outcome_series
from ...gate.versions import Version, Where
from ...regression.fit import Fit
from ...regression.model import Model
from ...tables.completed import Estimated, Part
from ..design.sample import PartitionedSample
from ..tables.passes import measure
from .coding import Counts, centred, count
from .estimation import PartitionedFit, estimate
from .groups import in_group, narrowed
from .recipe import Recipe


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionedModel(Model):
    """Its rows are among its sample's own. Those of a group have passes of their own, and `file` has the file's."""

    recipe: Recipe
    file: PartitionedSample

    @classmethod
    def of(cls, file: PartitionedSample, given: Recipe) -> "PartitionedModel":
        # Columns that the file lacks are refused before any pass.
        given.model(file.holding(file.positions[:0])[0])
        recipe = centred(sample := narrowed(file, given.group), given)
        own = recipe.model(sample)
        return cls(**{each.name: getattr(own, each.name) for each in fields(own)}, recipe=recipe, file=file)

    @property
    def passes(self) -> PartitionedSample:
        return cast(PartitionedSample, self.sample)

    @cached_property
    def counts(self) -> Counts:
        return count(self.sample, self.recipe)

    def estimate(self) -> PartitionedFit:
        return estimate(self.passes, self.recipe, self.counts, self.file)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedModelTarget(ModelTarget):
    """`given` is the model as it was asked for, with nothing learnt from any version of the file."""

    given: Recipe

    @property
    def rows_in(self) -> Where | None:
        return None if self.group is None else partial(in_group, self.group)

    def _model(self, version: Version) -> PartitionedModel:
        own = cast(PartitionedModel, self.model)
        file = cast(PartitionedSample, version.sample)
        return own if file is own.file else PartitionedModel.of(file, self.given)

    def _estimate(self, model: Model) -> Fit:
        return cast(PartitionedModel, model).estimate()

    def _is_census(self, fit: Fit) -> bool:
        return not cast(PartitionedFit, fit).counts.sampled

    def _series(self, model: Model, *, variances: bool) -> Mapping[str, Estimated]:
        own = cast(PartitionedModel, model)
        parts, doing = partial(_parts, own.recipe, self.stands_alone), f"estimating {own.formula.outcome.name}"
        return measure(own.passes, parts, doing, variances=variances, makeup=variances)


def _parts(recipe: Recipe, with_total: bool, part: Sample) -> Iterable[tuple[str, Part]]:
    model = recipe.model(part)
    return outcome_series(model, with_total=with_total).items() if len(model.rows) else ()
