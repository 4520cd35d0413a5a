"""What an operator does on the central database."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, text

from billing.errors import InputError
from billing.ledger.chain import to_json
from billing.ledger.database import Database
from billing.money import quoted
from billing.tariff import Tariff

_MS = "(extract(epoch FROM {}) * 1000)::bigint"
_STATUS = text(f"""
    SELECT id, role, {_MS.format("seen_at")},
        coalesce((SELECT max(seq) FROM entries WHERE pile = p.id), 0),
        (SELECT count(*) FROM sessions WHERE pile = p.id AND is_open),
        may_recover,
        (SELECT coalesce(jsonb_agg(jsonb_build_array(kind, seq, {_MS.format("raised_at")})
            ORDER BY raised_at), '[]') FROM alarms WHERE pile = p.id AND cleared_at IS NULL)
    FROM piles p WHERE id = :pile OR CAST(:pile AS text) IS NULL ORDER BY id
""")
# A pile that vanishes in mid-call must not keep its connection or its locks.
_ROLE_SETTINGS = {"statement_timeout": "5min", "idle_session_timeout": "10min"}


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: str
    seq: int
    raised_ms: int


@dataclass(frozen=True, slots=True)
class PileStatus:
    pile: str
    role: str
    seen_ms: int | None
    entries: int
    open_sessions: int
    may_recover: bool
    alarms: list[Alarm]


def add_pile(database: Database, pile: str, password: str) -> str:
    """Make the pile's role, or give it a new password. Returns the role's name."""
    from psycopg.sql import SQL, Identifier, Literal

    role = f"pile_{pile}"
    with database.write() as connection:
        values = {"pile": pile, "role": role}
        known = connection.scalar(text("SELECT 1 FROM piles WHERE id = :pile"), values)
        exists = connection.scalar(text("SELECT 1 FROM pg_roles WHERE rolname = :role"), values)
        if exists and not known:
            raise InputError(
                f"the server has a role {role} that is not this fleet's; drop it, or give the"
                " pile another id"
            )
        driver: Any = connection.connection.driver_connection
        # Hashed here, so that the password reaches neither the server nor its log.
        verifier = driver.pgconn.encrypt_password(
            password.encode(), role.encode(), b"scram-sha-256"
        ).decode()
        name, verb = Identifier(role), SQL("ALTER" if exists else "CREATE")
        statements = [
            SQL("{} ROLE {} LOGIN CONNECTION LIMIT 8 PASSWORD {}").format(verb, name, verifier),
            *(
                SQL("ALTER ROLE {} SET {} = {}").format(name, Identifier(key), Literal(value))
                for key, value in _ROLE_SETTINGS.items()
            ),
        ]
        for statement in statements:
            connection.exec_driver_sql(statement.as_string(driver))
        if not known:
            connection.execute(text("INSERT INTO piles (id, role) VALUES (:pile, :role)"), values)
    return role


def publish_tariff(database: Database, tariff: Tariff) -> None:
    with database.write() as connection:
        publish = text("SELECT fleet_publish('tariff', '', :body)")
        connection.execute(publish, {"body": to_json(tariff.to_dict())})


def pile_statuses(database: Database, pile: str | None = None) -> list[PileStatus]:
    with database.read() as connection:
        if pile is not None:
            _require(connection, pile)
        rows = connection.execute(_STATUS, {"pile": pile}).all()
    return [
        PileStatus(name, role, seen_ms, count, still_open, may_recover, [Alarm(*a) for a in alarms])
        for name, role, seen_ms, count, still_open, may_recover, alarms in rows
    ]


def allow_recovery(database: Database, pile: str) -> None:
    """Let the pile read its own entries, until it next pushes."""
    with database.write() as connection:
        _require(connection, pile)
        allow = text("UPDATE piles SET may_recover = true WHERE id = :pile")
        connection.execute(allow, {"pile": pile})


def clear_alarms(database: Database, pile: str) -> int:
    """Returns how many there were. They stay in the table, marked as cleared."""
    with database.write() as connection:
        _require(connection, pile)
        clear = text("UPDATE alarms SET cleared_at = now() WHERE pile = :p AND cleared_at IS NULL")
        return connection.execute(clear, {"p": pile}).rowcount


def resend(database: Database) -> None:
    """Have every pile forget what it has pulled, and pull it again."""
    with database.write() as connection:
        connection.execute(text("UPDATE fleet SET id = DEFAULT"))


def _require(connection: Connection, pile: str) -> None:
    if not connection.scalar(text("SELECT 1 FROM piles WHERE id = :pile"), {"pile": pile}):
        raise InputError(f"there is no pile {quoted(pile)}; see ledger central status")
