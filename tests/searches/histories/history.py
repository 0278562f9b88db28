"""One study in memory and the same on a server, and the record of what they have acknowledged."""

import dataclasses
import math
import re
from datetime import date

import polars as pl
from pydantic import BaseModel

from multiwave import MultiwaveError, Study, Unavailable
from tests.searches.engine import Finding
from tests.searches.histories.server import REVIEWERS

#: Everything about a study that a change can move, short of its results.
STATE = {
    "spec": lambda study: study.spec,
    "warnings": lambda study: study.warnings,
    "waves": lambda study: study.waves,
    "pending": lambda study: study.pending,
    "to_complete": lambda study: study.to_complete,
    "strata": lambda study: study.strata,
    "amendments": lambda study: study.amendments,
    "charts": lambda study: study.charts("ana", all=True),
    "assignments": lambda study: study.assignments(),
    "notes": lambda study: study.notes(),
    "disagreements": lambda study: study.disagreements(),
    "pace": lambda study: study.pace(),
}
#: What the two call the user who acts for nobody else.
_YOU = re.compile(r"\(you\)|\badmin\b")


class Turn:
    """The choices of one step."""

    def __init__(self, choices, name):
        self._choices, self.name, self.rng = choices, name, choices.rng(f"{name} data")

    def pick(self, name, options, weights=None):
        return self._choices.pick(f"{self.name} {name}".strip(), options, weights)

    def maybe(self, name, chance=0.5):
        return self._choices.maybe(f"{self.name} {name}", chance)

    def some(self, items, count):
        items = list(items)
        return [items[i] for i in self.rng.permutation(len(items))[:count]]

    def one_of(self, items):
        return self.some(items, 1)[0]


def plain(value):
    """A reply as lists and dicts, without its times."""
    if isinstance(value, MultiwaveError):
        return {"refused": type(value).__name__}
    if isinstance(value, pl.DataFrame):
        return value.to_dict(as_series=False)
    if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str):
        return _YOU.sub("you", value)
    return "a time" if isinstance(value, date) else value


def difference(one, other, place=""):
    """The first place at which two plain values differ, and how. None if they do not."""
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        parts = [(one[key], other[key], f"{place}.{key}") for key in one]
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        parts = [(*pair, place) for pair in zip(one, other, strict=True)]
    elif isinstance(one, float) and isinstance(other, float):
        near = math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9) or (one != one and other != other)
        return None if near else (place, f"{one} against {other}")
    else:
        return None if one == other else (place, f"{str(one)[:400]}\nagainst\n{str(other)[:400]}")
    return next(filter(None, (difference(*part) for part in parts)), None)


def attempt(work, *arguments, **options):
    """The result, or the refusal."""
    try:
        return work(*arguments, **options)
    except MultiwaveError as error:
        return error


def refused(reply):
    return isinstance(reply, MultiwaveError)


def state_of(study):
    return {name: plain(read(study)) for name, read in STATE.items()}


class History:
    """Moves decide from `study`, and act on both twins through `do`."""

    def __init__(self, world, servers):
        self.world, self.servers = world, servers
        self.study = self.client = None
        self.findings, self.verbs = [], set()
        #: False once one twin has done what the other refused, after which they cannot be compared.
        self.in_step = True
        #: By kind and key, what has been acknowledged. `invariants.held` reads the same from a study.
        self.facts = {}
        self.subjects, self.erased = world.cohort["id"].to_list(), []
        #: Who made each chart's first review.
        self.first_by = {}
        #: Once it is locked, the results of then.
        self.published = None

    def start(self):
        spec, cohort = self.world.spec, self.world.sent(self.world.cohort)
        study, client = attempt(Study, spec, cohort), attempt(self.servers.client.create, spec, cohort)
        self.client = None if refused(client) else client
        if refused(study) or refused(client):
            self.compare("creating", study, client)
            return False
        self.study = study
        for name in REVIEWERS:
            self.servers.api.put(self.path(f"/members/{name}"), json={"role": "coordinator"})
        return True

    def end(self):
        if self.client:
            self.servers.api.delete(self.path(), params={"confirm": self.client.id})

    def path(self, rest=""):
        return f"/v1/studies/{self.client.id}{rest}"

    def found(self, kind, detail=""):
        self.findings.append(Finding(kind, detail))

    def compare(self, what, local, remote):
        if isinstance(remote, Unavailable):
            self.found(f"{what}: the server failed", str(remote))
        elif refused(local) != refused(remote):
            self.found(
                f"{what}: only {'Study' if refused(local) else 'Client'} refuses", f"{local}\n{remote}"
            )
        elif differs := difference(plain(local), plain(remote)):
            self.found(f"Study and Client differ in {what}{differs[0]}", differs[1])

    def read(self, verb, *arguments, **options):
        """Ask both something that changes nothing. Gives the answer of `Study`."""
        local, remote = (attempt(getattr(t, verb), *arguments, **options) for t in (self.study, self.client))
        self.compare(verb, local, remote)
        return local

    def do(self, verb, *arguments, alike=lambda reply: reply, **options):
        """Call a changing verb on both. Gives the reply of `Study`, or its refusal.

        `alike` gives the part of a reply on which the two must agree.
        """
        self.verbs.add(verb)
        before = state_of(self.study)
        local, remote = (attempt(getattr(t, verb), *arguments, **options) for t in (self.study, self.client))
        self.compare(verb, *(reply if refused(reply) else alike(reply) for reply in (local, remote)))
        self.in_step &= refused(local) == refused(remote)
        # That the server's did not change either follows, as the two are compared.
        if (refused(local) or options.get("dry_run")) and (moved := difference(before, state_of(self.study))):
            self.found(f"{verb}: a refusal or a dry run changed {moved[0]}", moved[1])
        return local

    def did(self, verb, *arguments, **options):
        """As `do`, and say only whether it took effect."""
        return not (refused(self.do(verb, *arguments, **options)) or options.get("dry_run"))

    @property
    def asked(self):
        return [variable.name for variable in self.study.spec.validated if not variable.computed]

    @property
    def drawn(self):
        return [subject for wave in self.study.waves for subject in wave.subject_ids]

    @property
    def reviews(self):
        return {key: fact for (kind, key), fact in self.facts.items() if kind == "review"}

    def text(self, turn):
        return self.world.text(turn, self.drawn[:6])
