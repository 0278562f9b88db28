"""Histories: random sequences of every changing verb, on `Study` and `Client` in step.

| Module | Job |
| --- | --- |
| `world` | The spec, the subjects with their true values, and what people write about them |
| `server` | The real servers that histories are played on |
| `history` | Calls a verb on both twins and compares them, and keeps what they have acknowledged |
| `moves` | What a step may do. A new verb joins as one more function there. |
| `invariants` | What must hold after any step |
"""

from multiwave import MultiwaveError
from tests.searches.histories import moves
from tests.searches.histories.history import History, Turn
from tests.searches.histories.invariants import INVARIANTS
from tests.searches.histories.server import servers
from tests.searches.histories.world import World

#: The chance that an invariant is checked after a step, as well as at the end.
_CHECKED = 0.03


def check(choices):
    history = History(World(choices), servers())
    try:
        if history.start():
            play(history, choices)
    except MultiwaveError as error:
        # Moves and invariants read only what any study must be able to give.
        history.found("a plain read is refused", repr(error))
    finally:
        history.end()
    yield from history.findings


def play(history, choices):
    """Some steps of any kind, then perhaps the end of the review and a lock, and a few steps more."""
    for number in range(1, 11):
        step(history, Turn(choices, f"step {number}"), moves.EARLY)
    if choices.maybe("ending", 0.5):
        moves.conclude(history, Turn(choices, "ending"))
        for number in range(11, 14):
            step(history, Turn(choices, f"step {number}"), moves.LATE)
    for invariant in INVARIANTS:
        if history.in_step:
            invariant(history)


def step(history, turn, weights):
    # Doing nothing comes first, so shrinking drops the steps that a fault does not need.
    name = turn.pick("", ["nothing", *weights], [0, *weights.values()])
    if name != "nothing" and history.in_step:
        moves.MOVES[name](history, turn)
    for invariant in INVARIANTS:
        if turn.maybe(invariant.__name__, _CHECKED) and history.in_step:
            invariant(history)
