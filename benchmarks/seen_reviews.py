"""How often a new proxy that has seen the reviews is noticed, and how biased the estimate is if it is not.

Name any roles or arrivals to run only those. Each line pools the runs of the two adaptive designs.
"""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import heading, line, options, pool, run_seeds, verdict
from tests.support.retraining import ARRIVALS, HONEST, LEARNERS, ROLES, play

STRATEGIES = ("if-gr", "if-gr-learned")


def outcome(maker, role, arrival, strategy, seed):
    """Whether the result and a reply name the column, and the estimate's error in its own SEs."""
    played = play(maker, role, arrival, strategy, seed)
    fit = played.study.estimate()
    named = [any(repr(played.column) in text for text in said) for said in (fit.warnings, played.said)]
    return *named, (fit[played.term].estimate - played.true) / max(fit[played.term].se, 1e-3)


def main():
    asked, false_alarms = options(__doc__, 100), []
    roles, arrivals = ([name for name in names if name in asked.only] or names for names in (ROLES, ARRIVALS))
    workers, shares = pool(asked.workers), [f"Result warns, {strategy} %" for strategy in STRATEGIES]
    heading("Role", "Arrival", "Column", *shares, "Reply warns %", "Unwarned: median error, SE", "Covered %")
    for role, arrival, maker in product(roles, arrivals, [*LEARNERS, *HONEST]):
        plays = (partial(outcome, maker, role, arrival, strategy) for strategy in STRATEGIES)
        warned, told, error = np.array([list(workers.map(p, run_seeds(asked))) for p in plays]).T
        silent = error[warned == 0]
        rest = (
            [f"{np.median(silent):+.1f}", f"{100 * np.mean(abs(silent) < 1.96):.0f}"] if len(silent) else "--"
        )
        line(role, arrival, maker, *(f"{100 * p:.0f}" for p in (*warned.mean(axis=0), told.mean())), *rest)
        if maker in HONEST:
            false_alarms += warned.ravel().tolist()
    print(f"\nResults that warn of an honest column: {sum(false_alarms):.0f} of {len(false_alarms):,}.")
    verdict({"under 1% of honest columns are warned of": np.mean(false_alarms) < 0.01})


if __name__ == "__main__":
    main()
