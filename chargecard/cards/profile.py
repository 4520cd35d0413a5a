"""What issuers vary: the `[cards.purse]` and `[cards.mifare]` settings."""

from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StrictBool,
    field_validator,
    model_validator,
)

from chargecard.cards.crypto import SUITES, CipherName, Suite
from chargecard.cards.fields import sized


def parse_hex(value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, str):
        try:
            return bytes.fromhex(value.strip().lower().removeprefix("0x").replace(":", " "))
        except ValueError:
            pass
    raise ValueError('write whole bytes of hex in quotes, such as "3F01"')


def _application(value: object) -> bytes:
    name = parse_hex(value)
    if len(name) != 2 and not 5 <= len(name) <= 16:
        raise ValueError("give a file ID of 2 bytes or an AID of 5 to 16 bytes")
    return name


def _hex_number(value: object) -> object:
    return int.from_bytes(parse_hex(value)) if isinstance(value, str) and value.strip() else value


def _transaction_type(value: object) -> object:
    # 91 without quotes is 5Bh, and would only show as a wrong MAC on every card.
    if isinstance(value, int) and 90 <= value <= 99:
        raise ValueError(f'types are hex: write "{value}" in quotes, or 0x{value}')
    return _hex_number(value)


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _factor(value: object) -> str:
    name = _lower(value)
    if name in ("serial", "issuer"):
        return str(name)
    try:
        return sized(parse_hex(value), 8, "factor").hex()
    except ValueError:
        raise ValueError('a factor is "serial", "issuer" or 8 bytes of hex') from None


_Application = Annotated[
    bytes, BeforeValidator(_application), PlainSerializer(lambda name: name.hex().upper())
]
_Byte = Annotated[int, Field(ge=0, le=0xFF, strict=True), BeforeValidator(_hex_number)]
_Type = Annotated[
    int,
    Field(ge=0, le=0xFF, strict=True),
    BeforeValidator(_transaction_type),
    PlainSerializer(lambda value: f"{value:02X}"),
]
_Mask = Annotated[int, Field(ge=1, le=0xFFFFFFFF, strict=True), BeforeValidator(_hex_number)]
_Factor = Annotated[str, BeforeValidator(_factor)]


class _Profile(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    cipher: Annotated[CipherName, BeforeValidator(_lower)] = "3des"
    sam_slot: int = Field(default=1, ge=1, le=8, strict=True)

    @property
    def suite(self) -> Suite:
        return SUITES[self.cipher]


class PurseProfile(_Profile):
    """An issuer's purse cards and SAMs. docs/cards.md describes each setting."""

    application: _Application = bytes.fromhex("A00000000386980701")
    account: Annotated[Literal["purse", "deposit"], BeforeValidator(_lower)] = "purse"
    key_index: _Byte = 1
    load_key_index: _Byte = 1
    unlock_key_index: _Byte = 1
    needs_pin: StrictBool = False
    pin_format: Annotated[Literal["packed", "ascii"], BeforeValidator(_lower)] = "packed"
    lock_type: _Type = 0x91
    debit_type: _Type = 0x93
    unlock_type: _Type = 0x95
    unit: Decimal = Decimal("0.01")
    balance_mask: _Mask = 0xFFFFFFFF
    diversification: tuple[_Factor, ...] = Field(default=("serial",), max_length=3)
    sam_application: _Application = bytes.fromhex("3F01")
    sam_open_locks: int = Field(default=1, ge=1, le=64, strict=True)
    sam_counter_step: int = Field(default=1, ge=0, le=1, strict=True)
    probe_locked_sam: StrictBool = True
    mutual_authentication: StrictBool = False
    internal_key_index: _Byte = 1
    external_key_index: _Byte = 1
    authentication_key_version: _Byte = 1

    @model_validator(mode="before")
    @classmethod
    def _deposit_implies_pin(cls, settings: Any) -> Any:
        if isinstance(settings, dict) and _lower(settings.get("account")) == "deposit":
            return {"needs_pin": True, **settings}
        return settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.account == "deposit" and not self.needs_pin:
            raise ValueError("the deposit account always needs the PIN; remove needs_pin")
        if self.balance_mask & (self.balance_mask + 1):
            raise ValueError('balance_mask must keep the low bits, such as "7FFFFFFF"')
        return self

    @field_validator("unit")
    @classmethod
    def _power_of_ten(cls, unit: Decimal) -> Decimal:
        for places in range(5):
            if unit == (exact := Decimal(1).scaleb(-places)):
                return exact
        raise ValueError('give the yuan in one unit: "1", "0.1", "0.01", "0.001" or "0.0001"')

    @property
    def p2(self) -> int:
        return 0x01 if self.account == "deposit" else 0x02

    @property
    def load_type(self) -> int:
        return 0x01 if self.account == "deposit" else 0x02

    @property
    def purchase_type(self) -> int:
        return 0x05 if self.account == "deposit" else 0x06

    def factors(self, serial: bytes, issuer: bytes = b"") -> bytes:
        """A card's diversification factors, as the SAM is sent them."""
        named = {"serial": serial[-8:], "issuer": issuer}
        return b"".join(
            sized(named[name], 8, f"card's {name}") if name in named else bytes.fromhex(name)
            for name in self.diversification
        )


class MifareProfile(_Profile):
    """Stored-value cards. The two records lie in `sector` and the sector after it."""

    sector: int = Field(default=1, ge=1, le=30, strict=True)
    key_version: _Byte = 2

    @property
    def unit(self) -> Decimal:
        """Fixed by the record format."""
        return Decimal("0.01")
