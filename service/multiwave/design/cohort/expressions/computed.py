"""Validated variables that are worked out from a review's other answers, such as a BMI."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from multiwave.design.cohort.codebook import Answer, Value, Variable
from multiwave.design.cohort.expressions.blanks import may_be_blank
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.spec.formula import parse_computed
from multiwave.design.spec.study_spec import StudySpec
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.spelling import date_text


class Computed:
    """One such variable. Making it refuses an expression that could never give its values."""

    def __init__(self, variable: Variable, variables: Sequence[Variable]) -> None:
        self.variable, node = variable, parse_computed(variable.computed or "")
        self.inputs = [other for other in variables if other.name in node.variables]
        self._expression = Scope({other.name: other for other in self.inputs}).compile(node)
        self._gives_na = any(part.is_na for part in node.walk())
        kind, name = self._expression.kind, quote(variable.name)
        if (kind == "date") != variable.date:
            raise InvalidInput(f"{name} must have the type date if, and only if, it is computed as a date")
        words = self._expression.coding.labels or [] if kind == "factor" else []
        if variable.text and not words:
            raise InvalidInput(f"{name} has words for levels, but is computed as a number")
        for word in (word for word in words if variable.position(word) is None):
            raise InvalidInput(f"{name} can be computed as {quote(word)}, which is not among its levels")

    def of(self, answers: Mapping[str, Answer]) -> Answer:
        """Its value, given every input. Raises ValueError with the cause if there is none."""
        values = {k: array for v in self.inputs for k, array in v.arrays([answers[v.name]]).items()}
        with np.errstate(all="ignore"):
            number = float(np.ravel(self._expression.function(values))[0])
            zone = float(np.ravel(self._expression.zone(values))[0])
        origin = " and ".join(quote(other.name) for other in self.inputs)
        if not math.isfinite(number):
            # Either a value that it needs is not documented, or the expression itself says NA.
            if self.variable.not_documented and (
                self._gives_na or None in (answers[v.name] for v in self.inputs)
            ):
                return None
            raise ValueError(f"it cannot be computed from these values of {origin}")
        try:
            return self.variable.read(self._cell(number, zone))
        except ValueError as error:
            raise ValueError(f"as computed from {origin}, {error}") from None

    def _cell(self, number: float, zone: float) -> Value:
        if self._expression.kind == "factor":
            return self._expression.coding.label(number)
        # Rounding makes the value the same on every platform, so that sending it again changes nothing.
        return date_text(number, zone) if self.variable.date else float(f"{number:.12g}")


def computed_in(variables: Sequence[Variable]) -> list[Computed]:
    return [Computed(variable, variables) for variable in variables if variable.computed]


def uses_of_answers(spec: StudySpec) -> list[Node]:
    """The expressions that a review's answers go into: the models', and those of computed variables."""
    in_models = (node for model in spec.named_models.values() for node in spec.formula_of(model).expressions)
    return [*in_models, *(parse_computed(given.computed) for given in spec.validated if given.computed)]


def optional_in(spec: StudySpec, variables: Sequence[Variable]) -> set[str]:
    """The variables that a review may leave blank, if its other answers do not need them."""
    return {variable.name for variable in variables if may_be_blank(variable, uses_of_answers(spec))}
