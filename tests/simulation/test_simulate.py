import io
import xml.etree.ElementTree as ET

import numpy as np
import polars as pl
import pytest

from multiwave import InvalidInput, Study, simulate, simulation
from multiwave.simulation import play, scenarios
from multiwave.simulation.stage import set_stage
from tests.design.studies import PEOPLE, PHASE_ONE, review, spec

REQUEST = {"scenario": "small-study", "strategies": ["if-gr", "oracle-if-gr"], "runs": 60}


@pytest.fixture(scope="module")
def result():
    return simulate(REQUEST, workers=1)


def test_results_do_not_depend_on_the_number_of_workers(result):
    seen = []
    assert simulate(REQUEST, workers=2, progress=lambda done, total: seen.append((done, total))) == result
    assert len(seen) > 1
    assert seen[-1] == (60, 60)


def test_a_random_sample_is_the_baseline_and_is_beaten(result):
    ours, random = result.row(strategy="if-gr"), result.row(strategy="srs")
    assert random.srs_charts.value == pytest.approx(200)
    assert ours.mse_phase2.value < random.mse_phase2.value
    assert ours.srs_charts.value > 200
    assert sum(share.n.value for share in ours.allocation) == pytest.approx(200)
    assert ours.mse_phase2.error == pytest.approx(ours.mse_phase2.value * (2 / 60) ** 0.5, rel=0.5)


def test_csv_and_plot_hold_the_figures(result):
    table = pl.read_csv(io.StringIO(result.to_csv()))
    assert table["mse_mc"].to_list() == [row.mse.error for row in result.rows]
    texts = [element.text for element in ET.fromstring(result.to_svg()).iter()]
    assert {"if-gr", "oracle-if-gr", "srs", "Phase-2 MSE"} <= set(texts)


@pytest.mark.parametrize(("strategy", "waves"), [("if-gr", 3), ("if-gr", 1), ("balanced", 1), ("srs", 1)])
def test_what_is_simulated_is_what_is_served(strategy, waves):
    stage = set_stage(simulation.Simulation(spec=spec()), PEOPLE, 0)
    study = Study(spec(seed=stage.spec.seed, strategy=strategy, waves=waves), PEOPLE.select(PHASE_ONE))
    served = review(study).estimate()["x"]
    simulated = play.play(stage, simulation.Design(strategy=strategy, waves=waves)).estimates["raking"]
    assert simulated.ravel().tolist() == [
        served.estimate,
        served.se,
        served.se_phase2,
        served.ci_low,
        served.ci_high,
    ]


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_every_scenario_runs_and_its_stated_truth_is_the_truth(name):
    request = {"scenario": name, "strategies": ["if-gr", "oracle-if-gr"], "strata": ["auto"], "runs": 2}
    assert all(row.failed == 0 for row in simulate(request | {"baseline": False}, workers=1).rows)
    stages = [set_stage(simulation.Simulation(scenario=name), None, run) for run in range(12)]
    fits = np.array([stage.whole_cohort for stage in stages])
    assert (np.abs(fits.mean(axis=0) - list(stages[0].world.truth.values())) < 1.2 * fits.std(axis=0)).all()


def test_failed_runs_are_counted_by_cause():
    rare = PEOPLE.with_columns(x=(pl.int_range(pl.len()) % 60 == 0).cast(int))
    row = simulate({"spec": spec(budget=60), "strategies": ["srs"], "runs": 20}, rare, workers=1).rows[0]
    assert 0 < row.failed <= 20
    assert row.failures == {"a target's estimate does not exist": row.failed}


def test_assumed_error_rates_are_the_rates_of_the_invented_truth():
    errors = {
        "x": {"sensitivity": 0.8, "specificity": 0.95},
        "dose": {"sd": 0.8, "rate": 0.3},
        "grade": {"rate": 0.2},
    }
    request = simulation.Simulation(spec=spec("y ~ x + dose + grade", validated=list(errors)), errors=errors)
    stages = [set_stage(request, PEOPLE.select(PHASE_ONE), run) for run in range(10)]
    truth, proxy = (
        {name: np.concatenate([source(stage)[name] for stage in stages]) for name in errors}
        for source in (lambda stage: stage.truth.values, lambda stage: stage.cohort.values)
    )
    assert proxy["x"][truth["x"] == 1].mean() == pytest.approx(0.8, abs=0.02)
    assert proxy["x"][truth["x"] == 0].mean() == pytest.approx(0.05, abs=0.01)
    assert (truth["dose"] != proxy["dose"]).mean() == pytest.approx(0.3, abs=0.02)
    assert (truth["grade"] != proxy["grade"]).mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("request_", "cohort", "cause"),
    [
        ({}, None, "give a built-in scenario"),
        ({"scenario": "table-9"}, None, "no scenario"),
        ({"scenario": "table-3", "parameters": {"rho": 1}}, None, "no parameter 'rho'"),
        ({"scenario": "table-3", "budgets": [5000]}, None, "more than the cohort"),
        ({"spec": spec()}, PEOPLE.select(PHASE_ONE), "no column with the true 'x'"),
        ({"spec": spec(), "errors": {"x": {"sensitivity": 0.9, "specificity": 0.5}}}, PEOPLE, "commoner"),
    ],
    ids=range(6),
)
def test_a_request_that_cannot_run_is_refused_at_once(request_, cohort, cause):
    with pytest.raises(InvalidInput, match=cause):
        simulate(request_, cohort)


def test_a_simulation_can_be_cancelled():
    with pytest.raises(simulation.Cancelled):
        simulate(REQUEST | {"runs": 100_000}, workers=2, cancelled=lambda: True)
