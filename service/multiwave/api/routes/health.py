"""Probes for a supervisor or a load balancer. They need no token."""

from fastapi import APIRouter
from sqlalchemy import select

from multiwave._version import __version__
from multiwave.api.routing import TheService
from multiwave.store.tables import audit_head

probes = APIRouter(tags=["Health"])
ROUTERS = [probes]


@probes.get("/healthz")
async def health() -> dict[str, str]:
    """The process is up."""
    return {"status": "ok", "version": __version__}


@probes.get("/readyz")
def readiness(service: TheService) -> dict[str, str]:
    """The database answers. 503 if it does not."""
    with service.database.read() as connection:
        connection.execute(select(audit_head.c.id))
    return {"status": "ok"}
