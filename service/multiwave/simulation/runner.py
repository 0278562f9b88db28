"""Share a simulation's runs among local processes or a Dask cluster."""

import gc
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from typing import Any

import loky
import polars as pl
from threadpoolctl import threadpool_limits

from multiwave import design
from multiwave.errors import Conflict, InvalidInput, MultiwaveError
from multiwave.intake import table_from
from multiwave.simulation.play import Run, play_runs, start_design
from multiwave.simulation.request import Simulation
from multiwave.simulation.result import SimulationResult
from multiwave.simulation.stage import Stage, set_stage
from multiwave.simulation.summary import summarise

Job = tuple[Simulation, pl.DataFrame | None]
Finished = Iterator[tuple[range, list[Run]] | None]
#: A task is about this many simulated subjects: around a second's work.
_TASK_SUBJECTS = 300_000
#: A smaller cohort takes about as long as one of this size.
_SMALL_COHORT = 4_000
_ONE_THREAD = dict.fromkeys(["POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")


class Cancelled(MultiwaveError):
    """The simulation was cancelled before it finished."""


def prepare(request: Simulation | Mapping[str, Any], cohort: Any = None) -> tuple[Job, Stage]:
    """Check a request as far as can be done without running it."""
    request, frame = design.parse(Simulation, request), None
    if cohort is not None and request.scenario is not None:
        raise InvalidInput("give a built-in scenario or a cohort, not both")
    if cohort is not None and request.spec is not None:
        spec = design.parse_spec(request.spec)
        columns = [
            *spec.columns,
            *spec.show_columns,
            *(request.truth.get(v.name, v.name) for v in spec.validated),
        ]
        text = design.text_columns(spec)
        frame = table_from(cohort, id_column=spec.id_column, columns=columns, text=text, only=True).frame
    first = set_stage(request, frame, 0)
    first.truth.require_usable()
    for plan in request.compared():
        stage, ledger = start_design(first, plan)
    if any("naive" in plan.estimators for plan in request.compared()):
        _require_naive(stage, ledger)
    if request.scenario is None:
        _ = first.whole_cohort  # It is refused if a target has no estimate.
    return (request, frame), first


def _require_naive(stage: Stage, ledger: design.Ledger) -> None:
    try:
        for model in stage.models:
            design.estimate(ledger, stage.cohort, "naive", model=model.name)
    except Conflict as error:
        raise InvalidInput(f"estimators: {error}") from None


def simulate(
    request: Simulation | Mapping[str, Any],
    cohort: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
    cancelled: Callable[[], bool] | None = None,
) -> SimulationResult:
    """Compare designs by Monte Carlo: on every local core, on `workers` of them, or on a Dask `scheduler`.

    `cohort` is a frame or a path. `progress` is told the runs done and their total. If `cancelled` ever
    answers true, `Cancelled` is raised.
    """
    if workers is not None and workers < 1:
        raise InvalidInput("workers must be at least 1")
    job, first = prepare(request, cohort)
    runs: dict[int, Run] = {}
    with closing(play_missing(job, first, runs, workers, scheduler)) as steps:
        for advanced in steps:
            if cancelled and cancelled():
                raise Cancelled("the simulation was cancelled")
            if advanced and progress:
                progress(len(runs), job[0].runs)
    return summarise(job[0], first, [runs[run] for run in range(job[0].runs)])


def work_per_run(request: Simulation, first: Stage) -> int:
    """Subjects times the waves of every design, to which a run's time is roughly proportional."""
    usual = first.spec.waves if isinstance(first.spec.waves, int) else len(first.spec.waves)
    waves = sum(plan.waves or usual for plan in request.compared())
    return _subjects(first) * waves


def _subjects(first: Stage) -> int:
    """Those of each model. Under `stop_at_width` they count twice, as every wave ends with an estimate."""
    subjects = sum(max(model.size, _SMALL_COHORT) for model in first.models)
    return 2 * subjects if first.spec.stop_at_width else subjects


def play_missing(
    job: Job, first: Stage, runs: dict[int, Run], workers: int | None, scheduler: str | None
) -> Generator[bool, None, None]:
    """Add to `runs` those that it lacks. Pauses now and then, with whether it has just added some."""
    total = job[0].runs
    step = max(_TASK_SUBJECTS // (_subjects(first) * len(job[0].compared())), 1)
    every = (range(start, min(start + step, total)) for start in range(0, total, step))
    tasks = [task for task in every if any(run not in runs for run in task)]
    workers = min(workers or loky.cpu_count(), len(tasks))
    if scheduler is not None:
        stream = _on_cluster(job, tasks, scheduler)
    else:
        stream = _on_processes(job, tasks, workers) if workers > 1 else (_task(job, task) for task in tasks)
    with closing(stream):  # type: ignore[type-var]
        for finished in stream:
            if finished:
                runs.update(zip(*finished, strict=True))
            yield finished is not None


def _task(job: Job, runs: range) -> tuple[range, list[Run]]:
    # Threads would change the order of sums, and so the last digits of the results.
    with threadpool_limits(1):
        return runs, play_runs(*job, runs)


def _settle() -> None:
    """Spare a worker's garbage collector from walking the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def _on_processes(job: Job, tasks: list[range], workers: int) -> Finished:
    pool = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD, initializer=_settle)
    try:
        waiting, running = tasks[::-1], set[Any]()
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                running.add(pool.submit(_task, job, waiting.pop()))
            done, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            yield from [future.result() for future in done] or [None]
    finally:
        pool.shutdown(kill_workers=bool(running))


def _on_cluster(job: Job, tasks: list[range], scheduler: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InvalidInput(
            "a scheduler needs the dask extra: in Multiwave's folder, pip install '.[dask]'"
        ) from None
    dask: Any = distributed
    try:
        client = dask.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InvalidInput(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        # The job is a task's result, not scattered data, so that it can be rebuilt if its worker dies.
        shared = client.submit(_unpacked, _Packed(job), pure=False)
        running = {client.submit(_task, shared, task, pure=False) for task in tasks}
        while running:
            time.sleep(0.05)
            done = {future for future in running if future.done()}
            running -= done
            yield from [future.result() for future in done] or [None]


class _Packed:
    """Keeps Dask from looking inside the job for tasks."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _unpacked(packed: _Packed) -> Job:
    return packed.job
