"""Makes a long ledger quickly, by repeating the entries of one real session.

Each copy has its own id, card, SAM counter and times, and the chain is hashed anew, so the ledger
verifies. The TACs are copied, so it would not verify under the issuer's keys.
"""

import json
import random
import re
import sqlite3
from contextlib import closing
from pathlib import Path

from billing.ledger.chain import Entry, entry_hash
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.builtin import make_card

_APART_MS = 60_000
_TIME = re.compile(r"(?<=[:\[,])(1[0-9]{12})(?=[,\]}])")
_BATCH = 1000


def _real_session(folder: Path) -> int:
    """A tap, half an hour's charge and a tap to stop. Returns how many events a ledger keeps."""
    with SimulatedPile(folder) as rig:
        card = make_card("purse")
        rig.controller.plug(1, 0)
        rig.tap(card)
        rig.skip(1800)
        rig.controller.meter(1, 300_000)
        rig.bay.present(card)
        rig.run(0.5)
        rig.controller.stop(1, 300_010, "Local")
        rig.tap(card)
        rig.controller.unplug(1)
        return rig.settings.ledger.keep_events


class _Copier:
    def __init__(self, entries: list[Entry]) -> None:
        self._head = entries[-1]
        self._entries = [entry for entry in entries if entry.kind == "session"]
        self._session = session = json.loads(self._head.body)
        assert session["state"] == "settled"
        counter = f'"terminal_seq":{session["evidence"]["terminal_seq"]}'
        text = "\n".join(entry.body for entry in self._entries).replace("%", "%%")
        text = text.replace(session["id"], "%(id)s").replace(session["card"], "%(card)s")
        self._times = {name: int(name) for name in _TIME.findall(text)}
        self._template = _TIME.sub(r"%(\1)d", text.replace(counter, '"terminal_seq":%(count)d'))
        self._dice = random.Random(1)

    def copy(self, number: int, shift_ms: int) -> tuple[list[Entry], tuple[object, ...]]:
        """The entries of one more session, and its row in `sessions`."""
        key, card = f"S{self._dice.getrandbits(64):016X}", f"87{self._dice.randrange(10**18):018}"
        values = {name: at_ms + shift_ms for name, at_ms in self._times.items()}
        values |= {"id": key, "card": card, "count": 10**6 + number}
        entries = []
        for model, body in zip(self._entries, (self._template % values).split("\n"), strict=True):
            fields = (model.pile, self._head.seq + 1, model.at_ms + shift_ms, model.kind, body)
            self._head = Entry(*fields, entry_hash(self._head.hash, *fields))
            entries.append(self._head)
        first, last = entries[0], entries[-1]
        started_ms = self._session["started_ms"] + shift_ms
        row = (key, last.pile, first.seq, last.seq, card, "settled", False, started_ms, last.body)
        return entries, row


def synthesise(folder: Path, sessions: int) -> None:
    """Make `folder`/ledger.db with this many settled sessions, and the events it would keep."""
    folder.mkdir()
    keep_events = _real_session(folder)
    with closing(sqlite3.connect(folder / "ledger.db")) as db:
        db.executescript("PRAGMA journal_mode=OFF; PRAGMA cache_size=-500000")
        copier = _Copier([Entry(*row) for row in db.execute("SELECT * FROM entries ORDER BY seq")])
        for start in range(1, sessions, _BATCH):
            numbers = range(start, min(start + _BATCH, sessions))
            copies = [copier.copy(n, n * _APART_MS) for n in numbers]
            entries = (entry for each, _ in copies for entry in each)
            db.executemany("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)", entries)
            rows = (row for _, row in copies)
            db.executemany("INSERT INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        events = db.execute("SELECT body FROM events").fetchall()
        more = min(sessions, keep_events // len(events)) - 1
        db.executemany("INSERT INTO events (body) VALUES (?)", events * more)
        db.commit()
        db.execute("PRAGMA journal_mode=WAL")
