"""Putting a serving process together."""

from contextlib import closing
from functools import partial

from multiwave.settings import Settings
from multiwave.store import schema
from multiwave.store.database import Database
from multiwave.workflow.core import advancing, receipts
from multiwave.workflow.core.service import Service
from multiwave.workflow.people import accounts
from multiwave.workflow.simulations import jobs
from multiwave.workflow.simulations.runner import Runner


def open_service(settings: Settings) -> Service:
    """A service on a migrated database. Its duties begin with `service.background.start()`."""
    service = Service(settings)
    try:
        # With no time-out: a migration may be long, and so may the wait for another server's.
        with closing(Database(settings.database_url)) as database:
            schema.migrate(database)
        accounts.ensure_admin(service)
    except BaseException:
        service.close()
        raise
    add = service.background.add
    add("advance", partial(advancing.advance_overdue, service), every=settings.poll_seconds)
    add("restate", partial(advancing.restate_amended, service), every=7 * 86_400)
    add("expire-receipts", partial(receipts.expire, service.database), every=600)
    add("forget-deleted", service.forget_deleted, every=60)
    runner = Runner(service)
    add(jobs.DUTY, runner.tend, every=settings.poll_seconds, on_stop=runner.stop)
    return service
