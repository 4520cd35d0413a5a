"""One round of sync: push this pile's entries, learn of its locks, and pull what is new.

The pile stores no mark of what it has sent. It asks the centre where its chain ends and goes on
from there, so an interruption can neither lose an entry nor double one. No transaction of the
pile's ledger is open during a call to the centre.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import bindparam, select

from billing.fleet.link import Hello, Link
from billing.fleet.pull import REFUSED, pull
from billing.fleet.releases import Closing, find_closings, note_released, store_closings
from billing.ledger.chain import GENESIS
from billing.ledger.schema import entries
from billing.ledger.store import Ledger

BATCH = 500

_OWN = entries.c.pile == bindparam("pile")
_HEAD = select(entries.c.seq, entries.c.hash).where(_OWN).order_by(entries.c.seq.desc()).limit(1)
_HASH = select(entries.c.hash).where(_OWN, entries.c.seq == bindparam("seq"))
_FOLLOWING = (
    select(entries.c.at_ms, entries.c.kind, entries.c.body, entries.c.hash)
    .where(_OWN, entries.c.seq > bindparam("after"))
    .order_by(entries.c.seq)
    .limit(bindparam("most"))
)
_ALARMS = {
    "restored": "this ledger ends before the centre's copy, so it was restored or begun anew",
    "rewritten": "this ledger differs from the centre's copy: it was rewritten, or was restored"
    " and has gone on",
    "broken_chain": "an entry of this ledger does not follow from the one before it",
}


@dataclass(slots=True)
class Synced:
    pushed: int = 0
    synced_to: int = 0  # the number of the last entry that the centre has
    closed: int = 0  # sessions that were found to be settled
    pulled: dict[str, int] = field(default_factory=dict)  # changes, by feed
    alarm: str | None = None
    tariff_refused: str | None = None  # the cause

    @property
    def trouble(self) -> str | None:
        if self.alarm:
            return (
                f"{_ALARMS[self.alarm]}; nothing after entry {self.synced_to} is sent until the"
                " operator runs ledger central recover"
            )
        return self.tariff_refused and (
            f"the fleet's tariff: {self.tariff_refused}; this pile keeps its old one until"
            " chargecard is upgraded here"
        )


def sync(
    ledger: Ledger,
    link: Link,
    now_ms: int,
    *,
    pause: Callable[[], None] = lambda: None,
    close: Callable[[list[Closing]], None] | None = None,
    locks: bool = True,
) -> Synced:
    """`pause` is called before each batch, and may wait or raise.

    A running service passes `close`, to close sessions in its own way. It does without
    `locks`, the other piles' running sessions, which only a desk needs.
    """
    hello = link.hello(ledger.pile)
    done = Synced(synced_to=hello.seq, alarm=_compare(ledger, link, hello))
    _push(ledger, link, done, pause)
    if done.pushed:  # the centre knows only now which sessions are open
        hello = link.hello(ledger.pile)
    note_released(ledger, hello.releases)
    if not done.alarm and (closings := find_closings(ledger, hello.releases)):
        if close:
            close(closings)
        else:
            store_closings(ledger, closings, now_ms)
        done.closed = len(closings)
    done.pulled = pull(ledger, link, hello, now_ms, pause, locks=locks)
    done.tariff_refused = (ledger.recall(REFUSED) or {}).get("cause")
    _push(ledger, link, done, pause)
    if hello.awaited and not done.alarm:
        link.push(done.synced_to, [])
    return done


def hash_at(ledger: Ledger, seq: int) -> str | None:
    with ledger.database.read() as connection:
        return connection.scalar(_HASH, {"pile": ledger.pile, "seq": seq}) if seq else GENESIS


def _compare(ledger: Ledger, link: Link, hello: Hello) -> str | None:
    """The alarm, unless the centre's last entry is also one of this ledger's."""
    if hash_at(ledger, hello.seq) == hello.hash:
        return None
    with ledger.database.read() as connection:
        seq, digest = connection.execute(_HEAD, {"pile": ledger.pile}).first() or (0, GENESIS)
    return link.report(seq, digest)


def _push(ledger: Ledger, link: Link, done: Synced, pause: Callable[[], None]) -> None:
    while not done.alarm and (rows := _following(ledger, done.synced_to, pause)):
        head = link.push(done.synced_to, rows)
        if head is None:  # another sync, or a call whose answer was lost, got there first
            hello = link.hello(ledger.pile)
            done.synced_to, done.alarm = hello.seq, _compare(ledger, link, hello)
            continue
        if head < done.synced_to + len(rows):
            done.alarm = "broken_chain"
        done.pushed += head - done.synced_to
        done.synced_to = head


def _following(ledger: Ledger, after: int, pause: Callable[[], None]) -> list[Any]:
    pause()
    with ledger.database.read() as connection:
        values = {"pile": ledger.pile, "after": after, "most": BATCH}
        return list(connection.execute(_FOLLOWING, values).all())
