"""The functions that a formula may call, their arguments, and what to write for those that it may not."""

from difflib import get_close_matches

from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote

_PLAIN = "I offset sqrt exp expm1 log10 log2 log1p abs sign floor ceiling trunc as.numeric as.double"
#: R's arguments in R's order. Those after a | may be left out, and those after a second must be named.
SIGNATURES = dict.fromkeys(f"{_PLAIN} as.integer as.logical as.factor as.character as.Date".split(), "x") | {
    "is.na": "x",
    "log": "x | base",
    "qlogis": "p",
    "plogis": "q",
    "round": "x | digits",
    "ifelse": "test yes no",
    "difftime": "time1 time2 | | units",
    "scale": "x | center scale",
    "factor": "x | levels labels",
    "relevel": "x ref",
    "cut": "x breaks | labels include.lowest right",
    "poly": "x degree | | raw",
    "ns": "x | df knots | Boundary.knots",
    "bs": "x | df knots degree | Boundary.knots",
    "rcs": "x | parms",
    "mean": "x | | na.rm",
    "median": "x | na.rm",
    "sd": "x | na.rm",
    "IQR": "x | na.rm",
    "quantile": "x | probs na.rm",
    "seq": "from to | by",
    "Surv": "time | time2 event | type",
    "cluster": "x",
}
#: These take any number of values.
VARIADIC = ("c", "min", "max", "pmin", "pmax", "strata")
#: Their first argument is read as levels.
FACTORS = ("factor", "as.factor", "as.character", "relevel")

#: These give the same for everyone.
_FIGURES = ("mean", "median", "sd", "IQR", "quantile", "c", "seq")

_ADVICE = {
    "cbind": "cbind() is not supported: one row is one subject, with one outcome",
    "C": "C() is not supported: write factor(x), and relevel(factor(x), ref = ...) for another reference",
    "ordered": "ordered() is not supported: factor(x) fits the same model, with a term for each level",
    "interaction": "interaction() is not supported: a * b fits the same model as interaction(a, b)",
    "coalesce": "coalesce() is not supported: ifelse(is.na(a), b, a) is the same",
    "if_else": "if_else() is not supported: ifelse() is the same",
    "case_when": "case_when() is not supported: nest ifelse(test, yes, no)",
    "between": "between() is not supported: (x >= low & x <= high) is the same",
    "ln": "ln() is not supported: log() is the natural logarithm",
    "pol": "pol() is not supported: poly(x, degree, raw = TRUE) is the same",
}


def arguments(call: Node) -> dict[str, Node]:
    """A call's arguments under their full names, without `na.rm`."""
    return {key: node for key, node in _matched(call).items() if key != "na.rm"}


def operands(node: Node) -> list[Node]:
    """The parts of an expression that differ between subjects: no knots, breaks or figures of the cohort."""
    if node.kind != "call":
        return list(node.children)
    given = arguments(node)
    if node.is_call(*_FIGURES) or (node.is_call("min", "max") and len(given) == 1):
        return []
    return [given["x"]] if "x" in given and not node.is_call("log", "round") else list(given.values())


def column_in(node: Node) -> str | None:
    """The column that an expression is, perhaps in I(), or in factor() with no levels stated."""
    node = node.bare
    if node.is_call("I", *FACTORS) and len(given := arguments(node)) == 1:
        return column_in(given["x"])
    return node.value if node.kind == "name" else None


def removes_blanks(call: Node) -> bool:
    """Whether it has `na.rm = TRUE`."""
    given = _matched(call).get("na.rm")
    return given is not None and given.bare.value not in ("FALSE", "0")


def _matched(call: Node) -> dict[str, Node]:
    """As R matches arguments: by name or its start, then by place."""
    name = call.value
    if name not in SIGNATURES and name not in VARIADIC:
        near = get_close_matches(name, [*SIGNATURES, *VARIADIC], n=1, cutoff=0.7)
        hint = f"did you mean {near[0]}()?" if near else "work it out as a column of the cohort"
        raise InvalidInput(_ADVICE.get(name, f"the function {quote(name)} is not allowed; {hint}"))
    unnamed = [child for child in call.children if child.kind != "named"]
    signature = f"{' '.join(map(str, range(max(len(unnamed), 1))))} | | na.rm"
    needed, optional, by_name = map(str.split, (SIGNATURES.get(name, signature) + "||").split("|")[:3])
    known, given = needed + optional + by_name, dict[str, Node]()
    for child in (child for child in call.children if child.kind == "named"):
        matches = [child.value] if child.value in known else [k for k in known if k.startswith(child.value)]
        if len(matches) != 1 or matches[0] in given:
            takes = "" if name in VARIADIC else f"; it takes {', '.join(known)}"
            raise InvalidInput(f"{name}() cannot take {quote(child.value)} here{takes}")
        given[matches[0]] = child.children[0]
    places = [key for key in needed + optional if key not in given]
    given |= dict(zip(places, unnamed, strict=False))
    if len(unnamed) > len(places) or not set(needed) <= set(given):
        raise InvalidInput(f"{name}() takes {', '.join(known)}, which {quote(call)} does not fit")
    return {key: given[key] for key in known if key in given}
