"""A formula's tree -> its outcome, terms and offsets, expanded as R expands them."""

from dataclasses import dataclass, replace
from functools import lru_cache

from multiwave.design.spec.functions import FACTORS, arguments
from multiwave.design.spec.syntax import COMPARISONS, LOGICAL, Node, parse_tree
from multiwave.errors import InvalidInput, quote
from multiwave.lazy import cached_property
from multiwave.limits import MAX_FORMULA_DEPTH, MAX_TERMS

#: A product of atoms: names, function calls and conditions.
Term = tuple[Node, ...]

#: Calls that stand among the terms, and give no coefficient.
_SPECIALS = ("offset", "strata", "cluster")
_PLACES = dict.fromkeys(_SPECIALS, "as a term by itself") | {"Surv": "as the outcome"}


@dataclass(frozen=True)
class Formula:
    """In a Cox formula, `outcome` is the event and `time` the exit."""

    outcome: Node | None
    time: Node | None
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    intercept: bool
    #: Where R's reading may not be the writer's: offsets after a minus, and each a/b that is no ratio.
    subtracted: tuple[Node, ...]
    nestings: tuple[Node, ...]
    entry: Node | None = None
    #: What each baseline hazard of a Cox model belongs to.
    strata: tuple[Node, ...] = ()
    #: The column that names each subject's cluster. It is not among the `variables`.
    cluster: str | None = None
    #: The conditions of being in the model that only a review can settle.
    conditions: tuple[Node, ...] = ()

    @cached_property
    def atoms(self) -> list[Node]:
        """Each atom of the right-hand side's terms, once."""
        return list(dict.fromkeys(atom for term in self.terms for atom in term))

    @cached_property
    def responses(self) -> list[Node]:
        return [node for node in (self.entry, self.time, self.outcome) if node is not None]

    @cached_property
    def expressions(self) -> list[Node]:
        return [*self.responses, *self.atoms, *self.offsets, *self.strata, *self.conditions]

    @cached_property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for node in self.expressions for name in node.variables))

    @cached_property
    def response_variables(self) -> list[str]:
        return list(dict.fromkeys(name for node in self.responses for name in node.variables))

    @cached_property
    def factors(self) -> set[str]:
        """Columns wrapped in factor() or its like."""
        calls = (node for root in self.expressions for node in root.walk() if node.is_call(*FACTORS))
        wrapped = (*(arguments(call)["x"].bare for call in calls), *self.strata)
        return {inner.value for inner in wrapped if inner.kind == "name"}

    @cached_property
    def matched(self) -> set[str]:
        """Columns that are compared with quoted text."""
        tests = (
            node for root in self.expressions for node in root.walk() if node.is_operator("==", "!=", "%in%")
        )
        quoted = (test for test in tests if any(node.kind == "text" for node in test.walk()))
        return {side.bare.value for test in quoted for side in test.children if side.bare.kind == "name"}

    @cached_property
    def calculated(self) -> set[str]:
        """Columns that must be numbers or dates, for what is done with them."""
        operands = [self.entry, self.time, *self.offsets]
        for node in (node for root in self.expressions for node in root.walk()):
            matches = node.is_operator("==", "!=", "%in%") and not any(
                p.kind == "number" for p in node.walk()
            )
            if node.kind == "operator" and not matches:
                operands += node.children
            elif node.kind == "call" and not node.is_call(*FACTORS, "ifelse", "I", "is.na"):
                operands += arguments(node).values()
        return {name for node in operands if node for name in _passed_on(node)}


def _passed_on(node: Node) -> list[str]:
    """The columns whose values an expression gives as they are."""
    node = node.bare
    if node.is_call("ifelse"):
        return [name for branch in ("yes", "no") for name in _passed_on(arguments(node)[branch])]
    return [node.value] if node.kind == "name" else []


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Read `outcome ~ terms`."""
    tree = parse_tree(text)
    if not tree.is_operator("~"):
        raise InvalidInput("a formula has the form outcome ~ terms")
    left, right = tree.children[0].bare, tree.children[1]
    if not left.is_call("Surv"):
        return _formula(_checked(left), None, right)
    given = arguments(left)
    kind = given.pop("type", None)
    *times, event = (_checked(node.bare) for node in given.values())
    if not times:
        raise InvalidInput("write Surv(time, event), or Surv(entry, exit, event) for delayed entry")
    if kind not in (None, Node("text", "counting" if len(times) == 2 else "right")):
        raise InvalidInput(
            'Surv takes only right-censored times: type = "right", or "counting" with an entry time'
        )
    return replace(_formula(event, times[-1], right), entry=times[0] if len(times) == 2 else None)


@lru_cache(maxsize=256)
def parse_predictors(text: str) -> Formula:
    """Read a right-hand side by itself."""
    formula = _formula(None, None, parse_tree(text.strip().removeprefix("~")))
    if formula.offsets or formula.strata or formula.cluster:
        raise InvalidInput("an imputation model takes no offset, strata or cluster")
    return formula


@lru_cache(maxsize=256)
def parse_condition(text: str) -> Formula:
    """Read a subset, such as `age < 18 & site == "A"`. It is the formula's one atom."""
    node = _checked(parse_tree(text).bare)
    if not node.variables:
        raise InvalidInput("a subset must name a column")
    return Formula(None, None, ((node,),), (), True, (), ())


@lru_cache(maxsize=256)
def conditions_of(subset: str) -> tuple[Node, ...]:
    """The parts of a subset that `&` joins."""

    def parts(node: Node) -> tuple[Node, ...]:
        return sum((parts(side.bare) for side in node.children), ()) if node.is_operator("&") else (node,)

    return parts(parse_condition(subset).atoms[0])


@lru_cache(maxsize=256)
def parse_computed(text: str) -> Node:
    """Read how one variable follows from others, such as `weight / (height / 100)^2`."""
    node = _checked(parse_tree(text).bare)
    if not node.variables:
        raise InvalidInput("a computed variable must name those that it is computed from")
    return node


def _formula(outcome: Node | None, time: Node | None, right: Node) -> Formula:
    for node in (outcome, time):
        if node is not None and not node.variables:
            raise InvalidInput("the outcome must name a column")
    expansion = _Expansion()
    terms, expanded = [], expansion.expand(right)
    for term in expanded:
        if not any(atom.is_call(*_SPECIALS) for atom in term):
            terms.append(tuple(sorted(term, key=expansion.seen.index)))
        elif len(term) > 1:
            raise InvalidInput(
                "an offset cannot be part of an interaction"
                if any(atom.is_call("offset") for atom in term)
                else "strata() and cluster() cannot be part of an interaction"
            )
    offsets = [atom for atom in expansion.seen if atom.is_call("offset")]
    subtracted = tuple(offset for offset in offsets if (offset,) not in expanded)
    if not terms and not expansion.intercept:
        raise InvalidInput("the formula has no terms")
    inner = tuple(arguments(offset)["x"].bare for offset in offsets)
    ordered = tuple(sorted(terms, key=len))
    strata, clusters = (
        [node.bare for term in expanded if term[0].is_call(name) for node in arguments(term[0]).values()]
        for name in ("strata", "cluster")
    )
    if len(clusters) > 1 or any(node.kind != "name" for node in clusters):
        raise InvalidInput("a formula takes one cluster(), round the name of one column")
    formula = Formula(
        outcome, time, ordered, inner, expansion.intercept, subtracted, tuple(expansion.nestings)
    )
    return replace(formula, strata=tuple(strata), cluster=clusters[0].value if clusters else None)


class _Expansion:
    def __init__(self) -> None:
        self.intercept = True
        self.seen: list[Node] = []
        self.nestings: list[Node] = []

    def expand(self, node: Node, negated: bool = False) -> list[Term]:
        node = node.bare
        if node.kind == "number" and node.value in ("0", "1"):
            self.intercept = (node.value == "1") != negated
            return []
        if node.is_operator("^"):
            return self.power(node)
        nests = node.is_operator("%in%") and node.children[1].variables
        if not (nests or node.is_operator("+", "-", ":", "*", "/")):
            atom = _atom(node)
            self.seen += [atom] if atom not in self.seen else []
            return [(atom,)]
        if node.value not in "+-" and not all(child.variables for child in node.children):
            raise InvalidInput(f"{quote(node)} is not a term; write I(...) for arithmetic, as in I({node})")
        left = self.expand(node.children[0], negated) if len(node.children) == 2 else []
        right = self.expand(node.children[-1], negated != (node.value == "-"))
        if node.value == "-":
            removed = {frozenset(term) for term in right}
            return [term for term in left if frozenset(term) not in removed]
        if node.value == "+":
            return _distinct(left + right)
        if not left or not right:
            raise InvalidInput(f"one side of {quote(node)} has no terms")
        if node.value == "/":
            self.nestings.append(node)
            return _distinct(left + _products([sum(left, ())], right))
        if nests:
            return _products(left, [sum(right, ())])
        return _distinct((left + right) * (node.value == "*") + _products(left, right))

    def power(self, node: Node) -> list[Term]:
        """Every interaction of up to so many terms."""
        base, order = node.children[0], node.children[1].bare
        terms = crossed = self.expand(base) if base.variables else []
        if len(terms) < 2 or not (
            order.kind == "number" and order.value.isdecimal() and int(order.value) > 0
        ):
            raise InvalidInput(f"{quote(node)} is not a term; write I(...) for arithmetic, as in I({node})")
        for _ in range(min(int(order.value), len(terms)) - 1):
            crossed = _products(terms, crossed)
        return crossed


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])


def _distinct(terms: list[Term]) -> list[Term]:
    distinct = list({frozenset(term): term for term in terms}.values())
    if len(distinct) > MAX_TERMS:
        raise InvalidInput(f"a formula may have at most {MAX_TERMS} terms")
    return distinct


def _atom(node: Node) -> Node:
    if node.is_operator("~"):
        raise InvalidInput("the formula has a ~ too many")
    if node.is_operator("|") and (node.children[0].kind == "number" or node.children[0].is_operator("+")):
        raise InvalidInput(
            f"{quote(node)} is a random effect, and those are not supported; for subjects who "
            "are grouped in sites, write + cluster(site)"
        )
    if node.kind in ("number", "text", "constant"):
        raise InvalidInput(f"{quote(node)} is not a term; a column's name has no quotation marks round it")
    for inner in arguments(node).values() if node.is_call(*_SPECIALS) else [node]:
        _checked(inner)
    if not node.variables:
        raise InvalidInput(f"the term {quote(node)} names no column")
    inner = node.children[0].bare if node.is_call("I") else node
    if inner is node and _swallows_terms(node):
        raise InvalidInput(f"{quote(node)} compares a whole sum; put parentheses round the comparison")
    return inner if _is_condition(inner) else node


def _is_condition(node: Node) -> bool:
    return node.bare.is_operator(*COMPARISONS, *LOGICAL, "%in%")


def _swallows_terms(node: Node) -> bool:
    """Whether a condition without parentheses has taken in its neighbours, as in `x + age > 1`."""
    return node.is_operator(*COMPARISONS, *LOGICAL) and any(
        (side.is_operator("+", "*") and len(side.variables) > 1) or _swallows_terms(side)
        for side in node.children
    )


def _checked(node: Node) -> Node:
    """An expression, refused if it calls anything unlisted."""
    if node.height > MAX_FORMULA_DEPTH:
        raise InvalidInput(f"a formula may nest at most {MAX_FORMULA_DEPTH} deep")
    for part in node.walk():
        if part.is_operator("~") or (part.is_operator(":") and part.variables):
            raise InvalidInput(f"{quote(part.value)} cannot stand inside {quote(node)}")
        if part.is_call(*_PLACES):
            raise InvalidInput(f"{part.value}() can only be used {_PLACES[part.value]}")
        if part.kind == "call":
            arguments(part)
    return node
