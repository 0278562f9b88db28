"""What a team keeps beside the reviews. None of it bears on a draw or an estimate."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from multiwave.design.reviews.mentions import Mentions
from multiwave.design.reviews.senders import NOTE_COLUMN

#: The fields of a draft that are prose, and not answers.
_PROSE = (NOTE_COLUMN, "(reason)")


class Hold(NamedTuple):
    """A chart kept for one reviewer: the one that they have open, or one on their `worksheet`."""

    subject_id: str
    reviewer: str
    until: datetime
    worksheet: bool


class Assignment(NamedTuple):
    """A reviewer of the charts whose shown column `by_column` has this `value`. With "", it is an ID."""

    by_column: str
    value: str
    reviewer: str


class Skip(NamedTuple):
    subject_id: str
    reviewer: str
    at: datetime


class Unsaved(NamedTuple):
    """A draft. `answers` is a form's text as JSON, and `version` that of the review which the form showed."""

    subject_id: str
    reviewer: str
    version: int
    answers: str


class Note(NamedTuple):
    """A remark on a chart. One that is `flagged` waits for the statistician's `answer`."""

    number: int
    subject_id: str
    author: str
    at: datetime
    text: str
    flagged: bool
    answered_by: str | None = None
    answer: str | None = None


@dataclass
class Roster:
    holds: dict[str, Hold] = field(default_factory=dict)
    assignments: set[Assignment] = field(default_factory=set)
    #: These two are by subject and reviewer.
    skips: dict[tuple[str, str], Skip] = field(default_factory=dict)
    drafts: dict[tuple[str, str], Unsaved] = field(default_factory=dict)
    notes: dict[int, Note] = field(default_factory=dict)

    def add_note(self, subject: str, author: str, at: datetime, text: str, flagged: bool) -> Note:
        """A worksheet may be sent many times, and its notes are kept once."""
        for note in self.notes.values():
            if (note.subject_id, note.author, note.text, note.flagged) == (subject, author, text, flagged):
                return note
        note = Note(max(self.notes, default=0) + 1, subject, author, at, text, flagged)
        self.notes[note.number] = note
        return note

    def forget(self, mentions: Mentions) -> None:
        """Drop what is kept of an erased subject's chart, and their ID from other notes and drafts."""
        subject = mentions.subject
        self.holds.pop(subject, None)
        self.assignments = {a for a in self.assignments if a.by_column or a.value != subject}
        self.skips = {key: skip for key, skip in self.skips.items() if skip.subject_id != subject}
        self.drafts = {key: draft for key, draft in self.drafts.items() if draft.subject_id != subject}
        self.notes = {number: note for number, note in self.notes.items() if note.subject_id != subject}
        for number, note in self.notes.items():
            text = mentions.removed_from(note.text, f"a note on chart {note.subject_id}")
            answer = note.answer and mentions.removed_from(
                note.answer, f"an answer on chart {note.subject_id}"
            )
            self.notes[number] = note._replace(text=text, answer=answer)
        for key, draft in self.drafts.items():
            answers, place = json.loads(draft.answers), f"a draft of chart {draft.subject_id}"
            answers |= {
                name: mentions.removed_from(answers[name], place) for name in _PROSE if name in answers
            }
            self.drafts[key] = draft._replace(answers=json.dumps(answers))
