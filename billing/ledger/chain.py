"""Ledger entries and their hash chain. This is a stored format: it must never change."""

import hashlib
import json
from typing import NamedTuple

GENESIS = "0" * 64

to_json = json.JSONEncoder(separators=(",", ":"), sort_keys=True).encode


class Entry(NamedTuple):
    """One row of `entries`. `seq` counts from 1 for each pile, and `body` is a JSON object."""

    pile: str
    seq: int
    at_ms: int
    kind: str
    body: str
    hash: str


def entry_hash(previous: str, pile: str, seq: int, at_ms: int, kind: str, body: str) -> str:
    """SHA-256 over the previous entry's hash and this entry's fields, a line each."""
    return hashlib.sha256(
        f"{previous}\n{pile}\n{seq}\n{at_ms}\n{kind}\n{body}".encode()
    ).hexdigest()
