"""Play every design on one run's cohort, through the code that serves real studies."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from multiwave import design
from multiwave.design.analysis.calibration import Calibration
from multiwave.design.analysis.clusters import allowances
from multiwave.design.analysis.estimation import estimate_from
from multiwave.design.analysis.intervals import wald
from multiwave.design.analysis.variance import fit_sample
from multiwave.design.cohort.strata import Members, rule_name
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.reviews.ledger import LEARNED
from multiwave.design.reviews.queues import next_rows
from multiwave.design.reviews.recording import add_reviews
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.sampling.forecast import Projection
from multiwave.design.sampling.residual_sds import StratumSDs, combined_sd
from multiwave.design.sampling.strategies import Rule, StratumCounts, rule_for
from multiwave.design.sampling.waves import draw_by
from multiwave.errors import MultiwaveError
from multiwave.simulation.request import Design, Method, Simulation
from multiwave.simulation.stage import Stage, set_stage
from multiwave.stats.arrays import Floats, Ints, group_squares
from multiwave.stats.raking import rake


@dataclass
class Played:
    """One design on one cohort."""

    #: By estimator: rows of estimate, se, se_phase2, ci_low and ci_high, by targets; or why it failed.
    estimates: dict[str, Floats | str]
    charts: int = 0
    #: Whether `stop_at_width` ended it before the budget was spent.
    stopped: bool = False
    #: Stratum -> its size and its reviews.
    allocation: dict[str, tuple[int, int]] = field(default_factory=dict)
    #: The same for the base cells, if the strata are automatic.
    cells: dict[str, tuple[int, int]] = field(default_factory=dict)
    forecast: Floats | None = None


@dataclass
class Run:
    """`whole_cohort` is None if the cohort itself gave no estimate."""

    whole_cohort: Floats | None
    designs: list[Played]


def play_runs(request: Simulation, frame: pl.DataFrame | None, runs: range) -> list[Run]:
    designs, played, codings, whole = request.compared(), [], None, None
    for run in runs:
        try:
            stage = set_stage(request, frame, run, codings)
            codings = stage.codings
            # True columns give every run the same whole-cohort fit.
            if whole is None or request.scenario or request.errors or not stage.is_documented:
                whole = stage.whole_cohort
        except MultiwaveError:
            played.append(
                Run(None, [_failed(plan, "the whole cohort gives no estimate") for plan in designs])
            )
        else:
            played.append(Run(whole, [_attempt(stage, plan, request.forecast) for plan in designs]))
    return played


def _cause(error: Exception) -> str:
    """Only the kind of failure is kept, as a message could quote a patient's values."""
    return "the study was refused" if isinstance(error, MultiwaveError) else type(error).__name__


def _failed(plan: Design, cause: str) -> Played:
    return Played(dict.fromkeys(plan.estimators, cause))


def _attempt(stage: Stage, plan: Design, forecast: bool) -> Played:
    try:
        return play(stage, plan, forecast)
    except MemoryError:
        raise
    except Exception as error:
        return _failed(plan, _cause(error))


def spec_of(stage: Stage, plan: Design) -> design.StudySpec:
    changes = {
        "strategy": "if-gr" if plan.is_oracle else plan.strategy,
        "budget": plan.budget,
        "waves": plan.waves,
        "strata": "auto" if plan.strata == "auto" else None,
    }
    return design.change_spec(stage.spec, **{name: value for name, value in changes.items() if value})


def start_design(stage: Stage, plan: Design) -> tuple[Stage, design.Ledger]:
    """Automatic strata may cut any column in use, so they are not shown those of the spec's strata."""
    spec = spec_of(stage, plan)
    if spec.coded_columns != stage.spec.coded_columns:
        cohort = design.Cohort(spec, stage.world.cohort, subjects=stage.cohort.everyone)
        stage = replace(stage, spec=spec, cohort=cohort)
    return stage, design.start(spec, stage.cohort)


def play(stage: Stage, plan: Design, forecast: bool = False) -> Played:
    stage, ledger = start_design(stage, plan)
    cohort, population, played = stage.cohort, stage.cohort.population, Played({})
    if ledger.spec.waves == 1 and plan.strategy != LEARNED and stage.every_chart_counts:
        rows = _single_wave(stage, ledger, plan)
        samples = [stage.sample(cohort, ledger.strata, rows)]
    else:
        played.forecast = play_waves(stage, ledger, plan, forecast)
        rows = population.rows_of([s for s, review in ledger.reviews.items() if review.status == "validated"])
        samples = [analysed_sample(ledger, model) for model in stage.models]
    played.charts, played.stopped = len(rows), ledger.stopped
    played.allocation = _tally(ledger.strata.names, ledger.strata.members(population), rows)
    if ledger.spec.strata == "auto" and plan.strategy != "srs":
        naive = naive_fit(cohort)
        own = rows if population is cohort else cohort.members_among(population.ids_at(rows))
        played.cells = _tally([rule_name(rule) for rule in naive.rules], naive.cells, own)
    for method in plan.estimators:
        try:
            played.estimates[method] = _figures(
                c for s in samples for c in _targets(stage, ledger, s, method)
            )
        except MemoryError:
            raise
        except Exception as error:
            played.estimates[method] = _cause(error)
    return played


def play_waves(stage: Stage, ledger: design.Ledger, plan: Design, forecast: bool = False) -> Floats | None:
    """Spend the budget, unless `stop_at_width` is met first.

    If asked, return the SEs that were forecast half-way for the charts that came to be reviewed.
    """
    cohort, half_way = stage.cohort, None
    while size := design.drawable(ledger):
        if forecast and half_way is None and 2 * ledger.reviewed >= ledger.spec.budget:
            half_way = ledger.copy()
        if plan.is_oracle:
            so_far = StratumCounts(ledger, cohort)
            draw_by(_oracle(stage, so_far, plan), so_far, size, plan.strategy)
        else:
            design.draw(ledger, cohort)
        while pending := ledger.pending:
            add_reviews(ledger, stage.reviews(pending), lambda: cohort)
        # As the spec does not advance by itself, this only judges the width.
        design.advance(ledger, cohort)
    if half_way is None:
        return None
    projection, further = Projection(StratumCounts(half_way, cohort)), ledger.reviewed - half_way.reviewed
    found = {term: projection.point(j, further).se for j, term in enumerate(projection.precision.terms)}
    return np.array([found.get(term, np.nan) for term in stage.terms])


def _single_wave(stage: Stage, ledger: design.Ledger, plan: Design) -> Ints:
    """The rows that `play_waves` would review, without the bookkeeping that only later waves need."""
    so_far = StratumCounts(ledger, stage.cohort)
    rule = _oracle(stage, so_far, plan) if plan.is_oracle else rule_for(ledger.spec.strategy, so_far)
    return np.sort(next_rows(so_far.members, so_far.taken, rule.counts(so_far, ledger.spec.budget)))


def _tally(names: list[str], members: Members, reviewed: Ints) -> dict[str, tuple[int, int]]:
    counts = np.bincount(members.labels[reviewed], minlength=len(names)).tolist()
    return dict(zip(names, zip(members.sizes.tolist(), counts, strict=True), strict=True))


def _oracle(stage: Stage, so_far: StratumCounts, plan: Design) -> Rule:
    """Neyman allocation on SDs worked out from the whole cohort's true values.

    As in `if-gr`, each model counts in a stratum by its share of the subjects.
    """
    sizes, variance = so_far.members.sizes, np.zeros(len(so_far.sizes))
    for census in stage.censuses:
        values = census.residuals if plan.strategy == "oracle-if-gr" else census.influence
        labels = so_far.ledger.strata.members(census.cohort).labels[census.sample.rows]
        counts = np.bincount(labels, minlength=len(sizes))
        variances = group_squares(values, labels, len(sizes)) / np.maximum(counts - 1, 1)
        own = combined_sd(census.cohort, variances, (census.influence**2).sum(axis=1))
        variance += own**2 * (counts / np.maximum(sizes, 1))
    sd = np.sqrt(variance)
    return Rule(sd * sizes, StratumSDs(sd, "the true values of the whole cohort"))


def _figures(targets: Iterable[design.Coefficient]) -> Floats | str:
    figures = np.array([[c.estimate, c.se, c.se_phase2, c.ci_low, c.ci_high] for c in targets], dtype=float).T
    return "a target's estimate does not exist" if np.isnan(figures).any() else figures


def _targets(stage: Stage, ledger: design.Ledger, sample: Sample, method: Method) -> list[design.Coefficient]:
    cohort, auxiliary = sample.cohort, stage.auxiliary(sample.cohort)
    if method == "plug-in" and auxiliary is not None:
        return _rake_to_given_auxiliary(auxiliary[cohort.order], sample)
    if method == "plug-in":
        fit = estimate_from(ledger, sample, "raking", "plug-in", "plain")
    else:
        fit = estimate_from(ledger, sample, method, "default", "default")
    return [fit.coefficients[j] for j in cohort.targets]


def _rake_to_given_auxiliary(auxiliary: Floats, sample: Sample) -> list[design.Coefficient]:
    cohort = sample.cohort
    columns = np.array([np.ones(cohort.size), auxiliary])
    raked = rake(columns[:, sample.rows], columns.sum(axis=1), sample.weights)
    fitted = fit_sample(sample, Calibration(raked.weights, ["1", "h*"], columns[:, sample.rows], []), "plain")
    beta, first, second = fitted.fit.beta, fitted.phase_one, fitted.phase_two
    allowed = allowances(cohort, np.eye(len(beta)))
    return [wald(cohort.model.terms[j], beta[j], first[j], second[j], allowed[j]) for j in cohort.targets]
