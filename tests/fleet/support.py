"""A central database with piles round it, and a relay that cuts connections."""

import json
import selectors
import socket
import tempfile
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache
from pathlib import Path

from billing.fleet import central
from billing.fleet.link import connect
from billing.fleet.sync import sync
from billing.ledger.schema import entries
from billing.ledger.store import Ledger
from billing.pricing import price
from billing.session import Scheme, Session, State
from billing.tariff import parse_tariff
from chargecard.rig.simulated import FLAT_TARIFF
from chargecard.settings import FleetSettings, load_settings
from tests.billing.samples import FEN, NOON, metered

PASSWORD = "pile-s3cret"
TARIFF = parse_tariff(
    {"timezone": "Asia/Shanghai", "bands": {"flat": {"electricity": "1.025", "service": "0.8"}}}
)


class Fleet(ExitStack):
    def __init__(self, cluster, database, folder):
        super().__init__()
        self.cluster, self.database, self.folder = cluster, database, folder
        (folder / "tariff.toml").write_text(FLAT_TARIFF)
        self.password_file = folder / "pile.password"
        self.password_file.write_text(PASSWORD)
        self.config = folder / "central.toml"
        self.config.write_text(
            f'tariff.file = "tariff.toml"\n[ledger]\nurl = "{cluster.url(database)}"\n'
            f'password_file = "{cluster.password_file}"\n'
        )
        self.centre = self.enter_context(Ledger.open(load_settings(self.config).ledger.url, "-"))

    def query(self, statement):
        return self.cluster.run(statement, self.database)

    def section(self, pile, port=None):
        """The pile's [fleet]."""
        url = self.cluster.url(self.database, f"pile_{pile}", port)
        return {"url": url, "password_file": str(self.password_file)}

    def url(self, pile, port=None, site=None):
        return FleetSettings(**self.section(pile, port), site=site).url

    def enrol(self, pile):
        """Give the pile a role, and a folder with a ledger and settings. Returns the settings."""
        central.add_pile(self.centre.database, pile, PASSWORD)
        (self.folder / pile).mkdir()
        (self.folder / pile / "ledger.db").write_bytes(empty_ledger())
        config = self.config_of(pile)
        config.write_text(
            f'pile.id = "{pile}"\nreader.port = "tty"\ntariff.file = "../tariff.toml"\n'
            'api.listen = "127.0.0.1:0"\n[fleet]\n'
            + "".join(f'{key} = "{value}"\n' for key, value in self.section(pile).items())
        )
        return config

    def config_of(self, pile):
        return self.folder / pile / "pile.toml"

    def open(self, pile):
        return self.enter_context(Ledger.open(f"sqlite:///{self.folder}/{pile}/ledger.db", pile))

    def ledger(self, pile):
        self.enrol(pile)
        return self.open(pile)

    def sync(self, ledger, port=None, site=None, **options):
        with connect(self.url(ledger.pile, port, site)) as link:
            return sync(ledger, link, NOON, **options)

    def run(self, cli, *arguments, at=None):
        """`chargecard ledger ARGUMENTS` at the centre, or at a pile."""
        return cli("ledger", *arguments, "--config", self.config_of(at) if at else self.config)

    def alarms(self):
        found = central.pile_statuses(self.centre.database)
        return [(each.pile, alarm.kind) for each in found for alarm in each.alarms]


@cache
def empty_ledger():
    with tempfile.TemporaryDirectory() as folder:
        Ledger.open(f"sqlite:///{folder}/empty.db", "-").close()
        return Path(folder, "empty.db").read_bytes()


def chain(ledger, pile=None):
    query = entries.select().where(entries.c.pile == (pile or ledger.pile)).order_by(entries.c.seq)
    with ledger.database.read() as connection:
        return [tuple(row) for row in connection.execute(query)]


def printed(outcome):
    assert outcome.status == 0, outcome
    return json.loads(outcome.out)


def versions(pile, number, wh=5000, at_ms=NOON, card=None):
    """The seven entries of a grey-lock session, shaped as the service stores them."""
    card = card or f"86{sum(pile.encode()):04}{pile.encode().hex()[-8:]:0>8}{number:06}".upper()
    lock = {"terminal_id": f"{pile.encode().hex()[-12:]:0>12}".upper(), "when": f"2026{number:010}"}
    lock |= {"factors": card[4:], "offline_seq": 7, "terminal_seq": number}
    funds = Decimal(2000)
    session = Session(
        *(f"S{pile}-{number:010}", pile, 1, card, Scheme.GREY_LOCK, State.LOCKING, at_ms),
        *(TARIFF.digest, FEN),
        funds=funds,
        balance_before=funds,
        sam=1,
        evidence=lock,
    )
    yield session
    yield (session := session.changed(evidence={"mac2": "0A0B0C0D", "gtac": "1A1B1C1D"}))
    begun, usage = (metered(each, tariff=TARIFF, start_ms=at_ms) for each in ([0], [0, wh]))
    yield (session := session.changed(State.CHARGING, confirmed=True, usage=begun))
    bill = price(usage, TARIFF, FEN)
    final = {"usage": usage, "bill": bill, "amount": bill.amount, "ended_ms": usage.at_ms}
    yield (session := session.changed(State.UNSETTLED, reason="Local", stop_dwh=wh * 10, **final))
    granted = {"gmac": "2A2B2C2D", "sam_tac": "3A3B3C3D", "slot": 1}
    yield (session := session.changed(sam=None, evidence=granted))
    yield (session := session.changed(State.SETTLING, evidence={"debit_when": f"2027{number:010}"}))
    paid = {"debited": bill.amount, "balance_after": funds - bill.amount, "tac": "4A4B4C4D"}
    yield replace(session, state=State.SETTLED, **paid)


def store(ledger, sessions):
    with ledger.write() as transaction:
        transaction.save_tariff(TARIFF, NOON)
        for session in sessions:
            transaction.save_session(session, session.started_ms)


def charge(ledger, *numbers, **options):
    store(ledger, [each for n in numbers for each in versions(ledger.pile, n, **options)])


def owing(ledger, *numbers):
    """Store sessions that wait for their cards, each with its GMAC. Returns their ids."""
    steps = [each for n in numbers for each in list(versions(ledger.pile, n))[:5]]
    store(ledger, steps)
    return {each.id for each in steps}


def held_debts(ledger):
    with ledger.database.read() as connection:
        return set(connection.exec_driver_sql("SELECT session FROM debts").scalars())


class Relay:
    """Passes connections on to `port`, and cuts each after `budget()` bytes, both ways counted."""

    def __init__(self, port, budget):
        self.cuts = self.carried = 0
        self._counting = threading.Lock()
        self._target, self._budget = port, budget
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept)

    def __enter__(self):
        self._acceptor.start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                arguments = (client, self._budget())
                threading.Thread(target=self._carry, args=arguments, daemon=True).start()

    def _carry(self, client, left):
        with (
            suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self._target)) as server,
            selectors.DefaultSelector() as selector,
        ):
            for source, sink in ((client, server), (server, client)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                selector.register(source, selectors.EVENT_READ, sink)
            while True:
                for key, _ in selector.select():
                    if not (data := key.fileobj.recv(1 << 16)):
                        return
                    with self._counting:
                        self.cuts += len(data) > left
                        self.carried += min(len(data), left)
                    key.data.sendall(data[:left])
                    if (left := left - len(data)) < 0:
                        return
