"""Sorting more than fits in memory."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import TypeVar

from billing.errors import LedgerError

T = TypeVar("T")


def sorted_on_disk(rows: Iterable[tuple[str | int, str | int, T]]) -> Iterator[T]:
    """The values, in the order of their two keys, and then as they came."""
    try:
        # A database with no name is a private file, of which SQLite keeps little in memory.
        with closing(sqlite3.connect("")) as scratch:
            scratch.execute("PRAGMA journal_mode=OFF")
            scratch.execute("CREATE TABLE spool (major, minor, value)")
            packed = ((major, minor, pickle.dumps(value)) for major, minor, value in rows)
            scratch.executemany("INSERT INTO spool VALUES (?, ?, ?)", packed)
            for (value,) in scratch.execute("SELECT value FROM spool ORDER BY major, minor, rowid"):
                yield pickle.loads(value)
    except sqlite3.Error as error:
        raise LedgerError(
            f"the report's temporary file failed: {error}; set TMPDIR to a folder with more room"
        ) from error
