"""What every search shares: a case made of seeded choices, its findings, and shrinking.

A search is a module with `check(choices)`, which plays one case and yields a `Finding` for each fault.
"""

import hashlib
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np


class Choices:
    """The choices that make one case. Each follows from the seed and its own name, and from no other choice.

    The first option is always the plainest. Choices named in `plain` take it, which is how a case shrinks.
    """

    def __init__(self, seed, plain=frozenset()):
        self.seed, self.plain = seed, frozenset(plain)
        #: The choices so far that were not the plainest.
        self.made = {}

    def rng(self, name):
        """For data, which are not shrunk."""
        return np.random.default_rng([self.seed, *hashlib.sha256(name.encode()).digest()[:8]])

    def pick(self, name, options, weights=None):
        options = list(options)
        shares = None if weights is None else np.divide(weights, sum(weights))
        index = 0 if name in self.plain else int(self.rng(name).choice(len(options), p=shares))
        if index:
            self.made[name] = options[index]
        return options[index]

    def maybe(self, name, chance=0.5):
        return self.pick(name, [False, True], [1 - chance, chance])


@dataclass(frozen=True)
class Finding:
    """Findings of one `kind` are taken for one fault, so it holds no figure that depends on the data."""

    kind: str
    detail: str = ""


def findings(check, choices):
    """Those of one case. An error that the search did not expect is one too."""
    found = []
    try:
        found.extend(check(choices))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        kind = f"{type(error).__name__} in {Path(place.filename).name}, {place.name}"
        found.append(Finding(kind, "".join(traceback.format_exception(error, limit=-4))))
    return found


def shrink(check, seed, kind):
    """A case with a finding of this kind, none of whose choices can be made plain. Also the finding."""

    def attempt(plain):
        choices = Choices(seed, plain)
        return choices, next((f for f in findings(check, choices) if f.kind == kind), None)

    (choices, finding), shrunk = attempt(()), True
    while finding and shrunk:
        shrunk = False
        for name in reversed(list(choices.made)):
            if name in choices.made and (smaller := attempt({*choices.plain, name}))[1]:
                (choices, finding), shrunk = smaller, True
    return choices, finding or Finding(kind, "It did not come again, so the case is not wholly seeded.")


def account(check, seed, kind):
    """A finding in words, with the few choices that bring it about."""
    choices, finding = shrink(check, seed, kind)
    made = "; ".join(f"{name}: {option}" for name, option in choices.made.items())
    return f"{kind}\nSeed {seed}, with {made or 'every choice plain'}.\n{finding.detail}"


def assert_nothing_found(check, seed):
    found = findings(check, Choices(seed))
    assert not found, account(check, seed, found[0].kind)
