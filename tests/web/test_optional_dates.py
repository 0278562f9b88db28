"""On a chart's page, a date of death may be left blank for the living."""

import pytest

from multiwave import Client
from tests.design.cohort.test_optional_dates import FOLLOW_UP, PEOPLE, spec
from tests.support.servers import ADMIN_TOKEN
from tests.web.visitors import Tab, link_for


@pytest.mark.sqlite_only
def test_enter_saves_a_living_patient_and_a_death_is_asked_for_its_date(server, browser):
    study = Client(server.url, ADMIN_TOKEN).create(spec(FOLLOW_UP[0], 160), PEOPLE.drop("died", "death"))
    tab = Tab(browser, link_for(server, "admin")).sign_in()
    tab.page.goto(f"{server.url}/studies/{study.id}/review")
    tab.press("Type in charts one by one")
    for died, then in (("0", "79 left"), ("1", "the other answers need it")):
        tab.sees("Leave it blank if it does not apply")
        tab.page.locator("input[type=radio]:focus").wait_for()
        tab.page.keyboard.press(died)
        tab.page.keyboard.press("Enter")
        tab.sees(then)
    assert len(study.pending) == 79
