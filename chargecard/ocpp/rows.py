"""Rows of the ledger's `memory` table under one prefix: the list, the cache or the samples."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import Connection

from billing.ledger.chain import to_json
from billing.ledger.store import Ledger

_WITHIN = "FROM memory WHERE key >= ? AND key < ?"


class Rows:
    """Methods that take a connection are for use inside `Database.write`."""

    def __init__(self, ledger: Ledger, name: str) -> None:
        self._ledger = ledger
        self._prefix = f"ocpp.{name}."
        self._range = (self._prefix, f"ocpp.{name}/")  # "/" sorts just after "."

    def get(self, key: str) -> Any:
        return self._ledger.recall(self._prefix + key)

    def first(self, limit: int) -> list[tuple[str, Any]]:
        """In the order of their keys."""
        with self._ledger.database.read() as connection:
            query = f"SELECT key, body {_WITHIN} ORDER BY key LIMIT ?"
            rows = connection.exec_driver_sql(query, (*self._range, limit)).all()
        return [(key.removeprefix(self._prefix), json.loads(body)) for key, body in rows]

    def count(self, connection: Connection) -> int:
        return int(connection.exec_driver_sql(f"SELECT count(*) {_WITHIN}", self._range).one()[0])

    def put(self, connection: Connection, values: Mapping[str, object]) -> None:
        if rows := [(self._prefix + key, to_json(value)) for key, value in values.items()]:
            connection.exec_driver_sql("INSERT OR REPLACE INTO memory VALUES (?, ?)", rows)

    def remove(self, connection: Connection, keys: Iterable[str]) -> None:
        if rows := [(self._prefix + key,) for key in keys]:
            connection.exec_driver_sql("DELETE FROM memory WHERE key = ?", rows)

    def clear(self, connection: Connection) -> None:
        connection.exec_driver_sql(f"DELETE {_WITHIN}", self._range)
