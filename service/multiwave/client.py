"""A study on a server, with the verbs of `Study`."""

import copy
import io
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self, cast
from urllib.parse import quote

import polars as pl

from multiwave import design
from multiwave._remote import AccessDenied, Session, Unavailable, as_json, as_upload
from multiwave.design import Auxiliary, Wave
from multiwave.design.teamwork.adjudication import Adjudication
from multiwave.design.teamwork.pace import Pace
from multiwave.design.teamwork.requests import Request
from multiwave.errors import Conflict, InvalidInput, MultiwaveError, NotFound
from multiwave.grant import GrantPlan, Guesses
from multiwave.intake import ReadOptions
from multiwave.intake.cells import unescape
from multiwave.report import ReportFormat, ReportPart
from multiwave.verbs import Receipt, Result, Verbs

__all__ = ["AccessDenied", "Client", "Unavailable"]


class Client(Verbs):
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

    def plan_grant(self, guesses: Mapping[str, Any] | Guesses) -> GrantPlan:
        """As `multiwave.plan_grant`, on the server. It needs no study."""
        body = design.parse(Guesses, guesses).model_dump_json().encode()
        return GrantPlan.model_validate(self._session.json("POST", "grant-plans", body))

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

    def worksheet(self, format: str = "csv", reviewer: str | None = None) -> bytes:
        """The charts of `reserve_charts` as a file: `csv`, `xlsx` or `json`."""
        return self._session.send("GET", self._path("/worksheet"), format=format, reviewer=reviewer).content

    @property
    def spec(self) -> design.StudySpec:
        return design.parse_spec({"seed": 0} | self.status()["spec"])

    @property
    def warnings(self) -> list[str]:
        return self._get("/cohort")["warnings"]

    @property
    def columns_in_use(self) -> list[design.ColumnInUse]:
        return [design.ColumnInUse.model_validate(row) for row in self._get("/cohort")["columns_in_use"]]

    @property
    def strata(self) -> list[design.StratumSummary]:
        return [design.StratumSummary.model_validate(row) for row in self._get("/strata")]

    @property
    def waves(self) -> list[Wave]:
        return [_wave(wave) for wave in self._get("/waves")]

    @property
    def pending(self) -> list[str]:
        status = self.status()
        if status["open_wave"] is None:
            return []
        rows = self._get(f"/waves/{status['open_wave']}/sample", format="json", pending=True, seconds=False)
        return [row[status["spec"]["id_column"]] for row in rows]

    @property
    def to_complete(self) -> list[str]:
        return [next(iter(row.values())) for row in self._get("/to-complete", format="json")]

    @property
    def amendments(self) -> list[design.Amendment]:
        return [design.Amendment.model_validate(row) for row in self._get("/amendments")]

    def _result(self, route: str, work: Callable[..., Result], kind: type[Result], **query: Any) -> Result:
        return kind.model_validate(self._get(f"/{route}", **query))

    def _answer(
        self, route: str, work: Callable[..., Result], kind: type[Result], question: design.Question
    ) -> Result:
        return kind.model_validate(self._post(f"/{route}", question.model_dump()))

    def _next_wave(self, draw: bool) -> Wave | None:
        deadline = time.monotonic() + self._timeout
        while True:
            with suppress(NotFound):
                return _wave(self._get("/waves/next"))
            status = self.status()
            if status["status"] in ("to-complete", "no-estimate", "complete", "locked"):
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

    def _draw(self, fields: dict[str, Any]) -> Wave:
        return _wave(self._post("/waves", fields))

    def _register(self, fields: dict[str, Any]) -> Wave:
        return _wave(self._post("/waves", fields))

    def _record(
        self,
        records: Any,
        reason: str | None,
        options: ReadOptions | None,
        dry_run: bool,
        reviewer: str | None,
    ) -> Receipt:
        body, query = as_upload(records, options)
        done = self._session.json(
            "POST", self._path("/records"), body, **query, reason=reason, dry_run=dry_run, reviewer=reviewer
        )
        return _receipt(done)

    def _ask(self, request: Request[Result]) -> Result:
        method, path = request.route.split()
        fields = request.model_dump(mode="json")
        reply = self._get(path, **fields) if method == "GET" else self._post(path, fields)
        return cast(Result, request.reply.model_validate(reply))

    def _adjudicate(self, decision: Adjudication) -> Receipt:
        return _receipt(self._post("/adjudications", decision.model_dump(mode="json")))

    def _pace(self) -> Pace:
        return Pace.model_validate(self._get("/pace"))

    def _close_wave(self, number: int | None) -> Wave:
        return _wave(self._post(f"/waves/{self.status()['waves'] if number is None else number:d}/close", {}))

    def _amend(self, changes: dict[str, Any], reason: str | None, dry_run: bool) -> design.AmendmentReceipt:
        study = self._session.json("PATCH", self._path(""), as_json(changes), reason=reason, dry_run=dry_run)
        return design.AmendmentReceipt.model_validate(study["amendment"])

    def _extend(
        self,
        what: str,
        table: Any,
        options: ReadOptions | None,
        reason: str | None,
        dry_run: bool,
        **how: Any,
    ) -> design.AmendmentReceipt:
        body, query = as_upload(table, options)
        query |= {"reason": reason, "dry_run": dry_run, **how}
        done = self._session.json("POST", self._path(f"/cohort/{what}"), body, **query)
        return design.AmendmentReceipt.model_validate(done)

    def _merge(self, fields: dict[str, Any]) -> None:
        self._post("/strata/merge", fields)

    def _split(self, fields: dict[str, Any]) -> None:
        self._post("/strata/split", fields)

    def _lock(self, force: bool) -> None:
        self._post("/lock", {}, force=force)

    def _erase(self, request: design.Erasure) -> design.ErasureReceipt:
        return design.ErasureReceipt.model_validate(self._post("/erasures", request.model_dump()))

    def _erase_mentions(self, request: design.MentionErasure) -> design.ErasureReceipt:
        return design.ErasureReceipt.model_validate(self._post("/erasures/mentions", request.model_dump()))

    def _analyse(self, analysis: dict[str, Any], fitting: dict[str, Any]) -> design.Estimate:
        return design.Estimate.model_validate(self._post("/analyses", analysis, **fitting))

    def _save_analysis(self, request: design.NamedAnalysis) -> design.SecondaryResult:
        return design.SecondaryResult.model_validate(self._post("/saved-analyses", request.model_dump()))

    def _saved_analyses(self) -> list[design.SecondaryResult]:
        return [design.SecondaryResult.model_validate(row) for row in self._get("/saved-analyses")]

    def _remove_analysis(self, name: str) -> None:
        self._session.send("DELETE", self._path("/saved-analyses"), name=name)

    def _report(self, format: ReportFormat, part: str | None) -> bytes:
        return self._session.send("GET", self._path("/report"), format=format, part=part).content

    def _report_parts(self) -> list[ReportPart]:
        return [ReportPart.model_validate(row) for row in self._get("/report/parts")]

    def _export(
        self,
        auxiliary: Auxiliary,
        model: str | None,
        question: design.MarginalQuestion | design.SurvivalQuestion | None,
    ) -> design.Export:
        method, body = ("POST", as_json(question.model_dump())) if question else ("GET", None)
        archive = self._session.send(
            method, self._path("/export"), body, auxiliary=auxiliary, model=model
        ).content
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


def _receipt(done: dict[str, Any]) -> Receipt:
    wave = _wave(done["next_wave"]) if done["next_wave"] else None
    corrections = [design.Correction.model_validate(row) for row in done.get("corrections", [])]
    return Receipt(done["accepted"], done["unchanged"], done["pending"], wave, done["warnings"], corrections)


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
