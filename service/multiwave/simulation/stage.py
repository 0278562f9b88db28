"""One run's cohort, with everything about it that only a simulation can know."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from multiwave import design
from multiwave.design.analysis.variance import estimable, weighted_fit
from multiwave.design.cohort.codebook import indicator_name
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.model import Influence
from multiwave.design.cohort.subjects import Subjects
from multiwave.design.imputation.expected_influence import expected_influence
from multiwave.design.lifecycle import crossed_strata
from multiwave.design.reviews.sample import Sample
from multiwave.design.reviews.scope import reported_targets
from multiwave.errors import InvalidInput, quote
from multiwave.lazy import cached_property
from multiwave.simulation.request import Simulation
from multiwave.simulation.scenarios import generate
from multiwave.simulation.truth import Truth, in_model
from multiwave.simulation.world import World, generated_ids
from multiwave.stats.arrays import Flags, Floats, Ints
from multiwave.stats.variance import regress


class Census:
    """One model with every chart reviewed. `auxiliary` stands in for expected influence."""

    def __init__(self, sample: Sample, auxiliary: Floats | None) -> None:
        self.sample, self.cohort, self._auxiliary = sample, sample.cohort, auxiliary
        if not sample.usable.any():
            raise InvalidInput(f"no subject's chart would count towards the model {quote(self.cohort.name)}")
        self._data, self._fit = weighted_fit(sample, sample.weights)
        exists = estimable(self._fit)[self.cohort.targets]
        if not exists.all():
            term = self.cohort.named(list(self.cohort.codebook.targets)[exists.argmin()])
            raise InvalidInput(
                f"the target {quote(term)} has no estimate even with the whole cohort reviewed"
            )
        #: Those of the targets.
        self.coefficients = self._fit.beta[self.cohort.targets]

    @cached_property
    def influence(self) -> Floats:
        """Targets by reviews."""
        return self.sample.spread_out(
            self._fit.inverse[self.cohort.targets] @ self._data.scores(self._fit.beta)
        )

    @cached_property
    def residuals(self) -> Floats:
        """True influence less expected influence, which is the limit of the paper's many imputations."""
        cohort, fit, ones = self.cohort, self._fit, np.ones(len(self.sample))
        if self._auxiliary is not None:
            expected = self._auxiliary[None, cohort.order]
        else:
            function = Influence(
                cohort.model, fit.beta, fit.inverse[cohort.targets], self._data.baseline(fit.beta)
            )
            expected = expected_influence(self.sample, function)
        pairs = zip(self.influence, expected[:, self.sample.rows], strict=True)
        return np.array([regress(h[None], np.array([ones, a]), ones)[1][0] for h, a in pairs])


@dataclass(frozen=True)
class Stage:
    """Arrays are in the population's key order. Targets are those of every model, one after another."""

    world: World
    spec: design.StudySpec
    cohort: design.Cohort
    truth: Truth
    obtainable: Flags

    @property
    def models(self) -> list[design.Cohort]:
        return list(self.cohort.population.models.values())

    @property
    def terms(self) -> list[str]:
        return [model.named(term) for model in self.models for term in model.codebook.targets]

    @property
    def codings(self) -> design.Codebook:
        """The part of the codebook that no run changes."""
        return design.Codebook(variables=self.cohort.variables, columns=self.cohort.codebook.columns)

    @property
    def is_documented(self) -> bool:
        return not any(variable.not_documented for variable in self.cohort.variables)

    @property
    def every_chart_counts(self) -> bool:
        """Whether any chart that is drawn gives a whole review, for the one model."""
        return len(self.models) == 1 and self.is_documented and bool(self.obtainable.all())

    def auxiliary(self, model: design.Cohort) -> Floats | None:
        return self.world.auxiliary if model is self.cohort else None

    def reviews(self, subjects: list[str]) -> dict[str, design.Review]:
        """What the reviewers of these charts report."""
        rows = self.cohort.population.rows_of(subjects)
        found: list[dict[str, design.Answer]] = [{} for _ in subjects]
        for variable in (v for v in self.cohort.variables if v.name in self.truth.values):
            numbers = self.truth.values[variable.name][rows]
            gaps = np.isnan(numbers)
            for review, value in zip(
                found, variable.decode(np.where(gaps, 0, numbers).tolist()), strict=True
            ):
                review[variable.name] = value
            for i in np.flatnonzero(gaps):
                found[i][variable.name] = None
        reviews = {s: design.Review("validated", values) for s, values in zip(subjects, found, strict=True)}
        lost = np.flatnonzero(~self.obtainable[rows])
        return reviews | {subjects[i]: design.Review("unobtainable", {}) for i in lost}

    def sample(self, model: design.Cohort, strata: design.Strata, rows: Ints) -> Sample:
        """One wave of these rows of a model, all reviewed."""
        labels, found = strata.members(model).labels[rows], np.ones(len(rows), dtype=bool)
        truth = {name: values[rows] for name, values in in_model(model, self.truth.values).items()}
        truth |= {indicator_name(v.name): np.isnan(truth[v.name]) * 1.0 for v in model.optional}
        sample = Sample(
            model, strata, rows, np.ones_like(rows), labels, found, truth, ~found, np.zeros(len(rows))
        )
        return sample.with_values_of(model.uncertain)

    @cached_property
    def censuses(self) -> list[Census]:
        spec, population = self.spec, self.cohort.population
        if not self.is_documented:
            # A chart that does not say is made up for by the others of its stratum.
            one_wave = {"strategy": "if-gr-learned", "waves": 1, "budget": min(spec.budget, population.size)}
            strata = design.start(design.change_spec(spec, **one_wave), self.cohort).strata
        else:
            strata = crossed_strata(population, [])
        return [
            Census(self.sample(model, strata, np.arange(model.size)), self.auxiliary(model))
            for model in self.models
        ]

    @property
    def whole_cohort(self) -> Floats:
        """The targets' coefficients with every chart reviewed."""
        return np.concatenate([census.coefficients for census in self.censuses])


@lru_cache(maxsize=1)
def _generated_subjects(size: int) -> Subjects:
    return Subjects.read(Source(pl.DataFrame({"id": generated_ids(size)}), None), "id", 0)


def set_stage(
    request: Simulation, frame: pl.DataFrame | None, run: int, codings: design.Codebook | None = None
) -> Stage:
    """The run's cohort and keys depend on the request's seed and the run's number alone.

    What columns mean is the same in every run, so another's `codings` save deciding it again.
    """
    rng = np.random.default_rng([request.seed, run])
    if request.scenario is not None:
        world = generate(request.scenario, request.parameters, rng).amended(request.spec or {})
    elif frame is None or request.spec is None:
        raise InvalidInput("give a built-in scenario, or a spec and a cohort")
    else:
        world = World(request.spec, frame, frame)
    # A generated cohort is in random order already, so one set of keys serves all of its runs.
    seed = 0 if request.scenario else int(rng.integers(2**52))
    spec = design.parse_spec(world.spec | {"seed": seed, "auto_advance": False})
    subjects = _generated_subjects(world.cohort.height) if request.scenario else None
    cohort = design.Cohort(spec, world.cohort, None, codings, subjects=subjects)
    if (targets := reported_targets(cohort)) != list(cohort.codebook.targets):
        spec = design.change_spec(spec, targets=targets)
        cohort = design.Cohort(spec, world.cohort, None, codings, subjects=subjects)
    truth = Truth(request, Source(world.charts, None), cohort, rng)
    rate = world.unobtainable if request.unobtainable is None else request.unobtainable
    return Stage(world, spec, cohort, truth, rng.random(cohort.population.size) >= rate)
