"""Tells the driver how a tap went: by the reader's lights, and by an event for the controller."""

from decimal import Decimal

from billing.money import format_money
from billing.session import Session, SessionFlag
from chargecard.service.hardware import Hardware, Signal
from chargecard.service.refusals import MESSAGES, MESSAGES_ZH, Refusal
from chargecard.service.store import SessionStore

_RECEIPT = ("connector", "state", "energy_wh", "amount", "debited", "refund_due", "balance_after")


class Display:
    """What it shows has been stored first."""

    def __init__(self, store: SessionStore, hardware: Hardware) -> None:
        self._store = store
        self._hardware = hardware
        self._let_go: str | None = None  # the session whose driver has had the beep already

    def hold(self) -> None:
        self._let_go = None
        self._signal(Signal.HOLD)

    def let_go(self, session: Session) -> None:
        """For a start that needs the card no more, but has still to be confirmed."""
        self.result(session)
        self._let_go = session.id

    def present_again(self, card: str | None) -> None:
        self._store.note("present_again", card=card)
        self._signal(Signal.REFUSED)

    def done(self) -> None:
        self._signal(Signal.DONE)

    def result(self, session: Session) -> None:
        """For a session that needs its card no more."""
        in_doubt = not {SessionFlag.UNCONFIRMED, SessionFlag.PROVED_AGAIN}.isdisjoint(session.flags)
        if in_doubt and not (session.is_open or session.usage):  # the driver came to charge
            self.present_again(session.card)
            return
        beeped, self._let_go = self._let_go == session.id, None
        if beeped:
            return
        balance = session.balance_before if session.balance_after is None else session.balance_after
        self._signal(Signal.DONE, "" if balance is None else format_money(balance))

    def receipt(self, card: str, session: Session) -> None:
        """For a tap that changes nothing. A colleague is not shown the card's balance."""
        view = session.view() | ({} if card == session.card else {"balance_after": None})
        shown = {name: view[name] for name in _RECEIPT}
        self._store.note("receipt", card=card, session=session.id, **shown)
        self._signal(Signal.DONE, view["balance_after"] or "")

    def refusal(self, card: str, reason: Refusal, details: dict[str, object]) -> None:
        shown = {
            name: format_money(value) if isinstance(value, Decimal) else value
            for name, value in details.items()
        }
        shown |= {"message": MESSAGES[reason], "message_zh": MESSAGES_ZH[reason]}
        self._store.note("card_refused", card=card, reason=reason.value, **shown)
        self._signal(Signal.REFUSED)

    def _signal(self, signal: Signal, text: str = "") -> None:
        self._store.flush()
        self._hardware.signal(signal, text)
