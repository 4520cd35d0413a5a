"""A whole fleet syncs, while its connections are cut and its server crashes.

Each pile has a real ledger and a role of its own, charges once, and runs the real sync. Every ten
piles are a district of two sites, and do the same, so a larger fleet differs only in its size.

One pile in ten logs in. The others borrow an open connection and take on their own role in it.
That spares the start of a server process, which costs more than the sync and would hide its growth.
"""

import base64
import hashlib
import hmac
import random
import tempfile
import threading
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from billing.books.reading import LeftOut, read_items
from billing.books.summary import Summary
from billing.errors import LedgerError
from billing.export import Selection
from billing.fleet.central import ROLE_SETTINGS
from billing.fleet.enquiry import Enquiries
from billing.fleet.link import PROTOCOL, Link, connect
from billing.fleet.sync import hash_at, sync
from billing.ledger.database import Database, parse_url
from billing.ledger.store import Ledger
from billing.session import Scheme
from tests.billing.samples import HOUR, NOON, SHANGHAI
from tests.books.support import collection, paid
from tests.fleet.cluster import Cluster
from tests.fleet.support import PASSWORD, Fleet, Relay, empty_ledger, store, versions

DISTRICT, SITE = 10, 5
MAX_TRIES = 50

# By a pile's place in its district. Pile 2 pulls its neighbour's debt, and pile 9 must ask.
_MIFARE = 0
_COLLECTS_FROM = {2: 0, 9: 1}
_NEVER_PAID = 7
_BOOKED = ("revenue", "taken_from_cards", "receivable", "disputed", "other_ledgers")


class Day(ExitStack):
    """Any threads may `run` the districts."""

    def __init__(self, piles, *, sites=True):
        super().__init__()
        self.piles, self._sites = piles, sites
        self.crashes = self._failed_calls = 0
        self._up, self._counting = threading.Event(), threading.Lock()
        self._own = threading.local()  # each thread's ledger files and open connection
        self._expected = defaultdict(Counter)  # worked out here, from no ledger
        self._heads = {}

    def __enter__(self):
        with ExitStack() as stack:
            self._cluster = cluster = stack.enter_context(Cluster())
            cluster.run("CREATE DATABASE day OWNER operator")
            memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=memory)))
            self.fleet = stack.enter_context(Fleet(cluster, "day", self._folder))
            self._enrol()
            cluster.run("CHECKPOINT")
            self._before_s = cluster.restart()
            self._logins = stack.enter_context(_cutting(cluster.port, 24_000))  # about a third
            self._shared = stack.enter_context(_cutting(cluster.port, 1 << 20))
            self.push(stack.pop_all())
        self._up.set()
        return self

    def run(self, district):
        first = district * DISTRICT
        with ExitStack() as stack:
            ledgers = [stack.enter_context(self._ledger(first + n)) for n in range(DISTRICT)]
            for place, ledger in enumerate(ledgers):
                if place in _COLLECTS_FROM:
                    self._collect(first + place, ledger, first + _COLLECTS_FROM[place])
                self._charge(first + place, ledger)
                self._sync(first + place, ledger)
            for place in _COLLECTS_FROM.values():  # they hear that their debts are paid
                self._sync(first + place, ledgers[place])
                assert ledgers[place].open_sessions() == []

    def crash(self):
        self._up.clear()
        try:
            self._cluster.restart()
        finally:
            self._up.set()
        self.crashes += 1

    def outcome(self):
        server_s = self._cluster.restart() - self._before_s
        ends = self.fleet.query(
            "SELECT DISTINCT ON (pile) pile, count(*) OVER (PARTITION BY pile), hash FROM entries"
            " ORDER BY pile, seq DESC"
        )
        booked = self._books()
        return {
            "piles": self.piles,
            "entries": sum(count for _, count, _ in ends),
            "connections_cut": self._logins.cuts + self._shared.cuts,
            "server_crashes": self.crashes,
            "failed_calls": self._failed_calls,
            "bytes_per_pile": (self._logins.carried + self._shared.carried) // self.piles,
            "server_ms_per_pile": round(1000 * server_s / self.piles, 1),
            **{name: str(sum(each[name] for each in booked.values())) for name in _BOOKED[:3]},
            "books_match": booked == self._expected,
            "chains_match": self._heads == {pile: (count, last) for pile, count, last in ends},
            "alarms": len(self.fleet.query("TABLE alarms")),
        }

    def _books(self):
        """Each pile's figures at the centre, as `ledger books` gives them."""
        booked, left_out = defaultdict(Counter), LeftOut()
        items = read_items(self.fleet.centre.database, left_out=left_out)
        for day in Summary(Selection(), SHANGHAI).days(items):
            booked[day["pile"]].update({name: Decimal(day[name]) for name in _BOOKED})
        assert not left_out.count
        return booked

    def _charge(self, number, ledger):
        place, steps, expected = number % DISTRICT, _entries(number), self._expected[ledger.pile]
        unpaid = place in (_NEVER_PAID, *_COLLECTS_FROM.values())
        store(ledger, steps[:-2] if unpaid else steps)
        expected["revenue"] += _yuan(number)
        if place not in _COLLECTS_FROM.values():
            expected["receivable" if unpaid else "taken_from_cards"] += _yuan(number)

    def _collect(self, number, ledger, origin):
        if number // SITE == origin // SITE:
            self._sync(number, ledger)
            (debt,) = ledger.debts(_card(origin))
        else:
            centre = Enquiries(self._url(number), ledger.pile)
            (debt,) = self._until_it_works(lambda: centre.about(_card(origin), 60)).debts
        begun = collection(debt, ledger.pile)
        store(ledger, [begun, paid(begun)])
        self._expected[ledger.pile]["taken_from_cards"] += _yuan(origin)

    def _sync(self, number, ledger):
        def once():
            logs_in = number % DISTRICT == number // DISTRICT % DISTRICT  # each place in turn
            with connect(self._url(number)) if logs_in else self._borrowed(number) as link:
                return sync(ledger, link, NOON + 2 * HOUR, locks=False)

        done = self._until_it_works(once)
        assert done.trouble is None and hash_at(ledger, done.synced_to + 1) is None
        self._heads[ledger.pile] = (done.synced_to, hash_at(ledger, done.synced_to))

    def _until_it_works(self, call):
        for _ in range(MAX_TRIES):
            self._up.wait()
            with suppress(LedgerError):
                return call()
            with self._counting:
                self._failed_calls += 1
        return call()

    def _site(self, number):
        return f"site{number // SITE:05}" if self._sites else None

    def _url(self, number):
        return self.fleet.url(_name(number), self._logins.port, self._site(number))

    @contextmanager
    def _borrowed(self, number):
        import psycopg

        own = vars(self._own)
        try:
            if "connection" not in own or own["connection"].closed:
                own["connection"] = psycopg.connect(
                    self._cluster.url("day", "postgres", self._shared.port),
                    password=self._cluster.password,
                    application_name=f"chargecard/{PROTOCOL}",
                    autocommit=True,
                )
                self.callback(own["connection"].close)
            own["connection"].execute(f'SET SESSION AUTHORIZATION "pile_{_name(number)}"')
            yield Link(own["connection"], self._site(number))
        except psycopg.Error as error:
            raise LedgerError(str(error)) from None

    def _ledger(self, number):
        """Districts take turns in the same files, which spares 10,000 files and engines."""
        own, place = vars(self._own), number % DISTRICT
        if place not in own:
            own[place] = Database(parse_url(f"sqlite:///{self._folder}/{number}.db"))
        own[place].path.write_bytes(empty_ledger())
        return Ledger(own[place], _name(number))

    def _enrol(self):
        """As `add-pile` and a first sync do. The password's hash has one round, for speed."""
        salt = b"benchmark"
        salted = hashlib.pbkdf2_hmac("sha256", PASSWORD.encode(), salt, 1)
        client, server = (hmac.digest(salted, k, "sha256") for k in (b"Client Key", b"Server Key"))
        parts = map(base64.b64encode, (salt, hashlib.sha256(client).digest(), server))
        verifier = "SCRAM-SHA-256$1:{}${}:{}".format(*map(bytes.decode, parts))
        with self._cluster.connect("day", "operator") as connection:
            for first in range(0, self.piles, 100):
                statements = []
                for number in range(first, min(first + 100, self.piles)):
                    pile, site = _name(number), self._site(number) or ""
                    role = f'ROLE "pile_{pile}"'
                    statements += [
                        f"CREATE {role} LOGIN CONNECTION LIMIT 8 PASSWORD '{verifier}'",
                        *(f"ALTER {role} SET {k} = '{v}'" for k, v in ROLE_SETTINGS.items()),
                        "INSERT INTO piles (id, role, site)"
                        f" VALUES ('{pile}', 'pile_{pile}', nullif('{site}', ''))",
                    ]
                connection.execute(";".join(statements))


def _cutting(port, within):
    """It cuts each connection at a random byte, if the connection gets that far."""
    dice = random.Random(within)
    return Relay(port, lambda: dice.randrange(within))


def _name(number):
    return f"P{number:05}"


def _card(number):
    return f"{number:08}" if number % DISTRICT == _MIFARE else f"86{number:018}"


def _wh(number):
    return random.Random(number).randrange(1000, 90_000)


def _yuan(number):
    return Decimal((_wh(number) * 1825 + 5000) // 10_000) / 100  # 1.825 a kWh, rounded half up


def _entries(number):
    """Of the pile's session. The last two pay it."""
    steps = list(versions(_name(number), 0, _wh(number), NOON, _card(number)))
    if number % DISTRICT != _MIFARE:
        return steps
    lock = {name: steps[0].evidence[name] for name in ("terminal_id", "when")}
    lock |= {"counter": 1, "serial": f"{number:016}"}
    mifare = {"scheme": Scheme.STORED_VALUE, "evidence": lock, "sam": None, "tac": None}
    return [replace(steps[n], **mifare) for n in (0, 2, 3, 5, 6)]
