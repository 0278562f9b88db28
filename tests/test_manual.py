"""The commands in the README and the tutorial, run as written."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pytest

from multiwave import Study, cli
from multiwave.design.spec.study_spec import StudySpec, Validated
from multiwave.simulation import SCENARIOS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language="sh"):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)


@dataclass
class Shell:
    folder: Path

    def __call__(self, *scripts, **settings):
        """Run scripts in one bash, with a free port for the server, and give what they print."""
        if not all(map(shutil.which, ("bash", "curl", "awk"))):
            pytest.skip("needs bash, curl and awk")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("MULTIWAVE_")}
        environment |= settings | {"MULTIWAVE_PORT": str(port), "MULTIWAVE_URL": f"http://127.0.0.1:{port}"}
        environment |= {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "no_proxy": "127.0.0.1",
        }
        script = "\n".join(["set -eo pipefail", "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT", *scripts])
        done = subprocess.run(
            ["bash", "-c", script], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


def in_memory(folder):
    study = Study(json.loads((folder / "spec.json").read_text()), folder / "cohort.csv")
    charts = pl.read_csv(folder / "charts.csv")
    while wave := study.next_wave():
        study.record(charts.filter(pl.col("id").is_in(wave.subject_ids)))
    return study


def last_estimate(output):
    return json.loads(output[output.rindex('{"estimator"') :])


def test_the_readmes_demo_runs_and_ci_calls_its_test_command(shell):
    demo, tests = blocks("README.md")[:2]
    assert "Wave 4" in shell(demo.split(" && ")[-1].removeprefix(".venv/bin/"))
    assert tests in (ROOT / ".ci/run").read_text()


def test_the_readmes_curl_and_python_give_one_estimate(shell):
    served = last_estimate(shell(*blocks("README.md")[2:]))
    printed = shell(f"python3 - <<'END'\n{blocks('README.md', 'python')[0]}END")
    assert served["reviewed"] == 600
    estimate = float(re.search(r"estimate=(\S+)", printed)[1])
    assert served["coefficients"][1]["estimate"] == pytest.approx(estimate, rel=1e-10)


def test_nwts_goes_through_the_readmes_curl_across_a_restart(shell, shared, database_url):
    children = pl.read_csv(shared / "data/nwts.csv")
    formula = "relaps ~ histol + min(age, 1) + max(age, 1) + (stage > 2) * tumdiam"
    spec = {"model": {"family": "logistic", "formula": formula}, "strata": ["relaps", "instit"]}
    spec |= {"validated": [{"name": "histol", "proxy": "instit"}], "budget": 400, "seed": 1}
    (shell.folder / "spec.json").write_text(json.dumps(spec))
    children.drop("histol").write_csv(shell.folder / "cohort.csv")
    children.select("id", "histol").write_csv(shell.folder / "charts.csv")
    start, create, review = blocks("README.md")[2:]
    restart = (
        "cp list.csv $wave.csv; if ((wave == 2)); then kill $!; wait $! || true; multiwave serve & fi; done"
    )
    scripts = start.replace("multiwave example", "#"), create, review.replace("; done", f"; {restart}")
    served = last_estimate(shell(*scripts, MULTIWAVE_DATABASE_URL=database_url))
    study = in_memory(shell.folder)
    lists = [pl.read_csv(shell.folder / f"{wave}.csv")["id"].to_list() for wave in (1, 2, 3, 4)]
    assert lists == [wave.subject_ids for wave in study.waves]
    for field, value in study.estimate()["histol"].model_dump(exclude={"term"}, exclude_none=True).items():
        assert served["coefficients"][1][field] == pytest.approx(value, rel=1e-10)


def test_the_tutorial_runs_to_a_verified_export(shell):
    output = shell(*(block.replace("--runs 40", "--runs 4") for block in blocks("docs/tutorial.md")))
    assert "600 of 600 reviewed" in output
    statuses = pl.read_csv(shell.folder / "analysis.csv", infer_schema_length=None)["review_status"].to_list()
    assert (statuses.count("validated"), statuses.count("unobtainable")) == (600, 1)


@pytest.mark.parametrize("place", range(4), ids=["accuracy", "exposure", "survival", "classifier"])
def test_a_worked_example_prints_what_the_manual_shows(capsys, place):
    cohort, *examples = blocks("docs/examples.md", "python")
    exec(cohort + examples[place], {})
    assert capsys.readouterr().out == blocks("docs/examples.md", "text")[place]


def test_the_simulate_command_writes_its_table_and_plot(shell):
    command = blocks("docs/simulation.md")[0].replace("--runs 200", "--runs 3")
    assert "Mean allocation of if-gr, 600 charts" in shell(command)
    assert len(pl.read_csv(shell.folder / "plan.csv")) == 6
    assert (shell.folder / "plan.svg").read_text().startswith("<svg")


def test_the_example_never_overwrites_a_users_file(tmp_path):
    (tmp_path / "cohort.csv").write_text("real patients")
    with pytest.raises(SystemExit, match="1"):
        cli.main(["example", str(tmp_path)])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["real patients"]


def test_every_spec_field_and_scenario_is_documented():
    for page, names in (
        ("spec", [*StudySpec.model_fields, *Validated.model_fields]),
        ("simulation", SCENARIOS),
    ):
        text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
        assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
