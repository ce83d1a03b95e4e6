"""A model on a file in partitions as a target. Every harm is an exact refit, of a few passes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import cast

from ...arrays import Floats
from ...design.sample import Sample
from ...gate.harm import Harm
from ...gate.policy import by_harm
from ...gate.rules import Verdict
from ...gate.targets.model import ModelTarget, Sound, outcome_series
from ...gate.versions import Version, Where
from ...regression.fit import Fit
from ...regression.model import Model
from ...tables.completed import Estimated, Part
from ..design.sample import PartitionedSample
from ..gate.versions import PartitionedVersion
from ..tables.passes import measure
from .coding import Counts, centred, count, takes_from_the_data
from .estimation import PartitionedFit, estimate
from .groups import in_group, narrowed
from .nearby import nearby
from .recipe import Recipe

# In a model this large, a harmless finding hardly moves the standard errors.
MANY_UNITS = 100_000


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
    """`given` is the model as it was asked for, with nothing learnt from any version of the file.

    `spared` collects the harms that were measured against the sound fit's standard errors alone.
    """

    given: Recipe
    spared: list[Harm] = field(default_factory=list)

    def harm(self, faulty: Version, sound: Version, column: str, since: Where | None) -> Harm:
        spared = self._harmless(cast(PartitionedVersion, faulty), sound, column) if since is None else None
        if spared is None:
            return super().harm(faulty, sound, column, since)
        self.spared.append(spared)
        return spared

    def _harmless(self, faulty: PartitionedVersion, sound: Version, column: str) -> Harm | None:
        """Measure a few rows of a large model without a pass, if they can neither warn nor block.

        The faulty fit's standard errors would take one, but they are never less than its model-based ones.
        """
        if self.fit is None or self.fit.n < MANY_UNITS or takes_from_the_data(self.given):
            return None
        if faulty.sample is cast(PartitionedModel, self.model).file or (rows := faulty.differing(sound)) is None:
            return None
        known, gone, come = self._sound(sound), sound.sample.holding(rows)[0], faulty.sample.holding(rows)[0]
        if (good := cast(PartitionedFit | None, known.fit)) is None or (bad := nearby(good, gone, come)) is None:
            return None
        outcome = self._exchanged(known, good, bad, gone, come)
        if by_harm(self._compared(known, outcome, bad, column, None), self.rules) != Verdict.PASS:
            return None
        return self._compared(known, outcome, bad, column, None, by_either=False)

    def _exchanged(
        self, sound: Sound, good: PartitionedFit, bad: PartitionedFit, gone: Sample, come: Sample
    ) -> dict[str, Floats]:
        """Return the outcome's figures once some rows have been exchanged."""
        totals = {name: figures.estimate * _base(name, good) for name, figures in sound.of_outcome.items()}
        for part, sign in ((gone, -1), (come, 1)) if totals else ():
            for name, own in _parts(good.recipe, self.stands_alone, part):
                totals[name] = totals[name] + sign * (own.series.weight @ own.series.y)
        return {name: total / _base(name, bad) for name, total in totals.items()}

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


def _base(figure: str, fit: Fit) -> float:
    return 1.0 if figure.startswith("the total") else fit.total_weight


def _parts(recipe: Recipe, with_total: bool, part: Sample) -> Iterable[tuple[str, Part]]:
    model = recipe.model(part)
    return outcome_series(model, with_total=with_total).items() if len(model.rows) else ()
