"""An index of the few entries that are not sessions, which a desk searches while a driver waits."""

from alembic import op
from sqlalchemy import text

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    few = text("kind != 'session'")
    op.create_index(
        "entries_by_kind",
        "entries",
        ["kind", "pile", "seq"],
        sqlite_where=few,
        postgresql_where=few,
    )
