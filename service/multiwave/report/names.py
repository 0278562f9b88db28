"""Variables, terms and strata in a reader's words. The API keeps their exact names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from multiwave.design.cohort.strata import Condition, Stratum, rule_name
from multiwave.design.reviews.result_types import Estimate
from multiwave.design.spec.wording import Wording
from multiwave.errors import quote
from multiwave.report.digits import stated
from multiwave.report.wording import AGREEMENT
from multiwave.spelling import date_text, parse_number

_OWN = {
    "naive risk": "risk score on record",
    "naive residual": "residual on record",
    "review_status": "Eligibility",
}
_PLAIN = Wording()


class Names:
    """`wordings` is by column or validated name. A variable that has none keeps the name it was given."""

    def __init__(self, wordings: Mapping[str, Wording], strata: Iterable[Stratum] = ()) -> None:
        self._wordings = wordings
        self._strata = list(strata)
        self._rules = {s.name: s.conditions for s in self._strata if s.name.endswith(rule_name(s.conditions))}
        cuts: dict[str, set[float]] = defaultdict(set)
        for condition in (condition for rule in self._rules.values() for condition in rule):
            cuts[condition.column] |= {c for c in (condition.above, condition.at_most) if c is not None}
        self._cuts = {column: _rounded(values) for column, values in cuts.items()}

    def variable(self, name: str) -> str:
        return self._wordings.get(name, _PLAIN).label or _OWN.get(name, name)

    def with_unit(self, name: str) -> str:
        unit = self._wordings.get(name, _PLAIN).unit
        return self.variable(name) + (f" ({unit})" if unit else "")

    def level(self, name: str, level: str) -> str:
        return self._wordings.get(name, _PLAIN).value_labels.get(level, level)

    def term(self, term: str, references: Mapping[str, str] | None = None, family: str = "") -> str:
        """`stage[2]:age` is "Stage: II \N{MULTIPLICATION SIGN} Age"."""
        if term == "(Intercept)":
            return "Intercept"
        measure, _, subgroup = term.partition(":")
        if family == "accuracy" and measure in AGREEMENT:
            return ", ".join([AGREEMENT[measure], *([self._part(subgroup, {})] if subgroup else [])])
        if self.is_interaction(term):
            return " \N{MULTIPLICATION SIGN} ".join(self._part(part, {}) for part in _factors(term))
        unit = self._wordings.get(term, _PLAIN).unit
        return self._part(term, references or {}) + (f", per {unit}" if unit else "")

    def is_interaction(self, term: str) -> bool:
        return term not in self._wordings and len(_factors(term)) > 1

    def split(self, term: str) -> tuple[str, str] | None:
        """`stage[2]` is level 2 of stage."""
        match = re.fullmatch(r"(.+?)\[(.+)\]", term, re.DOTALL)
        return (
            None if not match or term in self._wordings or self.is_interaction(term) else (match[1], match[2])
        )

    def _part(self, part: str, references: Mapping[str, str]) -> str:
        if (split := self.split(part)) is None:
            return self.variable(part) + self._second_level(part, references.get(part))
        name, level = split
        if re.match(r"(poly|ns|rcs)\(", name):
            return f"{name}, part {level}"
        against = f" vs {self.level(name, references[name])}" if name in references else ""
        return f"{self.variable(name)}: {self.level(name, level)}{against * (level != 'missing')}"

    def _second_level(self, name: str, reference: str | None) -> str:
        """A variable with two values has one term, which compares them."""
        labels = self._wordings.get(name, _PLAIN).value_labels
        others = [level for level in labels if level != reference]
        if reference not in labels or len(others) != 1 or not are_adjacent(reference, others[0]):
            return ""
        return f": {labels[others[0]]} vs {labels[reference]}"

    def coding(self, fit: Estimate, references: Mapping[str, str]) -> tuple[str | None, dict[str, str]]:
        """An estimate's `event`, and some of its `references`."""
        said = [f"{self.variable(name)} is {self.level(name, level)}" for name, level in fit.positive.items()]
        worded = {self.variable(n): self.level(n, reference) for n, reference in references.items()}
        return ", which the flag says when ".join(said) or fit.event, worded

    def stratum(self, name: str) -> str:
        rule = self._rules.get(name, ())
        batch = name.removesuffix(rule_name(rule)).rstrip(", ")
        return "; ".join(filter(None, [batch, *map(self._condition, rule)])) if rule else name

    def _condition(self, condition: Condition) -> str:
        column, gaps = condition.column, " or missing" * condition.missing
        spelt = date_text if condition.dates else self._cuts[column].__getitem__
        low, high = (None if cut is None else spelt(cut) for cut in (condition.above, condition.at_most))
        if condition.level is not None:
            text = "not " * condition.negated + self.level(column, condition.level) + gaps
        elif low is not None:
            text = (f"over {low}" if high is None else f"over {low}, up to {high}") + gaps
        elif high is not None:
            text = f"up to {high}{gaps}"
        else:
            text = "missing" if condition.missing else "known"
        return f"{self.variable(column)}: {text}"

    def warnings(self, warnings: Sequence[str]) -> list[str]:
        """Each once. Of three or more that differ only in strata and counts, the first speaks for all."""
        quoted, alike = [quote(stratum.name) for stratum in self._strata], defaultdict(list)
        for text in dict.fromkeys(warnings):
            bare = text
            for name in quoted:
                bare = bare.replace(name, "")
            alike[text if bare == text else re.sub(r"[\d,]", "", bare)].append(text)
        kept = []
        for texts in alike.values():
            kept += (
                [f"{texts[0]} In all, {len(texts)} strata have such a warning."] if len(texts) > 2 else texts
            )
        for name in self._rules:
            kept = [text.replace(quote(name), f"“{self.stratum(name)}”") for text in kept]
        return kept


def are_adjacent(level: str, other: str) -> bool:
    """Whether one term is sure to compare them. Two numbers may be modelled as they are, by steps of 1."""
    low, high = parse_number(level), parse_number(other)
    return low is None or high is None or abs(high - low) == 1


def _factors(term: str) -> list[str]:
    """The parts of an interaction. A colon within brackets belongs to a level or a call."""
    parts, depth = [""], 0
    for letter in term:
        depth += (letter in "([") - (letter in ")]")
        if letter == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _rounded(cuts: set[float]) -> dict[float, str]:
    """To the digits that tell the two nearest cuts apart, and at least to a tenth."""
    gap = min([0.5, *(high - low for low, high in pairwise(sorted(cuts)))])
    return {cut: stated(cut, gap) for cut in cuts}
