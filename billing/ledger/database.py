"""Connections, transactions and errors, for SQLite and PostgreSQL."""

import sqlite3
from collections import namedtuple
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from sqlalchemy import URL, Connection, Engine, Select, create_engine, event, make_url
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

from billing.errors import InputError, LedgerError
from billing.textfiles import open_text

BUSY_TIMEOUT_S = 5
NO_DRIVER = "PostgreSQL needs psycopg; run pip install 'psycopg[binary]'"

_SQLITE_CAUSES = {
    sqlite3.SQLITE_FULL: "the disk is full; free some space",
    sqlite3.SQLITE_BUSY: "another process holds its write lock; end that process",
    sqlite3.SQLITE_CORRUPT: "the file is damaged; keep it, and restore a backup",
    sqlite3.SQLITE_NOTADB: "the file is damaged or is no ledger; keep it, and restore a backup",
    sqlite3.SQLITE_READONLY: "it is read-only; check the permissions and the mount",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened; check the permissions of its folder",
    sqlite3.SQLITE_IOERR: "the disk failed or is full; check the disk",
}


def parse_url(url: str) -> URL:
    """Check a ledger URL. The error leaves the URL out, since it may hold a password."""
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    if parsed is not None and parsed.drivername in ("postgresql", "postgresql+psycopg"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed is not None and parsed.get_backend_name() == "sqlite":
        if parsed.database in (None, "", ":memory:") or parsed.host:
            raise InputError("the ledger URL names no file; write it like sqlite:///ledger.db")
        return URL.create("sqlite", database=parsed.database)
    raise InputError("the ledger URL must be like sqlite:///ledger.db or postgresql://USER@HOST/DB")


def shown_url(url: URL) -> str:
    return url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)


def read_password(path: Path) -> str:
    with open_text(path, 1 << 20) as file:
        password = file.read().strip()
    if not (0 < len(password) <= 1000 and password.isprintable()):
        raise InputError(f"{path} must hold just the password, on one line")
    return password


def connect_options(url: URL) -> dict[str, Any]:
    """For psycopg. The URL's `password_file` is read now, so a new password needs no restart."""
    options: dict[str, Any] = url.translate_connect_args(username="user", database="dbname")
    options = {"connect_timeout": 10, **options, **url.query}
    options.pop("site", None)  # ours, for billing.fleet.link
    if file := options.pop("password_file", None):
        options["password"] = read_password(Path(file))
    return options


def bare(connection: Connection) -> sqlite3.Connection:
    """SQLite's own connection, in the same transaction.

    A driver waits for a pile's statements, and SQLAlchemy takes longer to pass one on than SQLite
    takes to run it.
    """
    return cast(sqlite3.Connection, connection.connection.dbapi_connection)


class Query:
    """A query that a pile makes often, so it is compiled once. Its columns are text or integers."""

    def __init__(self, statement: Select[*tuple[Any, ...]]) -> None:
        self._statement = statement

    def rows(self, connection: Connection, **values: object) -> list[Any]:
        if connection.dialect.name != "sqlite":
            return list(connection.execute(self._statement, values))
        text, constants, row = self._compiled
        return list(map(row._make, bare(connection).execute(text, constants | values)))

    @cached_property
    def _compiled(self) -> tuple[str, dict[str, object], Any]:
        compiled = self._statement.compile(dialect=sqlite.dialect(paramstyle="named"))
        constants = {name: value for name, value in compiled.params.items() if value is not None}
        names = self._statement.selected_columns.keys()
        return compiled.string, constants, namedtuple("Row", names)


class Database:
    """An engine whose failures all become `LedgerError`."""

    def __init__(self, url: URL) -> None:
        self.path = Path(url.database or "") if url.drivername == "sqlite" else None
        self.name = str(self.path or shown_url(url))
        self._engine = _sqlite_engine(self.path) if self.path else _postgres_engine(url)
        # SQLite's last connection stays out of the pool, which costs more than most queries.
        self._spare: list[Connection] = []

    @contextmanager
    def read(self, *, snapshot: bool = False) -> Iterator[Connection]:
        """A connection for queries. With `snapshot`, they all see the same moment."""
        with self._connect() as connection:
            if snapshot and self.path:
                connection.exec_driver_sql("BEGIN")
            elif snapshot:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is durable when the block ends, or leaves no trace."""
        with self._connect() as connection:
            if self.path:
                connection.begin()
                # Without IMMEDIATE, a read followed by a write fails despite the busy timeout.
                bare(connection).execute("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def close(self) -> None:
        spare, self._spare = self._spare, []
        while connection := _take(spare):
            connection.close()
        self._engine.dispose()

    @contextmanager
    def _connect(self) -> Iterator[Connection]:
        spare = self._spare
        try:
            connection, keep = _take(spare) or self._engine.connect(), False
            try:
                yield connection
                connection.rollback()
                wanted = self.path is not None and spare is self._spare and not spare
                keep = wanted and not connection.connection.is_detached
            finally:
                if keep:
                    spare.append(connection)
                else:
                    connection.close()
        except (SQLAlchemyError, sqlite3.Error) as error:
            raise LedgerError(f"ledger {self.name}: {_cause(error)}") from error


def _take(spare: list[Connection]) -> Connection | None:
    try:
        return spare.pop()
    except IndexError:  # to ask first would race with another thread
        return None


def _cause(error: Exception) -> str:
    original = error.orig if isinstance(error, DBAPIError) else error
    code = getattr(original, "sqlite_errorcode", 0) & 0xFF
    return _SQLITE_CAUSES.get(code) or str(original).partition("\n")[0]


def _sqlite_engine(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        # mode=rw: a ledger that vanishes must fail, not come back as an empty file.
        return sqlite3.connect(
            f"{path.absolute().as_uri()}?mode=rw",
            uri=True,
            timeout=BUSY_TIMEOUT_S,
            isolation_level=None,
            check_same_thread=False,
        )

    url = URL.create("sqlite", database=str(path))
    engine = create_engine(url, creator=connect, hide_parameters=True, pool_use_lifo=True)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        connection.execute("PRAGMA synchronous=FULL")

    return engine


def _postgres_engine(url: URL) -> Engine:
    try:
        return create_engine(
            URL.create(url.drivername),
            hide_parameters=True,
            pool_pre_ping=True,
            connect_args=connect_options(url),
        )
    except ImportError:
        raise InputError(NO_DRIVER) from None
