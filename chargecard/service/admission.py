"""What a card with no open session may do: stop another's, start its own, or nothing."""

from billing.session import Scheme, Session, State
from billing.timeline import Timeline
from chargecard.service.refusals import Refusal, Refused
from chargecard.service.schemes.base import Holder, Till


def screen(till: Till, holder: Holder) -> bool:
    """Apply the lists and the card's dates. Returns whether the card has stopped a session."""
    at_ms = till.clock.wall_ms()
    numbers = dict.fromkeys((holder.number, holder.card.uid.hex().upper()))
    rows = [row for number in numbers for row in till.book.ledger.listed(number)]
    valid = {row.list: row for row in rows if row.holds(at_ms)}
    if "blocked" in valid:
        raise Refused(Refusal.BLOCKED)
    if "master" in valid:
        if not _stop(till, _running(till), "MasterPass"):
            raise Refused(Refusal.MASTER_CARD)
        return True
    if allowed := valid.get("allowed"):
        holder.allowed, holder.group = True, allowed.group
    elif holder.info is None and any(row.list != "blocked" for row in rows):
        raise Refused(Refusal.EXPIRED)
    elif till.settings.cards.require_allowed:
        raise Refused(Refusal.NOT_ALLOWED)
    _check_dates(till, holder)
    return holder.group is not None and _stop_for_group(till, holder.group)


def start(till: Till, holder: Holder) -> None:
    """Begin a session in the first way to pay that takes the card."""
    if till.book.fault:
        raise Refused(Refusal.LEDGER_FAULT)
    for scheme in Scheme:
        offered = till.settings.cards.accepts(scheme) and till.hardware.supports(scheme)
        if offered and till.payments[scheme].start(holder):
            return
    takes_purses = holder.purse and till.settings.cards.accepts(Scheme.GREY_LOCK)
    raise Refused(Refusal.NO_GREY_LOCK if takes_purses else Refusal.FOREIGN_CARD)


def _check_dates(till: Till, holder: Holder) -> None:
    if holder.info is None:
        return
    today = till.tariffs.local_time().date()
    if today > holder.info.expiry:
        raise Refused(Refusal.EXPIRED, expiry=holder.info.expiry.isoformat())
    # A clock that was never set would make every card look too new.
    if today < holder.info.start and Timeline.begin(till.clock.wall_ms()).trusted:
        raise Refused(Refusal.NOT_YET_VALID, start=holder.info.start.isoformat())


def _running(till: Till) -> list[Session]:
    """The sessions that a tap may mean: the selected connector's, else all that charge."""
    with till.book.lock:
        selected = till.connectors.selected()
        return [
            session
            for session in till.book.live()
            if session.state is State.CHARGING
            and (selected is None or session.connector == selected.number)
        ]


def _stop_for_group(till: Till, group: str) -> bool:
    with till.book.lock:
        # With another car waiting, a colleague's card more likely means to start that one.
        if till.connectors.waiting() and not till.connectors.selected():
            return False
        sessions = [session for session in _running(till) if session.group == group]
        if len(sessions) > 1:
            raise Refused(Refusal.CHOOSE_CONNECTOR)
        return _stop(till, sessions, "Local")


def _stop(till: Till, sessions: list[Session], reason: str) -> bool:
    with till.book.lock:
        for session in sessions:
            till.charging.request_stop(session, reason)
            till.connectors.deselect()
    return bool(sessions)
