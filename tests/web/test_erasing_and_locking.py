"""The steps of Settings that cannot be undone, in a browser."""

import polars as pl
import pytest

from multiwave import Client
from tests.support.servers import ADMIN_TOKEN
from tests.support.studies import SPEC, cohort
from tests.web.visitors import Tab, link_for

pytestmark = pytest.mark.sqlite_only


def test_a_statistician_decides_doubtful_mentions_and_must_force_an_unfinished_lock(server, browser):
    people = cohort().with_columns(mrn=pl.int_range(1, 601).cast(pl.String))
    with Client(server.url, ADMIN_TOKEN) as client:
        study = client.create(SPEC | {"auto_advance": False}, people.write_csv().encode())
        other = next(subject for subject in study.draw().subject_ids if subject != "2")
        study.add_note(other, "Type 2 <b>diabetes</b>, like her twin, 2")
        study.amend({"waves": 2}, "Protocol version 2")
        study.close_wave()
        tab = Tab(browser, link_for(server, "admin")).sign_in()
        tab.page.goto(f"{server.url}/studies/{study.id}/settings")

        tab.field("Subject ID").fill("2")
        tab.field("I understand that this cannot be undone").check()
        tab.press("Erase the subject")
        tab.sees("Which of these are the subject?")
        tab.check("mentions")
        tab.page.get_by_role("checkbox").last.check()
        tab.press("Remove the ticked mentions")
        tab.sees("Mentions removed: 1. Left as they were: 2.")
        assert study.notes()[0].text == "Type 2 <b>diabetes</b>, like her twin, (erased)"

        tab.follow("Look for someone already erased")
        tab.check("look-for-mentions")
        tab.field("Subject ID").fill("2")
        tab.press("Look for mentions")
        tab.sees("Protocol version 2")
        tab.follow("Leave them all")

        tab.field("I understand that this is for good").check()
        tab.press("Lock the study")
        tab.sees("has no estimate")
        tab.check("lock-refused")
        tab.field("Force the lock, although the results are unfinished").check()
        tab.field("I understand that this is for good").check()
        tab.press("Lock the study")
        tab.sees("The study is locked.")
