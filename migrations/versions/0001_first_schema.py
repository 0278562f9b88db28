"""Users, studies, waves, reviews, the audit log, receipts, simulations and connections to other systems."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Moment = sa.DateTime(timezone=True)


def required(name, kind=sa.Text, **options):
    return sa.Column(name, kind, nullable=False, **options)


def key(name, kind=sa.Text):
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def study(**options):
    return sa.Column("study_id", sa.Text, sa.ForeignKey("studies.id"), **options)


def user(**options):
    return sa.Column("user_id", sa.Text, sa.ForeignKey("users.id"), nullable=False, **options)


def upgrade():
    create_studies()
    create_access()
    create_audit()
    create_work()
    create_connections()


def create_studies():
    op.create_table(
        "studies",
        key("id"),
        required("revision"),
        required("salt"),
        required("spec"),
        sa.Column("cohort", sa.Text),
        sa.Column("codebook", sa.Text),
        sa.Column("strata", sa.Text),
        required("locked", sa.Boolean),
        required("status"),
        required("waves", sa.Integer),
        required("reviewed", sa.Integer),
        required("pending", sa.Integer),
        sa.Column("plan_at", Moment, index=True),
        required("plan_failures", sa.Integer),
        sa.Column("plan_error", sa.Text),
        required("created_at", Moment),
        required("updated_at", Moment),
    )
    op.create_table(
        "cohort_chunks",
        study(primary_key=True),
        key("digest"),
        key("position", sa.Integer),
        key("part", sa.Integer),
        required("data", sa.LargeBinary),
    )
    op.create_table(
        "waves",
        study(primary_key=True),
        key("number", sa.Integer),
        required("body"),
        required("drawn_at", Moment),
        sa.Column("completed_at", Moment),
    )
    op.create_table(
        "selections",
        study(primary_key=True),
        key("position", sa.Integer),
        required("revision"),
        required("wave", sa.Integer),
        required("subject_id"),
        sa.Column("replaces", sa.Text),
        required("released", sa.Boolean),
        sa.Column("shown", sa.Text),
    )
    op.create_table(
        "reviews",
        study(primary_key=True),
        key("position", sa.Integer),
        required("revision"),
        required("subject_id"),
        required("version", sa.Integer),
        required("status"),
        required("answers"),
        sa.Column("reason", sa.Text),
        required("recorded_by"),
        required("recorded_at", Moment),
        sa.UniqueConstraint("study_id", "subject_id", "version"),
    )
    if op.get_bind().dialect.name == "postgresql":
        # The chunks are compressed already.
        op.execute("ALTER TABLE cohort_chunks ALTER COLUMN data SET STORAGE EXTERNAL")


def create_access():
    op.create_table(
        "users",
        key("id"),
        required("name", unique=True),
        required("admin", sa.Boolean),
        required("disabled", sa.Boolean),
        required("created_at", Moment),
    )
    op.create_table(
        "tokens",
        key("id"),
        user(),
        required("digest", unique=True),
        sa.Column("label", sa.Text),
        required("created_at", Moment),
        required("expires_at", Moment),
        sa.Column("revoked_at", Moment),
    )
    op.create_table("members", study(primary_key=True), user(primary_key=True), required("role"))


def create_audit():
    op.create_table(
        "audit",
        key("sequence", sa.BigInteger),
        required("at", Moment),
        required("actor"),
        required("action"),
        sa.Column("study_id", sa.Text),
        sa.Column("request_id", sa.Text),
        required("details"),
        sa.Column("note_digest", sa.Text),
        required("hash"),
    )
    op.create_index("ix_audit_study_id_sequence", "audit", ["study_id", "sequence"])
    op.create_table(
        "audit_notes",
        sa.Column("sequence", sa.BigInteger, sa.ForeignKey("audit.sequence"), primary_key=True),
        study(index=True),
        required("body"),
    )
    op.create_table(
        "audit_head", key("id", sa.Integer), required("sequence", sa.BigInteger), required("hash")
    )
    op.execute(f"INSERT INTO audit_head (id, sequence, hash) VALUES (1, 0, '{'0' * 64}')")
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE OR REPLACE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN RAISE EXCEPTION 'the audit log is append-only'; END $$"
        )
        op.execute(
            "CREATE TRIGGER audit_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()"
        )
        return
    for verb in ("update", "delete"):
        op.execute(
            f"CREATE TRIGGER audit_no_{verb} BEFORE {verb} ON audit "
            "BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END"
        )


def create_work():
    op.create_table(
        "receipts",
        user(primary_key=True),
        key("key"),
        study(index=True),
        required("attempt"),
        required("fingerprint"),
        required("finished", sa.Boolean),
        sa.Column("reply", sa.LargeBinary),
        required("created_at", Moment, index=True),
    )
    op.create_table(
        "simulations",
        key("id"),
        user(),
        study(index=True),
        required("status", index=True),
        required("request"),
        sa.Column("cohort_digest", sa.Text),
        required("done", sa.Integer),
        required("total", sa.Integer),
        sa.Column("result", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("claim", sa.Text),
        sa.Column("alive_at", Moment),
        required("crashes", sa.Integer),
        required("created_at", Moment),
        sa.Column("finished_at", Moment),
    )


def create_connections():
    op.create_table(
        "conventions",
        study(primary_key=True),
        sa.Column("redcap_mapping", sa.Text),
        sa.Column("identifier_system", sa.Text),
    )
    op.create_table(
        "redcap_links",
        study(primary_key=True),
        required("url"),
        required("token"),
        required("trigger_secret"),
        required("trigger_digest"),
        required("project_id"),
        required("project_title"),
        sa.Column("every_seconds", sa.Integer),
        sa.Column("due_at", Moment),
        sa.Column("claim", sa.Text),
        sa.Column("claimed_until", Moment),
        required("failures", sa.Integer),
        sa.Column("last_sync", sa.Text),
        sa.Column("succeeded_at", Moment),
        sa.Column("triggered_at", Moment),
    )
    op.create_table(
        "redcap_charts",
        study(primary_key=True),
        key("subject_id"),
        sa.Column("pushed_wave", sa.Integer),
        sa.Column("pushed_at", Moment),
        sa.Column("seen", sa.Text),
        sa.Column("problem", sa.Text),
    )
    op.create_table(
        "webhooks",
        key("id"),
        study(nullable=False, index=True),
        required("url"),
        required("secret"),
        required("events"),
        required("active", sa.Boolean),
        required("created_at", Moment),
    )
    op.create_table(
        "deliveries",
        key("id"),
        sa.Column("webhook_id", sa.Text, sa.ForeignKey("webhooks.id"), nullable=False, index=True),
        required("body"),
        required("status"),
        required("attempts"),
        sa.Column("due_at", Moment, index=True),
        required("created_at", Moment),
    )
