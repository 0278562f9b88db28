"""A formula and its variables' codings -> functions from values to the columns of a model matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.expressions.blanks import overlooks_blanks, seeing_blanks, unfilled
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.operators import Expression, Function, Values, applied
from multiwave.design.cohort.expressions.smooths import SMOOTHS
from multiwave.design.spec.formula import Formula, Term
from multiwave.design.spec.functions import FACTORS, arguments
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.lazy import cached_property
from multiwave.limits import MAX_TERMS
from multiwave.stats.arrays import Floats
from multiwave.stats.newton import invert

INTERCEPT = "(Intercept)"
#: Discrete variable -> the probability of each level (rows) for each subject.
Mixtures = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Part:
    """One number for each subject: an atom of a term, one level of a factor, an outcome or an offset."""

    name: str
    #: The expression that it is, or is a column of.
    atom: Node
    function: Function
    #: For a function of one discrete variable, its value at each level.
    table: Floats | None

    @cached_property
    def variables(self) -> list[str]:
        return self.atom.variables

    def __call__(self, values: Values, mixtures: Mixtures | None = None) -> Any:
        if mixtures and self.table is not None and self.variables[0] in mixtures:
            return self.table @ mixtures[self.variables[0]]
        if self.atom.kind == "name":
            return self.function(values)
        # What cannot be calculated is NaN, and is refused by row. It may also be a branch not taken.
        with np.errstate(all="ignore"):
            return self.function(values)


def make_part(name: str, atom: Node, function: Function, scope: Scope) -> Part:
    if overlooks_blanks(atom, scope):
        validated = [name for name in atom.variables if isinstance(scope.codings[name], Variable)]
        function = seeing_blanks(function, atom.variables, [*scope.indicated, *validated])
    part = Part(name, atom, function, None)
    if len(part.variables) == 1 and (numbers := scope.codings[part.variables[0]].numbers):
        table = part({part.variables[0]: np.array(numbers)}) + np.zeros(len(numbers))
        # A level that the term cannot take must not spoil the others' mixture.
        return replace(part, table=np.nan_to_num(table, nan=0.0, posinf=0.0, neginf=0.0))
    return part


def numeric_part(node: Node, scope: Scope) -> Part:
    return make_part(str(node), node, scope.number(node).function, scope)


def level_part(name: str, atom: Node, expression: Expression, number: float, scope: Scope) -> Part:
    if atom.kind == "name":
        return make_part(name, atom, lambda values: (values[atom.value] == number) * 1.0, scope)
    return make_part(name, atom, applied(lambda codes: (codes == number) + 0 * codes, expression), scope)


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the model matrix: a product of parts, or the intercept."""

    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts) or INTERCEPT

    @property
    def variables(self) -> set[str]:
        return {name for part in self.parts for name in part.variables}


def matrix(columns: Sequence[Column], values: Values, size: int, mixtures: Mixtures | None = None) -> Floats:
    result = np.empty((len(columns), size))
    for row, column in zip(result, columns, strict=True):
        row[:] = column.parts[0](values, mixtures) if column.parts else 1.0
        for part in column.parts[1:]:
            row *= part(values, mixtures)
    return result


@dataclass(frozen=True)
class _Atom:
    """An atom's `parts`. A factor has one for each level, and `contrasts` for when its first is left out."""

    parts: list[Part]
    contrasts: list[Part] | None = None


@dataclass
class Terms:
    """The columns of a right-hand side, without the intercept.

    `certain` holds the values of the variables that no review can change: a level that none of those subjects
    has is dropped. `first_release` expands a formula as that release did, for the studies that it began.
    """

    scope: Scope
    certain: Values = field(default_factory=dict)
    first_release: bool = False
    #: The levels that were dropped before. With `as_stored`, no other is.
    stored: Mapping[str, list[str]] | None = None
    as_stored: bool = False
    dropped: dict[str, list[str]] = field(default_factory=dict)
    #: For each factor, the level that the others are compared with.
    references: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def expand(self, formula: Formula, intercept: bool) -> list[Column]:
        """As in R, a factor loses its first level when the rest of its term is in an earlier one."""
        atoms = {atom: self._atom(atom) for atom in formula.atoms}
        columns: list[Column] = []
        earlier: list[Term] = []
        for term in formula.terms:
            if term == (formula.outcome,) and formula.time is None and not self.first_release:
                self.warnings.append(
                    f"As in R, the outcome {quote(term[0])} is left off the right-hand side."
                )
                continue
            choices = []
            for atom in term:
                rest, contrasts = set(term) - {atom}, atoms[atom].contrasts
                spanned = not rest or any(rest <= set(other) for other in earlier)
                if contrasts and spanned and not intercept and not (rest and self.first_release):
                    # The first factor stands in for the intercept.
                    spanned, intercept = False, True
                choices.append(contrasts if contrasts and spanned else atoms[atom].parts)
            if len(columns) + prod(map(len, choices)) > MAX_TERMS:
                raise InvalidInput(f"a model may have at most {MAX_TERMS} terms, counting each factor level")
            columns += [Column(parts[::-1]) for parts in product(*choices[::-1])]
            earlier.append(term)
        if self.first_release or all(len(term) == 1 for term in formula.terms):
            return columns
        return _independent(columns, list(atoms.values()), formula.intercept or formula.time is not None)

    def _atom(self, atom: Node) -> _Atom:
        scope = self.scope
        if atom.is_call(*SMOOTHS):
            count, basis = SMOOTHS[atom.value](scope, atom)
            inner = scope.number(arguments(atom)["x"], dates=True)
            columns = (applied(partial(_basis_column, basis, j), inner) for j in range(count))
            return _Atom([make_part(f"{atom}[{j}]", atom, f, scope) for j, f in enumerate(columns, 1)])
        expression = scope.compile(atom)
        coding = expression.coding
        is_factor = expression.kind == "factor" or coding.factor
        # These are factors too, but their one contrast goes by the atom's own name.
        two_valued = (expression.kind == "logical" or coding.indicator) and not self.first_release
        if not (is_factor or two_valued):
            if len(coding.numbers) == 2 and coding.labels:
                self.references[str(atom)] = coding.labels[coding.numbers.index(min(coding.numbers))]
            return _Atom([make_part(str(atom), atom, expression.function, scope)])
        name = factor_name(atom)
        labels = coding.labels if is_factor or atom.kind == "name" else ["FALSE", "TRUE"]
        levels = dict(zip(labels or [], coding.numbers, strict=True))
        if is_factor:
            levels = self._present(name, atom, expression, levels)
        if len(levels) < 2:
            raise InvalidInput(f"the factor {quote(name)} needs at least two levels")
        self.references[name] = next(iter(levels))
        parts = [level_part(f"{name}[{label}]", atom, expression, n, scope) for label, n in levels.items()]
        return _Atom(parts, parts[1:] if is_factor else [replace(parts[1], name=name)])

    def _present(
        self, name: str, atom: Node, factor: Expression, levels: dict[str, float]
    ) -> dict[str, float]:
        if self.first_release or not set(atom.variables) <= set(self.certain):
            return levels
        with np.errstate(all="ignore"):
            codes = factor.function(unfilled(self.certain, atom.variables))
        absent = [label for label, number in levels.items() if not (codes == number).any()]
        if self.stored is not None:
            # An erasure may since have taken a level's last subject. It must not leave the study unreadable.
            stored = self.stored.get(str(atom), [])
            if self.as_stored or len(levels) - len({*stored, *absent}) < 2:
                absent = []
            absent = [label for label in levels if label in stored or label in absent]
        present = {label: number for label, number in levels.items() if label not in absent}
        if absent:
            self.dropped[str(atom)] = absent
            self.warnings.append(
                f"No subject of the study has {quote(name)} at {', '.join(map(quote, absent[:12]))}, so that "
                f"is dropped from its levels. The reference is {quote(next(iter(present), ''))}."
            )
        return present


def _basis_column(basis: Any, index: int, x: Any) -> Floats:
    return np.where(np.isnan(x), np.nan, basis(np.atleast_1d(x))[index])


def factor_name(atom: Node) -> str:
    """`stage` for `factor(stage)`, and for other functions that only divide one column into levels."""
    inner = atom
    while inner.is_call(*FACTORS, "cut"):
        inner = arguments(inner)["x"].bare
    return str(inner if inner.kind == "name" else atom)


def _independent(columns: list[Column], atoms: list[_Atom], intercept: bool) -> list[Column]:
    """Less the columns that earlier ones would determine in any data, such as the last cell of `a:b`.

    R reports those as NA. They are found on invented subjects, who have every combination of levels.
    """
    rng, size = np.random.default_rng(0), 50 * len(columns) + 50
    invented: dict[Part, Floats] = {}
    for atom in atoms:
        if atom.contrasts is None:
            invented |= {part: rng.normal(size=size) for part in atom.parts}
        else:
            dummies = np.eye(len(atom.parts))[:, rng.integers(len(atom.parts), size=size)]
            invented |= zip([*atom.parts, *atom.contrasts], [*dummies, *dummies[1:]], strict=True)
    products = [np.prod([invented[part] for part in column.parts], axis=0) for column in columns]
    x = np.array([np.ones(size)] * intercept + products)
    redundant = invert(x @ x.T, 1e-8)[1][intercept:]
    return [column for column, dropped in zip(columns, redundant, strict=True) if not dropped]
