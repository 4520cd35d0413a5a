"""The bodies of requests and answers."""

import re
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from billing.money import MAX_WH, format_money, parse_money, parse_wh, wh_number
from billing.pricing import Fee
from billing.session import Scheme, Session, State
from chargecard.mistakes import PIN, worded
from chargecard.service.connectors import Target
from chargecard.service.controller import ConnectorState

_MONEY_TEXT = r"^[0-9]{1,9}(\.[0-9]{1,5})?$"
_WH_TEXT = r"^[0-9]{1,13}(\.[0-9]{1,30})?$"
_NAME = worded(r"^[A-Za-z0-9_.:-]{1,64}$", "use 1 to 64 English letters, digits and _ . : -")
_REASON = worded(
    r"^[A-Za-z][A-Za-z0-9 _.-]{0,39}$",
    "use up to 40 English letters, digits, spaces and _ . -, with a letter first, such as Local",
)
_INFO = worded(r"^[ -~]{1,50}$", "use 1 to 50 English letters, digits, spaces and signs")


def _money(value: object) -> Decimal:
    if not isinstance(value, str):
        raise ValueError('give yuan as a string, such as "12.50"')
    amount = parse_money(value)
    _require_plain(value, _MONEY_TEXT)
    return amount


def _dwh(value: Any) -> int:
    dwh = parse_wh(value)
    if isinstance(value, str):
        _require_plain(value, _WH_TEXT)
    return dwh


def _whole(value: object) -> object:
    """JSON does not tell 60.0 from 60, and many C libraries hold every number as a double."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _require_plain(text: str, pattern: str) -> None:
    """The parsers also take what people type into files. The API takes what its schema says."""
    if not re.fullmatch(pattern, text):
        raise ValueError('write plain digits with no sign or spaces, such as "12.5"')


# Watt-hours on the wire, tenths of a watt-hour once parsed.
Dwh = Annotated[
    int,
    PlainValidator(_dwh),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "minimum": 0, "exclusiveMaximum": MAX_WH},
                {"type": "string", "pattern": _WH_TEXT},
            ]
        }
    ),
]
Money = Annotated[
    Decimal, PlainValidator(_money), WithJsonSchema({"type": "string", "pattern": _MONEY_TEXT})
]
Seconds = Annotated[int, Field(ge=1, le=10**7, strict=True), BeforeValidator(_whole)]
Name = Annotated[str, Field(pattern=_NAME)]
Wh = int | float

_SESSION = "The session that this is meant for, so that a delayed request cannot reach the next."
_REQUEST_ID = "Unique to this request and kept in its retries, so that a delayed one is ignored."


class Request(BaseModel):
    # A misspelt target must not be a charge without one.
    model_config = ConfigDict(extra="forbid")


class TargetRequest(Request):
    """The session stops at the first of these that it reaches."""

    energy_dwh: Dwh | None = Field(None, alias="energy_wh")
    amount: Money | None = None
    seconds: Seconds | None = None

    def target(self) -> Target:
        return Target(self.energy_dwh, self.amount, self.seconds)


class PlugRequest(Request):
    meter_dwh: Dwh = Field(alias="meter_wh")
    target: TargetRequest | None = None
    request_id: Name | None = Field(None, description=_REQUEST_ID)


class MeterRequest(Request):
    meter_dwh: Dwh = Field(alias="meter_wh")
    session: Name | None = Field(None, description=_SESSION)


class StopRequest(MeterRequest):
    reason: str = Field("Local", pattern=_REASON)


class UnplugRequest(Request):
    meter_dwh: Dwh | None = Field(None, alias="meter_wh")
    request_id: Name | None = Field(None, description=_REQUEST_ID)


Condition = Literal["Faulted", "Unavailable", "SuspendedEV", "SuspendedEVSE"]


class ConditionRequest(Request):
    condition: Condition | None = None
    error: Name | None = Field(None, max_length=50, description="Such as `GroundFailure`.")
    info: str | None = Field(None, pattern=_INFO)


class UnlockedRequest(Request):
    ok: bool = Field(strict=True)


class PinRequest(Request):
    request: Name
    pin: str = Field(pattern=PIN, repr=False)


class AuthorizationRequest(Request):
    request: Name
    accept: bool = Field(strict=True)
    limit: Money | None = None


class Problem(BaseModel):
    code: str
    message: str


class LinkAnswer(BaseModel):
    online: bool
    backlog: int = Field(description="The messages that wait to be sent.")


class HealthAnswer(Problem):
    faults: dict[str, str]
    warnings: dict[str, str]
    platform: LinkAnswer | None = Field(None, description="Only on a pile with a platform.")


class Received(BaseModel):
    request: str


class MeterAnswer(BaseModel):
    may_deliver: bool = Field(serialization_alias="continue")
    limit_wh: Wh | None = Field(description="The meter value at which to stop; null for none.")
    amount: str
    energy_wh: Wh
    session: str | None
    state: State | None
    reason: str | None = Field(description="Why the pile has asked for the stop.")

    @classmethod
    def of(cls, state: ConnectorState, **more: object) -> Self:
        session = state.session
        return cls(
            may_deliver=state.may_deliver,
            limit_wh=None if state.limit_dwh is None else wh_number(state.limit_dwh),
            amount=format_money(session.amount if session else Decimal(0)),
            energy_wh=wh_number(session.energy_dwh if session else 0),
            session=session.id if session else None,
            state=session.state if session else None,
            reason=session.reason if session else None,
            **more,
        )


class ConnectorAnswer(MeterAnswer):
    connector: int
    status: Literal["Available", "Preparing", "Charging", "Finishing"]
    plugged: bool
    condition: Condition | None

    @classmethod
    def of(cls, state: ConnectorState, **more: object) -> Self:
        return super().of(
            state,
            connector=state.number,
            status=state.status,
            plugged=state.plugged,
            condition=state.condition,
        )


class ConnectorList(BaseModel):
    connectors: list[ConnectorAnswer]


class StopAnswer(BaseModel):
    """Only what is final, so that a repeated stop gets the same answer."""

    session: str
    energy_wh: Wh
    amount: str
    reason: str | None

    @classmethod
    def of(cls, session: Session) -> Self:
        return cls.model_validate(session.view() | {"session": session.id})


class BillLine(BaseModel):
    band: str
    energy_wh: Wh
    electricity_price: str
    service_price: str
    electricity_fee: str
    service_fee: str
    amount: str


class FeeLine(BillLine):
    """It has no energy. `band` repeats `fee`, and `service_fee` repeats `amount`."""

    fee: Fee
    seconds: int | None = Field(description="The time that `per_minute` or `idle` is for.")


class Unbilled(BaseModel):
    cause: str = Field(description="`meter_jumped`, `meter_fell` or `meter_reset`.")
    energy_wh: Wh


class SessionAnswer(BaseModel):
    id: str
    pile: str
    connector: int
    card: str
    scheme: Scheme
    state: State
    started_at: str
    ended_at: str | None
    energy_wh: Wh
    amount: str = Field(description="What the driver pays for this session's energy.")
    debited: str = Field(description="What this pile took from the card.")
    overrun: str = Field(description="The part of the bill beyond the funds. Nobody is charged it.")
    refund_due: str
    disputed: str = Field(description="The part of `debited` that nothing proves.")
    balance_before: str | None
    balance_after: str | None
    tac: str | None
    reason: str | None
    collects: str | None = Field(description="The other pile's session whose debt this takes.")
    billed_by: str | None = Field(description="`platform` if that bills it, and you must not.")
    flags: list[str]
    unbilled: list[Unbilled] = Field(description="Energy that was reported and is not billed.")
    lines: list[FeeLine | BillLine] = Field(description="They add up to `amount` + `overrun`.")


class SessionList(BaseModel):
    sessions: list[SessionAnswer]
    next: str | None = Field(description="Pass it as `before` for the following page.")


class EventAnswer(BaseModel):
    """Its other fields depend on `type`."""

    model_config = ConfigDict(extra="allow")

    seq: int
    type: str
    at: str


class EventList(BaseModel):
    events: list[EventAnswer]
    last_seq: int = Field(description="The newest event there is.")


class TariffAnswer(BaseModel):
    digest: str
    tariff: dict[str, object]
