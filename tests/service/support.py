"""A simulated pile that is driven through its HTTP API."""

import re
import sqlite3
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from decimal import Decimal
from functools import cache, cached_property, partial
from types import SimpleNamespace
from unittest.mock import patch

from sqlalchemy import Engine, event
from starlette.testclient import TestClient

from billing.ledger.database import bare
from billing.lists import ListRow
from billing.lists_store import put_rows
from chargecard.api.app import create_app
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.faults import Fault, FaultKind

TOKEN = "test-token"


_serving = ContextVar("the host whose request this is")


class _ServingHost:
    def __init__(self):
        self.listeners = []

    def __getattr__(self, name):
        return getattr(_serving.get(), name)


@cache
def _shared_app():
    return create_app(_ServingHost(), TOKEN)


class Site(SimulatedPile):
    """An application costs more to build than most tests to run.

    So sites share one for the routes that keep nothing, and build their own only for the rest.
    """

    def __init__(self, folder, **options):
        super().__init__(folder, **options)
        self.http = TestClient(self._serve, headers={"Authorization": f"Bearer {TOKEN}"})
        self.operations = []
        self.bay.after.append(self.operations.append)

    async def _serve(self, scope, receive, send):
        _serving.set(self.host)
        shared = re.match("/v1/(connectors|sessions|health|pin|auth|tariff)", scope.get("path", ""))
        await (_shared_app() if shared else self._own_app)(scope, receive, send)

    @cached_property
    def _own_app(self):
        earlier = len(self.host.listeners)
        app = create_app(self.host, TOKEN)
        for listener in self.host.listeners[earlier:] if self.events else ():
            listener(list(self.events))
        return app

    def get(self, path, **query):
        answer = self.http.get(f"/v1/{path}", params=query)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def post(self, path, status=200, **body):
        answer = self.http.post(f"/v1/{path}", json=body)
        assert answer.status_code == status, answer.text
        return answer.json()

    def plug(self, wh=0, n=1, **more):
        return self.post(f"connectors/{n}/plug", meter_wh=wh, **more)

    def meter(self, wh, n=1, after_s=600, **more):
        self.skip(after_s)
        return self.post(f"connectors/{n}/meter", meter_wh=wh, **more)

    def stop(self, wh, n=1, after_s=0, reason="Local", **more):
        self.skip(after_s)
        return self.post(f"connectors/{n}/stop", meter_wh=wh, reason=reason, **more)

    def unplug(self, n=1, **more):
        return self.post(f"connectors/{n}/unplug", **more)

    def start(self, card, wh=0, n=1, **more):
        self.plug(wh, n, **more)
        self.tap(card)
        assert self.get(f"connectors/{n}")["state"] == "charging", self.events[-3:]

    def charge(self, card, wh=5000):
        """A whole session, ended by the controller and settled at the next tap."""
        self.start(card)
        self.stop(wh, after_s=600)
        self.tap(card)
        self.unplug()
        return self.last()

    def last(self):
        return self.get("sessions")["sessions"][0]

    def states(self):
        return [session["state"] for session in self.get("sessions")["sessions"]]

    def of_type(self, kind):
        return [each for each in self.events if each["type"] == kind]

    def refusals(self):
        return [each["reason"] for each in self.of_type("card_refused")]

    def fault(self, kind, apdu=None, **more):
        self.faults.inject(Fault(FaultKind(kind), apdu and bytes.fromhex(apdu), **more))

    def runs_of(self, prefix):
        """How many APDUs with this beginning have reached a card or SAM."""
        start = bytes.fromhex(prefix)
        return sum(each.name == "apdu" and each.data.startswith(start) for each in self.operations)

    def put_on_list(self, name, card, **more):
        with self.pile.ledger.write() as transaction:
            put_rows(transaction.connection, [ListRow(card, name, **more)])


def number(card):
    return (card.memory.serial if hasattr(card, "memory") else card.uid).hex().upper()


def balance(card):
    return Decimal(card.memory.balance) / 100


@contextmanager
def before_each_statement(watch):
    """`watch` gets SQLite's connection and the text, whether SQLAlchemy runs it or the ledger."""

    def through_sqlalchemy(_, cursor, statement, *__):
        watch(cursor.connection, statement)

    def watched(connection):
        def run(method, statement, *values):
            watch(method.__self__, statement)
            return method(statement, *values)

        real = bare(connection)
        return SimpleNamespace(
            execute=partial(run, real.execute), executemany=partial(run, real.executemany)
        )

    event.listen(Engine, "before_cursor_execute", through_sqlalchemy)
    with ExitStack() as stack:
        stack.callback(event.remove, Engine, "before_cursor_execute", through_sqlalchemy)
        for module in ("database", "transaction", "cards"):
            stack.enter_context(patch(f"billing.ledger.{module}.bare", watched))
        yield


def disk_full():
    """Every write fails as SQLite's does on a full disk."""

    def refuse(_, statement):
        if statement.startswith(("INSERT", "UPDATE", "DELETE")):
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL
            raise error

    return before_each_statement(refuse)
