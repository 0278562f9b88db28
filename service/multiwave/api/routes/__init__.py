"""The routes, in the order of the OpenAPI page."""

from multiwave.api.routes import accounts, connections, health, records, results, simulations, studies, waves

ROUTERS = [
    router
    for module in (studies, waves, records, results, simulations, connections, accounts, health)
    for router in module.ROUTERS
]
