"""Starting a study, changing its plan or its strata, and locking the data."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from multiwave.design.analysis.estimation import estimate
from multiwave.design.analysis.locked import store_results
from multiwave.design.analysis.secondary import TableFor
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.population import Population
from multiwave.design.cohort.strata import Members, Merger, Parting, Strata, Stratum, cross, divide
from multiwave.design.imputation.predictors import predictors
from multiwave.design.imputation.workload import require_estimable
from multiwave.design.reviews.ledger import ELSEWHERE, HAND_PICKED, LEARNED, Ledger
from multiwave.design.sampling.auto_strata import auto_strata
from multiwave.design.sampling.strategies import LEAST_REVIEWS, StratumCounts, matched_cases
from multiwave.design.sampling.waves import check_size, planned_size, wave_due
from multiwave.design.spec.study_spec import MAIN, Name, Stratifier, StudySpec, parse_spec
from multiwave.errors import Conflict, InvalidInput, quote
from multiwave.limits import MAX_STRATA


class Split(Stratifier):
    """Divide a stratum by a cohort column: by its levels, or at cuts or the stratum's own quantiles."""

    stratum: str
    column: Name


class Merge(BaseModel):
    """Make one stratum of several."""

    model_config = ConfigDict(extra="forbid")
    strata: list[str] = Field(min_length=2, max_length=MAX_STRATA)
    name: Name | None = Field(None, description="Default: their names, joined by `or`.")


def start(spec: StudySpec, cohort: Cohort) -> Ledger:
    """The ledger of a study with no wave yet."""
    population = cohort.population
    _check_budget(spec, population.size)
    require_workable(spec, cohort)
    first_wave = planned_size(spec, 0, spec.budget)
    if spec.strata == "auto" and spec.strategy != "srs":
        strata = auto_strata(population, spec.budget, first_wave)
    else:
        strata = crossed_strata(population, [] if spec.strategy == "srs" else spec.stratifiers)
    if spec.strategy != LEARNED:
        check_size(first_wave, int(np.minimum(strata.sizes, LEAST_REVIEWS).sum()), len(strata.sizes))
    if spec.strategy == "case-control":
        matched_cases(strata, cohort)
    return Ledger(spec, cohort.codebook, strata)


def require_workable(spec: StudySpec, cohort: Cohort) -> None:
    """What the cohort cannot meet is refused now, and not at wave 3."""
    for model in cohort.population.models.values():
        require_estimable(model, spec.budget)
        if any(variable.imputation for variable in spec.validated):
            predictors(model)


def crossed_strata(cohort: Population, stratifiers: list[Stratifier]) -> Strata:
    rules, labels = cross(cohort, [divide(cohort, item) for item in stratifiers])
    members = Members.of(labels, len(rules))
    sizes = members.sizes.tolist()
    strata = Strata(
        initial=tuple(Stratum(conditions=r, size=sizes[k], family=k) for k, r in enumerate(rules))
    )
    return strata.assign(cohort, members)


def _check_budget(spec: StudySpec, subjects: int) -> None:
    if spec.budget > subjects:
        raise InvalidInput(
            f"the budget of {spec.budget} charts is more than the cohort's {subjects} subjects"
        )


def change_spec(spec: StudySpec, **changes: Any) -> StudySpec:
    """Each field given replaces the spec's, but a `model` need give only what differs.

    A list of wave sizes follows a new budget: it gains a wave, or is cut from the end.
    """
    fields, budget = spec.model_dump() | changes, changes.get("budget")
    if isinstance(changes.get("model"), dict):
        fields["model"] = spec.model.model_dump() | changes["model"]
    if isinstance(budget, int) and budget > 0 and isinstance(spec.waves, list) and "waves" not in changes:
        ends = [end for end in np.cumsum(spec.waves).tolist() if end < budget]
        fields["waves"] = np.diff([0, *ends, budget]).tolist()
    return parse_spec(fields)


def is_fresh(ledger: Ledger) -> bool:
    """Whether nothing rests on the strata yet, so that they can be made again."""
    return not (ledger.waves or ledger.strata.splits or ledger.strata.erased)


def change_plan(ledger: Ledger, get_cohort: Callable[[], Cohort], spec: StudySpec) -> None:
    """Take on the plan of `spec`, for the waves to come."""
    ledger.require_unlocked()
    old, committed = ledger.spec, len(ledger.pending) + ledger.reviewed
    if spec.strategy not in (old.strategy, LEARNED):
        ledger.require_stratified()
    if spec.budget != old.budget:
        _check_budget(spec, sum(ledger.strata.sizes) + ledger.strata.charts_outside)
        if spec.budget < committed:
            raise InvalidInput(f"the budget cannot be below the {committed} charts already drawn")
    if is_fresh(ledger):
        ledger.strata = start(spec, get_cohort()).strata
    elif spec.strategy == "case-control" != old.strategy:
        matched_cases(ledger.strata, get_cohort())
    ledger.spec = spec
    if spec.stop_at_width != old.stop_at_width:
        ledger.judge_again()


def split(ledger: Ledger, cohort: Cohort, request: Split, column: pl.DataFrame) -> None:
    """Replace a stratum by parts that nest in it. The next wave brings each up to two reviews."""
    ledger.require_unlocked()
    old, index = ledger.strata, ledger.stratum(request.stratum)
    if request.column in ledger.spec.hidden or request.column == ledger.spec.id_column:
        raise InvalidInput(f"a stratum can be split only on a phase-1 variable, not {quote(request.column)}")
    Source(column, None).require([request.column])
    population = copy.copy(cohort.population)
    population.add_columns(column, ledger.codebook, cut=bool(request.cuts or request.quantiles))
    parent, rows = old.current[index], old.members(population).queues[index]
    values = population.columns[request.column][rows]
    sizes = {c: int(c.holds(population, values).sum()) for c in divide(population, request, rows)}
    # A statistician splits where errors are thought to differ, so each part is a family of its own.
    family = max(stratum.family for stratum in old.current) + 1
    parts = [
        parent.part(condition, size, family + k)
        for k, (condition, size) in enumerate(item for item in sizes.items() if item[1])
    ]
    if len(parts) < 2:
        raise InvalidInput(f"{quote(request.column)} does not divide the stratum: everyone is in one part")
    if len(old.names) + len(parts) - 1 > MAX_STRATA:
        raise InvalidInput(f"the split makes more than the limit of {MAX_STRATA} strata")
    new = old.but(splits=(*old.splits, Parting(index=index, parts=tuple(parts))))
    trial = replace(ledger, strata=new.assign(cohort.population, new.members(population)))
    if not ledger.learned_waves and (needed := StratumCounts(trial, cohort).least_size) > ledger.remaining:
        raise Conflict(
            f"the parts need {needed} more charts to have two reviews each, but the budget has "
            f"{ledger.remaining} left: raise it first"
        )
    ledger.strata = new
    decided = ledger.codebook.columns
    if decided is not None and request.column not in ledger.spec.columns:
        columns = decided | {request.column: population.codings[request.column]}
        ledger.codebook = ledger.codebook.model_copy(update={"columns": columns})


def merge(ledger: Ledger, request: Merge) -> None:
    """Make one stratum of several. What has been drawn from each keeps its chance."""
    ledger.require_unlocked()
    old, indices = ledger.strata, sorted(set(map(ledger.stratum, request.strata)))
    parts = [old.current[index] for index in indices]
    if len(parts) < 2:
        raise InvalidInput("name at least two different strata")
    joined, families = {part.joined_after for part in parts}, {part.family for part in parts}
    if len(joined) > 1 and max(joined) >= len(ledger.waves) - bool(ledger.open_wave):
        raise Conflict(
            "subjects who were added late can be merged with others once a wave has caught them up"
        )
    name = request.name or " or ".join(f"({part.name})" for part in parts)
    if name in {*old.names, HAND_PICKED, ELSEWHERE} - set(request.strata):
        raise InvalidInput(f"the name {quote(name)} is taken")
    merged = Stratum(
        conditions=tuple(c for c in parts[0].conditions if all(c in part.conditions for part in parts)),
        size=sum(part.size for part in parts),
        family=families.pop() if len(families) == 1 else max(stratum.family for stratum in old.current) + 1,
        label=name,
        joined_after=min(joined),
    )
    merger = Merger(indices=tuple(indices), merged=merged, mixes=bool(ledger.waves))
    ledger.strata = old.but(splits=(*old.splits, merger))


def is_past_last_wave(ledger: Ledger) -> bool:
    if not ledger.waves or ledger.open_wave:
        return False
    # A study that advances by itself and owes no wave has run out of charts, if not of budget.
    if ledger.locked or ledger.stopped or not ledger.remaining:
        return True
    return ledger.spec.auto_advance and not wave_due(ledger)


def is_finished(ledger: Ledger) -> bool:
    return is_past_last_wave(ledger) and (ledger.locked or (ledger.estimable and not ledger.to_complete))


def judge_estimable(ledger: Ledger, get_cohort: Callable[[], Cohort]) -> None:
    """Bring `ledger.estimable` up to date. That takes a fit only if the study is otherwise finished."""
    ledger.estimable = True
    if is_finished(ledger) and not ledger.locked:
        ledger.estimable = _why_no_estimate(ledger, get_cohort()) is None


def _why_no_estimate(ledger: Ledger, cohort: Cohort) -> str | None:
    """Raking falls back on IPW, so that cheaper fit tells whether there is an estimate."""
    for name in cohort.population.models:
        whose = "the model" if name == MAIN else f"the model {quote(name)}"
        try:
            fit = estimate(ledger, cohort, "ipw", variance="plain", model=name)
        except (Conflict, InvalidInput) as error:
            return f"{whose} has no estimate: {error}"
        if all(fit[term].estimate is None for term in fit.targets):
            return f"no target of {whose} has an estimate: review more charts, or simplify the model"
    return None


def lock(ledger: Ledger, cohort: Cohort, table_for: TableFor, force: bool = False) -> None:
    """Freeze the data for publication, and store the results. Locking again is harmless."""
    if ledger.locked:
        return
    if wave := ledger.open_wave:
        raise Conflict(f"wave {wave.number} is open: finish or close it before locking the study")
    if not force and (obstacle := _why_not_lock(ledger, cohort)):
        raise Conflict(f"{obstacle}. Locking cannot be undone; to go ahead all the same, `force` the lock")
    store_results(ledger, cohort, table_for)
    ledger.locked = True


def _why_not_lock(ledger: Ledger, cohort: Cohort) -> str | None:
    if lacking := ledger.to_complete:
        names = " or ".join(map(quote, dict.fromkeys(name for names in lacking.values() for name in names)))
        return f"{len(lacking):,} of the reviewed charts lack {names}: complete them first"
    return _why_no_estimate(ledger, cohort)


def text_columns(spec: StudySpec) -> list[str]:
    """Cohort columns that the reader of an upload must leave as written."""
    return list(dict.fromkeys([*spec.worded, *spec.only_shown]))
