"""Asking the centre about one card, while its driver waits."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

from billing.errors import InputError, LedgerError
from billing.fleet.link import connect
from billing.fleet.pull import read_debt, read_lock
from billing.session import Session

log = logging.getLogger(__name__)

CALL_S = 20.0  # a call may go on this long, so that on a slow link it serves the next tap
KEPT_S = 60.0  # from the start of such a call
MAX_CALLS = 3  # a pile's role has 8 connections, and its sync needs one


@dataclass(frozen=True, slots=True)
class CardNews:
    """What the feeds of the whole fleet would have told the asker."""

    debts: tuple[Session, ...] = ()  # at other piles
    running: Session | None = None  # another pile's session that was charging the card
    counter: int = 0  # of a Mifare card's latest record


class _Call(NamedTuple):
    began_s: float
    news: Future[CardNews]

    @property
    def may_find_a_debt(self) -> bool:
        if not self.news.done():
            return True
        is_fresh = time.monotonic() - self.began_s < KEPT_S
        return is_fresh and not self.news.exception() and bool(self.news.result().debts)


class Enquiries:
    """For one thread, which never touches the network: each call has a thread of its own.

    No debt that it learns is stored, since no feed would ever withdraw it. `hear(card, news)` gets
    every answer first, in the call's thread, however late it comes.
    """

    def __init__(
        self, url: str, pile: str, hear: Callable[[str, CardNews], None] = lambda *_: None
    ) -> None:
        self._url, self._pile, self._hear = url, pile, hear
        self._calls: dict[str, _Call] = {}  # by card

    def about(self, card: str, timeout_s: float) -> CardNews:
        """Raises `LedgerError` unless the centre answers in time."""
        self._calls = {key: call for key, call in self._calls.items() if call.may_find_a_debt}
        call = self._calls.pop(card, None) or self._begin(card)
        try:
            return call.news.result(timeout_s)
        except TimeoutError:
            self._calls[card] = call
            raise LedgerError(f"the centre did not answer within {timeout_s:g} s") from None

    def _begin(self, card: str) -> _Call:
        if sum(not call.news.done() for call in self._calls.values()) >= MAX_CALLS:
            raise LedgerError("the centre has yet to answer about earlier cards")
        # It is kept even if it is in time, since the card may leave during the wait.
        call = self._calls[card] = _Call(time.monotonic(), Future())
        # A daemon: nothing can interrupt the lookup of a name, and it must not hold up an exit.
        threading.Thread(target=self._ask, args=(card, call.news), daemon=True).start()
        return call

    def _ask(self, card: str, news: Future[CardNews]) -> None:
        try:
            with connect(self._url, limit_s=CALL_S) as link:
                self._hear(card, answer := self._read(link.card(card)))
                news.set_result(answer)
        except Exception as error:
            if not isinstance(error, LedgerError | InputError):
                log.exception("asking the centre met an unexpected error")
            if not news.done():
                news.set_exception(LedgerError(str(error)))

    def _read(self, rows: list[tuple[str, str]]) -> CardNews:
        debts = (read_debt(body, self._pile) for feed, body in rows if feed == "debts")
        bodies = dict(rows)
        running = read_lock(bodies.get("locks"), self._pile)
        return CardNews(tuple(filter(None, debts)), running, int(bodies.get("counters", 0)))
