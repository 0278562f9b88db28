"""A simulation's figures are those of the studies that would be served."""

import numpy as np
import pytest

from multiwave import Study, simulate, simulation
from multiwave.simulation.stage import set_stage
from tests.design.studies import PEOPLE, PHASE_ONE, review, spec

SHORT = {"strategies": ["if-gr"], "baseline": False}
DOSES = {"name": "doses", "family": "linear", "formula": "age ~ dose", "subset": "site != 'east'"}
STUDIES = {
    "clusters": spec("y ~ x + age + cluster(site)"),
    "accuracy": spec("y ~ y_ehr", "accuracy", ["y"], budget=60, waves=1),
    "models": spec(validated=["x", "dose"], models=[DOSES]),
    "stopping": spec(budget=600, waves=6, stop_at_width=0.85),
}


def targets(study):
    fits = {name: study.estimate(model=name) for name in study.spec.named_models}
    return {
        term if name == "main" else f"{name}: {term}": fit[term]
        for name, fit in fits.items()
        for term in fit.targets
    }


@pytest.mark.parametrize("plan", STUDIES.values(), ids=STUDIES)
def test_each_figure_is_that_of_the_served_studies(plan):
    request, cohort = simulation.Simulation(spec=plan, runs=8, **SHORT), PEOPLE.select(PHASE_ONE)
    seeds = [set_stage(request, PEOPLE, run).spec.seed for run in range(request.runs)]
    studies = [review(Study(plan | {"seed": seed}, cohort)) for seed in seeds]
    census = targets(review(Study(plan | {"budget": PEOPLE.height, "waves": 1}, cohort)))
    charts = np.array([sum(len(wave.subject_ids) for wave in study.waves) for study in studies])
    rows = simulate(request, PEOPLE, workers=1).rows
    assert [row.term for row in rows] == list(census)
    for row in rows:
        served, whole = [targets(study)[row.term] for study in studies], census[row.term].estimate
        estimate, se, second, low, high = np.array(
            [[c.estimate, c.se, c.se_phase2, c.ci_low, c.ci_high] for c in served]
        ).T
        at_full_width = estimate + (whole - estimate) * se / second
        expected = {
            "charts": charts,
            "whole_cohort": whole,
            "bias": estimate - whole,
            "se": se,
            "se_phase2": second,
            "width": high - low,
            "coverage_cohort": (low <= whole) & (whole <= high),
            "coverage_phase2": (low <= at_full_width) & (at_full_width <= high),
        }
        for name, values in expected.items():
            assert getattr(row, name).value == pytest.approx(np.mean(values), rel=1e-6), name


def test_coverage_is_by_the_served_interval_and_not_by_a_normal_one():
    model = {"family": "logistic", "formula": "y ~ x + age + cluster(female) + female"}
    request = SHORT | {"scenario": "small-study", "spec": {"model": model}, "waves": [1], "runs": 30}
    row = simulate(request, workers=1).rows[0]
    # Two clusters leave one degree of freedom.
    assert row.width.value > 2 * 12.7 * row.se.value
    assert row.coverage.value == 1


def test_under_a_stopping_rule_the_random_sample_stops_too_and_needs_more_charts():
    request = {"spec": STUDIES["stopping"], "strategies": ["if-gr"], "runs": 6, "forecast": True}
    ours, random = simulate(request, PEOPLE, workers=1).rows
    assert (ours.waves, random.waves, ours.stopped.value) == (6, 6, 1)
    assert ours.charts.value < random.charts.value < 600
    assert ours.width.value <= 0.85
    assert random.srs_charts.value == pytest.approx(random.charts.value)


def test_an_oracle_allocates_for_every_model():
    request = SHORT | {"strategies": ["oracle-if-gr"], "runs": 2}
    plan = STUDIES["models"] | {"strata": ["y", {"column": "dose_ehr", "quantiles": [0.9]}]}
    joint, alone = (simulate(request | {"spec": s}, PEOPLE, workers=1) for s in (plan, plan | {"models": []}))
    high_doses = [sum(a.n.value for a in result.rows[0].allocation[1::2]) for result in (joint, alone)]
    assert high_doses[0] > 1.3 * high_doses[1]


@pytest.mark.parametrize(
    ("model", "is_known"),
    [
        ({"family": "logistic", "formula": "y ~ x + age + female", "subset": "age > 40"}, True),
        ({"family": "logistic", "formula": "y ~ x"}, False),
        ({"family": "linear", "formula": "y ~ x + age + female"}, False),
    ],
)
def test_a_scenarios_true_coefficient_is_not_lent_to_another_model(model, is_known):
    request = SHORT | {"scenario": "small-study", "spec": {"model": model}, "waves": [1], "runs": 2}
    assert (simulate(request, workers=1).rows[0].coverage is not None) == is_known


def test_a_list_of_waves_follows_the_budget():
    request = SHORT | {"spec": spec(waves=[200, 100]), "budgets": [150, 400], "runs": 2}
    assert [row.waves for row in simulate(request, PEOPLE, workers=1).rows] == [1, 3]


def test_automatic_strata_are_those_of_a_study_that_asked_for_them():
    people = PEOPLE.with_columns(unusual=PEOPLE["age"].abs() > 1)
    request = SHORT | {"strata": ["auto"], "runs": 2}
    overruled, automatic = (
        simulate(request | {"spec": spec(targets=["age"], strata=strata)}, people, workers=1)
        for strata in (["unusual"], "auto")
    )
    assert overruled.rows == automatic.rows
