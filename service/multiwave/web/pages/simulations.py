"""Comparing designs by simulation, on the study's cohort."""

from fastapi import Response

from multiwave import design
from multiwave.errors import NotFound
from multiwave.simulation.request import AssumedErrors
from multiwave.transport.downloads import download
from multiwave.web.routing import Pages
from multiwave.web.visit import Visit
from multiwave.workflow.core.access import Right
from multiwave.workflow.simulations import jobs
from multiwave.workflow.studies import report_contents

managers = Pages(Right.MANAGE)
PAGES = [managers]


def _unknowns(visit: Visit) -> list[jobs.Unknown]:
    return jobs.unknowns(*visit.on_study) if visit.study.subjects else []


def _job(visit: Visit) -> jobs.Job:
    job = jobs.get_job(visit.service, visit.actor, visit.request.path_params["job_id"])
    if job.study_id != visit.study_id:
        raise NotFound("this study has no such simulation")
    return job


@managers.get("/simulations")
def simulations_page(visit: Visit) -> Response:
    listed = jobs.list_jobs(visit.service, visit.actor, study_id=visit.study_id)
    columns = report_contents.gather(*visit.on_study).cohort.columns if visit.study.subjects else {}
    return visit.render(
        "simulations.html", names=visit.names, jobs=listed, unknowns=_unknowns(visit), columns=list(columns)
    )


@managers.post("/simulations", back=simulations_page)
def start_simulation(visit: Visit) -> Response:
    errors, truth = {}, {}
    for i, variable in enumerate(unknown.variable for unknown in _unknowns(visit)):
        if column := visit.text(f"truth-{i}", strip=False):
            truth[variable.name] = column
            continue
        assumed = {"sd": visit.number(f"sd-{i}", "the SD of the errors")}
        for name in ("sensitivity", "specificity", "rate"):
            assumed[name] = visit.share(f"{name}-{i}", f"the {name}")
        with visit.about(*(f"{name}-{i}" for name in assumed)):
            errors[variable.name] = design.parse(AssumedErrors, assumed)
    if not visit.texts("strategies"):
        raise visit.refusal("tick at least one strategy", "strategies")
    fields = {
        "study_id": visit.study_id,
        "errors": errors,
        "truth": truth,
        "strategies": visit.texts("strategies"),
        "budgets": visit.numbers("budgets", "each budget"),
        "waves": visit.numbers("waves", "each number of waves"),
        "runs": visit.whole("runs", "the number of runs"),
    }
    job = jobs.submit(visit.service, visit.actor, design.parse(jobs.NewSimulation, fields))
    return visit.redirect(visit.path(f"/simulations/{job.id}"))


@managers.get("/simulations/{job_id}")
def simulation(visit: Visit) -> Response:
    job = _job(visit)
    if visit.text("format") == "csv":
        table = jobs.get_result(visit.service, visit.actor, job.id).to_csv()
        return download(table.encode(), "text/csv", "simulation.csv")
    result = jobs.get_result(visit.service, visit.actor, job.id) if job.status == "complete" else None
    return visit.render("simulation.html", names=visit.names, job=job, result=result)


@managers.post("/simulations/{job_id}/cancel", back=simulation)
def cancel_simulation(visit: Visit) -> Response:
    job = jobs.cancel(visit.service, visit.actor, _job(visit).id)
    return visit.redirect(visit.path(f"/simulations/{job.id}"))
