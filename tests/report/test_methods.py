"""The methods paragraph and the flow diagram, against a diary of what a random history did."""

import html
import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

from multiwave import MultiwaveError, Study
from tests.design.studies import PEOPLE, PHASE_ONE, answers, marked, new_study, review, spec

AGES = dict(PEOPLE.select("id", "age").rows())
WORDS = {
    "srs": "simple random sample|in proportion to the sizes",
    "proportional": "in proportion to the sizes|simple random sample",
    "balanced": "equally|simple random sample",
    "if-gr": "Neyman|simple random sample",
    "if-gr-learned": "each subject's probability",
    "counts": "numbers set by|simple random sample",
    "by hand": "by hand",
    "chances": "known probabilities",
    "external": "drawn elsewhere, and taken",
}


def methods(study):
    return html.unescape(re.search(r'id="methods">(.*?)</p>', study.report().decode())[1])


class History:
    """Takes random steps, and keeps its own account of those that were not refused."""

    def __init__(self, seed, start=Study):
        self.rng = rng = np.random.default_rng(seed)
        self.strata = [["y", "x_ehr"], [], "auto"][rng.integers(3)]
        changes = {"strata": self.strata, "auto_advance": False, "budget": 400, "seed": seed}
        self.study = start(spec(**changes), PEOPLE[:600].select(PHASE_ONE))
        self.uploaded, self.ids = 600, set(PEOPLE["id"][:600])
        self.target, self.youngest, self.shares = "x", -np.inf, set()
        self.waves, self.closed, self.joined, self.done = [], {}, Counter(), Counter()
        self.status, self.selected, self.twice = {}, set(), set()
        changes = [
            self.retarget,
            self.add_subjects,
            self.narrow,
            self.split,
            self.merge,
            self.erase,
            self.double,
        ]
        for _ in range(rng.integers(1, 4)):
            for step in [
                *rng.choice(changes, rng.integers(2)),
                self.wave,
                *rng.choice(changes, rng.integers(3)),
            ]:
                with suppress(MultiwaveError):
                    step()
                    self.done[step.__name__] += 1

    @property
    def members(self):
        return {subject for subject in self.ids if AGES[subject] > self.youngest}

    def wave(self):
        study, way = self.study, self.rng.choice([*WORDS, "if-gr", "if-gr"])
        picked = self.rng.choice(sorted(self.members - self.status.keys()), 50, replace=False).tolist()
        if way == "counts":
            wave = study.draw(counts=5)
        elif way in ("by hand", "external"):
            wave = study.register(picked, random=way == "external")
        elif way == "chances":
            wave = study.register(picked, chances=[50 / len(self.members)] * 50)
        else:
            wave = study.draw(int(self.rng.integers(50, 80)), str(way))
        self.waves.append((way, len(wave.subject_ids), self.target))
        self.selected.update(wave.subject_ids)
        for status in ("unobtainable", "ineligible"):
            if charts := study.pending[: self.rng.integers(3)]:
                study.record(marked(charts, status), reviewer="ana")
                self.status |= dict.fromkeys(charts, status)
                self.selected.update(charts)
        self.selected.update(pending := list(study.pending))
        left = int(self.rng.choice([0, 0, 2])) if len(pending) > 2 else 0
        study.record(answers(study, pending[left:]), reviewer="ana")
        self.status |= dict.fromkeys(pending[left:], "validated")
        self.shares.add(study.spec.double_review)
        for subject in study.disagreements().awaiting_second:
            same = (
                answers(study, [subject])
                if self.status[subject] == "validated"
                else marked([subject], "ineligible")
            )
            study.record(same, reviewer="ben")
            self.twice.add(subject)
        if left:
            study.close_wave()
            self.closed[wave.number] = set(pending[:left])

    def retarget(self):
        target = self.rng.choice([term for term in ("x", "age", "visits") if term != self.target])
        formula = "y ~ x + age" + (" + visits" if target == "visits" else "")
        self.study.amend({"model": {"formula": formula}, "targets": [str(target)]}, "Another question")
        self.target = str(target)

    def add_subjects(self):
        batch, before = PEOPLE[self.uploaded : self.uploaded + 150], self.members
        self.study.add_subjects(batch.select(PHASE_ONE), "Another year")
        self.uploaded += 150
        self.ids.update(batch["id"])
        self.joined[len(self.waves)] += len(self.members - before)

    def narrow(self):
        self.study.amend({"model": {"subset": "age > -1.5"}}, "Adults")
        self.youngest = -1.5

    def split(self):
        self.study.split(self.study.strata[0].name, "nlp", quantiles=[0.5])

    def merge(self):
        self.study.merge([stratum.name for stratum in self.study.strata[:2]])

    def erase(self):
        subject = self.rng.choice(sorted(self.ids & self.status.keys() or self.ids))
        self.study.erase(subject, "Asked")
        self.ids.remove(subject)

    def double(self):
        self.study.amend({"double_review": 0.15}, "Quality")


def stated(pattern, text):
    """The number in a sentence, or 0 if there is no such sentence."""
    found = re.search(pattern.replace("#", r"([\d,]+)"), text)
    return int(found[1].replace(",", "")) if found else 0


def numbers(text):
    return [int(number) for number in re.findall(r"\d+", text)]


def check_counts(history, text, flow):
    members, erased = history.members, history.done["erase"]
    statuses = Counter(status for subject, status in history.status.items() if subject in members)
    excluded, selected = len(history.ids - members), history.selected & members
    reviewed = {subject for subject, status in history.status.items() if status != "unobtainable"}
    for pattern, count in {
        "records of # subjects": len(members),
        "excluding # outside the subsets studied": excluded,
        "data of # subjects? were erased": erased,
        "validated # chart": statuses["validated"],
        "found # subjects? ineligible": statuses["ineligible"],
        "not obtain # chart": statuses["unobtainable"],
        "reviewed # subjects? whom an amendment": len(reviewed & history.ids - members),
        "reviewed # subjects? whose data": len(reviewed - history.ids),
        "read # randomly": len(history.twice & history.ids),
    }.items():
        assert stated(pattern, text) == count, pattern
    for pattern, count in {
        "# in the cohort file": history.uploaded,
        "# excluded": excluded,
        "# erased": erased,
        "# in the study": len(members),
        "# not selected": len(members - selected),
        "# selected for": len(selected),
        "# not reviewed": len(selected - history.status.keys()),
        **{f"# {status}": statuses[status] for status in ("validated", "ineligible", "unobtainable")},
    }.items():
        assert stated(pattern, flow) == count, pattern


def check_sampling(history, text):
    ways, sizes, targets = zip(*history.waves, strict=True)
    assert numbers(re.search(r"selected in \d+ waves?, of (.*?)\.", text)[1]) == list(sizes)
    told = re.findall(r"Waves? ([\d, and]+) w(?:as|ere) ((?:allocated|drawn|picked)[^.]*)", text)
    assert sorted(number for waves, _ in told for number in numbers(waves)) == [*range(1, len(ways) + 1)]
    assert all(re.search(WORDS[ways[n - 1]], how) for waves, how in told for n in numbers(waves))
    aimed = [n for waves, how in told if re.search("Neyman|each subject", how) for n in numbers(waves)]
    for who, aim in re.findall(r"(The allocation|Waves? [\d, and]+) aimed at the precision of (\w+)\.", text):
        assert {targets[n - 1] for n in numbers(who) or aimed} == {aim}
    if any(targets[n - 1] != history.target for n in aimed):
        assert "The allocation aimed" not in text and "last amended after wave" in text
    if after := stated(f"choice of {history.target} as the aim came after wave #", text):
        assert targets[after - 1] != history.target
    if not history.strata or set(ways) <= {"by hand", "chances"}:
        assert "divided into" not in text
    else:
        assert stated("made # split", text) == history.done["split"]
        assert stated("merged # time", text) == history.done["merge"]
    for number in range(1, len(ways) + 1):
        left = history.closed.get(number, set()) & history.ids
        assert stated(f"Wave {number} was closed early, with # chart", text) == len(left)
        joined = stated(f"After wave {number} was drawn, # subjects joined", text)
        assert joined == history.joined[number] or (
            history.done["narrow"] and 0 < joined < history.joined[number]
        )
    assert ("no wave has followed" in text) == bool(history.joined[len(ways)])
    if history.twice & history.ids:
        assert (
            "did not take one share" not in text
            or history.shares != {0.15}
            or history.study.spec.double_review != 0.15
        )


def check(history):
    text = methods(history.study)
    flow = re.search(r'aria-label="([^"]*)', history.study.report("svg", "flow").decode())[1]
    assert not re.search(r" [.,]|None|of \.|  ", text)
    check_counts(history, text, flow)
    if history.waves:
        check_sampling(history, text)


@pytest.mark.parametrize("seed", range(12))
def test_what_is_stated_is_what_a_random_history_did(seed):
    check(History(seed))


def test_targets_that_changed_are_given_wave_by_wave():
    study = review(new_study(auto_advance=False), 2)
    study.amend({"targets": ["age"]}, "Another question")
    text = methods(study)
    assert "Waves 1 and 2 aimed at the precision of x." in text
    assert "The choice of age as the aim came after wave 2 was drawn." in text
    assert "Wave 3 aimed at the precision of age." in methods(review(study))
    assert b"was designed for" not in study.report()


def test_a_study_with_no_strata_or_no_use_for_them_speaks_of_none():
    for strata in ([], "auto"):
        study = new_study(strata=strata, auto_advance=False)
        study.register(PEOPLE["id"][:150], chances=[0.1] * 150)
        study.record(answers(study, study.pending))
        assert "strat" not in methods(study)


def test_late_subjects_who_were_never_sampled_are_said_to_be_left_out():
    study = review(new_study(truth=PEOPLE[:1000], waves=1))
    study.add_subjects(PEOPLE[1000:].select(PHASE_ONE), "Another year")
    assert "500 subjects joined the study, and no wave has followed" in methods(study)
    assert "We left out of the estimates 500 subjects" in methods(study)


def test_a_rule_to_stop_is_reported_whether_or_not_it_was_met():
    assert "Sampling stopped after wave 1" in methods(review(new_study(stop_at_width=5)))
    assert "was not met after waves 1 and 2." in methods(review(new_study(stop_at_width=0.01)))


def test_double_review_that_began_late_names_its_waves():
    study = new_study(auto_advance=False)
    study.record(answers(study, study.draw().subject_ids), reviewer="ana")
    study.amend({"double_review": 0.5}, "Quality")
    study.record(answers(study, study.draw().subject_ids), reviewer="ana")
    chosen = study.disagreements().awaiting_second
    study.record(answers(study, chosen[2:]), reviewer="ben")
    text = methods(study)
    assert f"read {len(chosen) - 2} randomly chosen charts, in wave 2," in text
    assert "not made, for 2 charts" in text and "with double review to finish" in text


def test_the_replacement_of_an_erased_chart_is_not_put_down_to_an_unobtainable_one():
    study = new_study()
    study.record(marked(study.pending[:2], "unobtainable"))
    study.erase(study.pending[-1])
    assert "obtain 2 charts, taken to be missing at random within strata, which led to 2 " in methods(study)
