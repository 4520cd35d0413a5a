"""A pile's connection to the central database. Each method is one call, and one transaction."""

import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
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
    site: str | None = None  # None also at a centre that is too old to know of sites


class Link:
    def __init__(self, connection: "Connection[Any]", site: str | None = None) -> None:
        self._connection = connection
        self._site = site

    def hello(self, pile: str) -> Hello:
        """If the centre has the pile at another site than its own, this first corrects that."""
        ((told,),) = self._call("SELECT fleet_hello()")
        if told["pile"] != pile:
            raise InputError(
                f"fleet.url names the role of pile {told['pile']}, but pile.id is {pile};"
                " correct one of them"
            )
        if told.get("site", self._site) != self._site:
            self._call("SELECT fleet_site(%s)", self._site)
            ((told,),) = self._call("SELECT fleet_hello()")
        releases = [Release(*(each[name] for name in Release._fields)) for each in told["releases"]]
        newer = {name: told[name] for name in ("awaited", "site") if name in told}
        head = (told["seq"], told["hash"])
        return Hello(told["fleet"], pile, *head, told["versions"], releases, **newer)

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

    def card(self, card: str) -> list[tuple[str, str]]:
        """The feed and the body of each item about it. A centre that is too old tells of none."""
        from psycopg.errors import UndefinedFunction

        try:
            return self._call("SELECT * FROM fleet_card(%s)", card)
        except UndefinedFunction:
            return []

    def report(self, seq: int, digest: str) -> str:
        """Raise the alarm about a chain that ends here. Returns the alarm's kind."""
        return str(self._call("SELECT fleet_report(%s, %s)", seq, digest)[0][0])

    def history(self, after: int, most: int) -> list[Entry]:
        rows = self._call("SELECT * FROM fleet_history(%s, %s)", after, most)
        return list(map(Entry._make, rows))

    def _call(self, query: str, *values: object) -> list[Any]:
        return self._connection.execute(query, values).fetchall()


def site_of(url: str) -> str | None:
    """The settings put `fleet.site` in the URL."""
    return str(parse_url(url).query.get("site", "")) or None


@contextmanager
def connect(url: str, *, limit_s: float | None = None) -> Iterator[Link]:
    """Every failure of the network or the server becomes a `LedgerError`.

    The connection is cut once it has been open for `limit_s`.
    """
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
        with (
            psycopg.connect(autocommit=True, **options) as connection,
            _cut_after(limit_s, connection) if limit_s else nullcontext(),
        ):
            yield Link(connection, site_of(url))
    except psycopg.errors.UndefinedFunction:
        raise LedgerError(
            f"fleet {shown_url(parsed)}: it holds no central ledger; run ledger central create"
        ) from None
    except psycopg.Error as error:
        cause = str(error).partition("\n")[0]
        raise LedgerError(f"fleet {shown_url(parsed)}: {cause}") from None


@contextmanager
def _cut_after(limit_s: float, connection: "Connection[Any]") -> Iterator[None]:
    """Keepalives do not end the wait for a server that is alive and says nothing."""
    with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as line:

        def cut() -> None:
            with suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(limit_s, cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
