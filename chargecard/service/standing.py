"""What the lists and a card's own dates allow it to do."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal

from billing.card_ids import card_names
from billing.ledger.store import Ledger
from billing.lists import Listing, ListName, standing
from billing.session import Session
from chargecard.cards.results import CardInfo
from chargecard.service.evidence import CardNumbers
from chargecard.service.pile_time import PileTime
from chargecard.service.refusals import Refusal


@dataclass(frozen=True, slots=True)
class Standing:
    refusal: Refusal | None = None  # why it may start nothing, and stop nothing of another's
    details: dict[str, object] = field(default_factory=dict)
    master: bool = False
    allowed: bool = False
    group: str | None = None
    credit: Decimal | None = None  # the most that it may owe; None for no limit
    unasked: bool = False  # only a platform knows its group, and has yet to be asked


class CardLists:
    """While the clock is not trusted, no row and no card has expired, and none is too new."""

    def __init__(self, ledger: Ledger, time: PileTime, *, require_allowed: bool) -> None:
        self._ledger = ledger
        self._time = time
        self._require_allowed = require_allowed

    def standing(self, names: Iterable[str], info: CardInfo | None) -> Standing:
        """`names` are all the numbers of the card. `info` is a purse's."""
        rows, lists = self._look_up(names)
        if ListName.BLOCKED in lists:
            return Standing(Refusal.BLOCKED)
        if ListName.MASTER in lists:
            return Standing(master=True)
        row = lists.get(ListName.ALLOWED)
        if not row and info is None and any(each.list != ListName.BLOCKED for each in rows):
            return Standing(Refusal.EXPIRED)
        if not row and self._require_allowed:
            return Standing(Refusal.NOT_ALLOWED)
        if info and self._time.is_trusted():
            today = self._time.local().date()
            if today > info.expiry:
                return Standing(Refusal.EXPIRED, {"expiry": info.expiry.isoformat()})
            if today < info.start:
                return Standing(Refusal.NOT_YET_VALID, {"start": info.start.isoformat()})
        return Standing(allowed=True, group=row.group, credit=row.credit) if row else Standing()

    def blocks(self, session: Session) -> bool:
        uid, serial = CardNumbers.of(session).names(session.card)
        return ListName.BLOCKED in self._look_up({uid, *card_names(uid, serial)})[1]

    def _look_up(self, names: Iterable[str]) -> tuple[list[Listing], dict[str, Listing]]:
        rows = [row for name in names for row in self._ledger.listed(name)]
        return rows, standing(rows, self._time.wall_ms() if self._time.is_trusted() else 0)
