"""One group's cumulative hazard, Kaplan-Meier's or a Cox model's, and each subject's influence on it."""

from dataclasses import dataclass

import numpy as np

from multiwave.stats.arrays import Floats, Ints, group_sums
from multiwave.stats.cox import FollowUp


@dataclass(frozen=True)
class Hazard:
    """Column k of each table holds from the event time `times[k - 1]` on."""

    times: Floats
    cumulative: Floats
    #: For each of `times`, the events over the number at risk.
    increments: Floats
    #: Its derivative in the coefficients is minus this.
    drift: Floats
    #: What one more event at that time adds.
    per_event: Floats
    #: The running sum of what one more unit of risk takes away, and what an event in a tie is spared.
    per_risk: Floats
    spared: Floats

    def step(self, time: Floats) -> Ints:
        return np.searchsorted(self.times, time, side="right")

    def influence(self, at: Floats, follow_up: FollowUp, event: Floats, risk: Floats | float) -> Floats:
        """On the cumulative hazard `at` some times (times by subjects), with the coefficients held fixed."""
        last, until = self.step(follow_up.exit), self.step(at)[:, None]
        exposed = np.minimum(self.per_risk[last], self.per_risk[until])
        if follow_up.entry is not None:
            exposed -= np.minimum(self.per_risk[self.step(follow_up.entry)], self.per_risk[until])
        gain = event * (self.per_event[last] + risk * self.spared[last])
        return gain * (follow_up.exit <= at[:, None]) - risk * exposed


class _EventTimes:
    def __init__(self, follow_up: FollowUp, event: Floats) -> None:
        self.follow_up, self.events = follow_up, np.flatnonzero(event > 0)
        self.times, self.tie = np.unique(follow_up.exit[self.events], return_inverse=True)

    def of_events(self, values: Floats) -> Floats:
        return group_sums(values[:, self.events], self.tie, len(self.times))

    def at_risk(self, values: Floats) -> Floats:
        def later(time: Floats) -> Floats:
            sums = group_sums(values, np.searchsorted(self.times, time, side="right"), len(self.times) + 1)
            return sums[:, :0:-1].cumsum(axis=1)[:, ::-1]

        entry = self.follow_up.entry
        return later(self.follow_up.exit) - (0 if entry is None else later(entry))

    def hazard(
        self,
        jumps: Floats,
        increments: Floats,
        drifts: Floats,
        per_event: Floats,
        per_risk: Floats,
        spared: Floats,
    ) -> Hazard:
        def running(steps: Floats) -> Floats:
            return np.insert(steps.cumsum(axis=-1), 0, 0, axis=-1)

        gains = np.insert(per_event, 0, per_event[0])
        return Hazard(
            self.times,
            running(jumps),
            increments,
            running(drifts),
            gains,
            running(per_risk),
            np.insert(spared, 0, 0),
        )


def kaplan_meier(follow_up: FollowUp, event: Floats, weights: Floats) -> Hazard:
    """Minus the log of the product-limit curve, which is infinite once that is 0. There must be an event."""
    at = _EventTimes(follow_up, event)
    exposed, failed = at.at_risk(weights[None])[0], at.of_events(weights[None])[0]
    some_left = exposed - failed > 1e-9 * exposed
    per_event = np.divide(1, exposed - failed, out=np.zeros_like(exposed), where=some_left)
    jumps = np.where(some_left, np.log1p(failed * per_event), np.inf)
    shares = np.where(some_left, failed / exposed, 1)
    return at.hazard(jumps, shares, np.empty((0, len(jumps))), per_event, per_event * shares, 0 * failed)


def cox_hazard(follow_up: FollowUp, event: Floats, weights: Floats, x: Floats, risk: Floats) -> Hazard:
    """The baseline hazard, with Efron's ties as in R's survfit. There must be an event."""
    at, weighted = _EventTimes(follow_up, event), np.vstack([weights * risk, weights * risk * x])
    ties = np.bincount(at.tie)
    tie = np.sort(at.tie)
    left = (np.arange(len(tie)) - (ties.cumsum() - ties)[tie]) / ties[tie]
    sums = at.at_risk(weighted)[:, tie] - left * at.of_events(weighted)[:, tie]
    total = sums[0]
    jumps = (at.of_events(weights[None])[0] / ties)[tie] / total
    rows = np.array([jumps, 1 / total / ties[tie], jumps / total, jumps * left / total])
    own, per_event, per_risk, spared = group_sums(rows, tie, len(ties))
    return at.hazard(
        own, own, group_sums(jumps * sums[1:] / total, tie, len(ties)), per_event, per_risk, spared
    )
