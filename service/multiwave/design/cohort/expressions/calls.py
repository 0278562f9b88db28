"""The functions of a formula that are more than arithmetic: choices, levels, dates and scaling."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import YES_NO, Coding, label_of, level_order
from multiwave.design.cohort.expressions.operators import (
    Expression,
    Operators,
    applied,
    chosen,
    factor_of,
    literal,
    on_clock_of,
    recoded,
)
from multiwave.design.spec.functions import arguments
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_LEVELS
from multiwave.stats.arrays import Floats

_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1_440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


class Scope(Operators):
    """Everything that an expression may use."""

    #: The columns whose blanks are filled where a term needs them, and have an indicator.
    indicated: Sequence[str] = ()

    def call(self, node: Node) -> Expression:
        if node.value not in _CALLS:
            raise InvalidInput(f"{node.value}() makes several columns, so it must be a term by itself")
        return _CALLS[node.value](self, node)


def _ifelse(scope: Scope, call: Node) -> Expression:
    given = arguments(call)
    test, branches = scope.number(given["test"]), [scope.compile(given[name]) for name in ("yes", "no")]
    # NA is of whichever kind the other answer is.
    kinds = {b.kind for b, name in zip(branches, ("yes", "no"), strict=True) if not given[name].is_na}
    if len(kinds) > 1 and kinds != {"number", "logical"}:
        raise InvalidInput(f"in {quote(call)}, both answers must be numbers, both text or both dates")
    if kinds == {"factor"}:
        labels = level_order({label for branch in branches for label in branch.coding.labels or []})
        branches = [
            factor_of(labels, recoded(branch, [labels.index(text) for text in branch.coding.labels]))
            if branch.coding.labels
            else branch
            for branch in branches
        ]
        return factor_of(labels, chosen(test.function, *branches).function)
    result = chosen(test.function, *branches)
    if kinds == {"logical"}:
        return Expression("logical", result.function, YES_NO)
    return Expression("date" if kinds == {"date"} else "number", result.function, zone=result.zone)


def _as_levels(scope: Scope, node: Node, call: Node) -> Expression:
    """Any expression as a factor, with its levels in their usual order."""
    inner = scope.compile(node)
    if inner.coding.levels:
        return replace(inner, kind="factor")

    def work(x: Floats) -> dict[str, Any]:
        if len(levels := np.unique(x)) > MAX_LEVELS:
            raise InvalidInput(f"in {quote(call)}, a factor may have at most {MAX_LEVELS} levels")
        return {"levels": levels}

    return Expression("factor", inner.function, Coding(levels=scope.fix(call, node, work)["levels"].tolist()))


def _listed(scope: Scope, node: Node) -> list[str]:
    """The words or numbers of `c(...)`, as text."""
    items = node.bare.children if node.bare.is_call("c") else [node.bare]
    if any(item.is_na for item in items):
        raise InvalidInput(
            f"in {quote(node)}, NA cannot be a level: name the blanks with ifelse(is.na(...), ...)"
        )
    if all(item.kind in ("text", "constant") for item in items):
        return [item.value for item in items]
    return [label_of(number) for number in scope.constants(node).tolist()]


def _in_order(inner: Expression, positions: list[int], labels: list[str]) -> Expression:
    """The levels at `positions`, under new `labels`. Two with one label become one, and the rest none."""
    distinct = list(dict.fromkeys(labels))
    numbers = [np.nan] * len(inner.coding.numbers)
    for position, label in zip(positions, labels, strict=True):
        numbers[position] = distinct.index(label)
    return factor_of(distinct, recoded(inner, numbers))


def _factor(scope: Scope, call: Node) -> Expression:
    given = arguments(call)
    inner = _as_levels(scope, given["x"], call)
    if len(given) == 1 and call.value != "as.character":
        return inner
    own = inner.coding.labels or []
    levels = _listed(scope, given["levels"]) if "levels" in given else own
    levels = level_order(own) if call.value == "as.character" else levels
    positions = [inner.coding.position(level) for level in levels]
    labels = _listed(scope, given["labels"]) if "labels" in given else levels
    if len(labels) != len(levels):
        raise InvalidInput(f"{quote(call)} needs one label for each of its {len(levels)} levels")
    found = {p: label for p, label in zip(positions, labels, strict=True) if p is not None}
    if not found:
        raise InvalidInput(f"{quote(call)} names no level that there is")
    return _in_order(inner, list(found), list(found.values()))


def _relevel(scope: Scope, call: Node) -> Expression:
    """As in R, a quoted `ref` is a level, and a number is a level's position."""
    given = arguments(call)
    inner, ref = _as_levels(scope, given["x"], call), given["ref"].bare
    labels = inner.coding.labels or []
    first = inner.coding.position(ref.value)
    if ref.kind == "number" and ref.value.isdecimal():
        place = int(ref.value) - 1
        if first not in (None, place):
            raise InvalidInput(
                f"in {quote(call)}, R would take {ref} as a level's position, not as the level {ref}: "
                "put quotation marks round the level that you mean"
            )
        first = place if 0 <= place < len(labels) else None
    if first is None or ref.kind not in ("text", "number"):
        raise InvalidInput(f"in {quote(call)}, {inner.coding.not_a_level(ref.value)}")
    positions = [first, *(p for p in range(len(labels)) if p != first)]
    return _in_order(inner, positions, [labels[p] for p in positions])


def _cut(scope: Scope, call: Node) -> Expression:
    given = arguments(call)
    inner, breaks = scope.number(given["x"], dates=True), np.sort(scope.constants(given["breaks"]))
    right, lowest = scope.flag(given.get("right"), True), scope.flag(given.get("include.lowest"), False)
    counted = len(breaks) == 1
    if counted:
        if not 2 <= breaks[0] <= MAX_LEVELS:
            raise InvalidInput(f"in {quote(call)}, breaks are numbers to cut at, or a count of intervals")
        count = int(breaks[0])
        breaks = scope.fix(call, given["x"], lambda x: {"breaks": np.linspace(x.min(), x.max(), count + 1)})[
            "breaks"
        ]
    if not (np.diff(breaks) > 0).all() or len(breaks) > MAX_LEVELS + 1:
        raise InvalidInput(f"in {quote(call)}, the breaks must differ, and make at most {MAX_LEVELS} levels")
    opens, closes = ["(" if right else "["] * (len(breaks) - 1), ["]" if right else ")"] * (len(breaks) - 1)
    if lowest or counted:
        opens[0], closes[-1] = "[", "]"
    ends = [f"{low:.6g},{high:.6g}".replace("inf", "Inf") for low, high in pairwise(breaks)]
    labels = list(map("".join, zip(opens, ends, closes, strict=True)))
    # Outer breaks that are the cohort's own extremes must not shut out a true value beyond its proxies.
    edges = breaks.copy()
    if counted or (lowest and given["breaks"].variables):
        low, high = scope.fix(Node("call", "range", (given["x"],)), given["x"], _range)["value"]
        edges[breaks == low], edges[breaks == high] = -np.inf, np.inf

    def interval(x: Any) -> Any:
        inside = ((x > edges[0]) | ((x == edges[0]) & (opens[0] == "["))) & (
            (x < edges[-1]) | ((x == edges[-1]) & (closes[-1] == "]"))
        )
        return np.where(inside, np.searchsorted(edges[1:-1], x, side="left" if right else "right"), np.nan)

    result = factor_of(labels, applied(interval, inner))
    if "labels" not in given:
        return result
    if given["labels"].bare.value == "FALSE":
        return Expression("number", applied(lambda position: position + 1, result))
    if len(named := _listed(scope, given["labels"])) != len(labels):
        raise InvalidInput(f"{quote(call)} needs one label for each of its {len(labels)} intervals")
    return _in_order(result, list(range(len(labels))), named)


def _range(x: Floats) -> dict[str, Any]:
    return {"value": [x.min(), x.max()]}


def _as_numeric(scope: Scope, call: Node) -> Expression:
    """A number stays itself. As in R, a factor gives the positions of its levels, from 1."""
    given = arguments(call)["x"].bare
    inner = scope.compile(given)
    if inner.kind == "factor" and given.kind == "name" and not inner.coding.ordered:
        raise InvalidInput(
            f"{quote(given)} holds text, so {quote(call)} would number it alphabetically: declare its levels "
            "in order"
        )
    if given.is_call("as.character"):
        return scope.number(arguments(given)["x"])
    if inner.kind == "factor":
        return Expression("number", recoded(inner, [1.0 + i for i in range(len(inner.coding.numbers))]))
    return Expression("number", applied(np.trunc, inner) if call.value == "as.integer" else inner.function)


def _as_date(scope: Scope, call: Node) -> Expression:
    given = arguments(call)["x"].bare
    if given.kind == "text":
        return literal(call, given, Expression("date", lambda values: None))
    return Expression("date", applied(np.floor, _date(scope, given)))


def _date(scope: Scope, node: Node) -> Expression:
    if (expression := scope.compile(node)).kind != "date":
        raise InvalidInput(f"{quote(node)} does not hold dates")
    return expression


def _difftime(scope: Scope, call: Node) -> Expression:
    given = arguments(call)
    unit = given.get("units", Node("text", "days")).value
    days = [length for name, length in _DAYS.items() if unit and name.startswith(unit)]
    if len(days) != 1:
        raise InvalidInput(f"in {quote(call)}, units is one of {', '.join(_DAYS)}")
    later = _date(scope, given["time1"])
    earlier = on_clock_of(later, _date(scope, given["time2"]))
    return Expression("number", applied(lambda end, start: (end - start) / days[0], later, earlier))


def _scale(scope: Scope, call: Node) -> Expression:
    """Each of `center` and `scale` is a number, or says whether to take one from the cohort."""
    given = arguments(call)
    inner = scope.number(given["x"], dates=True)
    stated: dict[str, float] = {}
    for name, neutral in (("center", 0.0), ("scale", 1.0)):
        if name in given and given[name].bare.value != "TRUE":
            stated[name] = neutral if given[name].bare.value == "FALSE" else scope.constant(given[name])

    def work(x: Floats) -> dict[str, Any]:
        centre = stated.get("center", x.mean())
        return {
            "center": centre,
            "scale": stated.get("scale", np.sqrt(((x - centre) ** 2).sum() / (len(x) - 1))),
        }

    figures = stated if len(stated) == 2 else {k: v[0] for k, v in scope.fix(call, given["x"], work).items()}
    return Expression("number", applied(lambda x: (x - figures["center"]) / figures["scale"], inner))


_CALLS: dict[str, Callable[[Scope, Node], Expression]] = {
    "ifelse": _ifelse,
    "relevel": _relevel,
    "cut": _cut,
    "scale": _scale,
    "difftime": _difftime,
    "as.Date": _as_date,
    **dict.fromkeys(("factor", "as.factor", "as.character"), _factor),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), _as_numeric),
}
