"""Reading and spoiling a ledger file behind the product's back."""

import json
import sqlite3
from contextlib import closing

from billing.ledger.chain import GENESIS, entry_hash, to_json


def sql(path, statement, *values):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def dump(path):
    """The schema and every row."""
    with closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def drop_triggers(path):
    for (name,) in sql(path, "SELECT name FROM sqlite_master WHERE type = 'trigger'"):
        sql(path, f"DROP TRIGGER {name}")


def rewrite(path, chosen, change):
    """Change the bodies that `chosen` picks, mend all else to match, and return their numbers."""
    drop_triggers(path)
    previous, changed = GENESIS, []
    with closing(sqlite3.connect(path)) as connection, connection:
        run = connection.execute
        for pile, seq, at_ms, kind, text, _ in run("SELECT * FROM entries ORDER BY seq").fetchall():
            body = json.loads(text)
            if chosen(body):
                change(body)
                changed.append(seq)
            text = to_json(body)
            previous = entry_hash(previous, pile, seq, at_ms, kind, text)
            run("UPDATE entries SET body = ?, hash = ? WHERE seq = ?", (text, previous, seq))
            row = (text, body.get("state"), seq)
            run("UPDATE sessions SET body = ?, state = ? WHERE last_seq = ?", row)
    assert changed
    return changed
