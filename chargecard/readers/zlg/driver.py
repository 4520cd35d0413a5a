"""The Reader contract on either module."""

from abc import abstractmethod
from collections.abc import Collection
from contextlib import suppress
from typing import Generic, TypeVar

from chargecard.clock import Clock
from chargecard.errors import UsageError
from chargecard.readers import common
from chargecard.readers.contract import (
    AuthenticationFailed,
    Capability,
    Card,
    CardGone,
    CardKind,
    KeyType,
    Reader,
    ReaderConfig,
    SamNotPowered,
    Unsupported,
    Wiring,
)
from chargecard.readers.zlg import i2c
from chargecard.readers.zlg.commands import Model
from chargecard.readers.zlg.frames import FACTORY_ADDRESS
from chargecard.readers.zlg.modules import ADDRESSES, Zlg600a, Zsn603
from chargecard.readers.zlg.values import CardProtocol
from dcp_protocol import errors
from dcp_protocol.mifare import trailer_of
from dcp_protocol.port import Port

_M = TypeVar("_M", Zlg600a, Zsn603)
_POLL_S = 0.05
_TRIES = 4
_SAK_ISO14443_4 = 0x20


def check(config: ReaderConfig, model: Model, own_options: Collection[str] = ()) -> None:
    on_i2c = i2c.is_bus(config.port)
    bauds = () if on_i2c else sorted(model.bauds)
    common.check_settings(config, ("address", "type_b", "reply_timeout_ms", *own_options), bauds)
    address(config)
    type_b(config)
    common.reply_timeout_s(config)
    if on_i2c and (problem := i2c.missing_extra()):
        raise UsageError(f"reader.port: {problem}")


def address(config: ReaderConfig) -> int:
    value = config.options.get("address", FACTORY_ADDRESS)
    if type(value) is not int or value not in ADDRESSES:
        raise UsageError(
            f"reader.address: {value!r} is not allowed; use an even number from 0x02 to 0xFE "
            "(twice the 7-bit I²C address)"
        )
    return value


def type_b(config: ReaderConfig) -> bool:
    return common.option(config, "type_b", True, (True, False))


def open_port(config: ReaderConfig, wiring: Wiring, model: Model) -> Port:
    if wiring.open_port is None and i2c.is_bus(config.port):
        with common.translated():
            return i2c.I2cPort.open(config.port, address(config), wiring.clock)
    return common.open_port(config, wiring, model.default_baud)


def move_to_baud(module: Zlg600a | Zsn603, baud: int) -> None:
    try:
        module.set_baud(baud)
    except errors.OutcomeUnknown:
        module.find()  # either rate will serve


class ZlgReader(Reader, Generic[_M]):
    """`device` has the commands that the contract lacks."""

    capabilities = frozenset({Capability.CPU_CARD, Capability.MIFARE, Capability.SAM})
    sam_slots = 1

    def __init__(self, device: _M, config: ReaderConfig, clock: Clock) -> None:
        device.configure()
        self.device: _M = device
        self._clock = clock
        self._type_b = type_b(config)
        self._uid: bytes | None = None
        self._on_type_a = True  # a restart cannot make this wrong
        self._unread_block: int | None = None  # authenticated, with no read since

    @property
    def echoing(self) -> bool:
        return self.device.echoing

    def version(self) -> str:
        with common.translated():
            return self.device.version()

    def find_card(self, wait_ms: int = 0) -> Card | None:
        self._uid = self._unread_block = None
        deadline = self._clock.monotonic() + wait_ms / 1000
        with common.translated():
            while not (card := self._poll()):
                left_s = deadline - self._clock.monotonic()
                if left_s <= 0:
                    return None
                self._clock.sleep(min(left_s, _POLL_S))
        self._uid = card.uid
        return card

    def _poll(self) -> Card | None:
        # An activation cannot be repeated alone, but it can together with the reset before it.
        for _ in range(_TRIES):
            try:
                return self._activate()
            except errors.PortLost:
                raise
            except errors.OutcomeUnknown:
                continue
        raise errors.LinkError(f"{_TRIES} activations got no sound reply; check the wiring")

    def _activate(self) -> Card | None:
        cards = self.device.iso14443
        # Even after "no card", one may be half activated and ignore the request.
        self.device.mifare.reset_field()
        if not self._on_type_a:
            self.device.set_protocol(CardProtocol.TYPE_A)
            self._on_type_a = True
        self._clock.sleep(common.FIELD_SETTLE_S)
        found = None
        with suppress(errors.StatusError):
            found = cards.activate()
            if found.sak & _SAK_ISO14443_4:
                return Card(found.uid, CardKind.TYPE_A, cards.rats())
            return Card(found.uid, common.storage_kind(found.sak))
        if self._type_b and not found:
            self._on_type_a = False
            self.device.set_protocol(CardProtocol.TYPE_B)
            self._clock.sleep(common.FIELD_SETTLE_S)
            with suppress(errors.StatusError):
                return Card(cards.activate_b().pupi, CardKind.TYPE_B)
        return None

    def card_apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        self._check_fits(apdu)
        with common.translated(otherwise=CardGone):
            return self.device.iso14443.apdu(apdu, harmless=harmless)

    def sam_power_on(self, slot: int) -> bytes:
        common.check_sam_slot(self, slot)
        with common.translated(otherwise=SamNotPowered):
            return self._reset_sam()

    @abstractmethod
    def _reset_sam(self) -> bytes: ...

    def sam_power_off(self, slot: int) -> None:
        common.check_sam_slot(self, slot)
        with common.translated():
            self.device.sam.power_off()

    def sam_apdu(self, slot: int, apdu: bytes, *, harmless: bool = False) -> bytes:
        common.check_sam_slot(self, slot)
        self._check_fits(apdu)
        return common.ask_sam(self.device.sam.apdu, apdu, harmless)

    def authenticate(self, block: int, key: bytes, key_type: KeyType = "A") -> None:
        if self._uid is None:
            raise AuthenticationFailed("no card is active; find one first")
        last, self._unread_block = self._unread_block, None
        with common.translated(otherwise=AuthenticationFailed):
            # The module changes sector only after a read, and any key may read the trailer.
            if last is not None and trailer_of(last) != trailer_of(block):
                self.device.mifare.read_block(trailer_of(last))
            self.device.mifare.authenticate(block, self._uid, key, key_type)
        self._unread_block = block

    def read_block(self, block: int) -> bytes:
        with common.translated(otherwise=CardGone):
            data = self.device.mifare.read_block(block)
        self._unread_block = None
        return data

    def write_block(self, block: int, data: bytes) -> None:
        with common.translated(otherwise=CardGone):
            self.device.mifare.write_block(block, data, irreversible=True)

    def close(self) -> None:
        with suppress(errors.DcpError):
            self.device.close()

    def _check_fits(self, apdu: bytes) -> None:
        framing = self.device.framing
        if len(apdu) > framing.longest_request:
            cure = "send a shorter one" if framing else 'set reader.frame = "addressed"'
            raise Unsupported(
                f"an APDU of {len(apdu)} bytes does not fit the {framing.name.lower()} frame's "
                f"{framing.longest_request}; {cure}"
            )
