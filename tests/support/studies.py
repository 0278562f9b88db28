"""A small generated study, and the steps of playing it over HTTP."""

from dataclasses import dataclass
from functools import cache

import httpx
import numpy as np
import polars as pl

from tests.support.servers import ok

SPEC = {
    "name": "Smoking",
    "id_column": "mrn",
    "model": {"family": "logistic", "formula": "sick ~ smoker + age"},
    "validated": [{"name": "smoker", "proxy": "coded"}],
    "strata": ["sick", "coded"],
    "budget": 120,
    "waves": 3,
    "seed": 7,
}


@cache
def everyone(subjects=600):
    """Phase 1 and the truth. Every ID starts with MRN, so that a leak is easy to look for."""
    rng = np.random.default_rng(subjects)
    smoker, age = rng.random(subjects) < 0.35, rng.integers(30, 90, subjects)
    return pl.DataFrame(
        {
            "mrn": [f"MRN{number:07}" for number in range(subjects)],
            "sick": (rng.logistic(size=subjects) < -1.2 + smoker + (age - 60) / 40).astype(int),
            "coded": (smoker ^ (rng.random(subjects) < 0.12)).astype(int),
            "age": age,
            "site": rng.choice(["north", "south"], subjects),
            "smoker": smoker.astype(int),
        }
    )


def cohort(subjects=600):
    return everyone(subjects).drop("smoker")


def cohort_csv(subjects=600):
    return cohort(subjects).write_csv().encode()


def answers(subject_ids, subjects=600):
    """What the reviewers of these charts report."""
    truth = everyone(subjects)["smoker"]
    return [{"mrn": subject, "smoker": truth[int(subject[3:])]} for subject in subject_ids]


@dataclass
class RemoteStudy:
    """A study as one client sees it. Paths are relative to the study's own."""

    api: httpx.Client
    id: str
    subjects: int = 600

    @classmethod
    def create(cls, api, **changes):
        """With no cohort yet."""
        return cls(api, ok(api.post("/v1/studies", json=SPEC | changes), 201)["id"])

    @classmethod
    def start(cls, api, subjects=600, **changes):
        study = cls(api, cls.create(api, **changes).id, subjects)
        ok(study.put("/cohort", content=cohort_csv(subjects)))
        return study

    @property
    def path(self):
        return f"/v1/studies/{self.id}"

    def through(self, api):
        """The same study through another client."""
        return RemoteStudy(api, self.id, self.subjects)

    def get(self, path="", **params):
        return self.api.get(self.path + path, params=params)

    def post(self, path, json=None, **options):
        return self.api.post(self.path + path, json=json, **options)

    def put(self, path, **options):
        return self.api.put(self.path + path, **options)

    def patch(self, **changes):
        return self.api.patch(self.path, json=changes)

    def listed(self):
        """The open wave's charts."""
        return ok(self.get("/waves/next"))["subject_ids"]

    def review(self, subject_ids=None):
        """Answer these charts, or the whole of the open wave."""
        return ok(self.post("/records", answers(subject_ids or self.listed(), self.subjects)))

    def finish(self):
        while self.review()["next_wave"]:
            pass

    def actions(self):
        return [entry["action"] for entry in ok(self.get("/audit"))]


def review_all(study):
    """Play a `Study` or a `Client` through its last wave."""
    while study.next_wave():
        study.record(answers(study.pending))
