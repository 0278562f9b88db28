"""Expected influence: E[h | phase 1], the best possible auxiliary if the imputation models are right.

The models are chained, and include the outcome. A discrete variable is summed over its levels and a
continuous one over Gauss-Hermite nodes; past `MOST_NODES` combinations, fixed quasi-random draws are used.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import Influence
from multiwave.design.imputation.log_scale import Scale, scale_of
from multiwave.design.imputation.predictors import coded_features, positions, predictors
from multiwave.design.reviews.sample import Sample
from multiwave.stats.arrays import Floats, Rows, blocks
from multiwave.stats.conditioning import far_centre
from multiwave.stats.glm import LINEAR, class_probabilities, expit, fit_glm, fit_multinomial
from multiwave.stats.newton import ridge

MOST_NODES = 32
#: Precision of the normal prior on a coefficient, per SD of its predictor.
STRONG_PENALTY, WEAK_PENALTY = 0.25, 6.0
#: Imputation models are weighted by this power of the design weights.
WEIGHT_POWER = 0.5
#: A continuous proxy that is exactly right this often is modelled as right, or else far off.
_MOSTLY_EXACT = 0.25
#: An earlier measurement with a smaller SD is standardised, as the error model's ridge would silence it.
_TINY_SD = 1e-3
_HERMITE = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))


#: The features of earlier variables in the chain -> linear predictors (classes by subjects).
Prediction = Callable[[list[Any]], Floats]


class Regression(Protocol):
    def at(self, rows: Rows) -> Prediction: ...


@dataclass(frozen=True)
class _Ridge:
    """Coefficients on the phase-1 `predictors`, and on the features of earlier variables in the chain."""

    predictors: Floats
    phase_one: Floats
    chained: Floats

    def at(self, rows: Rows) -> Prediction:
        fixed = self.phase_one @ self.predictors[:, rows]
        return lambda features: sum(
            (s[:, None] * f for s, f in zip(self.chained.T, features, strict=True)), fixed
        )


@dataclass(frozen=True)
class Link:
    """One variable given phase 1 and the variables before it.

    `value` gives the log odds of its levels, or its mean. `wrong` gives the log odds that a mostly exact
    proxy is not; `value` and `sd` then describe those cases alone. `size` gives the log of a variance that
    differs between subjects, in place of `sd`.
    """

    variable: Variable
    scale: Scale | None
    value: Regression
    sd: float = 0.0
    wrong: Regression | None = None
    size: Regression | None = None

    @property
    def branches(self) -> int:
        return len(self.variable.numbers) or len(_HERMITE) + (self.wrong is not None)


def _as_feature(scale: Scale, truth: Floats) -> Callable[[Floats], Floats]:
    """A measurement as a predictor of the next variable: as it is, unless it is far out or tiny."""
    scaled = scale.to(truth)
    sd = scaled.std() if len(scaled) else 0.0
    centre, unit = far_centre(scaled), sd if 1e-9 * np.abs(scaled).max(initial=0) < sd < _TINY_SD else 1.0
    return lambda values: (scale.to(values) - centre) / unit


class Chain:
    """The imputation models of the model's validated variables: covariates first, then event, then time."""

    def __init__(self, sample: Sample) -> None:
        self.cohort = cohort = sample.cohort
        responses = cohort.model.formula.response_variables[::-1]
        order = sorted(cohort.uncertain, key=lambda v: responses.index(v.name) if v.name in responses else -1)
        rows = sample.rows[sample.eligible]
        self._x, phase_one = predictors(cohort).matrix[:, rows], cohort.values_at(rows)
        self._weights = sample.weights[sample.eligible] ** WEIGHT_POWER
        self._measured = {
            v.name: _as_feature(scale_of(cohort, v), sample.values[v.name])
            for v in order[:-1]
            if not v.numbers
        }
        self.links: list[Link] = []
        earlier: dict[str, Floats] = {}
        for variable in order:
            chained = self._features(earlier, phase_one, variable)
            earlier[variable.name] = sample.values[variable.name]
            self.links.append(self.link(variable, earlier[variable.name], phase_one[variable.name], chained))

    def _features(self, earlier: Values, phase_one: Values, variable: Variable) -> list[Any]:
        """What earlier variables say about the next: their values, and whether their proxies were wrong."""
        features = []
        for other in (v for v in self.cohort.uncertain if v.name in earlier):
            value = earlier[other.name]
            features += coded_features(other, value if other.numbers else self._measured[other.name](value))
            if other.proxy and variable.proxy:
                # Another error makes a binary proxy's other level more likely, whichever that is.
                is_binary = len(variable.numbers) == 2
                away = 1 - 2 * (phase_one[variable.name] == variable.numbers[1]) if is_binary else 1
                features.append((value != phase_one[other.name]) * away * 1.0)
        return features

    def link(self, variable: Variable, truth: Floats, proxy: Floats, chained: list[Floats]) -> Link:
        roles = predictors(self.cohort).roles[variable.name]
        everyone = np.ones(len(truth), dtype=bool)

        def regress(y: Floats, classes: int, strong: list[int], weak: list[int], kept: Any) -> Any:
            used, centre = strong + weak, far_centre(y)
            y = y - centre
            x, weights = np.vstack([self._x[used], *chained])[:, kept], self._weights[kept]
            strength = np.repeat(
                [STRONG_PENALTY, WEAK_PENALTY, STRONG_PENALTY], [len(strong), len(weak), len(chained)]
            )
            if classes:
                beta = fit_multinomial(x, y, classes, weights, ridge(x, weights, strength)).beta
            else:
                beta = fit_glm(LINEAR, x, y[kept], weights, penalty=ridge(x, weights, strength / 4)).beta
            beta = beta.reshape(-1, len(x))
            phase_one = np.zeros((len(beta), len(self._x)))
            phase_one[:, used] = beta[:, : len(used)]
            phase_one[:, 0] += centre
            sd = np.sqrt(np.average((y[kept] - beta[0] @ x) ** 2, weights=weights))
            return _Ridge(predictors(self.cohort).matrix, phase_one, beta[:, len(used) :]), sd

        if variable.numbers:
            classes = positions(variable, truth) * 1.0
            value, _ = regress(classes, len(variable.numbers), roles.strong, roles.weak, everyone)
            return Link(variable, None, value)
        scale, differs = scale_of(self.cohort, variable), ~np.isclose(truth, proxy, rtol=1e-9, atol=0)
        if variable.proxy is None or not 0 < differs.mean() <= 1 - _MOSTLY_EXACT:
            return Link(variable, scale, *regress(scale.to(truth), 0, roles.strong, roles.weak, everyone))
        others = [j for j in roles.strong[1:] + roles.weak if j not in roles.oddness]
        wrong, _ = regress(differs * 1.0, 2, [0, *roles.oddness], others, everyone)
        value, sd = regress(scale.to(truth), 0, roles.strong, roles.weak, differs)
        return Link(variable, scale, value, sd, wrong)

    @property
    def node_count(self) -> int:
        every = prod(link.branches for link in self.links)
        return every if len(self.links) == 1 else min(every, MOST_NODES)

    def nodes(self, rows: Rows, phase_one: Values) -> Iterator[tuple[Any, Values]]:
        """Possible values of the validated variables, each with its probability for every subject."""
        parts = (part for link in self.links for part in (link.value, link.wrong, link.size) if part)
        predictions = {id(part): part.at(rows) for part in parts}

        def branches(link: Link, earlier: Values, draw: float | None) -> list[tuple[Any, Any]]:
            features = self._features(earlier, phase_one, link.variable)

            def predict(part: Regression) -> Floats:
                return predictions[id(part)](features)

            eta, proxy = predict(link.value), phase_one[link.variable.name]
            if link.scale is None:
                numbers, probabilities = np.array(link.variable.numbers), class_probabilities(eta)
                if draw is None:
                    return list(zip(probabilities, numbers, strict=True))
                return [(1.0, numbers[(probabilities.cumsum(axis=0)[:-1] < draw).sum(axis=0)])]
            wrong = expit(predict(link.wrong)[0]) if link.wrong else 1.0
            sd = np.exp(np.minimum(predict(link.size)[0] / 2, 50)) if link.size else link.sd
            if draw is not None:
                from scipy.special import ndtri  # Slow to import, and seldom needed.

                value = link.scale.back(eta[0] + sd * ndtri(np.minimum(draw / wrong, 0.999)))
                return [(1.0, np.where(draw < wrong, value, proxy))]
            moved = [(wrong * mass, link.scale.back(eta[0] + sd * z)) for z, mass in _HERMITE]
            return [(1 - wrong, proxy), *moved] if link.wrong else moved

        def walk(depth: int, mass: Any, values: Values, draws: Floats | None) -> Iterator[tuple[Any, Values]]:
            if depth == len(self.links):
                yield mass, values
                return
            link = self.links[depth]
            for share, value in branches(link, values, None if draws is None else draws[depth]):
                yield from walk(depth + 1, mass * share, {**values, link.variable.name: value}, draws)

        if self.node_count == prod(link.branches for link in self.links):
            yield from walk(0, 1.0, {}, None)
        else:
            for draws in _lattice(len(self.links)):
                yield from walk(0, 1 / MOST_NODES, {}, draws)

    def expectation(self, influence: Influence, rows: Rows) -> Floats:
        values = self.cohort.values_at(rows)
        influence_at = influence.given(values, self.cohort.count(rows))
        return sum(mass * influence_at(supposed) for mass, supposed in self.nodes(rows, values))  # type: ignore[return-value]


def _lattice(dimensions: int) -> Floats:
    """A Latin hypercube of `MOST_NODES` points, ordered by a Kronecker sequence."""
    sequence = np.outer(np.arange(1, MOST_NODES + 1), np.pi * np.sqrt(np.arange(2, dimensions + 2))) % 1
    return (sequence.argsort(axis=0).argsort(axis=0) + 0.5) / MOST_NODES


def expected_influence(sample: Sample, influence: Influence) -> Floats:
    """For every subject in the cohort."""
    chain = Chain(sample)
    return np.concatenate([chain.expectation(influence, rows) for rows in blocks(sample.cohort.size)], axis=1)
