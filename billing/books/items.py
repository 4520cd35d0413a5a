"""An item is one lock, session or top-up, with all that any ledger has said of its money. No I/O.

After each fact the item works out where its money stands, and posts the difference. So a fact
that is told twice posts once, and a correction is a new posting on the day that it is told.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from billing.books.accounts import CARDS, LOADS, Account, Amounts, add, total
from billing.books.facts import Event, Fact, is_lock
from billing.movement import Outcome
from billing.session import ZERO


class Told(NamedTuple):
    """A fact, with its date in the books and the entry that it came from."""

    at_ms: int
    pile: str
    seq: int
    fact: Fact


@dataclass(frozen=True, slots=True)
class Posting:
    """What one fact changed. Its `amounts` add up to 0."""

    at_ms: int
    pile: str
    seq: int
    fact: Fact
    amounts: Amounts
    home: str  # the pile or desk whose item it is
    proof: Told  # the fact itself or, for a resolution, the one that it resolves

    @property
    def card_change(self) -> Decimal:
        """What it adds to the card's balance."""
        return -total(self.amounts, *CARDS)


_ORIGINS = (Event.CHARGE, Event.LATE_CHARGE, Event.ISSUE, Event.TOP_UP)
_PAYMENTS = (Event.DEBIT, Event.UNLOCK, Event.PAID_ELSEWHERE)
_IN_DOUBT = {
    account: Account.DISPUTED_LOADS if account in LOADS else Account.DISPUTED_DEBITS
    for account in (*CARDS, Account.ELSEWHERE)
}


class Item:
    def __init__(self, facts: Iterable[Told]) -> None:
        """`facts` are one item's, at least one, in the order of their dates."""
        self.postings: list[Posting] = []
        self.balances: dict[Account, Decimal] = {}
        self._latest: dict[tuple[str, str, Event], Told] = {}
        self._verdicts: dict[str | None, bool | None] = {}
        for told in facts:
            self._take(told)

    @property
    def origin(self) -> Told:
        """The charge or top-up that the item is about. Failing that, its first fact."""
        origins = (each for each in self._latest.values() if each.fact.event in _ORIGINS)
        return next(origins, None) or next(iter(self._latest.values()))

    @property
    def is_locked(self) -> bool:
        """Whether the card may still carry this item's lock, and so may yet pay the bill."""
        paid = any(each.fact.event in _PAYMENTS for each in self.counted())
        return is_lock(self.origin.fact.item) and not paid

    def balance(self, *accounts: Account) -> Decimal:
        return total(self.balances, *accounts)

    def pending(self) -> list[Told]:
        """What a desk has begun, and nobody has finished or resolved."""
        begun = (each for each in self._latest.values() if each.fact.state is Outcome.PENDING)
        return [each for each in begun if each.fact.record not in self._verdicts]

    def disputes(self) -> list[Told]:
        return [each for each in self.counted() if self.moved(each.fact) is None]

    def unverified(self) -> list[Told]:
        """Debits that count as taken, though a forged card could have feigned them."""
        debits = (each for each in self.counted() if each.fact.unverified)
        return [each for each in debits if each.fact.record not in self._verdicts]

    def counted(self) -> list[Told]:
        """The facts that stand. Of those that tell how the bill was paid, only the best do."""
        others: list[Told] = []
        payments: list[Told] = []
        for told in self._latest.values():
            fact = told.fact
            if fact.heard and self._has_original(fact):
                continue
            if fact.state is Outcome.DONE or (
                fact.state is Outcome.PENDING and self._verdicts.get(fact.record)
            ):
                (payments if fact.event in _PAYMENTS else others).append(told)
        return others + (self._best(payments) if len(payments) > 1 else payments)

    def moved(self, fact: Fact) -> bool | None:
        """Whether a fact that stands has changed its card. None while that is disputed."""
        if fact.doubted:
            return self._verdicts.get(fact.record)
        return self._verdicts.get(fact.record, True) if fact.unverified else True

    def _has_original(self, copy: Fact) -> bool:
        facts = (told.fact for told in self._latest.values() if told.fact.state is Outcome.DONE)
        return any(fact.record == copy.record and not fact.heard for fact in facts)

    def _best(self, payments: list[Told]) -> list[Told]:
        """A card takes one debit for one lock, however many ledgers claim it."""
        # Copies of a card, at terminals with one ID, can make several locks of one name.
        own = [each for each in payments if _is_own_debit(each.fact) and not each.fact.doubted]
        return own or [min(payments, key=self._rank)]

    def _rank(self, told: Told) -> tuple[bool, bool, bool, bool]:
        fact, moved = told.fact, self.moved(told.fact)
        return moved is False, fact.event is Event.PAID_ELSEWHERE, fact.doubted, moved is None

    def _take(self, told: Told) -> None:
        fact, proof = told.fact, told
        key = (told.pile, fact.record, fact.event)
        if key in self._latest and self._latest[key].seq > told.seq:
            return  # a wrong clock has dated it after the entry that replaced it
        self._latest[key] = told
        if fact.event is Event.RESOLVE and fact.state is Outcome.DONE:
            self._verdicts[fact.about] = fact.moved
            about = [each for each in self._latest.values() if each.fact.record == fact.about]
            proof = next((each for each in about if each.fact.event is not Event.CHARGE), told)
        before, self.balances = self.balances, self._standing()
        change = dict(self.balances)
        for account, amount in before.items():
            change[account] = change.get(account, ZERO) - amount
        if change := {account: amount for account, amount in change.items() if amount}:
            self.postings.append(Posting(*told, change, self.origin.pile, proof))

    def _standing(self) -> dict[Account, Decimal]:
        sums: dict[Account, Decimal] = {}
        known = prepaid = False
        for told in self.counted():
            add(sums, self._as_believed(told.fact))
            known = known or told.fact.event in _ORIGINS
            prepaid = prepaid or _is_own_debit(told.fact)
        owed = -sum(sums.values(), ZERO)
        if known and owed < 0 and Account.WRITTEN_OFF in sums:  # it was paid after all
            regained = min(-owed, sums[Account.WRITTEN_OFF])
            sums[Account.WRITTEN_OFF] -= regained
            owed += regained
        if not known:
            rest = Account.PREPAID if prepaid else Account.ELSEWHERE
        elif owed > 0:
            rest = Account.RECEIVABLE
        else:
            rest = Account.PREPAID if sums.get(Account.DISPUTED_DEBITS) else Account.REFUNDS_DUE
        sums[rest] = sums.get(rest, ZERO) + owed
        return sums

    def _as_believed(self, fact: Fact) -> Amounts:
        moved = self.moved(fact)
        if moved:
            return fact.amounts
        if moved is None:
            return {_IN_DOUBT.get(each, each): amount for each, amount in fact.amounts.items()}
        return {each: amount for each, amount in fact.amounts.items() if each not in _IN_DOUBT}


def _is_own_debit(fact: Fact) -> bool:
    return fact.event is Event.DEBIT and fact.about is None
