"""The pile's ledger."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Integer, Text, text

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "entries",
        Column("pile", Text, primary_key=True),
        Column("seq", BigInteger, primary_key=True, autoincrement=False),
        Column("at_ms", BigInteger, nullable=False),
        Column("kind", Text, nullable=False),
        Column("body", Text, nullable=False),
        Column("hash", Text, nullable=False),
    )
    _forbid_changes_to_entries()
    _create_sessions()
    op.create_table(
        "events",
        Column("seq", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("body", Text, nullable=False),
    )
    for table, key in (("meters", "session"), ("memory", "key"), ("tariffs", "digest")):
        op.create_table(
            table,
            Column(key, Text, primary_key=True),
            Column("body", Text, nullable=False),
            sqlite_with_rowid=table == "tariffs",
        )
    op.create_table(
        "card_lists",
        Column("card", Text, primary_key=True),
        Column("list", Text, primary_key=True),
        Column("source", Text, primary_key=True, server_default="local"),
        Column("group_name", Text),
        Column("expires_ms", BigInteger),
        Column("note", Text),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "debts",
        Column("card", Text, primary_key=True),
        Column("session", Text, primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "card_counters",
        Column("card", Text, primary_key=True),
        Column("counter", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )


def _create_sessions() -> None:
    op.create_table(
        "sessions",
        Column("id", Text, primary_key=True),
        Column("pile", Text, nullable=False),
        Column("first_seq", BigInteger, nullable=False),
        Column("last_seq", BigInteger, nullable=False),
        Column("card", Text, nullable=False),
        Column("state", Text, nullable=False),
        Column("is_open", Boolean, nullable=False),
        Column("started_ms", BigInteger, nullable=False),
        Column("body", Text, nullable=False),
    )
    op.create_index("sessions_in_order", "sessions", ["first_seq", "pile"], unique=True)
    op.create_index("sessions_by_card", "sessions", ["card", "first_seq"])
    op.create_index("sessions_by_time", "sessions", ["started_ms"])
    op.create_index(
        "sessions_open",
        "sessions",
        ["card", "first_seq"],
        sqlite_where=text("is_open = 1"),
        postgresql_where=text("is_open"),
    )


def _forbid_changes_to_entries() -> None:
    refusal = "'ledger entries are append-only'"
    if op.get_bind().dialect.name == "sqlite":
        for action in ("UPDATE", "DELETE"):
            op.execute(
                f"CREATE TRIGGER entries_no_{action.lower()} BEFORE {action} ON entries"
                f" BEGIN SELECT RAISE(ABORT, {refusal}); END"
            )
    else:
        op.execute(
            "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql"
            f" AS $$ BEGIN RAISE EXCEPTION {refusal}; END $$"
        )
        op.execute(
            "CREATE TRIGGER entries_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON entries"
            " FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
