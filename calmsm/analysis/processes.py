"""The treatments and the dropout that a Study's weights adjust for, with their models."""

from dataclasses import dataclass

from calmsm.analysis.responses import Response
from calmsm.analysis.weights.process_arguments import DropoutArguments, TreatmentArguments
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Ints
from calmsm.formula.syntax import Node


@dataclass(frozen=True, eq=False)
class ModelledTreatment:
    """A treatment's models: one each, or one for each step of a sequential family."""

    arguments: TreatmentArguments
    family: str
    link: str
    # The cohort's rows on which the treatment is modelled, and its value on each.
    rows: Ints
    response: Response
    denominators: list[Submodel]
    # Empty if the weights are not stabilised.
    numerators: list[Submodel]
    # Where only its start is modelled: the later rows on which it is back at its lowest level.
    returns: Ints

    @property
    def node(self) -> Node:
        return self.arguments.node

    @property
    def submodels(self) -> list[Submodel]:
        return [*self.numerators, *self.denominators]


@dataclass(frozen=True, eq=False)
class ModelledDropout:
    """A model of staying for each cause. There is none if no row could be followed by dropout."""

    arguments: DropoutArguments
    causes: list[Submodel]
    numerator: Submodel | None = None

    @property
    def submodels(self) -> list[Submodel]:
        return self.causes if self.numerator is None else [*self.causes, self.numerator]
