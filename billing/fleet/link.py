"""A pile's connection to the central database. Each method is one call, and one transaction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from billing.errors import InputError, LedgerError
from billing.ledger.chain import Entry
from billing.ledger.database import NO_DRIVER, connect_options, parse_url, shown_url

if TYPE_CHECKING:
    from psycopg import Connection

# What this pile can read. 2 adds the tariffs for which `Tariff.needs` names something.
PROTOCOL = 2

# A mobile link dies without a word. These end the wait for it in about a minute.
_LIVENESS = {
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
}


class Release(NamedTuple):
    """An entry of `pile` about the lock of the asking pile's open `session`."""

    session: str
    pile: str
    kind: str
    body: dict[str, Any]


class Item(NamedTuple):
    version: int
    key: str
    body: str | None
    removed: bool


@dataclass(frozen=True, slots=True)
class Hello:
    fleet: str
    pile: str
    seq: int  # the last entry that the centre has of this pile
    hash: str
    versions: dict[str, int]  # by feed
    releases: list[Release]
    awaited: bool = False  # the centre would like to hear that this pile has nothing more


class Link:
    def __init__(self, connection: "Connection[Any]") -> None:
        self._connection = connection

    def hello(self, pile: str) -> Hello:
        ((told,),) = self._call("SELECT fleet_hello()")
        if told["pile"] != pile:
            raise InputError(
                f"fleet.url names the role of pile {told['pile']}, but pile.id is {pile};"
                " correct one of them"
            )
        releases = [Release(*(each[name] for name in Release._fields)) for each in told["releases"]]
        head, awaited = (told["seq"], told["hash"]), told.get("awaited", False)
        return Hello(told["fleet"], pile, *head, told["versions"], releases, awaited)

    def push(self, after: int, rows: Sequence[Sequence[Any]]) -> int | None:
        """Send (at_ms, kind, body, hash) of the entries that follow number `after`.

        Returns the number of the last one taken, or None if the centre's last was not `after`.
        With no rows, it tells the centre that nothing follows.
        """
        columns = ([row[n] for row in rows] for n in range(4))
        call = "SELECT fleet_push(%s, %b::bigint[], %b::text[], %b::text[], %b::text[])"
        head: int | None = self._call(call, after, *columns)[0][0]
        return head

    def pull(self, feed: str, after: int, most: int) -> list[Item]:
        rows = self._call("SELECT * FROM fleet_pull(%s, %s, %s)", feed, after, most)
        return list(map(Item._make, rows))

    def report(self, seq: int, digest: str) -> str:
        """Raise the alarm about a chain that ends here. Returns the alarm's kind."""
        return str(self._call("SELECT fleet_report(%s, %s)", seq, digest)[0][0])

    def history(self, after: int, most: int) -> list[Entry]:
        rows = self._call("SELECT * FROM fleet_history(%s, %s)", after, most)
        return list(map(Entry._make, rows))

    def _call(self, query: str, *values: object) -> list[Any]:
        return self._connection.execute(query, values).fetchall()


@contextmanager
def connect(url: str) -> Iterator[Link]:
    """Every failure of the network or the server becomes a `LedgerError`."""
    try:
        import psycopg
    except ImportError:
        raise InputError(NO_DRIVER) from None

    parsed = parse_url(url)
    options: dict[str, Any] = _LIVENESS | connect_options(parsed)
    # The name costs no round trip, and a centre of any age takes it.
    name = f"chargecard/{PROTOCOL} {options.get('application_name', '')}"
    options["application_name"] = name.strip()
    try:
        with psycopg.connect(autocommit=True, **options) as connection:
            yield Link(connection)
    except psycopg.errors.UndefinedFunction:
        raise LedgerError(
            f"fleet {shown_url(parsed)}: it holds no central ledger; run ledger central create"
        ) from None
    except psycopg.Error as error:
        cause = str(error).partition("\n")[0]
        raise LedgerError(f"fleet {shown_url(parsed)}: {cause}") from None
