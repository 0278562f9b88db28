"""The Cox model with case weights and Efron's ties, in O(N log N).

Of d events tied at one time, the j-th (from 0) sees a risk set from which the share j / d of
the tied subjects has left. Event indicators may be fractional, as imputed ones are.

Strata are laid end to end on one clock. A subject who enters late, or whose stratum starts late on that
clock, has a second row at its entry with the opposite weight, which takes it out of all earlier risk sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from multiwave.stats.arrays import BLOCK, Floats, Ints, Rows, group_means
from multiwave.stats.glm import LARGEST_LOG, capped_exp
from multiwave.stats.newton import Fit, magnitudes, maximise

_GRID = 512
#: Times this close, relative to their mean, are tied by R's survival package.
R_TOLERANCE = float(np.finfo(float).eps) ** 0.5
#: Times this close differ by rounding error, and hardly ever by chance.
ROUNDING = 1e-12
_SEGMENT = 2 * BLOCK
#: In SDs within the strata. Risks so far apart would swamp each other in sums that run across strata.
_FAR_APART = 20
#: A risk set with less than this share of the risk that has passed keeps under four digits.
_SWAMPED = 1e-12


def merge_near_ties(time: Floats, tolerance: float = ROUNDING) -> Floats:
    """Times that all but agree become equal. Where there are none, this gives the same array."""
    distinct = np.unique(time)
    if not np.isfinite(distinct).all():
        return time
    mean = np.abs(distinct).sum() / max(len(distinct), 1)
    # R measures gaps against 1 if the mean is less, which in a small enough unit would tie every time.
    firsts = np.diff(distinct, prepend=-np.inf) > tolerance * max(mean, min(100 * mean, 1))
    return (
        time if firsts.all() else distinct[firsts][np.searchsorted(distinct[firsts], time, side="right") - 1]
    )


class FollowUp(NamedTuple):
    """A subject is at risk after its `entry` and up to its `exit`, among those of its `stratum`: 0, 1, ..."""

    exit: Floats
    entry: Floats | None = None
    stratum: Floats | None = None

    def tied(self, tolerance: float = ROUNDING) -> "FollowUp":
        """With times that all but agree made equal, whether they are entries or exits."""
        if self.entry is None:
            return self._replace(exit=merge_near_ties(self.exit, tolerance))
        exits, entries = np.split(merge_near_ties(np.concatenate([self.exit, self.entry]), tolerance), 2)
        return FollowUp(exits, entries, self.stratum)


@dataclass(frozen=True)
class Clock:
    """Each stratum gets a stretch of its own, which is longer than from `first` to `last`."""

    first: float
    last: float

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Clock":
        earliest = follow_up.exit if follow_up.entry is None else follow_up.entry
        return cls(float(earliest.min(initial=0)) - 1, float(follow_up.exit.max(initial=0)))

    def ends(self, follow_up: FollowUp) -> tuple[Floats | None, Floats]:
        """When each subject enters, unless all are there from the start, and when it leaves."""
        if follow_up.stratum is None:
            return follow_up.entry, follow_up.exit
        shift = follow_up.stratum * 2 * (self.last - self.first)
        entry = self.first if follow_up.entry is None else np.clip(follow_up.entry, self.first, self.last)
        return entry + shift, np.clip(follow_up.exit, self.first, self.last) + shift


@dataclass(frozen=True)
class Baseline:
    """A fit's baseline hazard and risk-set means, frozen as step functions of time.

    With them a subject's score depends on its own values alone. Column k of each table holds from
    `times[k - 1]` on; `drift` is the running sum of the risk-set mean times the hazard's jumps.
    Covariates are measured from `centre`, and from their stratum's `shifts` too if there are any.
    """

    times: Floats
    centre: Floats
    hazard: Floats
    mean: Floats
    drift: Floats
    clock: Clock
    shifts: Floats | None = None

    def origin(self, stratum: Floats | None) -> Floats:
        """Where the covariates of subjects in these strata are measured from (terms by subjects, or by 1)."""
        if self.shifts is None or stratum is None:
            return self.centre[:, None]
        return self.centre[:, None] + self.shifts.take(stratum.astype(np.intp), axis=1, mode="clip")

    def steps(self, follow_up: FollowUp) -> tuple[Ints | None, Ints]:
        """The columns at each subject's entry, if it has one, and at its exit."""
        entry, exit = self.clock.ends(follow_up)
        last = np.searchsorted(self.times, exit, side="right")
        return None if entry is None else np.minimum(np.searchsorted(self.times, entry, "right"), last), last


def while_at_risk(table: Floats, steps: tuple[Ints | None, Ints]) -> Floats:
    """What each subject gathers of a running sum, between its entry and its exit."""
    first, last = steps
    total = table.take(last, axis=-1)
    return total if first is None else total - table.take(first, axis=-1)


class _Segment:
    """Some subjects in order of falling time, so that each risk set is a prefix. No tie is cut in two."""

    def __init__(
        self, x: Floats, time: Floats, event: Floats, weights: Floats, offset: Floats | float
    ) -> None:
        self.x, self.event, self.weights, self.offset = x, event, weights, offset
        #: Positions of the events, and where each distinct event time begins among them.
        self.events = np.flatnonzero(event > 0)
        event_times = time[self.events]
        self.first = np.flatnonzero(np.diff(event_times, prepend=np.inf))
        self.times = event_times[self.first]
        self.ties = np.diff(self.first, append=len(self.events))
        self.tie = np.repeat(np.arange(len(self.first)), self.ties)
        self.left = (np.arange(len(self.events)) - self.first[self.tie]) / self.ties[self.tie]
        #: The last subject at risk at each event time.
        self.last = np.searchsorted(-time, -self.times, side="right") - 1
        self.spans = np.diff(self.last, prepend=-1, append=len(time) - 1)
        self.mass = (self.by_time((weights * event)[self.events]) / self.ties)[self.tie]

    def by_time(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.first, axis=-1) if len(self.first) < len(self.events) else values

    def at_risk(self, values: Floats) -> Floats:
        """For each row of `values`, its sum over this segment's part of each event's risk set."""
        totals = np.cumsum(values, axis=1).take(self.last, axis=1)
        if len(self.first) == len(self.events):
            return totals
        tied = self.by_time(values.take(self.events, axis=1) * self.event[self.events])
        return totals.take(self.tie, axis=1) - self.left * tied.take(self.tie, axis=1)

    def accrued(self, jumps: Floats) -> Floats:
        """For each subject, the sum of `jumps` over this segment's events at which it was at risk."""
        totals = np.repeat(np.append(np.cumsum(self.by_time(jumps)[::-1])[::-1], 0.0), self.spans)
        if len(self.first) < len(self.events):
            totals[self.events] -= self.event[self.events] * self.by_time(jumps * self.left)[self.tie]
        return totals


@dataclass(frozen=True)
class _Moments:
    """A segment at some beta: by subject, `eta` and weighted `risk`; by event, `total` risk and `means`."""

    segment: _Segment
    eta: Floats
    risk: Floats
    total: Floats
    means: Floats

    @property
    def jumps(self) -> Floats:
        return self.segment.mass / self.total


def _within_strata(x: Floats, stratum: Floats | None) -> tuple[Floats, Floats | None]:
    """If the strata's means are far apart, as with site:year, `x` without those shifts, and the shifts.

    The partial likelihood is the same either way.
    """
    if stratum is None or not len(stratum):
        return x, None
    strata = stratum.astype(np.intp)
    shifts = group_means(x, strata, int(strata.max()) + 1) - x.mean(axis=1, keepdims=True)
    between = shifts[:, strata[:BLOCK]]
    within = (x[:, :BLOCK] - between).std(axis=1)
    # A column that is constant within the strata has only rounding error left, and no estimate.
    if not ((between.std(axis=1) > _FAR_APART * within) & (within > 1e-12 * between.std(axis=1))).any():
        return x, None
    return x - shifts[:, strata], shifts


class RiskSets:
    """Survival data, sorted by falling time and cut into segments that fit the processor's cache."""

    def __init__(
        self, x: Floats, follow_up: FollowUp, event: Floats, weights: Floats | None, offset: Floats | None
    ) -> None:
        self.clock, self.size = Clock.of(follow_up), len(event)
        self.strata = 1 if follow_up.stratum is None else int(follow_up.stratum.max(initial=0)) + 1
        entry, time = self.clock.ends(follow_up)
        if entry is not None:
            weights = np.ones(self.size) if weights is None else weights
            time, weights = np.concatenate([time, entry]), np.concatenate([weights, -weights])
            event = np.concatenate([event, np.zeros(self.size)])
        self.order = np.argsort(time)[::-1]
        self.centre = x.mean(axis=1)
        x, self.shifts = _within_strata(x, follow_up.stratum)
        time = time[self.order]
        cuts = len(time) - np.searchsorted(time[::-1], time[_SEGMENT::_SEGMENT], side="right")
        self.places = [slice(*ends) for ends in pairwise(sorted({0, *cuts.tolist(), len(time)}))]
        self.segments = [
            _Segment(
                x.take(rows := self.order[place], axis=1, mode="wrap") - self.centre[:, None],
                time[place],
                event[rows],
                np.ones(len(rows)) if weights is None else weights[rows],
                0.0 if offset is None else offset.take(rows, mode="wrap"),
            )
            for place in self.places
        ]
        self.scale = magnitudes(x[:, :BLOCK] - self.centre[:, None])

    def _moments(self, beta: Floats) -> Iterator[_Moments]:
        later = np.zeros((len(beta) + 1, 1))
        for segment in self.segments:
            eta = beta @ segment.x + segment.offset
            risk = segment.weights * capped_exp(eta)
            weighted = np.concatenate([risk[None], risk * segment.x])
            sums = segment.at_risk(weighted) + later
            later = later + weighted.sum(axis=1, keepdims=True)
            yield _Moments(segment, eta, risk, sums[0], sums[1:] / sums[0])

    def likelihood(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """The log partial likelihood, score and information at `beta`."""
        value, score = 0.0, np.zeros(len(beta))
        later, second, between = np.zeros((3, len(beta), len(beta)))
        for at in self._moments(beta):
            segment, x, jumps = at.segment, at.segment.x, at.jumps
            observed = segment.weights * segment.event
            value += float(observed @ at.eta - segment.mass @ np.log(at.total))
            score += x @ observed - at.means @ segment.mass
            # Subjects of earlier segments, whose times are later, are at risk at all of this one's events.
            second += (x * (at.risk * segment.accrued(jumps))) @ x.T + jumps.sum() * later
            between += (at.means * segment.mass) @ at.means.T
            if segment is not self.segments[-1]:
                later += (x * at.risk) @ x.T
        information = second - between
        # A column that is constant within every risk set leaves only rounding error.
        flat = information.diagonal() <= 1e-13 * second.diagonal()
        information[flat] = information[:, flat] = 0
        return value, score, information

    def fit(self, penalty: Floats | None = None, start: Floats | None = None, tolerance: float = 1e-6) -> Fit:
        start = np.zeros(len(self.centre)) if start is None else start
        fit = maximise(self.likelihood, start, self.scale, penalty, tolerance)
        if penalty is None and not fit.diverged.any() and self._is_swamped(fit.beta):
            return replace(fit, diverged=~fit.aliased)
        return fit

    def _is_swamped(self, beta: Floats) -> bool:
        """Whether a risk is beyond the cap, or a risk set is lost in those that were added and removed."""
        if np.abs(beta) @ self.scale < 10:
            return False
        passed = 0.0
        for at in self._moments(beta):
            gross = passed + np.abs(at.risk).cumsum()
            if (
                at.eta.max() > LARGEST_LOG
                or (at.total < _SWAMPED * gross[at.segment.last][at.segment.tie]).any()
            ):
                return True
            passed = gross[-1]
        return False

    def scores(self, beta: Floats, rows: Rows = slice(None)) -> Floats:
        """Unweighted score residuals of `rows`, which are counted in the subjects' original order."""
        if len(self.order) == self.size:
            return self._row_scores(beta, rows)
        exits = np.arange(self.size)[rows]
        both = (
            slice(None)
            if len(exits) == self.size and isinstance(rows, slice)
            else np.append(exits, exits + self.size)
        )
        at_exit, at_entry = np.split(self._row_scores(beta, both), 2, axis=1)
        return at_exit - at_entry

    def _row_scores(self, beta: Floats, rows: Rows) -> Floats:
        wanted = np.zeros(len(self.order), dtype=bool)
        wanted[rows] = True
        subjects, scores, exposures = [], [], []
        # What the events of the segments still to come add, the hazard first, is known only at the end.
        passed = np.zeros((len(beta) + 1, 1))
        for at, place in zip(self._moments(beta), self.places, strict=True):
            segment, kept = at.segment, np.flatnonzero(wanted[self.order[place]])
            steps = np.concatenate([at.jumps[None], at.jumps * at.means])
            passed = passed + steps.sum(axis=1, keepdims=True)
            if not len(kept):
                continue
            mean = np.zeros_like(segment.x)
            mean[:, segment.events] = (segment.by_time(at.means) / segment.ties)[:, segment.tie]
            subjects.append(self.order[place][kept])
            scores.append((segment.event * (segment.x - mean))[:, kept])
            accrued = np.array([segment.accrued(step)[kept] for step in steps]) - passed
            exposures.append((segment.x[:, kept], capped_exp(at.eta[kept]), accrued))
        for score, (x, risk, accrued) in zip(scores, exposures, strict=True):
            score -= risk * (x * (accrued[0] + passed[0]) - (accrued[1:] + passed[1:]))
        found = np.concatenate(subjects)
        ascending = np.concatenate(scores, axis=1)[:, np.argsort(found)]
        return ascending if isinstance(rows, slice) else ascending[:, np.searchsorted(np.sort(found), rows)]

    def baseline(self, beta: Floats) -> Baseline:
        """The step functions at `beta`, thinned to a grid that is quick to search."""
        times = np.concatenate([segment.times for segment in self.segments])[::-1]
        if not len(times):
            nothing = np.zeros((len(beta), 1))
            return Baseline(times, self.centre, np.zeros(1), nothing, nothing, self.clock)
        steps, means = [], []
        for at in self._moments(beta):
            steps.append(at.segment.by_time(np.concatenate([at.jumps[None], at.jumps * at.means])))
            means.append(at.segment.by_time(at.means) / at.segment.ties)
        kept = slice(None, None, -(-len(times) // (_GRID * min(self.strata, 8))))
        running = np.cumsum(np.concatenate(steps, axis=1)[:, ::-1], axis=1)[:, kept]
        running = np.concatenate([np.zeros((len(running), 1)), running], axis=1)
        mean = np.concatenate(means, axis=1)[:, ::-1][:, kept]
        mean = np.concatenate([mean[:, :1], mean], axis=1)
        return Baseline(
            times[kept].copy(), self.centre, running[0], mean, running[1:], self.clock, self.shifts
        )
