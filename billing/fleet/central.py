"""What an operator does on the central database."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, text

from billing.errors import InputError
from billing.fleet.link import PROTOCOL
from billing.fleet.review import review
from billing.ledger.chain import to_json
from billing.ledger.database import Database
from billing.money import quoted
from billing.tables import Progress
from billing.tariff import Tariff

_MS = "(extract(epoch FROM {}) * 1000)::bigint"
_STATUS = text(f"""
    SELECT id, role, {_MS.format("seen_at")},
        coalesce((SELECT max(seq) FROM entries WHERE pile = p.id), 0),
        (SELECT count(*) FROM sessions WHERE pile = p.id AND is_open),
        may_recover,
        (SELECT coalesce(jsonb_agg(
            jsonb_build_array(kind, seq, {_MS.format("raised_at")}, card, detail)
            ORDER BY raised_at, seq
        ), '[]') FROM alarms WHERE pile = p.id AND cleared_at IS NULL),
        retired, site
    FROM piles p WHERE id = :pile OR CAST(:pile AS text) IS NULL ORDER BY id
""")
_ENROL = text("INSERT INTO piles (id, role) VALUES (:pile, :role)")
_REVIVE = text("UPDATE piles SET retired = false WHERE id = :pile")
# The feed has the latest tariff for each protocol. The first has the key that it always had.
_PUBLISH_TARIFF = text("""
    INSERT INTO feed_items (feed, key, version, body, protocol)
    VALUES ('tariff', :key, fleet_next_version('tariff'), :body, :protocol)
    ON CONFLICT (feed, key) DO UPDATE SET version = excluded.version, body = excluded.body
""")
_TOO_OLD = text(
    "SELECT id FROM piles WHERE protocol < :protocol AND seen_at IS NOT NULL AND NOT retired"
    " ORDER BY id"
)
# A pile that vanishes in mid-call must not keep its connection or its locks.
ROLE_SETTINGS = {"statement_timeout": "5min", "idle_session_timeout": "10min"}
_DESK_READS = "SELECT ON entries, set_aside, sessions, meters, card_names, card_lists, debts"
_ALLOW_DESK, _FORBID_DESK = f"GRANT {_DESK_READS} TO {{}}", f"REVOKE {_DESK_READS} FROM {{}}"


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: str
    seq: int
    raised_ms: int
    card: str | None = None
    detail: str | None = None


@dataclass(frozen=True, slots=True)
class PileStatus:
    pile: str
    role: str
    seen_ms: int | None
    entries: int
    open_sessions: int
    may_recover: bool
    alarms: list[Alarm]
    retired: bool = False
    awaited: bool = False  # a rise in some card's balance cannot be judged until it syncs
    site: str | None = None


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
                for key, value in ROLE_SETTINGS.items()
            ),
        ]
        for statement in statements:
            connection.exec_driver_sql(statement.as_string(driver))
        connection.execute(_REVIVE if known else _ENROL, values)
    return role


def retire_pile(database: Database, pile: str) -> None:
    """Refuse its every call, also on a connection that is open, and wait for it no longer."""
    from psycopg.sql import SQL, Identifier

    with database.write() as connection:
        _require(connection, pile)
        retire = text("UPDATE piles SET retired = true WHERE id = :pile RETURNING role")
        role = Identifier(connection.execute(retire, {"pile": pile}).scalar_one())
        driver: Any = connection.connection.driver_connection
        connection.exec_driver_sql(SQL("ALTER ROLE {} NOLOGIN").format(role).as_string(driver))
        connection.exec_driver_sql(SQL(_FORBID_DESK).format(role).as_string(driver))


def allow_desk(database: Database, pile: str) -> None:
    """Let a desk read the fleet's books, to see what a card owes and is owed."""
    from psycopg.sql import SQL, Identifier

    with database.write() as connection:
        _require(connection, pile)
        role = connection.scalar(text("SELECT role FROM piles WHERE id = :pile"), {"pile": pile})
        driver: Any = connection.connection.driver_connection
        connection.exec_driver_sql(SQL(_ALLOW_DESK).format(Identifier(role)).as_string(driver))


def publish_tariff(database: Database, tariff: Tariff) -> list[str]:
    """Returns the piles that are too old to read it. They are not sent it, and keep their own."""
    key, protocol = (str(PROTOCOL), PROTOCOL) if tariff.needs else ("", 1)
    with database.write() as connection:
        item = {"key": key, "body": to_json(tariff.to_dict()), "protocol": protocol}
        connection.execute(_PUBLISH_TARIFF, item)
        return list(connection.scalars(_TOO_OLD, item))


def pile_statuses(
    database: Database, pile: str | None = None, progress: Progress = lambda done, total: None
) -> list[PileStatus]:
    """It first reviews the entries that have come since the last call, so no alarm is missing."""
    if pile is not None:
        with database.read() as connection:
            _require(connection, pile)
    awaited = review(database, progress)
    with database.read() as connection:
        rows = connection.execute(_STATUS, {"pile": pile}).all()
    statuses = []
    for name, role, seen_ms, count, still_open, may_recover, raised, retired, site in rows:
        alarms = [Alarm(*alarm) for alarm in raised]
        known = (name, role, seen_ms, count, still_open, may_recover)
        statuses.append(PileStatus(*known, alarms, retired, name in awaited, site))
    return statuses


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
