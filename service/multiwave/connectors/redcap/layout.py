"""Which columns of a REDCap export hold a study's ID, its answers, and the status of their forms."""

import html
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import dropwhile, takewhile

from multiwave import design
from multiwave.connectors.redcap.form import FORM, RECORD_FIELD, WAVE_FIELD, Form
from multiwave.connectors.redcap.mapping import RedcapMapping
from multiwave.errors import Fault, InvalidInput, quote
from multiwave.intake.headings import loosen

#: The heading of a form's status, raw or as a label. The reader numbers a heading that recurs.
COMPLETION = re.compile(r"([a-z][a-z0-9_ ]*[_ ]complete|complete\?)( \(\d+\))?", re.IGNORECASE)
EVENT = ("redcap_event_name", "Event Name")
INSTANCE = ("redcap_repeat_instance", "Repeat Instance")
_BOX = re.compile(r"(.+?)___(.+)|(.+?) ?\(choice=(.*)\)")


@dataclass(frozen=True)
class Answer:
    """Where an answer is: in a `column`, in a checkbox field's `boxes` by choice, or in one such box."""

    column: str | None
    boxes: dict[str, str]
    #: The status column of its form. None if the file has none, and is taken to be complete.
    completion: str | None = None


@dataclass(frozen=True)
class Layout:
    id_field: str
    event: str | None
    instance: str | None
    answers: dict[str, Answer]


def find(headings: Sequence[str], names: Sequence[str]) -> str | None:
    """The heading that spells one of `names`. An exact spelling wins, and then an earlier name."""
    for spell in (str, html.unescape, lambda text: loosen(html.unescape(text))):
        for name in names:
            found = [heading for heading in headings if spell(heading) == spell(name)]
            if len(found) > 1:
                raise InvalidInput(f"the headings {quote(found[0])} and {quote(found[1])} are too alike")
            if found:
                return found[0]
    return None


def _box(heading: str) -> tuple[str, str] | None:
    match = _BOX.fullmatch(heading)
    if match is None:
        return None
    # A column's name spells the code -4 as _4.
    return (match[1], re.sub(r"^_(?=\d)", "-", match[2])) if match[1] else (match[3], match[4])


def box_column(field: str, code: str) -> str:
    return f"{field}___{re.sub('[^a-z0-9]', '_', code.lower())}"


def _answer(headings: Sequence[str], names: Sequence[str]) -> Answer | None:
    boxes = {heading: box for heading in headings if (box := _box(heading))}
    column = find(headings, names)
    field = boxes[column][0] if column in boxes else None
    if column is None:
        field = find(list(dict.fromkeys(field for field, _ in boxes.values())), names)
    group = {choice: heading for heading, (of, choice) in boxes.items() if of == field}
    return Answer(column, group) if column or group else None


def locate(
    headings: Sequence[str],
    form: Form,
    mapping: RedcapMapping,
    completions: Collection[str],
    forms: Mapping[str, str] | None = None,
) -> Layout:
    """`completions` are the status columns. `forms` gives each column's form, where that is known."""

    completions = set(completions)

    def mapped(name: str) -> list[str]:
        return [field for field, ours in mapping.fields.items() if ours == name]

    def absent(name: str) -> Fault:
        sought = " or ".join(map(quote, mapped(name) or [form.fields.get(name, name)]))
        return Fault(
            f"REDCap has no field {sought}; name its field under `fields` in the mapping", column=name
        )

    id_field = find(headings, mapped(form.id_column) or [form.id_column])
    if id_field is None and not mapped(form.id_column):
        # The record ID comes first, whatever its name.
        id_field = find(headings, [RECORD_FIELD]) or headings[0]
    if id_field is None:
        raise InvalidInput.listing([absent(form.id_column)])
    free = [h for h in headings if h != id_field and h not in completions]
    answers, faults = {}, []
    # Until REDCap has the field of a variable added since, its reviews come in to be completed.
    optional = {design.STATUS_COLUMN, *(variable.name for variable in form.variables if variable.added_after)}
    for name, field in form.fields.items():
        others = {theirs for theirs, ours in mapping.fields.items() if ours != name}
        others |= {other for other in form.fields.values() if other != field} - {name}
        answer = _answer(free, mapped(name)) if mapped(name) else None
        if not mapped(name):
            answer = _answer([h for h in free if h not in others], [field, name, form.label(name)])
        if answer:
            column = answer.column or next(iter(answer.boxes.values()))
            completion = _completion(column, headings, completions, mapping, forms)
            answers[name] = Answer(answer.column, answer.boxes, completion)
        elif name not in optional or mapped(name):
            faults.append(absent(name))
    if faults:
        raise InvalidInput.listing(faults)
    rest = [heading for heading in free if all(heading != answer.column for answer in answers.values())]
    return Layout(id_field, find(rest, EVENT), find(rest, INSTANCE), answers)


def _completion(
    column: str,
    headings: Sequence[str],
    completions: Collection[str],
    mapping: RedcapMapping,
    forms: Mapping[str, str] | None,
) -> str | None:
    ordered = [heading for heading in headings if heading in completions]
    name = mapping.form or (forms or {}).get(column)
    if not name and not mapping.fields and {WAVE_FIELD, f"{FORM}_complete"} & set(headings):
        name = FORM
    if name and (found := find(ordered, [f"{name}_complete"])):
        return found
    # A form's status follows its fields. That is all there is to go by where every one is headed alike.
    candidates = dict.fromkeys(heading for heading in ordered if "?" in heading or not name)
    rest = dropwhile(lambda heading: heading not in candidates, headings[headings.index(column) :])
    following = list(takewhile(candidates.__contains__, rest))
    if len(following) == 1 or len(candidates) == 1:
        return next(iter(following or candidates))
    if candidates:
        cause = (
            "the order of the columns does not show which form this field is on; export with raw "
            "headings, and name the `form` in the mapping"
        )
    elif mapping.assume_complete:
        return None
    else:
        wanted = quote(f"{name}_complete") if name else "'Complete?'"
        cause = (
            f"the REDCap export does not say whether this field's form is complete; export it with the "
            f"column {wanted}, or set `assume_complete` in the mapping"
        )
    raise InvalidInput.listing([Fault(cause, column=column)])
