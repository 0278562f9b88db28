"""Whatever was registered, closed or added late, a review stands for the subjects that it should."""

import numpy as np
import polars as pl
import pytest

from multiwave import Conflict, Study
from tests.design.studies import PEOPLE, PHASE_ONE, answers, marked, new_study, people, spec

LEARNED = {"strategy": "if-gr-learned", "auto_advance": False, "budget": 600}
DOUBTFUL = PEOPLE.filter(pl.col("x") != pl.col("x_ehr"))["id"].to_list()[:60]


def weights(study):
    table = study.export().table.drop_nulls("design_weight")
    return dict(zip(table["id"], table["design_weight"], strict=True))


def review_wave(study, size, truth=PEOPLE):
    study.record(answers(study, study.draw(size).subject_ids, truth))


def closed_after(study, count):
    study.record(answers(study, study.pending[:count]))
    study.close_wave()


def test_hand_picked_charts_that_come_back_in_a_learned_wave_stand_for_themselves():
    study, unbroken = new_study(**LEARNED), new_study(**LEARNED)
    study.register(DOUBTFUL, random=False)
    closed_after(study, 20)
    review_wave(study, 240)
    unbroken.register(DOUBTFUL, random=False)
    unbroken.record(answers(unbroken, DOUBTFUL))
    review_wave(unbroken, 200)
    assert [weights(study)[subject] for subject in DOUBTFUL] == [1] * 60
    assert weights(study) == pytest.approx(weights(unbroken))
    for begun_earlier in (study, unbroken):
        begun_earlier._ledger.codebook = study._ledger.codebook.model_copy(update={"edition": 2})
        assert any("gave wrong weights" in text for text in begun_earlier.estimate().warnings) == (
            begun_earlier is study
        )


def test_charts_of_known_chances_that_come_back_keep_those_chances():
    study, drawn = new_study(**LEARNED), PEOPLE["id"].to_list()[::10]
    study.register(drawn, chances=[0.1] * 150)
    closed_after(study, 20)
    review_wave(study, 130)
    assert weights(study) == pytest.approx(dict.fromkeys(drawn, 10))


@pytest.mark.parametrize("fate", ["unobtainable", "released"])
def test_hand_picked_charts_with_no_review_raise_nobodys_weight_by_more_than_their_number(fate):
    study = new_study(**LEARNED)
    review_wave(study, 200)
    before, picked = weights(study), [s for s in DOUBTFUL if s not in weights(study)]
    study.register(picked, random=False)
    if fate == "released":
        study.close_wave()
    else:
        study.record(marked(picked, fate))
    review_wave(study, len(picked) + 1 if fate == "released" else 1)
    assert sum(weights(study).values()) == pytest.approx(sum(before.values()) + len(picked), rel=0.02)


def test_weights_that_do_not_add_up_to_the_cohort_are_warned_of_on_every_result():
    study, drawn = new_study(auto_advance=False), PEOPLE["id"].to_list()[::10]
    study.register(drawn, chances=[0.02] * 150)
    study.record(answers(study, drawn))
    for result in (study.estimate(), study.agreement(), study.marginal("x"), study.characteristics()):
        assert any("add up to 7,500, for 1,500 subjects" in text for text in result.warnings)


def with_late_subjects(strategy, late, charts):
    everyone = people(1500 + late, seed=3)
    first, batch = everyone.select(PHASE_ONE)[:1500], everyone.select(PHASE_ONE)[1500:]
    study = Study(spec(strategy=strategy, budget=300 + charts, waves=1, auto_advance=False), first)
    review_wave(study, 300, everyone)
    before = study.estimate()
    study.add_subjects(batch, "A later extract")
    review_wave(study, charts, everyone)
    return before, study.estimate()


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned"])
class TestLateSubjects:
    def test_many_on_a_few_charts_stay_out(self, strategy):
        before, after = with_late_subjects(strategy, 1000, 6)
        assert after.left_out == 1000
        assert after["x"].estimate == pytest.approx(before["x"].estimate, abs=1e-9)

    def test_a_few_on_a_few_charts_are_counted(self, strategy):
        after = with_late_subjects(strategy, 40, 6)[1]
        assert (after.subjects, after.warnings) == (1540, [])

    def test_very_many_on_some_charts_are_counted_with_a_warning(self, strategy):
        after = with_late_subjects(strategy, 6000, 40)[1]
        assert after.subjects == 7500
        assert any("added late rest on few reviews" in text for text in after.warnings)


def with_registered_visits(rows_from):
    rng, patient = np.random.default_rng(1), np.arange(3000) // 5
    x = rng.normal(size=600)[patient]
    y, x_ehr = 0.5 * x + rng.normal(size=600)[patient], x + rng.normal(size=600)[patient]
    truth = pl.DataFrame({"id": map(str, range(3000)), "patient": patient, "x": x, "y": y, "x_ehr": x_ehr})
    settings = spec("y ~ x + cluster(patient)", "linear", strata=[], auto_advance=False)
    study, drawn = Study(settings, truth.drop("x")), list(map(str, rows_from(rng, patient)))
    study.register(drawn, chances=[0.1] * 300)
    study.record(answers(study, drawn, truth))
    return study


def test_a_forecast_is_refused_after_whole_clusters_were_registered():
    study = with_registered_visits(lambda rng, patient: np.flatnonzero(patient % 10 == 0))
    with pytest.raises(Conflict, match="whole clusters of 'patient'"):
        study.forecast()
    assert any("drawn together" in text for text in study.estimate().warnings)


def test_a_forecast_is_given_after_a_clustered_cohorts_rows_were_registered_one_by_one():
    study = with_registered_visits(lambda rng, patient: rng.choice(3000, 300, replace=False))
    (target,) = study.forecast(2700).targets
    assert target.se == pytest.approx(target.se_floor)
    assert study.estimate().warnings == []


def test_a_forecast_allows_for_clusters_before_any_review_and_in_its_widths():
    cohort = PEOPLE.select(*PHASE_ONE, clinic=pl.col("age").rank() // 200, x_copy="x_ehr")
    study = Study(spec("y ~ x + cluster(clinic)", targets=["(Intercept)"]), cohort)
    naive, (target,) = study.estimate("naive")["(Intercept)"], study.forecast(1500).targets
    assert target.se_floor == pytest.approx(naive.se, rel=0.02)
    assert target.curve[-1].width == pytest.approx(naive.ci_high - naive.ci_low, rel=0.02)
