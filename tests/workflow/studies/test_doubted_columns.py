"""On a server, a doubt about a column is read back from the store, and confirming it is an amendment."""

import numpy as np
import polars as pl

from multiwave import Client
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep.verification import verify
from tests.support.later_extracts import SPEC, doubts, patients, reviewed, with_slip
from tests.support.servers import ADMIN_TOKEN


def test_a_doubt_outlives_the_caches_until_it_is_confirmed(server):
    rng = np.random.default_rng(0)
    first, second = patients(rng, 600), with_slip(patients(rng, 200, "N"), "pounds")
    both = pl.concat([first, second])
    with Client(server.url, ADMIN_TOKEN) as client:
        study = reviewed(client.create(SPEC | {"predictors": []}, first.drop("x")), first)
        assert doubts(study.add_subjects(second.drop("x"), "A second hospital").warnings) == []
        assert study.add_columns(both.select("id", "weight"), "Nothing is in doubt").number is None
        study.amend({"predictors": ["weight"]}, "It hints at the truth")
        reviewed(study, both)
        server.service._cohorts.clear()
        (doubt,) = doubts(study.estimate().warnings)
        assert "'weight' are typically 2.2 times" in doubt
        assert study.add_columns(both.select("id", "weight"), "They are heavier").number == 3
        assert doubts(study.estimate().warnings) == []
        assert "Confirmed the values of weight as right." in study.report().decode()
    assert verify(server.service, OPERATOR).problems == []
