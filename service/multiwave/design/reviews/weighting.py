"""Weights with their variance, and how those of several samples of one cohort are combined."""

from dataclasses import dataclass

import numpy as np

from multiwave.stats.arrays import Flags, Floats


@dataclass(frozen=True)
class Weighting:
    """A weighted total has the variance sum(spread e^2). In one design, `spread` is (1 - chance) w^2."""

    weights: Floats
    spread: Floats

    @classmethod
    def of(cls, weights: Floats) -> "Weighting":
        return cls(weights, weights * np.maximum(weights - 1, 0))

    def fits(self, subjects: int) -> bool:
        """Whether the weights add up to so many, within four SEs of their log and a twentieth."""
        total = self.weights.sum()
        return not total or abs(np.log(total / subjects)) <= 4 * np.sqrt(self.spread.sum()) / total + 0.05

    def at(self, kept: Flags) -> "Weighting":
        return Weighting(self.weights[kept], self.spread[kept])

    def raised(self, factors: Floats) -> "Weighting":
        """After a further sampling, in which each review was kept with the chance 1 / factor."""
        return Weighting(
            self.weights * factors, factors * (self.spread + self.weights**2 * np.maximum(factors - 1, 0))
        )


def combined(designs: list[tuple[Weighting, Flags]]) -> Weighting:
    """The average of several designs' estimates. Each comes with the reviews in whose strata it could draw.

    A sample drawn elsewhere states the chances of its own charts alone, so nobody's overall chance is known.
    But each design gives an unbiased total if it counts the charts drawn before it once, and later ones not
    at all, and those totals are uncorrelated. A design's share follows its precision.
    """
    shares = np.array(
        [d.weights.sum() / (d.spread.sum() + 1e-9) * reached + 1e-300 for d, reached in designs]
    )
    shares /= shares.sum(axis=0)
    weights = (shares * [design.weights for design, _ in designs]).sum(axis=0)
    spread = (shares**2 * [design.spread for design, _ in designs]).sum(axis=0)
    # Charts picked by hand after the only random sample count for nothing, but a weight of 0 cannot be raked.
    return Weighting(np.maximum(weights, 1e-9), spread)
