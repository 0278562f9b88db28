"""Which charts are reviewed twice, what counts as a disagreement, and kappa and the correlation."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from statsmodels.stats.inter_rater import cohens_kappa

from multiwave import Study
from multiwave.errors import Conflict, InvalidInput
from multiwave.stats.reliability import intraclass_correlation, kappa
from tests.support.studies import SPEC, answers, cohort
from tests.support.teams import FORM

ROW = {"weight": 80, "height": 180, "seen": "2024-03-01"}

# Shrout and Fleiss's ICC(1,1) and its limits, from R's own analysis of variance.
ICC = """
d <- read.csv(file("stdin"), header = FALSE); n <- nrow(d)
f <- anova(lm(c(d$V1, d$V2) ~ factor(rep(1:n, 2))))[1, "F value"]
f <- f * c(1, 1 / qf(0.975, n - 1, n), qf(0.975, n, n - 1))
cat("[", paste(sprintf("%.15g", (f - 1) / (f + 1)), collapse = ","), "]")
"""


@pytest.fixture(scope="module")
def twice():
    """A wave of 120 charts, each reviewed by two people who make errors of their own."""
    study, rng = (
        Study(SPEC | {"validated": FORM, "double_review": 1, "waves": 1}, cohort()),
        np.random.default_rng(1),
    )
    truth, weights = answers(study.pending), rng.normal(80, 12, 120)
    both = [
        [
            row
            | ROW
            | {"smoker": row["smoker"] ^ int(rng.random() < 0.1), "weight": round(w + rng.normal(0, 4), 1)}
            for row, w in zip(truth, weights, strict=True)
        ]
        for _ in "ab"
    ]
    for name, rows in zip("ab", both, strict=True):
        study.record(rows, reviewer=name)
    for dispute in study.disagreements().disagreements[:10]:
        study.adjudicate(dispute.subject_id, "second", reason="It must not move the figures")
    return {row.name: row for row in study.reliability().variables}, both


def test_kappa_equals_statsmodels_and_with_many_pairs_has_nearly_its_interval(twice):
    found, both = twice
    table = np.zeros((2, 2))
    for first, second in zip(*both, strict=True):
        table[first["smoker"], second["smoker"]] += 1
    expected, row = cohens_kappa(table), found["smoker"]
    assert (row.measure, row.pairs, row.agreed) == ("kappa", 120, table.trace())
    assert row.estimate == pytest.approx(expected.kappa, abs=1e-12)
    assert [row.ci_low, row.ci_high] == pytest.approx([expected.kappa_low, expected.kappa_upp], abs=0.03)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_intraclass_correlation_equals_rs(twice):
    found, both = twice
    pairs = "".join(f"{a['weight']},{b['weight']}\n" for a, b in zip(*both, strict=True))
    done = subprocess.run(["Rscript", "-e", ICC], input=pairs, capture_output=True, text=True, check=True)
    for row in (found["weight"], found["bmi"]):
        assert row.measure == "icc"
        assert [row.estimate, row.ci_low, row.ci_high] == pytest.approx(json.loads(done.stdout), abs=1e-9)
    assert found["height"].estimate is None


def test_perfect_agreement_on_a_few_charts_is_not_certain():
    estimate, low, high = kappa("aaabbb", "aaabbb")
    assert (estimate, low, high) == (1, pytest.approx(0.3, abs=0.1), pytest.approx(1))
    assert kappa("aaaa", "aaab").high > 0.5
    assert kappa("aaa", "aaa") is None and intraclass_correlation(np.array([[1.0, 2.0]])) is None


def test_the_share_is_keyed_and_moves_no_draw():
    def chosen(share, order=1):
        study = Study(SPEC | {"double_review": share, "budget": 400, "waves": 1}, cohort())
        assert study.pending == plain
        study.record(answers(study.pending[::order]), reviewer="ana")
        return set(study.disagreements().awaiting_second)

    plain = Study(SPEC | {"budget": 400, "waves": 1}, cohort()).pending
    assert chosen(0) == set() and chosen(0.1) < chosen(0.25) == chosen(0.25, order=-1)
    # Three binomial SDs.
    assert abs(len(chosen(0.25)) - 100) < 26


def test_what_counts_as_a_disagreement_and_how_one_ends():
    study = Study(SPEC | {"validated": FORM, "double_review": 1, "budget": 16, "waves": 2}, cohort())
    firsts = [row | ROW for row in answers(study.pending)]
    study.record(firsts, reviewer="ana")
    changes = [{"weight": 80.5}, {"weight": 80.6, "height": 181}, {"weight": "not documented"}]
    changes += [{"review_status": "ineligible"}, {"seen": "2024-03-02"}, {}, {}]
    study.record([row | change for row, change in zip(firsts, changes, strict=False)], reviewer="ben")

    def disputes():
        return [dispute.differs_in for dispute in study.disagreements().disagreements]

    assert disputes() == [["weight", "height"], ["weight"], ["review_status"], ["seen"]]
    with pytest.raises(Conflict, match="give a reason"):
        study.record([firsts[4]], reviewer="ben")
    study.record([firsts[4], firsts[5] | {"height": 150}], reason="Slips", reviewer="ben")
    assert disputes()[-1] == ["height"] and ["seen"] not in disputes()
    with pytest.raises(InvalidInput, match="also differ in 'height'"):
        study.adjudicate(firsts[1]["mrn"], values={"weight": 81}, reason="Looked")
    study.adjudicate(firsts[1]["mrn"], "first", values={"weight": 81}, reason="Looked")
    for row in (firsts[2], firsts[3], firsts[5]):
        assert study.adjudicate(row["mrn"], "second", reason="Looked").next_wave is None
    assert study.adjudicate(firsts[7]["mrn"], "first", reason="Nobody is free").next_wave.number == 2
    final = {row["mrn"]: row for row in study.export().table.to_dicts()}
    assert [final[row["mrn"]]["bmi"] for row in firsts[1:4]] == [25, None, None]
    assert (study.reliability().waived, study.reliability().disagreements) == (1, 4)
