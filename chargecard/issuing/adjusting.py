"""A desk's work that changes no card: cash refunds, collections, write-offs and resolutions.

As with a movement, each card's latest adjustment is kept in `memory` until it has been shown. So a
command that was cut short is recognised when it is run again.
"""

from dataclasses import dataclass, replace
from decimal import Decimal

from billing.adjustment import Adjustment, Means, Remedy, Share
from billing.money import format_money
from billing.movement import Outcome
from billing.session import iso_time
from chargecard.issuing.journal import Declined, Journal


@dataclass(frozen=True, slots=True)
class AdjustmentRequest:
    """Without `amount` it covers all that is open, and without `record` all the card's items."""

    card: str
    action: Remedy
    amount: Decimal | None = None
    record: str | None = None
    means: Means | None = None
    moved: bool | None = None
    reason: str | None = None

    def is_met_by(self, done: Adjustment) -> bool:
        return (
            (self.action, self.means, self.moved) == (done.action, done.means, done.moved)
            and self.amount in (None, done.amount)
            and all(self.record in (None, share.record) for share in done.shares)
        )


def adjust(journal: Journal, request: AdjustmentRequest) -> tuple[Adjustment, bool]:
    """The adjustment, and whether an interrupted run had made it. Pass it to `shown` afterwards."""
    card = journal.items.number(request.card)
    drop_intent(journal, card)
    if earlier := _unshown(journal, card):
        if request.is_met_by(earlier):
            return earlier, True
        shown(journal, earlier)
        raise Declined(
            f"an interrupted {earlier.action.replace('_', '-')} of {format_money(earlier.amount)},"
            f" begun at {iso_time(earlier.started_ms)}, is recorded as {earlier.id}; nothing else"
            " was done, so run this command again if it is still wanted"
        )
    intent = Adjustment(
        id=journal.new_id("A"),
        card=card,
        action=request.action,
        state=Outcome.PENDING,
        started_ms=journal.now_ms(),
        shares=_shares(journal, card, request),
        means=request.means,
        moved=request.moved,
        reason=request.reason,
    )
    _store(journal, None, intent)
    try:
        journal.items.confirm(card, intent.id, intent.action, intent.shares)
    except Exception:
        _store(journal, intent, replace(intent, state=Outcome.VOID))
        journal.items.announce()
        raise
    return _store(journal, intent, replace(intent, state=Outcome.DONE)), False


def shown(journal: Journal, adjustment: Adjustment) -> None:
    """From now on, the same request is a new one."""
    with journal.ledger.write() as transaction:
        if _unshown(journal, adjustment.card) == adjustment:
            transaction.remember(_key(adjustment.card), None)
    journal.items.announce()


def drop_intent(journal: Journal, card: str) -> None:
    """No receipt was printed for an intent that is left over, so no money has changed hands."""
    left = _unshown(journal, card)
    if left and left.state is Outcome.PENDING:
        _store(journal, left, replace(left, state=Outcome.VOID))


def _shares(journal: Journal, card: str, request: AdjustmentRequest) -> tuple[Share, ...]:
    if request.action is not Remedy.RESOLVE:
        return journal.items.to_pay(card, request.action, request.amount, request.record)
    assert request.record is not None
    return journal.items.to_resolve(card, request.record)


def _store(journal: Journal, before: Adjustment | None, after: Adjustment) -> Adjustment:
    with journal.ledger.write() as transaction:
        # The transaction holds the write lock, so no other command can move it on now.
        if _unshown(journal, after.card) != before:
            raise Declined(f"another command is at work on card {after.card}; nothing was done")
        transaction.append("adjustment", after.to_dict(), journal.now_ms())
        transaction.remember(
            _key(after.card), None if after.state is Outcome.VOID else after.to_dict()
        )
    return after


def _unshown(journal: Journal, card: str) -> Adjustment | None:
    kept = journal.ledger.recall(_key(card))
    return Adjustment.from_dict(kept) if kept else None


def _key(card: str) -> str:
    return f"adjustment.{card}"
