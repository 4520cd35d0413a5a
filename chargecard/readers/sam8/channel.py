"""The typed API of one RF channel: searching, CPU cards, Mifare Classic and Ultralight."""

from typing import Any

from chargecard.readers.sam8 import commands as c
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.link import Link
from chargecard.readers.sam8.values import KeyRef
from dcp_protocol import guards
from dcp_protocol.errors import ParameterError, ProtocolError, StatusError
from dcp_protocol.layout import Values
from dcp_protocol.mifare import block_number, is_trailer, sector_size

_KEY_A = KeyRef()
_NO_PPS = 0x80
_RATES_KBPS = (106, 212, 424, 848)


class Channel:
    """Get one from `Sam8.channel`. A `block` that comes with a `sector` counts within it."""

    def __init__(self, link: Link, number: int) -> None:
        self._link = link
        self.number = number
        self._searches = 0

    def set_modulation(self, modulation: v.Modulation, auto_sleep_ms: int | None = 5000) -> None:
        """The field goes off `auto_sleep_ms` after a card is found, or with None never."""
        if auto_sleep_ms is None:
            ticks = v.NEVER_SLEEP
        else:
            ticks = _ticks("auto_sleep_ms", auto_sleep_ms, 100, 0xFF0)
        self._call(c.SET_MODULATION, modulation=modulation, auto_sleep_100ms=ticks)

    def rf_off(self) -> None:
        self._call(c.RF_OFF)

    def search(self, *, wake_halted: bool = True) -> v.Tag | None:
        """Look once for a card, and select it. One that is selected already needs `rf_off`."""
        try:
            # The interval means nothing for one search; this is the manual's.
            reply = self._call(c.SEARCH, times=1, interval_10ms=50, mode=0, wake_halted=wake_halted)
        except StatusError as error:
            if error.status == v.Result.BAD_CHANNEL:
                raise
            return None
        return _tag(reply)

    def start_search(
        self,
        times: int | None = None,
        interval_ms: int = 500,
        mode: v.SearchMode = v.SearchMode.REPORT_FOUND,
        *,
        wake_halted: bool = True,
    ) -> None:
        """Have the reader search by itself, `times` times or for ever, until it finds a card."""
        if times is not None and times < 2:
            raise ParameterError("times must be 2 or more; for one, call search")
        self._searches = times or v.FOR_EVER
        self._link.start_search(
            {
                "channel": self.number,
                "times": self._searches,
                "interval_10ms": _ticks("interval_ms", interval_ms, 10, 0xFFFF),
                "mode": mode,
                "wake_halted": wake_halted,
            }
        )

    def next_report(self, wait_ms: int) -> v.Report | None:
        """The search's next report, or None after `wait_ms`."""
        data = self._link.next_report(wait_ms / 1000)
        if data is None:
            return None
        head = c.SEARCH.failure.unpack(data, trailing=True)
        if head["result"] in (v.Result.OK, v.Result.BAD_CHANNEL):
            self._link.search = None
            return v.Report(head["channel"], head["searches"], _tag(c.SEARCH.parse(data)))
        if head["searches"] >= self._searches:
            self._link.search = None
        return v.Report(head["channel"], head["searches"], None)

    def stop_search(self) -> None:
        self._link.stop_search(self.number)

    def halt(self, tag_type: v.TagType = v.TagType.MIFARE) -> None:
        """Halt or deselect the card, and switch the field off."""
        self._call(c.HALT, tag_type=tag_type)

    def cpu_init(self, rates_kbps: tuple[int, int] | None = (106, 106)) -> v.CpuLink:
        """Send RATS, then PPS with the wished rates to and from the card, unless they are None."""
        rate = _NO_PPS
        if rates_kbps is not None:
            if not set(rates_kbps) <= set(_RATES_KBPS):
                raise ParameterError(f"rates_kbps must be among {_RATES_KBPS}, not {rates_kbps}")
            rate = _RATES_KBPS.index(rates_kbps[0]) | _RATES_KBPS.index(rates_kbps[1]) << 2
        reply = self._call(c.CPU_INIT, rate=rate)
        ats, rate = reply["ats"], reply["rate"]
        return v.CpuLink(ats[: ats[0]], (_RATES_KBPS[rate & 3], _RATES_KBPS[rate >> 2 & 3]))

    def apdu(self, apdu: bytes, *, harmless: bool = False) -> bytes:
        values = {"channel": self.number, "apdu": apdu}
        return bytes(self._link.call(c.CPU_APDU, values, harmless=harmless)["answer"])

    def load_key(self, key: bytes) -> None:
        """Put a key in the key area, where `KeyRef()` finds it until the reader restarts."""
        if self.number not in v.MAPPED_CHANNELS:
            raise ParameterError(f"channel {self.number} has no key area; use store_key")
        start = self.number * v.CHANNEL_SPAN + v.KEY_AREA
        for address, byte in enumerate(_key(key), start):
            self._link.call(c.WRITE_BYTE, {"address": address, "value": byte}, harmless=True)

    def store_key(self, address: int, key: bytes) -> None:
        """Keep a key in the RF chip's write-only EEPROM, where it takes 12 bytes."""
        last = v.EEPROM_SIZE - 2 * v.KEY_SIZE
        if not v.EEPROM_KEYS <= address <= last:
            raise ParameterError(f"a key's address must be 0x80 to {last:#x}, not {address:#x}")
        self._call(c.WRITE_EEPROM, address=address, is_key=True, data=_key(key))

    def write_eeprom(self, address: int, data: bytes) -> None:
        self._call(c.WRITE_EEPROM, address=address, is_key=False, data=data)

    def read_eeprom(self, address: int, length: int) -> bytes:
        return _exactly(self._call(c.READ_EEPROM, address=address, length=length), length)

    def find_and_read(self, block: int, key: KeyRef = _KEY_A, *, wait: bool = False) -> bytes:
        """Find a Mifare card, for 0.25 s with `wait`, and read a block numbered on the card."""
        command = c.WAIT_AND_READ if wait else c.FIND_AND_READ
        if v.is_protected(block):
            command = _without_wait(c.FIND_AND_READ_ANY, wait)
        return bytes(self._call(command, block=block, key=key)["data"])

    def find_and_write(
        self,
        block: int,
        data: bytes,
        key: KeyRef = _KEY_A,
        *,
        wait: bool = False,
        irreversible: bool = False,
    ) -> None:
        _check_write(block, data, irreversible)
        command = c.WAIT_AND_WRITE if wait else c.FIND_AND_WRITE
        if v.is_protected(block):
            command = _without_wait(c.FIND_AND_WRITE_ANY, wait)
        self._call(command, block=block, key=key, data=data)

    def read_block(
        self, sector: int, block: int, key: KeyRef = _KEY_A, *, reauthenticate: bool = False
    ) -> bytes:
        """Within the sector last used, `key` is ignored unless you `reauthenticate`."""
        afresh = is_trailer(_number(sector, block)) or reauthenticate
        command = c.READ_ANY_BLOCK if afresh else c.READ_BLOCK
        return bytes(self._call(command, sector=sector, block=block, key=key)["data"])

    def write_block(
        self,
        sector: int,
        block: int,
        data: bytes,
        key: KeyRef = _KEY_A,
        *,
        reauthenticate: bool = False,
        irreversible: bool = False,
    ) -> None:
        number = _number(sector, block)
        _check_write(number, data, irreversible)
        command = c.WRITE_ANY_BLOCK if is_trailer(number) or reauthenticate else c.WRITE_BLOCK
        self._call(command, sector=sector, block=block, key=key, data=data)

    def read_sector(self, sector: int, block: int, count: int, key: KeyRef = _KEY_A) -> bytes:
        """`count` data blocks, from `block` on."""
        _check_data_blocks(sector, block, count, writing=False)
        reply = self._call(c.READ_SECTOR, sector=sector, block=block, key=key, count=count)
        return _exactly(reply, 16 * count)

    def write_sector(self, sector: int, block: int, data: bytes, key: KeyRef = _KEY_A) -> None:
        count, rest = divmod(len(data), 16)
        if rest:
            raise ParameterError(f"data must be whole blocks of 16 bytes, not {len(data)} bytes")
        _check_data_blocks(sector, block, count)
        self._call(c.WRITE_SECTOR, sector=sector, block=block, key=key, count=count, data=data)

    def init_value(
        self, sector: int, block: int, value: int, key: KeyRef = _KEY_A, *, address: int = 0
    ) -> None:
        """Format a value block. `address` is a byte that the block keeps beside its value."""
        self._change(c.INIT_VALUE, sector, block, key, value=value, value_address=address)

    def read_value(self, sector: int, block: int, key: KeyRef = _KEY_A) -> tuple[int, int]:
        """The value, and the address byte beside it."""
        _check_data_blocks(sector, block, writing=False)
        reply = self._call(c.READ_VALUE, sector=sector, block=block, key=key)
        return reply["value"], reply["value_address"]

    def increment(self, sector: int, block: int, amount: int, key: KeyRef = _KEY_A) -> None:
        self._change(c.INCREMENT, sector, block, key, amount=amount)

    def decrement(self, sector: int, block: int, amount: int, key: KeyRef = _KEY_A) -> None:
        self._change(c.DECREMENT, sector, block, key, amount=amount)

    def copy_value(self, sector: int, block: int, target: int, key: KeyRef = _KEY_A) -> None:
        _check_data_blocks(sector, target)
        self._change(c.COPY_VALUE, sector, block, key, target=target)

    def read_pages(self, page: int, key: KeyRef | None = None) -> bytes:
        """Four pages of an Ultralight, or with `key` one page of an FM11RF005M."""
        reply = self._call(c.READ_PAGES, page=page, authenticate=bool(key), key=key or _KEY_A)
        return bytes(reply["data"][: reply["length"]])

    def write_page(
        self, page: int, data: bytes, key: KeyRef | None = None, *, irreversible: bool = False
    ) -> None:
        """One page of an Ultralight, or with `key` of an FM11RF005M."""
        guards.check_page(page, irreversible)
        if key and page == 8:
            guards.require(irreversible, "page 8 holds the card's key")
        self._call(
            c.WRITE_PAGE,
            page=page,
            authenticate=bool(key),
            key=key or _KEY_A,
            native_write=not key,
            data=data,
        )

    def _change(
        self, command: c.Command, sector: int, block: int, key: KeyRef, **values: int
    ) -> None:
        _check_data_blocks(sector, block)
        self._call(command, sector=sector, block=block, key=key, **values)

    def _call(self, command: c.Command, **values: Any) -> dict[str, Any]:
        return self._link.call(command, {"channel": self.number, **values})


def _tag(reply: Values) -> v.Tag:
    length = reply["tag_status"] & 0x0F
    if length not in (4, 7, 10) or length > len(reply["uid"]):
        raise ProtocolError(f"the reader reports a UID of {length} bytes")
    return v.Tag(reply["uid"][:length], reply["atqa"], reply["sak"], reply["tag_status"] >= 0x80)


def _exactly(reply: Values, length: int) -> bytes:
    if len(reply["data"]) != length:
        raise ProtocolError(f"the reader sent {len(reply['data'])} bytes of data, not {length}")
    return bytes(reply["data"])


def _ticks(name: str, time_ms: int, tick_ms: int, most: int) -> int:
    if not 0 <= time_ms <= most * tick_ms:
        raise ParameterError(f"{name} must be 0 to {most * tick_ms}, not {time_ms}")
    return -(-time_ms // tick_ms)


def _key(key: bytes) -> bytes:
    if not isinstance(key, bytes | bytearray) or len(key) != v.KEY_SIZE:
        raise ParameterError(f"a key must be {v.KEY_SIZE} bytes")
    return key


def _without_wait(command: c.Command, wait: bool) -> c.Command:
    if wait:
        raise ParameterError(
            "the commands that wait cannot reach a sector trailer, or any block numbered 4n + 3; "
            "leave out wait"
        )
    return command


def _number(sector: int, block: int) -> int:
    if block not in range(size := sector_size(sector)):
        raise ParameterError(f"sector {sector} has blocks 0 to {size - 1}, not {block}")
    return block_number(sector, block)


def _check_data_blocks(sector: int, block: int, count: int = 1, *, writing: bool = True) -> None:
    first, trailer = _number(sector, block), sector_size(sector) - 1
    if block + count > trailer:
        raise ParameterError(f"block {trailer} is the sector's trailer; use the blocks before it")
    if writing:
        _check_write(first, b"", irreversible=False)


def _check_write(number: int, data: bytes, irreversible: bool) -> None:
    if number == 0:
        raise ParameterError("block 0 holds the UID and cannot be written; use another block")
    guards.check_block(number, data, irreversible)
