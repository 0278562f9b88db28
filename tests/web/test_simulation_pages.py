"""What is typed on the page is what is simulated."""

import pytest

from multiwave import simulate
from multiwave.store.tables import simulations
from tests.support.servers import eventually, ok
from tests.support.studies import SPEC, RemoteStudy, cohort
from tests.web.visitors import Tab, link_for

pytestmark = pytest.mark.sqlite_only

ACCURACY = {
    "model": {"family": "accuracy", "formula": "smoker ~ (age > 70)"},
    "models": [{"name": "Sickness", "family": "logistic", "formula": "sick ~ smoker"}],
    "validated": [{"name": "smoker"}],
    "strata": "auto",
    "waves": [60, 30, 30],
    "stop_at_width": 2.0,
}
ERRORS = {"smoker": {"sensitivity": 0.6, "specificity": 0.9}}
REQUEST = {"errors": ERRORS, "strategies": ["if-gr"], "runs": 3}


def test_the_page_simulates_the_study_as_it_is_with_the_typed_errors(server, api, browser):
    study = RemoteStudy.start(api, **ACCURACY)
    tab = Tab(browser, link_for(server, "admin")).sign_in()
    tab.page.goto(f"{server.url}/studies/{study.id}/simulations")
    tab.sees("How well does the flag age > 70 find smoker?")
    tab.field("Proportional").uncheck()
    tab.field("Runs").fill("3")
    tab.field("Specificity, %").fill("50")
    tab.press("Run the simulation")
    tab.sees("cannot both hold")
    tab.check("simulation-refused")
    tab.field("Sensitivity, %").fill("60")
    tab.field("Specificity, %").fill("90")
    tab.press("Run the simulation")
    tab.sees("Stops early")
    job = f"/v1/simulations/{tab.page.url.rpartition('/')[2]}"
    eventually(lambda: ok(api.get(job))["finished_at"])
    tab.sees("Charts reviewed")
    tab.check("simulation-stopping")
    expected = simulate(REQUEST | {"spec": SPEC | ACCURACY}, cohort(), workers=1)
    assert ok(api.get(f"{job}/result"))["rows"] == expected.model_dump()["rows"]
    assert [row.term for row in expected.rows[:3]] == ["sensitivity", "ppv", "Sickness: smoker"]
    assert ok(api.get(f"{job}/result"))["warnings"] == []

    with server.service.database.write() as connection:
        as_released = expected.model_dump_json(exclude={"warnings"})
        connection.execute(simulations.update().values(result=as_released))
    tab.page.reload()
    tab.sees("its SEs may be far too small")
