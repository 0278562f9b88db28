"""What each choice of a REDCap field means to the study. Where that is not plain, a person must say."""

import html
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from multiwave.connectors.redcap.form import STATUSES, slug
from multiwave.design import STATUS_COLUMN, Variable
from multiwave.design.cohort.codebook import label_of
from multiwave.design.cohort.event_words import says_event
from multiwave.errors import Fault, quote
from multiwave.spelling import MISSING_AMONG_NUMBERS, NO, YES, fold

STATUS = Variable(name=STATUS_COLUMN, proxy=None, kind="categorical", levels=list(STATUSES))

_TAG = re.compile(r"</?[A-Za-z][^<>]*>")
_DENIAL = re.compile(r"\b(no|not|non\w*|never|absent|neg(ative)?|false|without|denie[sd]|unchecked)\b|n't\b")
_ASSENT = re.compile(r"(yes|ever|present|pos(itive)?|true|checked)\b")
_NO_ANSWER = re.compile(
    r"\b(unknown|unclear|unsure|uncertain|missing|refused|don't know"
    r"|not (known|sure|recorded|documented|stated|available|applicable|assessed|done))\b"
)
_MOST_SHOWN = 12


@dataclass(frozen=True)
class Choices:
    """A field's labels by code.

    A `list` is a radio or a drop-down, and `boxes` a checkbox field. A `box` is one on its own, whose codes
    are 1 for ticked and 0 for not. It is a `named box` if the mapping has picked it out.
    """

    field: str
    kind: Literal["list", "boxes", "box", "named box"]
    labels: dict[str, str]


def parse_choices(listed: str) -> dict[str, str]:
    """Labels by code, from the likes of `0, No | 1, Yes`."""
    parts = (choice.partition(",") for choice in re.split(r"[|\n]", listed) if choice.strip())
    return {code.strip(): label.strip() for code, _, label in parts}


def plain_text(label: str) -> str:
    """A label as the reviewer sees it."""
    return " ".join(html.unescape(_TAG.sub("", label)).split())


def one_box(field: str, label: str, *, named: bool) -> Choices:
    return Choices(field, "named box" if named else "box", {"1": label, "0": "Unchecked"})


def _value(variable: Variable, text: str) -> str | None:
    """The study's value that some text spells."""
    if len(variable.levels or ()) > 2 and not variable.text and fold(text) in YES | NO:
        return None  # Among 0, 1 and 2, nothing says which is yes.
    try:
        return label_of(variable.read(text))
    except ValueError:
        return None


def _says_no(label: str) -> bool:
    return bool(_DENIAL.search(fold(label))) and not _is_no_answer(label)


def _is_no_answer(label: str) -> bool:
    return fold(label) in MISSING_AMONG_NUMBERS - {"", "none", "nil"} or bool(_NO_ANSWER.search(fold(label)))


class Reading:
    """One field, read for one variable. `given` is the variable's `codes` in the mapping."""

    def __init__(
        self,
        variable: Variable,
        choices: Choices,
        given: Mapping[str, str | int],
        is_missing: Callable[[str], bool],
    ) -> None:
        self._variable, self._choices = variable, choices
        self._labels = {code: plain_text(label) for code, label in choices.labels.items()}
        self._given = self._by_code({fold(key): str(level) for key, level in given.items()})
        self._as_written = {
            code: _value(variable, html.unescape(label)) for code, label in choices.labels.items()
        }
        self._by_label = {
            code: self._as_written[code] or _value(variable, label) for code, label in self._labels.items()
        }
        #: The choices that are answers, and of those the ones that the mapping leaves open.
        self._answers = [
            c for c in self._labels if c in self._given or self._by_label[c] or not is_missing(c)
        ]
        self._open = [code for code in self._answers if code not in self._given]
        self._of_code = {code: _value(variable, code) for code in self._open}
        clashing = [c for c in self._open if self._by_label[c] not in (None, self._of_code[c])]
        # A list whose labels are the levels, letter for letter, has said what its codes mean.
        self._labels_rule = bool(
            choices.kind == "list"
            and variable.levels
            and clashing
            and all(map(self._as_written.get, clashing))
        )

    def _by_code(self, given: dict[str, str]) -> dict[str, str]:
        """The mapping's keys may be codes or labels, and a label may be another choice's code."""
        codes = {fold(code): code for code in self._labels}
        labels = {fold(label): code for code, label in self._labels.items()}
        only_labels = given.keys() <= labels.keys() and not given.keys() <= codes.keys()
        keys = labels if only_labels else labels | codes
        return {keys[key]: given[key] for key in sorted(given.keys() & keys, key=codes.__contains__)}

    def _meaning(self, code: str) -> str | None:
        if code in self._given:
            return _value(self._variable, self._given[code])
        return self._by_label[code] or (None if self._labels_rule else self._of_code[code])

    @property
    def codes(self) -> dict[str, str]:
        """Each answer's value. One that has none keeps its words, for the message that refuses it."""
        return {c: self._meaning(c) or self._given.get(c) or self._labels[c] or c for c in self._answers}

    @property
    def is_plain(self) -> bool:
        meanings = {self._meaning(code) for code in self._answers} - {None}
        needed = 1 if self._variable is STATUS else 2
        if self._open and len(meanings) < min(needed, len(self._answers)):
            return False
        return self._labels_rule or all(map(self._agrees, self._open))

    def _agrees(self, code: str) -> bool:
        """Whether a choice cannot be stored as something that its label does not say."""
        variable, label, value = self._variable, self._labels[code], self._of_code[code]
        if value is None or self._by_label[code]:
            return value in (None, self._by_label[code])
        if not label:
            # A raw file has only codes. They are shifted if one is no level while a level has none.
            meanings = {self._meaning(other) for other in self._answers}
            return None not in meanings or len(meanings) > len(variable.levels or ())
        if variable.text and fold(code) == fold(value) and not re.fullmatch(r"[-\d.]+", code):
            return True
        if variable.levels and value in (_value(variable, "no"), _value(variable, "yes")):
            return self._agrees_on_yes_and_no(code)
        number = re.search(r"(?<![\w.])-?\d+(\.\d+)?", label)
        if number and (stated := _value(variable, number[0])):
            return stated == value
        if variable.levels is None:
            return value == "0" and _says_no(label)
        # Words beside numbers: the codes must be the levels, all of them and no more.
        meant = [self._meaning(other) for other in self._answers if not self._is_aside(other)]
        return len(meant) == len(variable.levels) and set(meant) == set(map(label_of, variable.levels))

    def _is_aside(self, code: str) -> bool:
        return self._meaning(code) is None and _is_no_answer(self._labels[code])

    def _agrees_on_yes_and_no(self, code: str) -> bool:
        variable, label, kind = self._variable, self._labels[code], self._choices.kind
        no, yes = _value(variable, "no"), _value(variable, "yes")
        if _is_no_answer(label):
            return False
        if self._of_code[code] == no and _says_no(label):
            return True
        if self._of_code[code] == yes and _says_no(label):
            return False
        if _ASSENT.match(fold(label)):
            return self._of_code[code] == yes
        if kind in ("box", "named box"):
            return kind == "named box" or f"_{slug(variable.name)}_" in f"_{slug(label)}_"
        # A label such as "Smoker" is a yes if all that stands against it is a no.
        others = [other for other in self._answers if other != code and not self._is_aside(other)]
        return (
            self._of_code[code] == yes
            and all(self._meaning(other) in (no, yes) for other in others)
            and any(self._meaning(other) == no and _says_no(self._labels[other]) for other in others)
        )

    def reversed_event(self) -> Fault | None:
        """What to ask if only REDCap's labels show that the level that the study counts means no."""
        variable = self._variable
        if len(variable.numbers) != 2 or variable.text or variable.ordered or variable.value_labels:
            return None
        words = {self._meaning(code): self._labels[code] for code in self._answers}
        first, second = (label_of(number) for number in sorted(variable.numbers))
        if says_event(words.get(first, ""), words.get(second, "")) >= 0:
            return None
        return Fault(
            f"the study counts {second} of {quote(variable.name)} against {first}, but REDCap's "
            f"{quote(self._choices.field)} labels them {quote(words.get(second, second))} and "
            f"{quote(words.get(first, first))}; amend the study to declare its `levels`, the reference first"
        )

    def question(self) -> Fault:
        """What to ask, with whatever the labels suggest."""
        variable, shown = self._variable, self._answers[:_MOST_SHOWN]
        more = ", ..." if len(self._answers) > len(shown) else ""
        labels = {
            code: f" for {quote(label)}" for code, label in self._labels.items() if label not in ("", code)
        }
        listed = ", ".join(code + labels.get(code, "") for code in shown) + more
        levels = ", ".join(map(quote, (variable.labels or [])[:_MOST_SHOWN]))
        ours = f"the levels {levels}" if levels else "the values"
        guess = {code: self._given.get(code) or self._by_label[code] or "?" for code in shown}
        return Fault(
            f"REDCap's {quote(self._choices.field)} has the codes {listed}, which do not plainly agree with "
            f"{ours} of {quote(variable.name)}; say what each means under `codes` in the mapping, as in "
            f"{json.dumps({variable.name: guess}, ensure_ascii=False)}, or list it under `missing_codes`"
        )
