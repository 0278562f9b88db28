"""Which blanks an expression needs. By R's rules `a | b` does not need b where a is true."""

from collections.abc import Collection, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import Variable, indicator_name
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.operators import DECISIVE, EXTREMES, Function, Values, is_truly
from multiwave.design.spec.functions import FACTORS, arguments, operands
from multiwave.design.spec.syntax import Node


def overlooks_blanks(node: Node, scope: Scope) -> bool:
    """Whether any part of an expression can do without a value."""
    return any(map(scope.overlooks_blanks, node.walk()))


def may_be_blank(variable: Variable, nodes: Iterable[Node]) -> bool:
    """Whether these expressions use a validated measurement or date, and can at times do without it.

    So it is with a date of death, which is blank for the living.
    """
    users = [node for node in nodes if variable.name in node.variables]
    return bool(users) and not variable.levels and not any(_always_needs(n, variable.name) for n in users)


def _always_needs(node: Node, name: str) -> bool:
    node = node.bare
    if node.kind == "name":
        return node.value == name
    if node.is_call("ifelse"):
        test, yes, no = (_always_needs(part, name) for part in arguments(node).values())
        return test or (yes and no)
    return not Scope({}).overlooks_blanks(node) and any(_always_needs(part, name) for part in operands(node))


def unfilled(values: Values, names: Iterable[str]) -> dict[str, Any]:
    """With NaN again where these variables were blank."""
    flagged = (name for name in names if name in values and indicator_name(name) in values)
    return {**values, **{n: np.where(values[indicator_name(n)] > 0, np.nan, values[n]) for n in flagged}}


def seeing_blanks(function: Function, names: Collection[str], indicated: Collection[str]) -> Function:
    """A function of filled values that sees their blanks. An `indicated` one that it needs stays filled."""
    others = [name for name in names if name not in indicated]

    def seeing(values: Values) -> Any:
        found = function(unfilled(values, names))
        if len(others) == len(names):
            return found
        return np.where(np.isnan(found), function(unfilled(values, others)), found)

    return seeing


def needed(nodes: Iterable[Node], scope: Scope, values: Values, in_doubt: bool) -> dict[str, Any]:
    """By variable, the subjects for whom its blank leaves one of these expressions without a result.

    `values` have NaN for a blank, and lack the variables that are not known yet. Where those decide whether
    a blank is needed, the answer is `in_doubt`. An NA that ifelse() gives counts against its test's variable.
    """
    found: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            for name, flags in _Needs(scope, values, in_doubt).of(node, np.True_):
                found[name] = found.get(name, False) | flags
    return found


class _Needs:
    def __init__(self, scope: Scope, values: Values, in_doubt: bool) -> None:
        self.scope, self.values, self.in_doubt = scope, values, in_doubt

    def of(self, node: Node, reached: Any) -> Iterator[tuple[str, Any]]:
        """`reached` are the subjects whose result depends on this part of the expression."""
        node = node.bare
        if node.kind == "name":
            if node.value in self.values:
                yield node.value, reached & np.isnan(self.values[node.value])
            return
        parts = operands(node)
        if node.is_call("cut", *FACTORS) and (level := self._value(node)) is not None:
            # A value in none of its levels is NA. A blank one is counted below.
            given = self._value(arguments(node)["x"])
            yield node.variables[0], reached & np.isnan(level) & ~np.isnan(given)
        if not self.scope.overlooks_blanks(node):
            for part in parts:
                yield from self.of(part, reached)
        elif node.is_call("ifelse"):
            yield from self._of_choice(node, reached)
        elif node.is_operator(*DECISIVE):
            for side, other in (parts, parts[::-1]):
                value = self._value(other)
                undecided = self.in_doubt if value is None else ~is_truly(DECISIVE[node.value], value)
                yield from self.of(side, reached & undecided)
        elif node.is_call(*EXTREMES):
            blank = (self.in_doubt if (v := self._value(part)) is None else np.isnan(v) for part in parts)
            all_blank = reduce(np.logical_and, blank)
            for part in parts:
                yield from self.of(part, reached & all_blank)

    def _of_choice(self, call: Node, reached: Any) -> Iterator[tuple[str, Any]]:
        test, *branches = arguments(call).values()
        yield from self.of(test, reached)
        value = self._value(test)
        for branch, truth in zip(branches, (True, False), strict=True):
            taken = reached & (self.in_doubt if value is None else is_truly(truth, value))
            if branch.is_na and call.variables:
                yield call.variables[0], taken
            else:
                yield from self.of(branch, taken)

    def _value(self, node: Node) -> Any:
        """None if it is not known yet."""
        if not set(node.variables) <= self.values.keys():
            return None
        return self.scope.compile(node).function(self.values)
