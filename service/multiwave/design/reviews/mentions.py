"""An erased subject's ID in what people have written.

A mention is plain if it can hardly be anything else, and then it goes. One that may be a dose, a date or a
word is doubtful. It stays until a statistician chooses it: "Type (erased) diabetes" would damage another
patient's note, and tell every reader who was erased.
"""

import hashlib
import re
from collections.abc import Collection, Iterator

import polars as pl
from pydantic import BaseModel, Field

from multiwave.design.reviews.ledger import ERASED
from multiwave.errors import Conflict
from multiwave.lazy import cached_property
from multiwave.limits import MAX_ID_LENGTH

_RUNS = re.compile(r"[^\W\d_]+|\d+")
_FILE_ENDING = re.compile(r"\.(pdf|docx?|xlsx?|csv|txt|rtf|xml|json|html?|jpe?g|png|tiff?|dcm|zip)\b", re.I)
#: With this many letters and digits, an ID is itself however it is spaced, and whatever letters touch it.
_LONG = 7
#: The most runs of letters or digits that a longer ID is taken to have on either side.
_MOST_RUNS = 8
_CONTEXT = 60


class Mention(BaseModel):
    """Some `text` that may be an erased subject's ID, between the words `before` and `after` it."""

    key: str = Field(description="Send it back to have this mention removed.")
    places: list[str] = Field(description="Where these words are written.")
    before: str
    text: str
    after: str


def _bare(text: str) -> str:
    return "".join(_RUNS.findall(text)).lower()


class Mentions:
    """Takes one ID out of texts, and gathers the `doubtful` mentions that it leaves.

    `others` are the IDs of everyone else, and `chosen` the keys of doubtful mentions to take out too.
    """

    def __init__(self, subject: str, others: pl.Series, id_column: str, chosen: Collection[str] = ()) -> None:
        self.subject, self._others, self._chosen = subject, others, set(chosen)
        self._bare, self._found, self._taken = _bare(subject), dict[str, Mention](), set[str]()
        runs = _RUNS.findall(subject)
        parts = list("".join(runs)) if len(self._bare) >= _LONG else runs
        spellings = [r"[\W_]{0,2}".join(parts) or re.escape(subject)]
        # Its number alone, as in "chart 000137" for MRN000137.
        spellings += [run for run in runs if run.isdigit() and 4 <= len(run) < len(self._bare)]
        self._pattern = re.compile("|".join(map(_whole_number, spellings)), re.I)
        cues = rf"subject|participant|id|mrn|{re.escape(id_column)}|(patient|pt|chart)\W*(#|no\b|number)"
        self._cue = re.compile(rf"(?<![^\W_])({cues})[\s:#=._-]{{0,3}}$", re.I)

    @property
    def doubtful(self) -> list[Mention]:
        return list(self._found.values())

    def removed_from(self, text: str, place: str | None = None) -> str:
        """Without its plain and its chosen mentions. Our own texts have no `place`, and leave no doubts."""
        text = _without(text, [match for match, plain in self._matches(text) if plain])
        if place is None:
            return text
        chosen = [match for match, _ in self._matches(text) if _key(match) in self._chosen]
        self._taken.update(map(_key, chosen))
        text = _without(text, chosen)
        for match, _ in self._matches(text):
            before, after = _around(match, _CONTEXT)
            mention = Mention(key=_key(match), places=[], before=before, text=match[0], after=after)
            places = self._found.setdefault(mention.key, mention).places
            if place not in places:
                places.append(place)
        return text

    def all_removed_from(self, text: str) -> str:
        """For a text that is about the subject, and so leaves no doubt."""
        return _without(text, [match for match, _ in self._matches(text)])

    def require_chosen_found(self) -> None:
        if self._chosen - self._taken:
            raise Conflict("a chosen mention is not there, or its text has changed; list the mentions again")

    def _matches(self, text: str) -> Iterator[tuple[re.Match[str], bool]]:
        """Each possible mention, and whether it is plain."""
        for match in self._pattern.finditer(text):
            before, after = _around(match, MAX_ID_LENGTH)
            is_marker = before.endswith("(") and text.startswith(ERASED, match.start() - 1)
            if is_marker or self._is_anothers(before, match[0], after):
                continue
            in_word = before[-1:].isalnum() or after[:1].isalnum()
            in_figure = bool(re.search(r"\d[.,]$", before) or re.match(r"[.,]\d", after))
            if self._is_plain(before, match[0], after, in_word, in_figure):
                yield match, True
            # The 2 of "B2" or "2.5" is no mention, though that of "2,3" may be.
            elif self._is_distinctive or not (in_word or (in_figure and "." in before[-1:] + after[:1])):
                yield match, False

    def _is_plain(self, before: str, spelt: str, after: str, in_word: bool, in_figure: bool) -> bool:
        bare, as_stored = self._bare, spelt.lower() == self.subject.lower()
        if _bare(spelt) != bare:
            return False
        if self._is_distinctive and bare.isdigit():
            # Grouped another way, eight digits may be a date.
            grouped_alike = as_stored or spelt.isdigit() or len(bare) > 8
            if grouped_alike and not in_figure and (len(bare) >= _LONG or not in_word):
                return True
        elif self._is_distinctive:
            # For the subject P001, "p < .001" is not plain.
            unbroken = as_stored or re.fullmatch(r"[\w-]+", spelt) is not None
            if len(bare) >= _LONG or (unbroken and not in_word):
                return True
        if not (re.search(r"\d", bare) and as_stored) or re.match(r"[^\W_]|[^\w\s]\d", after):
            return False
        is_file = _FILE_ENDING.match(after) and not re.search(r"[\w.-]$", before)
        return bool(is_file or self._cue.search(before))

    @cached_property
    def _is_distinctive(self) -> bool:
        """Whether ordinary prose would hardly hold it by chance."""
        bare = self._bare
        if bare.isdigit():
            is_round = bare.endswith("00") and len(bare) < _LONG
            return len(bare) >= (4 if bare.startswith("0") else 5) and not is_round
        return len(bare) >= (4 if re.search(r"\d", bare) else 16)

    @cached_property
    def _relatives(self) -> set[str]:
        """The other IDs that have this one in them."""
        bare = self._others.str.to_lowercase().str.replace_all(r"[\W_]+", "")
        return set(self._others.filter(bare.str.contains(self._bare, literal=True))) - {self.subject}

    @cached_property
    def _longer(self) -> set[str]:
        return set(map(_bare, self._relatives)) - {self._bare}

    @cached_property
    def _adjoining(self) -> re.Pattern[str]:
        """What could be the rest of a longer ID."""
        return re.compile(".*" if any(" " in other for other in self._relatives) else r"\S*")

    def _is_anothers(self, before: str, spelt: str, after: str) -> bool:
        if spelt in self._relatives:
            return True
        left, right = (self._adjoining.findall(text)[0] for text in (before[::-1], after))
        heads, tails = _RUNS.findall(left[::-1])[-_MOST_RUNS:], _RUNS.findall(right)[:_MOST_RUNS]
        return bool(self._longer) and any(
            _bare("".join([*heads[start:], spelt, *tails[:end]])) in self._longer
            for start in range(len(heads) + 1)
            for end in range(len(tails) + 1)
        )


def _whole_number(spelling: str) -> str:
    """A pattern that does not match within a longer number."""
    start, end = r"(?<!\d)" if spelling[0].isdigit() else "", r"(?!\d)" if spelling[-1].isdigit() else ""
    return f"{start}{spelling}{end}"


def _around(match: re.Match[str], width: int) -> tuple[str, str]:
    start, end = match.span()
    return match.string[max(start - width, 0) : start], match.string[end : end + width]


def _key(match: re.Match[str]) -> str:
    """The same words get the same key wherever they are, as a reason is kept in several places."""
    return hashlib.sha256(f"{match.start()} {match.string}".encode(errors="replace")).hexdigest()[:16]


def _without(text: str, matches: list[re.Match[str]]) -> str:
    for match in reversed(matches):
        text = text[: match.start()] + ERASED + text[match.end() :]
    return text
