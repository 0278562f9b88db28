"""The groups' cumulative hazards among some weighted subjects, be they reviews or records."""

from dataclasses import dataclass

import numpy as np

from multiwave.design.analysis.derived.fitting import Linearised
from multiwave.design.analysis.derived.groups import Group
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import Data, Model
from multiwave.design.cohort.terms import Mixtures, matrix
from multiwave.lazy import cached_property
from multiwave.stats.arrays import Flags, Floats
from multiwave.stats.cox import FollowUp
from multiwave.stats.glm import capped_exp
from multiwave.stats.hazards import Hazard, cox_hazard, kaplan_meier


@dataclass(frozen=True)
class Curves:
    """`data` are the model's arrays at `values`. Events up to `start` are not counted."""

    model: Model
    groups: list[Group]
    values: Values
    data: Data
    beta: Floats
    start: float

    @property
    def follow_up(self) -> FollowUp:
        assert self.data.follow_up
        return self.data.follow_up

    @property
    def events(self) -> Floats:
        return self.data.y * (self.follow_up.exit > self.start)

    def members(self, group: Group) -> Flags:
        inside = 1 if self.data.inside is None else self.data.inside > 0.5
        return np.broadcast_to(group.members(self.values, None) * inside, len(self.data.y)) > 0

    def centre(self, group: Group) -> Floats:
        """The mean of each column among a group's members. Another stratum's may be far away."""
        own = self.members(group)
        return self.data.x @ own / max(own.sum(), 1)

    def _relative_risk(self, k: int, x: Floats, offset: Floats | float | None) -> Floats:
        """Against a subject at a group's centre."""
        data = self.data
        level = self.beta @ self._centres[k] + (0 if data.offset is None else data.offset.mean())
        return capped_exp(self.beta @ x + (0 if offset is None else offset) - level)

    @cached_property
    def _centres(self) -> list[Floats]:
        return [self.centre(group) for group in self.groups]

    @cached_property
    def hazards(self) -> dict[int, tuple[Hazard, float]]:
        """By group, if it has an event: a hazard, and the factor by which the group's own is greater."""
        data, (exit, entry, _), found = self.data, self.follow_up, {}
        weights, events = np.ones(len(exit)) if data.weights is None else data.weights, self.events
        for k, group in enumerate(self.groups):
            if not events[own := self.members(group)].any():
                continue
            arrays = FollowUp(exit[own], None if entry is None else entry[own]), events[own], weights[own]
            if group.x is None:
                found[k] = kaplan_meier(*arrays), 1.0
            else:
                x, risk = (
                    data.x[:, own] - self._centres[k][:, None],
                    self._relative_risk(k, data.x, data.offset),
                )
                factor = float(self._relative_risk(k, group.x, group.offset))
                found[k] = cox_hazard(*arrays, x, risk[own]), factor
        return found

    def increments(self, k: int, grid: Floats) -> Floats:
        """A group's discrete hazard at each time of a `grid` that has all of its events up to the last."""
        found = np.zeros(len(grid))
        if k in self.hazards:
            hazard, factor = self.hazards[k]
            within = hazard.times <= grid.max(initial=-np.inf)
            found[np.searchsorted(grid, hazard.times[within])] = factor * hazard.increments[within]
        return found

    def linearised(self, times: Floats) -> Linearised:
        """Each group's cumulative hazard at each time."""
        model, groups, beta = self.model, self.groups, self.beta
        estimates = np.zeros((len(groups), len(times)))
        gradients = np.zeros((len(groups), len(times), len(beta)))
        for k, (hazard, factor) in self.hazards.items():
            steps = hazard.step(times)
            estimates[k] = factor * hazard.cumulative[steps]
            if (x := groups[k].x) is not None:
                gradients[k] = (
                    np.outer(estimates[k], x - self._centres[k]) - factor * hazard.drift[:, steps].T
                )
                # A column that is constant within the stratum leaves only rounding error.
                gradients[k][:, (self.data.x[:, self.members(groups[k])] == x[:, None]).all(axis=1)] = 0

        def direct(values: Values, mixtures: Mixtures | None) -> Floats:
            size = max(np.size(column) for column in values.values())
            follow_up = self.follow_up if values is self.values else model.follow_up(values, size, mixtures)
            assert follow_up
            event = model.outcome(values, mixtures) * (follow_up.exit > self.start)
            x = None if groups[0].x is None else matrix(model.columns, values, size, mixtures)
            result = np.zeros((len(groups), len(times), size))
            for k, (hazard, factor) in self.hazards.items():
                share = factor * groups[k].members(values, mixtures)
                risk = 1.0 if x is None else self._relative_risk(k, x, model.offset(values, mixtures))
                result[k] = share * hazard.influence(times, follow_up, event, risk)
            return result.reshape(-1, size)

        names = [f"the hazard of {group.name} by time {time:g}" for group in groups for time in times]
        return Linearised(
            names, estimates.ravel(), gradients.reshape(-1, len(beta)), direct, estimates.ravel()
        )
