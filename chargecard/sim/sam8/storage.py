"""The Mifare Classic and Ultralight commands. Methods are named after their commands."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from chargecard.readers.sam8 import commands as c
from chargecard.readers.sam8 import values as v
from chargecard.readers.sam8.values import KeyRef, Result
from chargecard.sim.contract import Silent
from chargecard.sim.device import Intent
from chargecard.sim.mifare import Refused, ValueMode
from chargecard.sim.sam8.firmware import Field, Reply
from chargecard.sim.sam8.memory import Failed
from chargecard.sim.ultralight import Ultralight
from dcp_protocol.mifare import (
    block_number,
    decode_value,
    encode_value,
    sector_and_block,
    sector_size,
)

_SHANGHAI = 2


def storage_intent(command: c.Command, values: Mapping[str, Any]) -> Intent | None:
    if "key" not in values:
        return None
    if command is c.READ_ANY_BLOCK and values["block"] == sector_size(values["sector"]) - 1:
        return Intent("card", "authenticate")  # how a host authenticates on this reader
    names = {c.INCREMENT: "increment", c.DECREMENT: "decrement", c.COPY_VALUE: "restore"}
    return Intent("card", names.get(command, "read" if command.harmless else "write"))


@contextmanager
def _failing_as(result: Result) -> Iterator[None]:
    try:
        yield
    except (Silent, Refused):
        raise Failed(result) from None


def _blocks(sector: int, block: int, count: int, *, write: bool, trailer: bool = False) -> range:
    first = block_number(sector, block)
    if block + count > sector_size(sector) - (not trailer) or (write and first == 0):
        raise Failed(Result.BAD_BLOCK)
    return range(first, first + count)


class Storage:
    def __init__(self, field: Field) -> None:
        self._field, self._bay = field, field.bay

    def _open(self, channel: int, sector: int, key: KeyRef, *, afresh: bool = False) -> None:
        _, state = self._field.selected(channel)
        if afresh or sector != self._field.sector:
            self._field.sector = None
            if state.modulation & _SHANGHAI:  # the virtual cards have the standard cipher
                self._bay.deactivate()
            with _failing_as(Result.AUTHENTICATION_FAILED):
                self._bay.authenticate(block_number(sector, 0), state.key(key), key.key_type)
            self._field.sector = sector

    def _read(self, blocks: range) -> dict[str, Any]:
        with _failing_as(Result.READ_FAILED):
            return {"data": b"".join(self._bay.read_block(number) for number in blocks)}

    def _write(self, blocks: range, data: bytes) -> None:
        if len(data) != 16 * len(blocks):
            raise Failed(Result.WRITE_FAILED)
        with _failing_as(Result.WRITE_FAILED):
            for index, number in enumerate(blocks):
                self._bay.write_block(number, data[16 * index :][:16])

    def read_sector(
        self, channel: int, sector: int, block: int, key: KeyRef, count: int = 1
    ) -> dict[str, Any]:
        blocks = _blocks(sector, block, count, write=False)
        self._open(channel, sector, key)
        return self._read(blocks)

    def write_sector(
        self, channel: int, sector: int, block: int, key: KeyRef, data: bytes, count: int = 1
    ) -> None:
        blocks = _blocks(sector, block, count, write=True)
        self._open(channel, sector, key)
        self._write(blocks, data)

    read_block, write_block = read_sector, write_sector

    def read_any_block(self, channel: int, sector: int, block: int, key: KeyRef) -> Reply:
        blocks = _blocks(sector, block, 1, write=False, trailer=True)
        self._open(channel, sector, key, afresh=True)
        return self._read(blocks)

    def write_any_block(
        self, channel: int, sector: int, block: int, key: KeyRef, data: bytes
    ) -> None:
        blocks = _blocks(sector, block, 1, write=True, trailer=True)
        self._open(channel, sector, key, afresh=True)
        self._write(blocks, data)

    @contextmanager
    def _found(self, channel: int) -> Iterator[None]:
        """These commands switch the field on for themselves, and off again."""
        self._field.off(channel)
        try:
            self._field.select(channel)
            yield
        finally:
            self._field.off(channel)

    def find_and_read_any(self, channel: int, block: int, key: KeyRef) -> Reply:
        with self._found(channel):
            return self.read_any_block(channel, *sector_and_block(block), key)

    def find_and_write_any(self, channel: int, block: int, key: KeyRef, data: bytes) -> None:
        with self._found(channel):
            self.write_any_block(channel, *sector_and_block(block), key, data)

    def find_and_read(self, channel: int, block: int, key: KeyRef) -> Reply:
        if v.is_protected(block):
            raise Failed(Result.BAD_BLOCK)
        return self.find_and_read_any(channel, block, key)

    def find_and_write(self, channel: int, block: int, key: KeyRef, data: bytes) -> None:
        if v.is_protected(block):
            raise Failed(Result.BAD_BLOCK)
        self.find_and_write_any(channel, block, key, data)

    wait_and_read, wait_and_write = find_and_read, find_and_write

    def init_value(
        self, channel: int, sector: int, block: int, key: KeyRef, value: int, value_address: int
    ) -> None:
        self.write_sector(channel, sector, block, key, encode_value(value, value_address))

    def read_value(self, channel: int, sector: int, block: int, key: KeyRef) -> Reply:
        data = self.read_sector(channel, sector, block, key)["data"]
        if (value := decode_value(data)) is None:
            raise Failed(Result.READ_FAILED)
        return {"value": value, "value_address": data[12]}

    def increment(self, block: int, **fields: Any) -> None:
        self._change("increment", block=block, target=block, **fields)

    def decrement(self, block: int, **fields: Any) -> None:
        self._change("decrement", block=block, target=block, **fields)

    def copy_value(self, **fields: Any) -> None:
        self._change("restore", amount=0, **fields)

    def _change(
        self,
        mode: ValueMode,
        channel: int,
        sector: int,
        block: int,
        target: int,
        key: KeyRef,
        amount: int,
    ) -> None:
        source, to = (_blocks(sector, index, 1, write=True)[0] for index in (block, target))
        self._open(channel, sector, key)
        with _failing_as(Result.WRITE_FAILED):
            self._bay.change_value(mode, source, amount, to)

    def _ultralight(self, channel: int, authenticate: int, otherwise: Result) -> Ultralight:
        self._field.selected(channel)
        card = self._bay.card
        if authenticate or not isinstance(card, Ultralight):  # no virtual card is an FM11RF005M
            self._bay.deactivate()
            raise Failed(Result.AUTHENTICATION_FAILED if authenticate else otherwise)
        return card

    def read_pages(self, channel: int, page: int, authenticate: int, key: KeyRef) -> Reply:
        card = self._ultralight(channel, authenticate, Result.READ_FAILED)
        with _failing_as(Result.READ_FAILED):
            data = self._bay.on_card("read", lambda: card.read(page), block=page)
        return {"length": len(data), "data": data}

    def write_page(
        self, channel: int, page: int, authenticate: int, data: bytes, **_: object
    ) -> None:
        card = self._ultralight(channel, authenticate, Result.WRITE_FAILED)
        with _failing_as(Result.WRITE_FAILED):
            self._bay.on_card("write", lambda: card.write(page, data), data, page)
