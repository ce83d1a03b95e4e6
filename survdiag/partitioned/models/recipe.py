"""A model as plain values, from which any part of a file makes its own rows of the whole file's regression."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import ALL, Bools, Floats, Ints, any_of
from ...design.sample import Sample
from ...formulas.formula import Formula, parse_formula
from ...gate.finding import NO_UNITS, Choice
from ...regression.degeneracies import PREDICTED_PERFECTLY
from ...regression.families import GAUSSIAN, FamilyName, Response
from ...regression.matrix import ModelMatrix
from ...regression.model import Model, specify
from ...regression.newton import linearized


class Runaway(NamedTuple):
    """A direction in which the likelihood rises without end. It separates the units that it moves by over `still`."""

    direction: Floats
    still: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of `specify`, and what has been learnt from the whole file since.

    Attributes:
        earlier: An attempt whose separated units are left out.
        aside: Rows of the file that are left out, although the terms were built with them. `unlisted` finds more.
        kept: The columns that are not aliased, unless all are.
        at: The coefficients at which a generalized model is linearized.
    """

    formula: Formula
    domain: str | None = None
    variance: str | None = None
    family: FamilyName = GAUSSIAN
    group: tuple[str, str] | None = None
    earlier: "Recipe | None" = None
    aside: Ints = field(default_factory=lambda: NO_UNITS)
    unlisted: tuple[Choice, ...] = ()
    kept: Ints | None = None
    at: Floats | None = None
    runaways: tuple[Runaway, ...] = ()

    @property
    def constant_only(self) -> "Recipe":
        """The same units and outcome, with an intercept for all terms."""
        return replace(self, formula=replace(self.formula, terms=((),)), kept=None, at=None, runaways=())

    @property
    def afresh(self) -> "Recipe":
        """The model as it was asked for, on the units that this attempt does not separate."""
        return Recipe(parse_formula(self.formula.text), self.domain, self.variance, self.family, self.group, self)

    def model(self, part: Sample) -> Model:
        if self.earlier is None:
            model = specify(self.formula.text, part, self.domain, self.variance, None, self.family, self.group)
        else:
            units = self.earlier.units(part)
            model = units.model.without(units.separated, PREDICTED_PERFECTLY)
        if len(self.aside) or self.unlisted:
            places = [np.flatnonzero(np.isin(part.positions, self.aside)), *(find(part)[0] for find in self.unlisted)]
            model = model.without(np.isin(model.rows, np.concatenate(places)), "set aside")
        return replace(model, formula=self.formula)

    def units(self, part: Sample) -> "Units":
        model = self.model(part)
        matrix = model.matrix()
        if self.kept is not None:
            terms = tuple(matrix.terms[column] for column in self.kept)
            matrix = replace(matrix, x=np.asfortranarray(matrix.x[:, self.kept]), terms=terms)
        return Units(self, model, matrix, model.response(matrix))


@dataclass(frozen=True, eq=False)
class Units:
    """The assessed units in some part of a file. There may be none."""

    recipe: Recipe
    model: Model
    matrix: ModelMatrix
    response: Response | None

    @cached_property
    def separated(self) -> Bools:
        moved = (np.abs(self.matrix.x @ direction) > still for direction, still in self.recipe.runaways)
        return any_of(moved, len(self.matrix.y))

    @cached_property
    def eta(self) -> Floats:
        assert self.recipe.at is not None
        return self.matrix.x @ self.recipe.at + self.matrix.offset

    @cached_property
    def working(self) -> tuple[Floats, Floats]:
        """The outcome and the relative variance of their least-squares problem."""
        if self.response is None:
            return self.matrix.y, self.model.relative_variance()
        y, relative_variance = linearized(self.response, self.eta, ALL).values()
        y[self.separated], relative_variance[self.separated] = 0, np.inf
        return y, relative_variance
