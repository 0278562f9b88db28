"""The Cox model with case weights and Efron's ties, in O(N log N).

Of d events tied at one time, the j-th (from 0) sees a risk set from which the share j / d of
the tied subjects has left. Event indicators may be fractional, as imputed ones are.
"""

from dataclasses import dataclass

import numpy as np

from multiwave.stats.arrays import Floats, Ints, blocks
from multiwave.stats.glm import capped_exp
from multiwave.stats.newton import Fit, magnitudes, maximise

_GRID = 512


@dataclass(frozen=True)
class Baseline:
    """A fit's baseline hazard and risk-set means, frozen as step functions of time.

    With them a subject's score depends on its own values alone. Column k of each table holds from
    `times[k - 1]` on; `drift` is the running sum of the risk-set mean times the hazard's jumps.
    Covariates are measured from `centre`.
    """

    times: Floats
    centre: Floats
    hazard: Floats
    mean: Floats
    drift: Floats

    def step(self, time: Floats) -> Ints:
        return np.searchsorted(self.times, time, side="right")


class RiskSets:
    """Subjects sorted by falling time, so that each risk set is a prefix."""

    def __init__(
        self, x: Floats, time: Floats, event: Floats, weights: Floats | None, offset: Floats | None
    ) -> None:
        self.order = np.argsort(-time)
        self.centre = x.mean(axis=1)
        self.x = x.take(self.order, axis=1)
        self.x -= self.centre[:, None]
        self.event = event[self.order]
        self.weights = np.ones(len(time)) if weights is None else weights[self.order]
        self.offset = 0.0 if offset is None else offset[self.order]
        time = time[self.order]
        #: Positions of the events, and where each distinct event time begins among them.
        self.events = np.flatnonzero(self.event > 0)
        event_times = time[self.events]
        self.first = np.flatnonzero(np.diff(event_times, prepend=np.inf))
        self.times = event_times[self.first]
        self.ties = np.diff(self.first, append=len(self.events))
        self.tie = np.repeat(np.arange(len(self.first)), self.ties)
        self.left = (np.arange(len(self.events)) - self.first[self.tie]) / self.ties[self.tie]
        #: The last subject at risk at each event time.
        self.last = np.searchsorted(-time, -self.times, side="right") - 1
        self.spans = np.diff(self.last, prepend=-1, append=len(time) - 1)
        self.mass = (self._by_time((self.weights * self.event)[self.events]) / self.ties)[self.tie]

    def _by_time(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.first, axis=-1) if len(self.first) else values

    def _at_risk(self, values: Floats) -> Floats:
        """The sum of `values` over each event's risk set."""
        totals = np.cumsum(values)[self.last]
        if len(self.first) == len(self.events):
            return totals
        tied = self._by_time(values[self.events] * self.event[self.events])
        return totals[self.tie] - self.left * tied[self.tie]

    def _accrued(self, jumps: Floats) -> Floats:
        """For each subject, the sum of `jumps` over the events at which it was at risk."""
        totals = np.repeat(np.append(np.cumsum(self._by_time(jumps)[::-1])[::-1], 0.0), self.spans)
        if len(self.first) < len(self.events):
            totals[self.events] -= self.event[self.events] * self._by_time(jumps * self.left)[self.tie]
        return totals

    def _moments(self, beta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each subject's linear predictor and weighted risk; each event's total risk and risk-set mean."""
        eta = beta @ self.x + self.offset
        risk = self.weights * capped_exp(eta)
        total = self._at_risk(risk)
        means = np.empty((len(self.x), len(total)))
        for mean, row in zip(means, self.x, strict=True):
            np.divide(self._at_risk(risk * row), total, out=mean)
        return eta, risk, total, means

    def likelihood(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """The log partial likelihood, score and information at `beta`."""
        eta, risk, total, means = self._moments(beta)
        expected, observed = risk * self._accrued(self.mass / total), self.weights * self.event
        second = np.zeros((len(beta), len(beta)))
        for rows in blocks(len(eta)):
            second += (self.x[:, rows] * expected[rows]) @ self.x[:, rows].T
        information = second.copy()
        for rows in blocks(len(total)):
            information -= (means[:, rows] * self.mass[rows]) @ means[:, rows].T
        # A column that is constant within every risk set leaves only rounding error.
        flat = information.diagonal() <= 1e-13 * second.diagonal()
        information[flat] = information[:, flat] = 0
        value = float(observed @ eta - self.mass @ np.log(total))
        return value, self.x @ (observed - expected), information

    def fit(self, penalty: Floats | None = None, start: Floats | None = None, tolerance: float = 1e-6) -> Fit:
        start = np.zeros(len(self.x)) if start is None else start
        return maximise(self.likelihood, start, magnitudes(self.x), penalty, tolerance)

    def scores(self, beta: Floats) -> Floats:
        """Unweighted score residuals, in the subjects' original order."""
        eta, _, total, means = self._moments(beta)
        jumps, risk = self.mass / total, capped_exp(eta)
        martingale = self.event - risk * self._accrued(jumps)
        scores = np.empty_like(self.x)
        for result, row, mean in zip(scores, self.x, means, strict=True):
            score = row * martingale + risk * self._accrued(jumps * mean)
            score[self.events] -= self.event[self.events] * (self._by_time(mean) / self.ties)[self.tie]
            result[self.order] = score
        return scores

    def baseline(self, beta: Floats) -> Baseline:
        """The step functions at `beta`, thinned to a grid that is quick to search."""
        if not len(self.events):
            nothing = np.zeros((len(beta), 1))
            return Baseline(self.times, self.centre, np.zeros(1), nothing, nothing)
        _, _, total, means = self._moments(beta)
        jumps = self.mass / total
        steps = np.concatenate([jumps[None], jumps * means])
        running = np.cumsum(self._by_time(steps)[:, ::-1], axis=1)
        kept = slice(None, None, -(-len(self.times) // _GRID))
        running = np.concatenate([np.zeros((len(running), 1)), running[:, kept]], axis=1)
        mean = (self._by_time(means) / self.ties)[:, ::-1][:, kept]
        mean = np.concatenate([mean[:, :1], mean], axis=1)
        return Baseline(self.times[::-1][kept].copy(), self.centre, running[0], mean, running[1:])
