"""Typed commands for the card on the contactless reader: Mifare Classic, Ultralight, ISO 15693."""

from chargecard.readers.contract import KeyType, ReaderError
from chargecard.readers.pcsc import atr
from chargecard.readers.pcsc import commands as c
from chargecard.readers.pcsc.exchange import Transmit, run
from chargecard.readers.pcsc.values import KeyKind, MifareKey, RfMode, TagInfo, ValueOperation
from dcp_protocol import guards
from dcp_protocol.errors import ParameterError
from dcp_protocol.mifare import BLOCK_BYTES, PAGE_BYTES, trailer_of

# Four pages would look like a block: a Classic would take them for one, and a trace show them.
_PAGES_AT_ONCE = 3


class StorageCard:
    """Nothing is ever sent twice. What cannot be undone needs `irreversible=True`."""

    def __init__(self, transmit: Transmit) -> None:
        self._transmit = transmit
        # Of the card last found. One command writes to every kind, and each needs other checks.
        self.atr = b""

    def uid(self) -> bytes:
        return bytes(run(self._transmit, c.GET_UID)["uid"])

    def ats(self) -> bytes:
        return bytes(run(self._transmit, c.GET_ATS)["ats"])

    def read(self, block: int, length: int = BLOCK_BYTES) -> bytes:
        """Read `length` bytes from a block or page on. On a Mifare Classic, stay in one sector."""
        if not 1 <= length <= 256:
            raise ParameterError(f"length must be 1 to 256, not {length}")
        data: bytes = run(self._transmit, c.READ, block=block, le=length & 0xFF)["data"]
        if len(data) != length:
            raise ReaderError(f"asked for {length} bytes from block {block}, but {len(data)} came")
        return data

    # Mifare Classic.

    def load_key(
        self, key_slot: int, key: bytes, *, stored: bool = False, reader_key: bytes | None = None
    ) -> None:
        """A `stored` key outlasts a power cut, and wears the reader's memory.

        With `reader_key`, as given to `load_reader_key`, the key travels encrypted.
        """
        kind = KeyKind.STORED if stored else KeyKind(0)
        _check_length("key", key, 6)
        if reader_key is not None:
            kind |= KeyKind.ENCRYPTED
            key = _encrypt(key, reader_key)
        run(self._transmit, c.LOAD_KEY, kind=kind, key_slot=key_slot, key=key)

    def load_reader_key(self, key: bytes, *, stored: bool = False) -> None:
        _check_length("reader key", key, 16)
        kind = KeyKind.READER | (KeyKind.STORED if stored else 0)
        run(self._transmit, c.LOAD_KEY, kind=kind, key_slot=0, key=key)

    def authenticate(self, block: int, key_slot: int, key_type: KeyType = "A") -> None:
        if key_type not in MifareKey.__members__:
            raise ParameterError("key_type must be A or B")
        which = MifareKey[key_type]
        run(self._transmit, c.AUTHENTICATE, block=block, key_type=which, key_slot=key_slot)

    def write_blocks(self, block: int, data: bytes, *, irreversible: bool = False) -> None:
        """Block 0 and a sector trailer are `irreversible`. Malformed access bits never pass."""
        if atr.is_ultralight(self.atr):
            raise ParameterError("this card is an Ultralight, which has no blocks; use write_pages")
        for number, at in enumerate(range(0, _whole(data, BLOCK_BYTES), BLOCK_BYTES), block):
            guards.check_block(number, data[at : at + BLOCK_BYTES], irreversible)
        run(self._transmit, c.WRITE, block=block, data=data)

    def store_value(self, block: int, value: int) -> None:
        """Make `block` a value block."""
        self._change_value(ValueOperation.STORE, block, value)

    def increment(self, block: int, amount: int) -> None:
        self._change_value(ValueOperation.INCREMENT, block, amount)

    def decrement(self, block: int, amount: int) -> None:
        self._change_value(ValueOperation.DECREMENT, block, amount)

    def read_value(self, block: int) -> int:
        return int(run(self._transmit, c.READ_VALUE, block=block)["value"])

    def copy_value(self, block: int, target: int) -> None:
        """Both blocks lie in one sector."""
        guards.check_value_block(block)
        guards.check_value_block(target)
        if trailer_of(block) != trailer_of(target):
            raise ParameterError(f"blocks {block} and {target} must lie in one sector")
        run(self._transmit, c.COPY_VALUE, block=block, target=target)

    def _change_value(self, operation: ValueOperation, block: int, value: int) -> None:
        guards.check_value_block(block)
        if operation is not ValueOperation.STORE and value < 0:
            raise ParameterError(f"amount must not be negative, but is {value}")
        run(self._transmit, c.CHANGE_VALUE, block=block, operation=operation, value=value)

    # Ultralight.

    def write_pages(self, page: int, data: bytes, *, irreversible: bool = False) -> None:
        """Outside pages 4 to 15 lie one-time bits and locks, so those are `irreversible`."""
        for number in range(page, page + _whole(data, PAGE_BYTES) // PAGE_BYTES):
            guards.check_page(number, irreversible)
            if number > 0xFF:
                raise ParameterError("the data runs past page 255; write less")
        step = _PAGES_AT_ONCE * PAGE_BYTES
        for at in range(0, len(data), step):
            run(self._transmit, c.WRITE, block=page + at // PAGE_BYTES, data=data[at : at + step])

    # Frames passed straight to the card.

    def rf_exchange(
        self, frame: bytes, fwi: int | None = None, *, irreversible: bool = False
    ) -> bytes:
        """`fwi` is the frame waiting time's exponent: 4 suits a Mifare card."""
        guards.check_raw(frame, irreversible)
        if fwi is None:
            return bytes(run(self._transmit, c.RF, frame=frame)["answer"])
        mode = RfMode.SEND_AND_RECEIVE
        return bytes(run(self._transmit, c.RF_TIMED, mode=mode, fwi=fwi, frame=frame)["answer"])

    def rf_send(self, frame: bytes, *, irreversible: bool = False) -> None:
        """Send without waiting for an answer."""
        guards.check_raw(frame, irreversible)
        run(self._transmit, c.RF_TIMED, mode=RfMode.SEND_ONLY, fwi=0, frame=frame)

    # ISO 15693.

    def write_tag(self, block: int, data: bytes) -> None:
        if atr.is_type_a_storage(self.atr):
            raise ParameterError("this card is no ISO 15693 tag; use write_blocks or write_pages")
        _whole(data, PAGE_BYTES)
        run(self._transmit, c.WRITE, block=block, data=data)

    def write_afi(self, afi: int) -> None:
        run(self._transmit, c.WRITE_AFI, afi=afi)

    def write_dsfid(self, dsfid: int) -> None:
        run(self._transmit, c.WRITE_DSFID, dsfid=dsfid)

    def lock_afi(self, *, irreversible: bool = False) -> None:
        guards.require(irreversible, "a locked AFI stays so for good")
        run(self._transmit, c.LOCK_AFI)

    def lock_dsfid(self, *, irreversible: bool = False) -> None:
        guards.require(irreversible, "a locked DSFID stays so for good")
        run(self._transmit, c.LOCK_DSFID)

    def lock_block(self, block: int, *, irreversible: bool = False) -> None:
        guards.require(irreversible, f"block {block} would stay locked for good")
        run(self._transmit, c.LOCK_BLOCK, block=block)

    def tag_info(self) -> TagInfo:
        return TagInfo(**run(self._transmit, c.TAG_INFO))

    def locked_blocks(self, block: int, count: int) -> list[int]:
        """Which of `count` blocks, from `block` on, are locked."""
        if not 1 <= count <= 256:
            raise ParameterError(f"count must be 1 to 256, not {count}")
        locks = run(self._transmit, c.TAG_LOCKS, block=block, more_blocks=count - 1)["locks"]
        return [block + at for at, status in enumerate(locks) if status & 1]


def _encrypt(key: bytes, reader_key: bytes) -> bytes:
    # Imported here, so that decoding and `--help` do without it.
    from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
    from cryptography.hazmat.primitives.ciphers import Cipher, modes

    _check_length("reader key", reader_key, 16)
    cipher = Cipher(TripleDES(reader_key + reader_key[:8]), modes.ECB())
    return cipher.encryptor().update(key.ljust(8, b"\0"))


def _check_length(name: str, key: bytes, length: int) -> None:
    if len(key) != length:
        raise ParameterError(f"{name} must be {length} bytes long, not {len(key)}")


def _whole(data: bytes, unit: int) -> int:
    if not 0 < len(data) <= 255 or len(data) % unit:
        raise ParameterError(
            f"data must be a multiple of {unit} bytes and under 256, not {len(data)}"
        )
    return len(data)
