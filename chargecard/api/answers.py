"""What the client returns.

These are apart from the server's models on purpose: a controller may be older than its service,
so unknown fields are kept, and states and reasons are plain strings.
"""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag


class Answer(BaseModel):
    """Fields that are not named here are in `model_extra`."""

    model_config = ConfigDict(frozen=True, extra="allow")


class Health(Answer):
    code: str
    message: str
    faults: dict[str, str]
    warnings: dict[str, str]

    @property
    def ok(self) -> bool:
        return self.code == "ok"


class Reading(Answer):
    """Deliver only while `may_deliver`, and never past `limit_wh`. None is no limit."""

    may_deliver: bool = Field(alias="continue")
    limit_wh: Decimal | None
    amount: Decimal
    energy_wh: Decimal
    session: str | None
    state: str | None
    reason: str | None


class Connector(Reading):
    connector: int
    status: str
    plugged: bool
    condition: str | None = None


class Connectors(Answer):
    connectors: list[Connector]


class Stopped(Answer):
    """The amount is final. The card may not have paid it yet."""

    session: str
    energy_wh: Decimal
    amount: Decimal
    reason: str | None


class BillLine(Answer):
    band: str
    energy_wh: Decimal
    electricity_price: Decimal
    service_price: Decimal
    electricity_fee: Decimal
    service_fee: Decimal
    amount: Decimal
    fee: str | None = None  # the kind of fee, where the line is for one and not for a band
    seconds: int | None = None


class Unbilled(Answer):
    cause: str
    energy_wh: Decimal


class Session(Answer):
    id: str
    pile: str
    connector: int
    card: str
    scheme: str
    state: str
    started_at: datetime
    ended_at: datetime | None
    energy_wh: Decimal
    amount: Decimal
    debited: Decimal
    overrun: Decimal
    refund_due: Decimal
    balance_before: Decimal | None
    balance_after: Decimal | None
    tac: str | None
    reason: str | None
    collects: str | None
    flags: list[str]
    lines: list[BillLine]
    unbilled: list[Unbilled] = []
    disputed: Decimal = Decimal(0)
    billed_by: str | None = None


class SessionPage(Answer):
    sessions: list[Session]
    next: str | None


class Tariff(Answer):
    digest: str
    tariff: dict[str, Any]


class Event(Answer):
    """An event of any type. Those that a controller must act on have classes of their own."""

    seq: int
    type: str
    at: datetime


class SessionChanged(Event):
    """The last four fields come once the session is `settled` or `void`."""

    session: str
    connector: int
    card: str
    scheme: str
    state: str
    energy_wh: Decimal
    amount: Decimal
    reason: str | None
    debited: Decimal | None = None
    refund_due: Decimal | None = None
    balance_after: Decimal | None = None
    tac: str | None = None


class CardRefused(Event):
    card: str
    reason: str
    message: str
    message_zh: str
    balance: Decimal | None = None
    amount: Decimal | None = None


class ReceiptShown(Event):
    """A tap that started nothing. Show the driver this bill."""

    card: str
    session: str
    energy_wh: Decimal
    amount: Decimal
    refund_due: Decimal
    balance_after: Decimal | None


class PinRequired(Event):
    request: str
    card: str
    wrong: bool = False
    tries_left: int | None = None


class AuthorizationRequired(Event):
    request: str
    card: str


class ResetRequested(Event):
    """Report the stop of each session, and then restart. `kind` is `soft` or `hard`."""

    kind: str


class UnlockRequested(Event):
    """Open the contactor, release the cable, and answer with `Client.unlocked`."""

    connector: int


def _kind(event: Any) -> str:
    kind = event.get("type") if isinstance(event, dict) else None
    typed = ("session", "card_refused", "receipt", "pin_required", "authorization_required")
    orders = ("reset_requested", "unlock_requested")
    return str(kind) if kind in typed + orders else "other"


class EventPage(Answer):
    events: list[
        Annotated[
            Annotated[SessionChanged, Tag("session")]
            | Annotated[CardRefused, Tag("card_refused")]
            | Annotated[ReceiptShown, Tag("receipt")]
            | Annotated[PinRequired, Tag("pin_required")]
            | Annotated[AuthorizationRequired, Tag("authorization_required")]
            | Annotated[ResetRequested, Tag("reset_requested")]
            | Annotated[UnlockRequested, Tag("unlock_requested")]
            | Annotated[Event, Tag("other")],
            Discriminator(_kind),
        ]
    ]
    last_seq: int
