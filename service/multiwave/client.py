"""A study on a server, with the verbs of `Study`."""

import copy
import io
import time
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote

import polars as pl

from multiwave import design
from multiwave._remote import AccessDenied, Session, Unavailable, as_json, as_upload
from multiwave.design import Auxiliary, Estimator, Strategy, Variance, Wave
from multiwave.errors import Conflict, InvalidInput, MultiwaveError, NotFound
from multiwave.intake import ReadOptions
from multiwave.intake.cells import unescape
from multiwave.study import Receipt

__all__ = ["AccessDenied", "Client", "Unavailable"]


class Client:
    """`create` and `study` give a client of one study, which has the verbs and the results of `Study`.

    A request that meets a network error or a busy server is sent up to `retries` more times, and takes
    effect once. A refusal raises the `MultiwaveError` that `Study` would.
    """

    def __init__(
        self, url: str, token: str, study: str | None = None, *, timeout: float = 600, retries: int = 4
    ) -> None:
        self._session = Session(url, token, timeout, max(retries, 0))
        self._timeout = timeout
        self.id = study

    def close(self) -> None:
        """Close the connections, which the clients made by `create` and `study` share."""
        self._session.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def create(
        self,
        spec: Mapping[str, Any] | design.StudySpec,
        cohort: Any = None,
        options: ReadOptions | None = None,
    ) -> Self:
        """Create a study. If its cohort is refused, no study is left behind."""
        body = design.parse_spec(spec).model_dump_json().encode()
        study = self.study(self._session.json("POST", "studies", body)["id"])
        try:
            if cohort is not None:
                study.upload(cohort, options=options)
        except Unavailable:
            raise
        except MultiwaveError:
            with suppress(Unavailable):
                self._session.send("DELETE", study._path(""), confirm=study.id)
            raise
        return study

    def study(self, study_id: str) -> Self:
        """A client of the study with this ID."""
        bound = copy.copy(self)
        bound.id = study_id
        return bound

    def studies(self) -> list[dict[str, Any]]:
        """The progress of each of your studies, newest first."""
        return self._session.json("GET", "studies")

    def upload(
        self,
        cohort: Any,
        reason: str | None = None,
        options: ReadOptions | None = None,
        *,
        dry_run: bool = False,
    ) -> dict[str, Any]:
        """Store or replace the cohort. Gives its `subjects`, `strata` and `warnings`."""
        body, query = as_upload(cohort, options)
        return self._session.json("PUT", self._path("/cohort"), body, **query, reason=reason, dry_run=dry_run)

    def status(self) -> dict[str, Any]:
        """The study's progress: its `status`, and the charts `reviewed`, `pending` and `remaining`."""
        return self._get("")

    def sample(self, number: int, format: str = "csv", *, pending: bool = False) -> bytes:
        """A wave's list as a file: `csv`, `xlsx`, `json`, `fhir` or `redcap`."""
        path = self._path(f"/waves/{number:d}/sample")
        return self._session.send("GET", path, format=format, pending=pending).content

    @property
    def spec(self) -> design.StudySpec:
        """Only statisticians are shown the seed. For others it is 0."""
        return design.parse_spec({"seed": 0} | self.status()["spec"])

    @property
    def warnings(self) -> list[str]:
        return self._get("/cohort")["warnings"]

    @property
    def strata(self) -> list[design.StratumSummary]:
        return [design.StratumSummary.model_validate(row) for row in self._get("/strata")]

    @property
    def waves(self) -> list[Wave]:
        return [_wave(wave) for wave in self._get("/waves")]

    @property
    def pending(self) -> list[str]:
        """The open wave's charts that are still to be accounted for."""
        status = self.status()
        if status["open_wave"] is None:
            return []
        rows = self._get(f"/waves/{status['open_wave']}/sample", format="json", pending=True)
        return [row[status["spec"]["id_column"]] for row in rows]

    def next_wave(self, *, draw: bool = True) -> Wave | None:
        """The wave to review now, or None when the budget is spent.

        With `auto_advance` off it is drawn if need be; without `draw`, the answer is then None.
        """
        deadline = time.monotonic() + self._timeout
        while True:
            with suppress(NotFound):
                return _wave(self._get("/waves/next"))
            status = self.status()
            if status["status"] in ("complete", "locked"):
                return None
            if status["status"] == "awaiting-cohort":
                raise Conflict("the study has no cohort yet")
            if status["status"] == "awaiting-wave" and not status["spec"]["auto_advance"]:
                if not draw or not any(s.size > s.reviewed + s.unobtainable for s in self.strata):
                    return None
                try:
                    return self.draw()
                except Conflict:
                    if self.status()["status"] == "awaiting-wave":
                        raise
            elif status["planning_error"] or time.monotonic() > deadline:
                raise Unavailable(
                    f"the next wave is not drawn yet: {status['planning_error'] or 'ask again'}"
                )
            time.sleep(0.2)

    def draw(self, size: int | None = None, strategy: Strategy | None = None) -> Wave:
        """Draw a wave now. No wave may be open, so this is for studies with `auto_advance` false."""
        return _wave(self._post("/waves", {"size": size, "strategy": strategy}))

    def register(self, subject_ids: Sequence[str], random: bool = True) -> Wave:
        """Add a wave that was drawn elsewhere at random within the strata or, if not `random`, by hand."""
        return _wave(self._post("/waves", {"subject_ids": list(map(str, subject_ids)), "random": random}))

    def record(
        self,
        records: Any,
        reason: str | None = None,
        options: ReadOptions | None = None,
        *,
        dry_run: bool = False,
    ) -> Receipt:
        """Add reviews. A `reason` allows them to correct earlier ones."""
        body, query = as_upload(records, options)
        done = self._session.json(
            "POST", self._path("/records"), body, **query, reason=reason, dry_run=dry_run
        )
        wave = _wave(done["next_wave"]) if done["next_wave"] else None
        return Receipt(done["accepted"], done["unchanged"], done["pending"], wave, done["warnings"])

    def close_wave(self, number: int | None = None) -> Wave:
        """End the open wave early. Its unreviewed charts go back to the head of their queues."""
        return _wave(self._post(f"/waves/{self.status()['waves'] if number is None else number:d}/close", {}))

    def change(
        self, budget: int | None = None, strategy: Strategy | None = None, auto_advance: bool | None = None
    ) -> None:
        """Change the plan for the waves to come."""
        body = as_json({"budget": budget, "strategy": strategy, "auto_advance": auto_advance})
        self._session.send("PATCH", self._path(""), body)

    def split(
        self,
        stratum: str,
        column: str,
        cuts: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> list[design.StratumSummary]:
        """Divide a stratum by a cohort column: by its levels, at `cuts`, or at the stratum's `quantiles`."""
        self._post(
            "/strata/split", {"stratum": stratum, "column": column, "cuts": cuts, "quantiles": quantiles}
        )
        return self.strata

    def lock(self) -> None:
        """Freeze the data for publication."""
        self._post("/lock", {})

    def estimate(
        self,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
        through_wave: int | None = None,
    ) -> design.Estimate:
        """The regression. Index the result by term: `study.estimate()["age"].se`."""
        query = {"estimator": estimator, "auxiliary": auxiliary, "variance": variance}
        return design.Estimate.model_validate(self._get("/estimate", **query, through_wave=through_wave))

    def analyse(
        self,
        formula: str,
        family: str | None = None,
        *,
        targets: Sequence[str] | Mapping[str, float] | None = None,
        missing: str | Mapping[str, str] | None = None,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
    ) -> design.Estimate:
        """Fit another formula on the same reviews."""
        fields = {"formula": formula, "family": family, "targets": targets, "missing": missing}
        fit = self._post("/analyses", fields, estimator=estimator, auxiliary=auxiliary, variance=variance)
        return design.Estimate.model_validate(fit)

    def preview(self, size: int | None = None) -> design.Preview:
        """Each strategy's next wave and predicted SE. Draws nothing."""
        return design.Preview.model_validate(self._get("/preview", size=size))

    def forecast(self, charts: int | None = None, width: float | None = None) -> design.Forecast:
        """The SE after `charts` more reviews, and the charts needed for a 95% interval of `width`."""
        return design.Forecast.model_validate(self._get("/forecast", charts=charts, width=width))

    def agreement(self) -> design.Agreement:
        """How well each proxy matches the reviews."""
        return design.Agreement.model_validate(self._get("/agreement"))

    def export(self, auxiliary: Auxiliary = "default") -> design.Export:
        """The analysis table, and the R script that reproduces the estimate from it."""
        archive = self._session.send("GET", self._path("/export"), auxiliary=auxiliary).content
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            ids, *rest = pl.read_csv(files.read("analysis.csv"), infer_schema=False)
            script = files.read("analysis.R").decode()
        return design.Export(pl.DataFrame([unescape(ids), *map(_typed, rest)]), script)

    def _path(self, rest: str) -> str:
        if not self.id:
            raise InvalidInput("this client has no study; use the one that `create` or `study` returns")
        return f"studies/{quote(self.id, safe='').replace('.', '%2E')}{rest}"

    def _get(self, path: str, **query: object) -> Any:
        return self._session.json("GET", self._path(path), **query)

    def _post(self, path: str, body: object, **query: object) -> Any:
        return self._session.json("POST", self._path(path), as_json(body), **query)


def _wave(view: dict[str, Any]) -> Wave:
    """A viewer is not shown `subject_ids`, nor a coordinator the `explanation`. Those are left empty."""
    hidden = {"version": "", "basis": "not shown to your role", "reviews": 0, "splits": 0}
    shown = {"subject_ids": view["subject_ids"] or [], "explanation": view["explanation"] or hidden}
    return Wave.model_validate(view | shown)


def _typed(cells: pl.Series) -> pl.Series:
    """A column of the export as it was written. A level such as `007` stays text."""
    if cells.str.contains(r"^(0|-?[1-9][0-9]{0,17})$").all() and cells.count():
        return cells.cast(pl.Int64)
    if cells.str.contains(r"^-?(0|[1-9][0-9]*)(\.[0-9]+|(\.[0-9]+)?e[-+]?[0-9]+)$").all():
        return cells.cast(pl.Float64)
    return unescape(cells)
