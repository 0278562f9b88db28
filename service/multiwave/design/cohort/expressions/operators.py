"""Names, constants, arithmetic and conditions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from multiwave.design.cohort.codebook import YES_NO, Coding, Fixed, zone_name
from multiwave.design.spec.functions import arguments, removes_blanks
from multiwave.design.spec.syntax import COMPARISONS, Node
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_TERMS
from multiwave.spelling import parse_number, parse_time
from multiwave.stats.arrays import Floats

#: Variable -> its numbers, or one number that every subject shares.
Values = Mapping[str, Any]
Function = Callable[[Values], Any]
Kind = Literal["number", "logical", "date", "factor"]

_CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": np.inf, "NA": np.nan}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "%%": np.mod, "%/%": np.floor_divide,
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1, "abs": np.abs, "sign": np.sign,
    "log10": np.log10, "log2": np.log2, "log1p": np.log1p,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc,
    "round": lambda x, digits=0: np.round(x * 10.0**digits) / 10.0**digits,
    "qlogis": lambda p: np.log(p / (1 - p)), "plogis": lambda q: 1 / (1 + np.exp(-q)),
}  # fmt: skip
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal,
    "&": np.logical_and, "|": np.logical_or, "!": np.logical_not, "as.logical": lambda x: x != 0,
}  # fmt: skip
#: The truth of one side that settles the result, whatever the other side is.
DECISIVE = {"&": False, "|": True}
#: For each, when a later value takes the place of an earlier one.
EXTREMES = {"min": np.less, "pmin": np.less, "max": np.greater, "pmax": np.greater}
_MILLISECONDS = 86_400_000
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean, "median": np.median, "sd": lambda x: np.std(x, ddof=1), "min": np.min, "max": np.max,
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
}  # fmt: skip


def _no_zone(values: Values) -> Any:
    return np.nan


@dataclass(frozen=True)
class Expression:
    """`function` gives a number, 0 or 1, days since 1970, or one of `coding.numbers`; or else NaN."""

    kind: Kind
    function: Function
    coding: Coding = field(default_factory=Coding)
    #: A date is as it was written. This gives its offset from UTC, in days, or NaN if it states none.
    zone: Function = _no_zone


def _kind_of(coding: Coding) -> Kind:
    return "factor" if coding.text else "date" if coding.date else "logical" if coding.yes_no else "number"


def _variable(name: str, coding: Coding) -> Expression:
    def zone(values: Values) -> Any:
        return values.get(zone_name(name), np.nan) if coding.as_written else 0.0

    return Expression(_kind_of(coding), lambda values: values[name], coding, zone)


def applied(operation: Callable[..., Any], *operands: Expression) -> Function:
    return lambda values: operation(*(operand.function(values) for operand in operands))


def is_truly(truth: bool, value: Any) -> Any:
    """Where a condition is known to be true, or known to be false."""
    return ~np.isnan(value) & ((value != 0) == truth)


def _tested(operator: str, *sides: Any) -> Any:
    """R's three-valued logic: a blank side makes a blank result, unless the other side is `DECISIVE`."""
    result = np.where(reduce(np.logical_or, map(np.isnan, sides)), np.nan, _TESTS[operator](*sides))
    if operator not in DECISIVE:
        return result
    truth = DECISIVE[operator]
    return np.where(is_truly(truth, sides[0]) | is_truly(truth, sides[1]), truth, result)


def on_clock_of(one: Expression, other: Expression) -> Expression:
    """The `other`'s moments as the clock of `one` shows them. Unless both state a zone, as written."""
    if other.kind != "date":
        return other

    def moved(values: Values) -> Any:
        days, shift = other.function(values), np.nan_to_num(one.zone(values) - other.zone(values))
        if not np.any(shift):
            return days
        return np.where(shift == 0, days, np.round((days + shift) * _MILLISECONDS) / _MILLISECONDS)

    return replace(other, function=moved)


def chosen(test: Function, yes: Expression, no: Expression) -> Expression:
    """`yes` where the test is true, `no` where it is false, and blank where it is blank."""

    def either(first: Function, second: Function) -> Function:
        def pick(values: Values) -> Any:
            truth = test(values)
            return np.where(np.isnan(truth), np.nan, np.where(truth != 0, first(values), second(values)))

        return pick

    return replace(yes, function=either(yes.function, no.function), zone=either(yes.zone, no.zone))


def _extreme(name: str, operands: list[Expression], skips_blanks: bool) -> Expression:
    """The least or the greatest of each subject's values. Times are compared as moments."""

    def with_zone(values: Values) -> tuple[Any, Any]:
        best, zone = operands[0].function(values), operands[0].zone(values)
        for operand in operands[1:]:
            value, own = operand.function(values), operand.zone(values)
            wins = EXTREMES[name](value + np.nan_to_num(zone - own), best)
            wins = wins | np.isnan(best if skips_blanks else value)
            best, zone = np.where(wins, value, best), np.where(wins, own, zone)
        return best, zone

    kind: Kind = "date" if operands[0].kind == "date" else "number"
    return Expression(kind, lambda values: with_zone(values)[0], zone=lambda values: with_zone(values)[1])


def factor_of(labels: list[str], function: Function) -> Expression:
    """`function` gives each subject's position in `labels`."""
    return Expression("factor", function, Coding(levels=list(labels), factor=True))


def recoded(expression: Expression, numbers: list[float]) -> Function:
    """The function that gives `numbers` in place of the expression's levels."""

    def recode(codes: Any) -> Any:
        return np.select([codes == code for code in expression.coding.numbers], numbers, np.nan)

    return applied(recode, expression)


class Operators(ABC):
    """What names mean: their `codings`, and the cohort's `observed` values, NaN where missing.

    Centres, knots and the like are worked out from those once, and kept in `fixed`, so that a term is the
    same function of a subject's values in every fit. A validated variable is observed through its proxy.
    """

    def __init__(
        self,
        codings: Mapping[str, Coding],
        observed: Mapping[str, Floats] | None = None,
        fixed: Fixed | None = None,
    ) -> None:
        self.codings, self.observed, self.fixed = codings, observed or {}, dict(fixed or {})

    def fix(self, call: Node, of: Node, work: Callable[[Floats], dict[str, Any]]) -> dict[str, Floats]:
        """The figures that `work` makes of the cohort's values `of` an expression."""
        if str(call) not in self.fixed:
            for name in (name for name in of.variables if name not in self.observed):
                raise InvalidInput(
                    f"{quote(call)} takes figures from the cohort, where {quote(name)} has no proxy: "
                    "state its centre, breaks or knots as numbers"
                )
            with np.errstate(all="ignore"):
                known = np.atleast_1d(self.compile(of).function(self.observed))
                known = known[np.isfinite(known)]
                if len(known) < 2:
                    raise InvalidInput(f"{quote(call)} cannot be calculated: {quote(of)} has too few values")
                figures = {name: np.atleast_1d(figure) for name, figure in work(known).items()}
            if not all(np.isfinite(figure).all() for figure in figures.values()):
                raise InvalidInput(f"{quote(call)} cannot be calculated from the cohort's values")
            self.fixed[str(call)] = {name: figure.tolist() for name, figure in figures.items()}
        return {name: np.array(figure) for name, figure in self.fixed[str(call)].items()}

    def compile(self, node: Node) -> Expression:
        node = node.bare
        if node.kind == "name":
            return _variable(node.value, self.codings[node.value])
        if node.kind == "text":
            return factor_of([node.value], lambda values: np.float64(0))
        if node.kind == "constant" or node.kind == "number":
            number = np.float64(_CONSTANTS.get(node.value, node.value))
            if node.value in ("TRUE", "FALSE"):
                return Expression("logical", lambda values: number, YES_NO)
            return Expression("number", lambda values: number)
        given = list(arguments(node).values() if node.kind == "call" else node.children)
        if node.value == "I":
            inner = self.compile(given[0])
            return Expression(inner.kind, inner.function) if inner.kind == "number" else inner
        if node.value in ("c", "seq", ":", "quantile") or (node.value in _SUMMARIES and len(given) == 1):
            number = np.float64(self.constant(node))
            dated = node.value in ("mean", "median", "min", "max") and self.compile(given[0]).kind == "date"
            return Expression("date" if dated else "number", lambda values: number)
        if node.value == "%in%":
            return self._membership(*given)
        if node.value == "is.na":
            return self._is_blank(given[0])
        if node.value in COMPARISONS:
            return self._comparison(node)
        if node.value in _TESTS:
            return self.condition(partial(_tested, node.value), *map(self.number, given))
        if node.value in _ARITHMETIC or node.value in EXTREMES:
            return self._arithmetic(node, given)
        return self.call(node)

    def overlooks_blanks(self, node: Node) -> bool:
        """Whether this operator or function can give a result although an operand is blank."""
        if node.is_call(*EXTREMES):
            return removes_blanks(node) and len(arguments(node)) > 1
        return node.is_operator("%in%", *DECISIVE) or node.is_call("ifelse", "is.na")

    def condition(self, test: Callable[..., Any], *operands: Expression) -> Expression:
        return Expression("logical", applied(test, *operands), YES_NO)

    @abstractmethod
    def call(self, node: Node) -> Expression:
        """A function that is more than arithmetic."""

    def number(self, node: Node, dates: bool = False) -> Expression:
        expression = self.compile(node)
        if expression.kind == "factor":
            raise InvalidInput(f"{quote(node)} holds text, so the formula cannot calculate with it")
        if expression.kind == "date" and not dates:
            raise InvalidInput(
                f"{quote(node)} is a date, where a number is needed: subtract another date to get days"
            )
        return expression

    def constants(self, node: Node) -> Floats:
        """Numbers that are the same for everyone: `c(1, 2)`, `1:3`, `quantile(age, 0.5)`."""
        node = node.bare
        given = list(arguments(node).values() if node.kind == "call" else node.children)
        if node.is_call("c"):
            return np.concatenate([self.constants(item) for item in given])
        if node.is_call("seq") or node.is_operator(":"):
            first, last, *by = map(self.constant, given)
            step = by[0] if by else 1 if last >= first else -1
            if not (step and 0 <= (last - first) / step <= MAX_TERMS):
                raise InvalidInput(f"{quote(node)} must give from 1 to {MAX_TERMS} numbers")
            return first + step * np.arange(int((last - first) / step + 1e-10) + 1)
        if node.is_call("quantile"):
            shares = self.constants(given[1]) if given[1:] else np.linspace(0, 1, 5)
            if not ((shares >= 0) & (shares <= 1)).all():
                raise InvalidInput(f"in {quote(node)}, probabilities lie between 0 and 1")
            self.number(given[0], dates=True)
            return self.fix(node, given[0], lambda x: {"value": np.quantile(x, shares)})["value"]
        if node.is_call(*_SUMMARIES) and len(given) == 1:
            self.number(given[0], dates=True)
            return self.fix(node, given[0], lambda x: {"value": _SUMMARIES[node.value](x)})["value"]
        if node.is_operator("+", "-", "*", "/") and len(given) == 2:
            left, right = map(self.constants, given)
            if 1 in (len(left), len(right)):
                with np.errstate(all="ignore"):
                    return _ARITHMETIC[node.value](left, right)
        if node.variables:
            raise InvalidInput(f"{quote(node)} differs between subjects, where a fixed number is needed")
        with np.errstate(all="ignore"):
            return np.atleast_1d(self.number(node, dates=True).function({}))

    def constant(self, node: Node) -> float:
        numbers = self.constants(node)
        if len(numbers) != 1 or not np.isfinite(numbers[0]):
            raise InvalidInput(f"{quote(node)} stands where one finite number is needed")
        return float(numbers[0])

    def flag(self, node: Node | None, default: bool) -> bool:
        return default if node is None else self.constant(node) != 0

    def _is_blank(self, node: Node) -> Expression:
        return self.condition(lambda x: np.isnan(x) * 1.0, self.compile(node))

    def _membership(self, sought: Node, among: Node) -> Expression:
        """As in R, a blank is among nothing but NA, so the result is never blank."""
        items = among.bare.children if among.bare.is_call("c") else (among,)
        listed = [item for item in items if not item.is_na]
        if not any(part.kind == "text" for part in among.walk()):
            listed = [Node("number", repr(float(n))) for item in listed for n in self.constants(item)]
        tests = [self._comparison(Node("operator", "==", (sought, item))) for item in listed]
        if any(item.is_na for item in items):
            tests.append(self._is_blank(sought))
        return self.condition(lambda *found: (sum(one == 1 for one in found) > 0) * 1.0, *tests)

    def _arithmetic(self, node: Node, given: list[Node]) -> Expression:
        operands = [self.number(item, dates=node.value in ("+", "-", *EXTREMES)) for item in given]
        dates = [operand for operand in operands if operand.kind == "date"]
        if node.value in EXTREMES and len(dates) in (0, len(operands)):
            return _extreme(node.value, operands, self.overlooks_blanks(node))
        if not dates:
            signs = {"-": np.negative, "+": np.positive} if len(given) == 1 else {}
            return Expression("number", applied(signs.get(node.value, _ARITHMETIC[node.value]), *operands))
        if node.is_operator("-") and len(dates) == 2:
            return Expression("number", applied(np.subtract, dates[0], on_clock_of(*dates)))
        is_shift = node.is_operator("+") or (node.is_operator("-") and operands[0] is dates[0])
        if is_shift and (len(dates), len(operands)) == (1, 2):
            return Expression("date", applied(_ARITHMETIC[node.value], *operands), zone=dates[0].zone)
        raise InvalidInput(
            f"{quote(node)} mixes dates and numbers; a validated date with no proxy needs the type date"
        )

    def _comparison(self, node: Node) -> Expression:
        one, other = (child.bare for child in node.children)
        left, right = self.compile(one), self.compile(other)
        if "text" in (one.kind, other.kind):
            right = literal(node, other, left) if other.kind == "text" else right
            left = literal(node, one, right) if one.kind == "text" else left
        elif left.kind == right.kind == "factor":
            found = [left.coding.position(label) for label in right.coding.labels or []]
            numbers = [-1 if position is None else left.coding.numbers[position] for position in found]
            right = replace(right, function=recoded(right, numbers))
        elif "factor" in (left.kind, right.kind):
            raise InvalidInput(
                f"{quote(node)} compares text with a number; put quotation marks round a level"
            )
        elif (left.kind == "date") != (right.kind == "date"):
            raise InvalidInput(f'{quote(node)} compares a date with a number; write a date as "2024-01-31"')
        if left.kind == "factor" and node.value not in ("==", "!="):
            raise InvalidInput(f"in {quote(node)}, text can only be compared by ==, != or %in%")
        return self.condition(partial(_tested, node.value), left, on_clock_of(left, right))


def literal(comparison: Node, text: Node, other: Expression) -> Expression:
    """Quoted text, as a value of the expression that it is compared with."""
    zone = np.nan
    if other.coding.levels:
        position = other.coding.position(text.value)
        number, wanted = None if position is None else other.coding.numbers[position], "a level of it"
    elif other.kind == "date":
        (number, zone), wanted = parse_time(text.value) or (None, zone), 'a date such as "2024-01-31"'
    else:
        number, wanted = parse_number(text.value), "a number"
    if number is None:
        raise InvalidInput(f"in {quote(comparison)}, {quote(text.value)} is not {wanted}")
    return replace(other, function=lambda values: np.float64(number), zone=lambda values: zone)
