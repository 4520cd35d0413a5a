"""Creating a ledger, and bringing an older one up to date."""

import os
import sqlite3
import tempfile
import threading
from contextlib import closing
from pathlib import Path

from sqlalchemy import URL, Connection, inspect
from sqlalchemy.exc import OperationalError

from billing.errors import InputError, LedgerError
from billing.ledger.database import Database

# Every revision in migrations/, oldest first. With this list a current ledger opens without
# the cost of importing Alembic.
REVISIONS = ("0001", "0002", "0003", "0004", "0005", "0006")

_ALEMBIC = threading.Lock()  # it keeps the connection in a global, which two threads would share
_PILES_WAIT = "20s"  # for the calls that are under way. No other pile can sync meanwhile.
_HOLDERS = """
    SELECT string_agg(DISTINCT usename, ', ') FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE relation = 'piles'::regclass AND datname = current_database() AND granted
"""


def scripts_folder() -> Path:
    package = Path(__file__).parents[1]
    shipped = package / "_migrations"
    return shipped if shipped.is_dir() else package.parent / "migrations"


def prepare(database: Database, *, create: bool) -> None:
    """Leave the ledger at the newest revision, or raise and leave it as it was."""
    if database.path and not database.path.exists():
        if not create:
            raise InputError(
                f"there is no ledger at {database.path}; check ledger.url, or else start the"
                " service or issue a card first"
            )
        _create_file(database.path)
    with database.read() as connection:
        revision = _revision(connection)
    if revision == REVISIONS[-1]:
        return
    if revision is None and database.path:
        # A new file appears only when it is whole, so this one was emptied or is not ours.
        raise LedgerError(
            f"ledger {database.name}: the file is damaged or is no ledger; restore a backup,"
            " or move it away to begin a new one"
        )
    if revision is None and not create:
        raise InputError(f"there is no ledger in {database.name}; run ledger central create")
    if revision is not None and revision not in REVISIONS:
        raise InputError(
            f"ledger {database.name} has schema {revision!r}, newer than this program's"
            f" {REVISIONS[-1]}; upgrade chargecard"
        )
    if database.path:
        copy_file(database.path, Path(f"{database.path}.before-{REVISIONS[-1]}"))
    upgrade(database)


def upgrade(database: Database, revision: str = "head") -> None:
    """Run the migrations in one transaction, so that a kill leaves wholly the old schema."""
    from alembic import command
    from alembic.config import Config

    with _ALEMBIC, database.write() as connection:
        if not database.path and inspect(connection).has_table("piles"):
            _hold_piles(connection, database.name)
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(scripts_folder()).replace("%", "%%"))
        command.upgrade(config, revision)


def _hold_piles(connection: Connection, name: str) -> None:
    """Each call of a pile reads `piles` first. One that got further would deadlock the upgrade."""
    run = connection.exec_driver_sql
    run(f"SET LOCAL lock_timeout = '{_PILES_WAIT}'")
    try:
        with connection.begin_nested():
            run("LOCK piles")
    except OperationalError:
        raise LedgerError(
            f"ledger {name} cannot be upgraded while {run(_HOLDERS).scalar() or 'a role'} keeps a"
            " transaction open; end that connection, and run ledger central create again"
        ) from None
    run("SET LOCAL lock_timeout TO DEFAULT")


def copy_file(source: Path, target: Path) -> None:
    """Copy a SQLite ledger consistently, even while it is written. `target` appears whole."""
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ledger-") as folder:
            draft = Path(folder, "copy.db")
            with (
                closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=rw", uri=True)) as old,
                closing(sqlite3.connect(draft)) as new,
            ):
                old.backup(new)
            draft.chmod(source.stat().st_mode & 0o777)
            draft.replace(target)
        sync_folder(target.parent)
    except (OSError, sqlite3.Error) as error:
        raise LedgerError(f"cannot copy ledger {source} to {target}: {error}") from error


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def _create_file(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"ledger {path}: the folder does not exist; make it, or change ledger.url")
    if Path(f"{path}-wal").exists():
        raise LedgerError(f"ledger {path} is missing but its -wal file is there; restore a backup")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".ledger-") as folder:
            draft = Path(folder, "new.db")
            draft.touch(mode=0o640)
            with closing(Database(URL.create("sqlite", database=str(draft)))) as database:
                upgrade(database)
                with database.read() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode=WAL")
            _publish(draft, path)
        sync_folder(path.parent)
    except OSError as error:
        raise LedgerError(f"cannot make ledger {path}: {error.strerror}") from error


def _publish(draft: Path, path: Path) -> None:
    """Give the draft its name, unless another process has made the ledger meanwhile."""
    try:
        os.link(draft, path)
    except OSError:  # it exists, or the file system has no hard links
        if not path.exists():
            draft.rename(path)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
