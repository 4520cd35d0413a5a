"""Entries that are set aside, other piles' running locks, and the centre's watch over cards."""

from pathlib import Path

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "set_aside",
        Column("pile", Text, primary_key=True),
        Column("seq", BigInteger, primary_key=True, autoincrement=False),
    )
    op.create_table(
        "running_locks",
        Column("card", Text, primary_key=True),
        Column("body", Text, nullable=False),
    )
    connection = op.get_bind()
    if connection.dialect.name == "postgresql":
        script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
        connection.exec_driver_sql(script, execution_options={"no_parameters": True})
