import json

import pytest

from multiwave import cli, simulate
from tests.design.studies import PEOPLE, spec

SPEC = spec("y ~ y_ehr", "accuracy", ["y"], stop_at_width=0.2)
COHORT = PEOPLE.select("id", "y_ehr")


def run(folder, *options):
    (folder / "spec.json").write_text(json.dumps(SPEC))
    COHORT.write_csv(folder / "cohort.csv")
    files = ["--spec", str(folder / "spec.json"), "--cohort", str(folder / "cohort.csv")]
    with pytest.raises(SystemExit) as ended:
        cli.main(["simulate", *files, "--strategy", "if-gr", "--runs", "3", "--workers", "1", *options])
    return ended.value.code


def test_the_command_shows_the_se_and_the_charts_under_the_typed_errors(tmp_path, capsys):
    assert run(tmp_path, "--error", "y.sensitivity=0.6,y.specificity=0.92") == 0
    errors = {"y": {"sensitivity": 0.6, "specificity": 0.92}}
    request = {"spec": SPEC, "errors": errors, "strategies": ["if-gr"], "runs": 3}
    row = simulate(request, COHORT, workers=1).rows[0]
    line = next(line for line in capsys.readouterr().out.splitlines() if "if-gr" in line)
    shown = [float(cell) for cell in line.split("│")[2:-1]]
    figures = (row.charts, row.stopped, row.whole_cohort, row.se, row.se_phase2, row.width)
    assert shown == pytest.approx([f.value * (100 if f is row.stopped else 1) for f in figures], rel=0.02)


def test_two_values_for_one_assumption_are_refused(tmp_path, capsys):
    assert run(tmp_path, "--error", "y.rate=0.1", "--error", "y.rate=0.2") == 1
    assert "'y.rate' is given two values" in capsys.readouterr().err
