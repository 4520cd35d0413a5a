"""Reading the books in a test, and ledgers that are written entry by entry."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

from billing.adjustment import Means, Remedy
from billing.books.closing import close_day
from billing.books.reading import LeftOut, read_items
from billing.books.summary import Summary
from billing.export import Selection
from billing.ledger.store import Ledger
from billing.session import State
from billing.times import parse_time
from chargecard.issuing import adjusting
from chargecard.rig.simulated import SimulatedPile
from tests.billing.samples import SHANGHAI, at
from tests.fleet.support import versions
from tests.issuing.support import Counter


def books(ledger, first=None, last=None, pile=None):
    """As `ledger books --json` gives them. Every posting is checked to balance."""
    from_ms = first and parse_time(first, SHANGHAI)
    to_ms = last and parse_time(last, SHANGHAI, end_of_day=True)
    summary, left_out = Summary(Selection(from_ms, to_ms, pile), SHANGHAI), LeftOut()
    items = list(read_items(ledger.database, left_out=left_out))
    assert {sum(posting.amounts.values()) for item in items for posting in item.postings} <= {0}
    days = list(summary.days(items))
    return summary.view() | {"days": days, "left_out": left_out.count}


def figures(ledger, *range_, **options):
    """Only those that are not 0, without the parts of revenue and of the till."""
    parts = ("electricity_fee", "service_fee", "cash_in", "cash_out", "days", "opening")
    every = books(ledger, *range_, **options).items()
    return {name: value for name, value in every if name not in parts and value not in ("0.00", 0)}


def revenue_by_day(ledger, pile=None):
    days = books(ledger, pile=pile)["days"]
    return {day["date"]: day["revenue"] for day in days if day["revenue"] != "0.00"}


def adjust(desk, card, action, amount=None, record=None, **more):
    """One run of a command that changes no card."""
    if action in ("refund", "collect"):
        more.setdefault("means", Means.CASH)
    amount = amount and Decimal(amount)
    request = adjusting.AdjustmentRequest(card, Remedy(action), amount, record, **more)
    adjustment, earlier = adjusting.adjust(desk.journal, request)
    adjusting.shown(desk.journal, adjustment)
    return adjustment, earlier


def close(ledger, day, now, count=None):
    return close_day(ledger, date.fromisoformat(day), SHANGHAI, lambda: at(now), count)


class Pile(SimulatedPile):
    """The real service at 1.00 yuan a kWh, with a desk on its ledger."""

    def __init__(self, folder, **options):
        super().__init__(folder, **options)
        self.ledger = Ledger.open(self.settings.ledger.url, self.settings.pile.id)
        self.desk = Counter(self.ledger, clock=self.clock)
        self.run(0.5)

    def __exit__(self, *_):
        self.ledger.close()
        super().__exit__()

    def drive_off(self, card, kwh):
        """A charge that the controller ends. Returns its session."""
        self.controller.plug(1, 0)
        self.tap(card, hold_s=0.5)
        assert self.sessions()[0].state is State.CHARGING
        self.skip(1800)
        self.controller.stop(1, kwh * 10_000, "Local")
        self.run(0.5)
        self.controller.unplug(1)
        self.skip(120)
        return self.sessions()[0]


def write(ledger, when, *sessions):
    with ledger.write() as transaction:
        for session in sessions:
            transaction.save_session(session, at(when))


def billed(ledger, number, when, **options):
    """A grey-lock session of 4 kWh for 7.30, up to its GMAC. Returns it."""
    steps = list(versions(ledger.pile, number, wh=4000, at_ms=at(when), **options))[:5]
    write(ledger, when, *steps)
    return steps[-1]


def paid(session, flag=None):
    after = session.balance_before - session.owed
    return session.changed(State.SETTLED, flag=flag, debited=session.owed, balance_after=after)


def collection(debt, pile):
    """As another pile stores it before it debits the card."""
    evidence = {**debt.evidence, "collects": debt.id, "collects_amount": str(debt.amount)}
    bare = {"bill": None, "usage": None, "amount": Decimal(0)}
    return replace(debt, id=f"S{pile}-for-{debt.id}", pile=pile, evidence=evidence, **bare)
