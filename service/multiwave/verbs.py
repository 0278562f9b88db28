"""The verbs of a study, stated once. `Study` carries them out in memory, and `Client` on a server."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from pydantic import BaseModel

from multiwave import design
from multiwave.design import Auxiliary, Estimator, Strategy, Variance, Wave
from multiwave.design.teamwork import requests
from multiwave.design.teamwork.adjudication import Adjudication, Disagreements, ListDisagreements
from multiwave.design.teamwork.desk import Chart
from multiwave.design.teamwork.form import ReviewForm, review_form
from multiwave.design.teamwork.pace import Pace
from multiwave.design.teamwork.reliability import Reliability, reliability
from multiwave.errors import NotFound
from multiwave.extracts import Blanks
from multiwave.intake import ReadOptions
from multiwave.report import ReportFormat, ReportPart

Result = TypeVar("Result", bound=BaseModel)


@dataclass(frozen=True)
class Receipt:
    """What a batch of records did. `next_wave` is set only if the batch closed a wave."""

    accepted: int
    unchanged: int
    pending: int
    next_wave: Wave | None
    warnings: list[str]
    #: Each beside the review that it replaces. With `dry_run`, this is a preview.
    corrections: list[design.Correction] = field(default_factory=list, compare=False)


def _trimmed(reason: str | None) -> str | None:
    return (reason or "").strip() or None


class Verbs(ABC):
    """Each verb ends in an abstract method, so neither `Study` nor `Client` can be made without it."""

    @property
    @abstractmethod
    def spec(self) -> design.StudySpec:
        """The study's definition. A server shows the seed only to statisticians: for others it is 0."""

    @property
    @abstractmethod
    def columns_in_use(self) -> list[design.ColumnInUse]:
        """How each column was read: its type, range or levels, gaps, and the event or reference."""

    @property
    @abstractmethod
    def strata(self) -> list[design.StratumSummary]:
        """Each stratum's size, and how far its review has come."""

    @property
    @abstractmethod
    def waves(self) -> list[Wave]:
        """Every wave so far, with what explains its allocation."""

    @property
    @abstractmethod
    def pending(self) -> list[str]:
        """The open wave's charts that have no review yet. `charts` also has those that wait for a second."""

    @property
    @abstractmethod
    def to_complete(self) -> list[str]:
        """The reviewed charts that lack a variable added since. `record` takes just what they lack."""

    @property
    @abstractmethod
    def amendments(self) -> list[design.Amendment]:
        """Every change to the spec or the cohort since the cohort was uploaded."""

    def next_wave(self, *, draw: bool = True) -> Wave | None:
        """The wave to review now, or None when the budget is spent.

        With `auto_advance` off it is drawn if need be; without `draw`, the answer is then None.

            while wave := study.next_wave():
                study.record(review(wave.subject_ids))
        """
        return self._next_wave(draw)

    def draw(
        self,
        size: int | None = None,
        strategy: Strategy | None = None,
        *,
        counts: design.Counts | None = None,
    ) -> Wave:
        """Draw a wave now. No wave may be open, so this is for studies with `auto_advance` false.

        `size` and `strategy` stand in for the spec's, for this wave alone. Or state the `counts`: one for
        every stratum, a list in their order, or a dict by name. A count may be "all".

            study.draw(counts={"flag=1": "all", "flag=0": 50})
        """
        return self._draw(
            {"size": size, "strategy": strategy} | ({} if counts is None else {"counts": counts})
        )

    def register(
        self, subject_ids: Sequence[str], random: bool = True, *, chances: Sequence[float] | None = None
    ) -> Wave:
        """Add a wave that was drawn elsewhere at random within the strata or, if not `random`, by hand.

        With `chances`, each subject's probability of having been drawn, it may come from any design.
        """
        stated = {} if chances is None else {"chances": list(chances)}
        return self._register({"subject_ids": list(map(str, subject_ids)), "random": random} | stated)

    def record(
        self,
        records: Any,
        reason: str | None = None,
        options: ReadOptions | None = None,
        *,
        dry_run: bool = False,
        reviewer: str | None = None,
    ) -> Receipt:
        """Add reviews, all or none. A `reason` allows them to correct earlier ones.

        `records` is a pandas or polars frame, a list of dicts or a file's path, keyed by the ID column and
        the validated names. `options` settle a file that can be read two ways. A `dry_run` keeps nothing.
        `reviewer` made them, if you did not. Under `double_review`, a chart's second review is another's.

            study.record([{"id": "P1", "smoker": "yes"}, {"id": "P2", "review_status": "unobtainable"}])
        """
        return self._record(records, reason, options, dry_run, reviewer)

    def form(self) -> ReviewForm:
        """The `questions` that a reviewer answers, with their help, units and choices."""
        return self._result("form", review_form, ReviewForm)

    def next_chart(self, reviewer: str | None = None) -> Chart | None:
        """Hold a chart for you, or for a `reviewer` whom you supervise. None if there is none to give.

        It is the same one until it is recorded or skipped, or its hold lapses.

            while chart := study.next_chart():
                study.record(review([chart.subject_id]))
        """
        with suppress(NotFound):
            return self._request(requests.NextChart, reviewer=reviewer)
        self.form()  # Raises if what was not found is the study.
        return None

    def skip_chart(self, subject_id: str | None = None, reviewer: str | None = None) -> None:
        """Give up a chart, by default the one held. Its reviewer gets it again after all the rest."""
        self._request(requests.SkipChart, subject_id=subject_id, reviewer=reviewer)

    def charts(self, reviewer: str | None = None, *, all: bool = False) -> list[Chart]:
        """The charts that a reviewer holds or is assigned, or with `all` every chart that needs work."""
        return self._request(requests.ListCharts, reviewer=reviewer, all=all).charts

    def reserve_charts(self, count: int | None = None, reviewer: str | None = None) -> list[Chart]:
        """Hold up to `count` charts for a week, as a worksheet. By default, the reviewer's share."""
        return self._request(requests.ReserveCharts, count=count, reviewer=reviewer).charts

    def release_charts(self, subject_ids: Sequence[str] | None = None, reviewer: str | None = None) -> None:
        """End a reviewer's holds, on these charts or on all."""
        self._request(requests.ReleaseCharts, subject_ids=subject_ids, reviewer=reviewer)

    def save_draft(
        self, subject_id: str, answers: Mapping[str, str], version: int = 0, reviewer: str | None = None
    ) -> requests.SavedDraft:
        """Keep unfinished answers, which come back as the chart's `draft`. `version` is the chart's."""
        fields = {"subject_id": subject_id, "answers": answers, "version": version, "reviewer": reviewer}
        return self._request(requests.SaveDraft, **fields)

    def assign(
        self,
        reviewers: Sequence[str],
        subject_ids: Sequence[str] | None = None,
        *,
        column: str | None = None,
        value: str | None = None,
    ) -> requests.Assignments:
        """Deal these charts, or all that are left, to the `reviewers`. With no reviewer, undo that.

        With a `column` of `show_columns`, they share the charts that have its `value`, in every wave.

            study.assign(["rosa", "omar"], column="site", value="north")
        """
        fields = {"reviewers": reviewers, "subject_ids": subject_ids, "column": column, "value": value}
        return self._request(requests.Assign, **fields)

    def assignments(self) -> requests.Assignments:
        """Who is to review what."""
        return self._request(requests.ListAssignments)

    def add_note(
        self, subject_id: str, text: str, *, flag: bool = False, reviewer: str | None = None
    ) -> requests.NoteView:
        """Write a note on a chart. A `flag` asks the statistician to look at it."""
        return self._request(requests.AddNote, subject_id=subject_id, text=text, flag=flag, reviewer=reviewer)

    def notes(self, *, flagged: bool = False) -> list[requests.NoteView]:
        """The notes, or only the `flagged` ones that have no answer yet."""
        return self._request(requests.ListNotes, flagged=flagged).notes

    def answer_flag(self, number: int, answer: str) -> requests.NoteView:
        """Answer the note with this `number`."""
        return self._request(requests.AnswerFlag, number=number, answer=answer)

    def disagreements(self) -> Disagreements:
        """The charts whose two reviews differ, and those `awaiting_second`. Their wave waits for both."""
        return self._request(ListDisagreements)

    def adjudicate(
        self,
        subject_id: str,
        keep: Literal["first", "second"] | None = None,
        *,
        reason: str,
        values: Mapping[str, Any] | None = None,
        review_status: design.ReviewStatus | None = None,
        version: int | None = None,
    ) -> Receipt:
        """Decide a chart's review: `keep` one of the two, give other `values`, or both.

        study.adjudicate("P1", "second", reason="The clinic letter says so")
        """
        fields = {"subject_id": subject_id, "keep": keep, "reason": reason, "values": values or {}}
        return self._adjudicate(
            design.parse(Adjudication, fields | {"review_status": review_status, "version": version})
        )

    def reliability(self) -> Reliability:
        """Kappa, or the intraclass correlation, between the two reviews of the charts reviewed twice."""
        return self._result("reliability", reliability, Reliability)

    def pace(self) -> Pace:
        """Charts a week, in all and by reviewer, and the expected end."""
        return self._pace()

    def _request(self, kind: type[requests.Request[Result]], **fields: Any) -> Result:
        return self._ask(design.parse(kind, fields))

    def close_wave(self, number: int | None = None) -> Wave:
        """End the open wave early. Its unreviewed charts go back to the head of their queues."""
        return self._close_wave(number)

    def change(
        self, budget: int | None = None, strategy: Strategy | None = None, auto_advance: bool | None = None
    ) -> None:
        """Change the plan for the waves to come. Whatever is left out stays as it is."""
        self.amend({"budget": budget, "strategy": strategy, "auto_advance": auto_advance})

    def amend(
        self, changes: Mapping[str, Any], reason: str | None = None, *, dry_run: bool = False
    ) -> design.AmendmentReceipt:
        """Replace fields of the spec. Every review is kept, and an open wave's list stands.

        Once a wave has been drawn this takes a `reason`. A `dry_run` says what would change.

            study.amend({"model": {"formula": "stroke ~ smoker + age + sex"}}, reason="Protocol version 2")
        """
        return self._amend(dict(changes), _trimmed(reason), dry_run)

    def add_columns(
        self,
        table: Any,
        reason: str | None = None,
        options: ReadOptions | None = None,
        *,
        blanks: Blanks = "refuse",
        dry_run: bool = False,
    ) -> design.AmendmentReceipt:
        """Add phase-1 columns or, with a `reason`, correct their values. `table` is keyed by the ID column.

        A blank where a value is stored is refused, unless `blanks` says to `keep` it or make it `missing`.
        """
        return self._extend("columns", table, options, _trimmed(reason), dry_run, blanks=blanks)

    def add_subjects(
        self,
        table: Any,
        reason: str | None = None,
        options: ReadOptions | None = None,
        *,
        dry_run: bool = False,
    ) -> design.AmendmentReceipt:
        """Add subjects. The next wave catches them up, and until it is complete results leave them out."""
        return self._extend("subjects", table, options, _trimmed(reason), dry_run)

    def split(
        self,
        stratum: str,
        column: str,
        cuts: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> list[design.StratumSummary]:
        """Divide a stratum by a cohort column: by its levels, at `cuts`, or at the stratum's `quantiles`.

        The next wave brings each part up to two reviews. Gives the new strata.

            study.split("stroke=1", "age", cuts=[65])
        """
        self._split({"stratum": stratum, "column": column, "cuts": cuts, "quantiles": quantiles})
        return self.strata

    def merge(self, strata: Sequence[str], name: str | None = None) -> list[design.StratumSummary]:
        """Make one stratum of several, whose charts keep their chances. Gives the new strata."""
        self._merge({"strata": strata if isinstance(strata, str) else list(strata), "name": name})
        return self.strata

    def lock(self, *, force: bool = False) -> None:
        """Freeze the data for publication. The results are stored, and no upgrade or erasure moves them.

        With charts to complete, or no estimate, this takes `force`.
        """
        self._lock(force)

    def erase(self, subject_id: str, reason: str | None = None) -> design.ErasureReceipt:
        """Remove one subject's data for good, also from a locked study. Results then say that one is erased.

        Nobody else's weight changes. A chart that was waiting for review is replaced. Their ID goes from
        notes and reasons too, but for the receipt's `doubtful` mentions, which may be something else.
        """
        return self._erase(design.parse(design.Erasure, {"subject_id": str(subject_id), "reason": reason}))

    def erase_mentions(self, subject_id: str, keys: Sequence[str] = ()) -> design.ErasureReceipt:
        """Remove the doubtful mentions of an erased subject that have these `keys`. Gives those still left.

        doubtful = study.erase("17").doubtful
        study.erase_mentions("17", [m.key for m in doubtful if m.before.endswith("twin of ")])
        """
        return self._erase_mentions(
            design.parse(design.MentionErasure, {"subject_id": str(subject_id), "keys": keys})
        )

    def estimate(
        self,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
        through_wave: int | None = None,
        model: str | None = None,
    ) -> design.Estimate:
        """The regression, on every review so far or on the waves up to `through_wave`.

        `model` names one of the spec's further `models`.

        `estimator` may also be `ipw`, or `naive` for the fit on the proxies. `auxiliary="plug-in"` and
        `variance="plain"` give the textbook figures, which are those of R's survey package.

            fit = study.estimate()
            fit["age"].se
            fit.to_statsmodels().t_test("age + smoker = 0")
        """
        fitting = {"estimator": estimator, "auxiliary": auxiliary, "variance": variance}
        return self._result(
            "estimate", design.estimate, design.Estimate, **fitting, through_wave=through_wave, model=model
        )

    def analyse(
        self,
        formula: str,
        family: str | None = None,
        *,
        targets: Sequence[str] | Mapping[str, float] | None = None,
        subset: str | None = None,
        missing: str | Mapping[str, str] | None = None,
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
        estimator: Estimator = "raking",
        auxiliary: Auxiliary = "default",
        variance: Variance = "default",
    ) -> design.Estimate:
        """Fit another formula on the same reviews. It may use any column of the cohort.

        `family`, `targets`, `subset`, `missing` and `missing_codes` mean what they do in a spec, and the
        rest what they do in `estimate`.

            study.analyse("stroke ~ smoker * age")
        """
        analysis: dict[str, Any] = {
            "formula": formula,
            "family": family,
            "targets": targets,
            "missing": missing,
        }
        analysis |= {"missing_codes": missing_codes} if missing_codes else {}
        analysis |= {"subset": subset} if subset else {}
        return self._analyse(analysis, {"estimator": estimator, "auxiliary": auxiliary, "variance": variance})

    def save_analysis(
        self,
        name: str,
        formula: str,
        family: str | None = None,
        *,
        targets: Sequence[str] | Mapping[str, float] | None = None,
        subset: str | None = None,
        missing: str | Mapping[str, str] | None = None,
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
    ) -> design.SecondaryResult:
        """Keep an analysis as in `analyse`, which the report then lists as secondary. It steers no wave.

        study.save_analysis("Over 65", "stroke ~ smoker + age", subset="age > 65")
        """
        fields = {"name": name, "formula": formula, "family": family, "targets": targets, "subset": subset}
        return self._save_analysis(
            design.parse(design.NamedAnalysis, fields | {"missing": missing, "missing_codes": missing_codes})
        )

    def saved_analyses(self) -> list[design.SecondaryResult]:
        """Each saved analysis with its `estimate` and `naive` fit, or why it is `unavailable`."""
        return self._saved_analyses()

    def remove_analysis(self, name: str) -> None:
        """Forget a saved analysis. One that was stored at locking stays."""
        self._remove_analysis(name)

    def characteristics(self, model: str | None = None) -> design.Characteristics:
        """The shares and means of a model's variables: as on record, and corrected by raking."""
        return self._result("characteristics", design.characteristics, design.Characteristics, model=model)

    def proxy_by_truth(self) -> design.ProxyByTruth:
        """Each proxy against the reviews: a cross-table, or a measurement's limits of agreement."""
        return self._result("proxy-by-truth", design.proxy_by_truth, design.ProxyByTruth)

    def report(self, format: ReportFormat = "html", part: str | None = None) -> bytes:
        """The report as a file, `html` or `docx`. Or one `part` of it, in a format that `report_parts` lists.

        Path("report.docx").write_bytes(study.report("docx"))
        Path("table-1.csv").write_bytes(study.report("csv", "characteristics"))
        """
        return self._report(format, part)

    def report_parts(self) -> list[ReportPart]:
        """The `name`, `title` and `formats` of each of the report's tables and figures."""
        return self._report_parts()

    def preview(self, size: int | None = None) -> design.Preview:
        """Each strategy's next wave, by default of the planned size, and its SE. Draws nothing."""
        return self._result("preview", design.preview, design.Preview, size=size)

    def forecast(self, charts: int | None = None, width: float | None = None) -> design.Forecast:
        """The SE after `charts` more reviews, and the charts needed for a 95% interval of `width`."""
        return self._result("forecast", design.forecast, design.Forecast, charts=charts, width=width)

    def agreement(self) -> design.Agreement:
        """How well each proxy matches the reviews: sensitivity, PPV and the like, or the error's size."""
        return self._result("agreement", design.agreement, design.Agreement)

    def error_patterns(self) -> design.ErrorPatterns:
        """The rate of errors by each of the spec's `predictors`, and the charts saved."""
        return self._result("error-patterns", design.error_patterns, design.ErrorPatterns)

    def influential_reviews(self, model: str | None = None) -> design.InfluentialReviews:
        """The ten `reviews` that most move a target's estimate, which are the ones most worth checking."""
        return self._result(
            "influential-reviews", design.influential_reviews, design.InfluentialReviews, model=model
        )

    def contrasts(self, *of: str, model: str | None = None) -> design.Contrasts:
        """Sums and differences of coefficients, each with its interval, and the `joint` test of all.

        study.contrasts("smoker + smoker:sex[m]")
        study.contrasts("stage").joint.p_value
        """
        question = design.parse(design.ContrastQuestion, {"of": of, "model": model})
        return self._answer("contrasts", design.contrasts, design.Contrasts, question)

    def marginal(
        self, exposure: str, values: Sequence[Any] | None = None, *, model: str | None = None
    ) -> design.Marginal:
        """The risk or mean with everyone at each value of an exposure, with `differences` and `ratios`."""
        question = design.parse(
            design.MarginalQuestion, {"exposure": exposure, "values": values, "model": model}
        )
        return self._answer("marginal", design.marginal, design.Marginal, question)

    def survival(
        self,
        times: Sequence[float | str] | None = None,
        *,
        by: str | None = None,
        profiles: Sequence[Mapping[str, Any]] = (),
        model: str | None = None,
        start: float | str | None = None,
    ) -> design.Survival:
        """Survival and risk at some times: by Kaplan-Meier, or for `profiles` by the Cox model.

        `by` is any column with a few values, or a condition. Risk is counted from `start`, among those who
        reach it. If follow-up runs from one date to another, times are dates too.

            study.survival(by="age > 65")
            study.survival([1, 5], profiles=[{"smoker": "yes", "age": 60}])
        """
        fields = {"times": times, "by": by, "profiles": profiles, "model": model, "start": start}
        question = design.parse(design.SurvivalQuestion, fields)
        return self._answer("survival", design.survival, design.Survival, question)

    def export(
        self,
        auxiliary: Auxiliary = "default",
        model: str | None = None,
        *,
        of: design.Marginal | design.Survival | None = None,
    ) -> design.Export:
        """The analysis `table`, and the R `script` that reproduces the estimate from it.

        With `of`, the script also reproduces that result of `marginal` or `survival`.
        """
        return self._export(auxiliary, model, of.question if of else None)

    @abstractmethod
    def _result(self, route: str, work: Callable[..., Result], kind: type[Result], **query: Any) -> Result:
        """Something that changes nothing: `work(ledger, cohort, **query)`, which `GET route` serves."""

    @abstractmethod
    def _answer(
        self, route: str, work: Callable[..., Result], kind: type[Result], question: design.Question
    ) -> Result:
        """The same for `work(ledger, cohort, question)`, which `POST route` serves."""

    @abstractmethod
    def _next_wave(self, draw: bool) -> Wave | None: ...

    @abstractmethod
    def _draw(self, fields: dict[str, Any]) -> Wave: ...

    @abstractmethod
    def _register(self, fields: dict[str, Any]) -> Wave: ...

    @abstractmethod
    def _record(
        self,
        records: Any,
        reason: str | None,
        options: ReadOptions | None,
        dry_run: bool,
        reviewer: str | None,
    ) -> Receipt: ...

    @abstractmethod
    def _pace(self) -> Pace: ...

    @abstractmethod
    def _ask(self, request: requests.Request[Result]) -> Result: ...

    @abstractmethod
    def _adjudicate(self, decision: Adjudication) -> Receipt: ...

    @abstractmethod
    def _close_wave(self, number: int | None) -> Wave: ...

    @abstractmethod
    def _amend(
        self, changes: dict[str, Any], reason: str | None, dry_run: bool
    ) -> design.AmendmentReceipt: ...

    @abstractmethod
    def _extend(
        self,
        what: str,
        table: Any,
        options: ReadOptions | None,
        reason: str | None,
        dry_run: bool,
        **how: Any,
    ) -> design.AmendmentReceipt: ...

    @abstractmethod
    def _merge(self, fields: dict[str, Any]) -> None: ...

    @abstractmethod
    def _split(self, fields: dict[str, Any]) -> None: ...

    @abstractmethod
    def _lock(self, force: bool) -> None: ...

    @abstractmethod
    def _erase(self, request: design.Erasure) -> design.ErasureReceipt: ...

    @abstractmethod
    def _erase_mentions(self, request: design.MentionErasure) -> design.ErasureReceipt: ...

    @abstractmethod
    def _analyse(self, analysis: dict[str, Any], fitting: dict[str, Any]) -> design.Estimate: ...

    @abstractmethod
    def _save_analysis(self, request: design.NamedAnalysis) -> design.SecondaryResult: ...

    @abstractmethod
    def _saved_analyses(self) -> list[design.SecondaryResult]: ...

    @abstractmethod
    def _remove_analysis(self, name: str) -> None: ...

    @abstractmethod
    def _report(self, format: ReportFormat, part: str | None) -> bytes: ...

    @abstractmethod
    def _report_parts(self) -> list[ReportPart]: ...

    @abstractmethod
    def _export(
        self,
        auxiliary: Auxiliary,
        model: str | None,
        question: design.MarginalQuestion | design.SurvivalQuestion | None,
    ) -> design.Export: ...
