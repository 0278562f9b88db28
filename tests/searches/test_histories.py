import pytest

from multiwave.verbs import Verbs
from tests.searches.engine import Choices, assert_nothing_found
from tests.searches.histories import check, moves, server
from tests.searches.histories.history import History, Turn
from tests.searches.histories.world import World

#: The verbs that change nothing. Any other must be made by a move.
READING = {
    *("form", "charts", "assignments", "notes", "disagreements", "reliability", "pace", "saved_analyses"),
    *("estimate", "analyse", "characteristics", "proxy_by_truth", "agreement", "error_patterns", "preview"),
    *(
        "forecast",
        "influential_reviews",
        "contrasts",
        "marginal",
        "survival",
        "export",
        "report",
        "report_parts",
    ),
}


@pytest.fixture(scope="module", autouse=True)
def stop_servers():
    yield
    server.stop()


@pytest.mark.parametrize("seed", range(3))
def test_a_random_history_breaks_nothing(seed):
    assert_nothing_found(check, seed)


class Willing(Choices):
    """The plainest options, and every further thing that a move may do."""

    def pick(self, name, options, weights=None):
        return next(iter(options))

    def maybe(self, name, chance=0.5):
        return name.startswith("step")


def test_every_changing_verb_is_in_the_search():
    choices = Willing(0)
    history = History(World(choices), server.servers())
    assert history.start()
    # A chart is taken first, while there is one to give.
    for name in ["work_at_a_desk", *moves.MOVES]:
        moves.MOVES[name](history, Turn(choices, f"step {name}"))
    verbs = {name for name, member in vars(Verbs).items() if callable(member) and not name.startswith("_")}
    assert history.verbs == verbs - READING
    assert history.findings == []
