"""Alembic's entry point. `multiwave.store.schema` runs it, inside a transaction of its own."""

from alembic import context

from multiwave.store.tables import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    transactional_ddl=True,
    render_as_batch=True,
)
context.run_migrations()
