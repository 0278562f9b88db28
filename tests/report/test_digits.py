"""The digits of a printed figure follow its interval."""

import re
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from multiwave import design
from multiwave.plots.estimates import Interval, intervals_svg
from multiwave.report import digits, wording
from tests.design.studies import PEOPLE, new_study, review
from tests.report.test_files import rows


def read(text):
    plain = text.replace("\N{MINUS SIGN}", "-").replace(",", "")
    return [float(figure) for figure in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", plain)]


@pytest.mark.parametrize(
    ("figures", "scale", "text"),
    [
        ((7.4012, 7.3977, 7.4047), "number", "7.401 (7.398 to 7.405)"),
        ((2015.31, 2014.9, 2015.72), "number", "2015.3 (2014.9 to 2015.7)"),
        ((123456.7, 120000.2, 126913.2), "number", "123,457 (120,000 to 126,913)"),
        ((1.0001e9, 1.00005e9, 1.00015e9), "number", "1.00010e+09 (1.00005e+09 to 1.00015e+09)"),
        ((1.002, 1.001, 1.003), "ratio", "1.0020 (1.0010 to 1.0030)"),
        ((150.2, 150.1, 150.3), "ratio", "150.20 (150.10 to 150.30)"),
        ((0.9997, 0.97, 1), "percent", "99.97% (97.0% to 100.0%)"),
        ((0.0003, 0, 0.03), "percent", "0.03% (0.0% to 3.0%)"),
        ((-0.0003, -0.03, 0.02), "percent", "-0.03% (-3.0% to 2.0%)"),
        ((0.9996, 0.9, 1), "correlation", "0.9996 (0.90 to 1.00)"),
        ((0.25, 0.25, 0.25 + 1e-16), "percent", "25.0% (25.0% to 25.0%)"),
    ],
)
def test_a_figure_has_its_usual_digits_and_those_that_its_interval_needs(figures, scale, text):
    assert digits.interval(*figures, scale).replace("\N{MINUS SIGN}", "-") == text


@pytest.mark.parametrize("family", wording.MEASURES)
def test_no_estimate_or_limit_is_moved_by_over_a_tenth_of_the_interval(family):
    rng = np.random.default_rng(0)
    for _ in range(2000):
        middle = rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 12 if family == "linear" else 1.5)
        middle = rng.random() if family == "accuracy" else middle
        values = middle + np.array([0, -1, 1]) * max(abs(middle) * 10 ** rng.uniform(-8, 0), 1e-10)
        row = design.Coefficient(term="x", estimate=values[0], ci_low=values[1], ci_high=values[2])
        shown = np.exp(values) if wording.is_ratio(family) else values * (100 if family == "accuracy" else 1)
        assert read(wording.effect(row, family)) == pytest.approx(shown, abs=np.ptp(shown) / 9.99, rel=0)


@pytest.mark.parametrize(("centre", "unit"), [(7.4, 0.05), (2015, 1), (3e8, 1e3), (0, 1e-7)])
def test_the_reports_tables_keep_the_interval_of_a_measurement_of_any_size(centre, unit):
    people = PEOPLE.with_columns(pl.col("dose", "dose_ehr") * unit + centre)
    study = review(new_study("y ~ dose", validated=["dose"], truth=people, waves=1), truth=people)
    (exact,) = study.characteristics().variables[1].summaries
    (row,) = (row for row in rows(study, "characteristics") if row[0].startswith("dose"))
    printed = [read(row[1])[0], read(row[2])[0], *read(row[3])]
    wanted = [exact.naive, exact.estimate, exact.ci_low, exact.ci_high]
    assert printed == pytest.approx(wanted, abs=(exact.ci_high - exact.ci_low) / 10, rel=0)
    assert not re.search(r"\b2,0[12]\d", study.report().decode())


def test_the_ticks_of_ratios_near_one_differ():
    plot = intervals_svg("x", "Ratio", [Interval("x", (2e-7, 1e-7, 3e-7), "")], ratio=True)
    ticks = [text for text in ElementTree.fromstring(plot).itertext() if text.startswith("1")]
    assert len(set(ticks)) == len(ticks) > 2
