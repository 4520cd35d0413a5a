import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from alembic.script import ScriptDirectory
from sqlalchemy import create_engine

from billing.errors import InputError
from billing.ledger import migrate, schema
from billing.ledger.store import Ledger
from tests.ledger.support import dump, sql

EXTRA = """
from alembic import op
from sqlalchemy import Column, Text

revision, down_revision = "test", {last!r}


def upgrade():
    op.add_column("sessions", Column("remark", Text))
    op.execute("UPDATE sessions SET remark = state")
    op.create_index("sessions_by_remark", "sessions", ["remark"])
    op.execute("CREATE TABLE counters_2 AS SELECT * FROM card_counters")
    op.drop_table("card_counters")
    op.rename_table("counters_2", "card_counters")
"""


def reopen(path):
    Ledger.open(f"sqlite:///{path}", "P0001").close()


@pytest.fixture
def next_version(path, tmp_path, monkeypatch):
    """This program with one more migration, which changes both the schema and rows."""
    scripts = shutil.copytree(migrate.scripts_folder(), tmp_path / "scripts")
    (scripts / "versions" / "test.py").write_text(EXTRA.format(last=migrate.REVISIONS[-1]))
    monkeypatch.setattr(migrate, "scripts_folder", lambda: scripts)
    monkeypatch.setattr(migrate, "REVISIONS", (*migrate.REVISIONS, "test"))
    return scripts


def shape(path):
    rows = sql(path, "SELECT name, sql FROM sqlite_master WHERE type != 'trigger'")
    return {name: text and text.split() for name, text in rows if "alembic" not in name}


def test_the_migrations_build_what_schema_py_describes(tmp_path):
    reopen(tmp_path / "migrated.db")
    engine = create_engine(f"sqlite:///{tmp_path}/described.db")
    schema.metadata.create_all(engine)
    engine.dispose()
    assert shape(tmp_path / "migrated.db") == shape(tmp_path / "described.db")


def test_the_list_of_revisions_is_alembics_history():
    history = ScriptDirectory(str(migrate.scripts_folder())).walk_revisions()
    assert tuple(script.revision for script in history)[::-1] == migrate.REVISIONS


def test_an_upgrade_keeps_a_backup(path, next_version):
    before = dump(path)
    reopen(path)
    assert sql(path, "SELECT version_num FROM alembic_version") == [("test",)]
    assert dump(f"{path}.before-test") == before


def test_a_newer_schema_is_refused_and_left_alone(path):
    sql(path, "UPDATE alembic_version SET version_num = '9999'")
    before = path.read_bytes()
    with pytest.raises(InputError, match="upgrade chargecard"):
        reopen(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("statement", ["UPDATE entries SET at_ms = 0", "DELETE FROM entries"])
def test_entries_are_append_only(path, statement):
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        sql(path, statement)


@pytest.mark.long
def test_field_case_24_a_migration_is_killed_after_any_statement(path, next_version):
    old = dump(path)
    command = [sys.executable, "-m", "tests.ledger.killed_migration", next_version, path]
    root = Path(__file__).parents[2]
    killed = subprocess.check_output(command, cwd=root, text=True).splitlines()
    reopen(path)
    new = dump(path)
    records = [[line for line in lines if 'INTO "entries"' in line] for lines in (old, new)]
    assert records[0] and records[0] == records[1]
    outcomes = []
    for copy in killed:
        outcomes.append([old, new].index(dump(copy)))
        reopen(copy)
        assert dump(copy) == new
        assert dump(f"{copy}.before-test") == old
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 8 and outcomes[-1] == 1


def test_threads_make_their_ledgers_at_once(tmp_path):
    def make(name):
        with Ledger.open(f"sqlite:///{tmp_path}/{name}.db", name) as ledger:
            return ledger.open_sessions()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(make, "ABCD")) == [[]] * 4
