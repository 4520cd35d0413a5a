"""What the virtual purse card and the virtual SAM have in common."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from chargecard.cards.apdu import Command, Op, parse_command
from chargecard.cards.errors import BadApdu
from chargecard.cards.profile import parse_hex

Random = Callable[[int], bytes]
Hex = Annotated[bytes, BeforeValidator(parse_hex), PlainSerializer(bytes.hex)]
Key = Annotated[Hex, Field(min_length=16, max_length=16)]
Serial = Annotated[Hex, Field(min_length=10, max_length=10)]
TerminalId = Annotated[Hex, Field(min_length=6, max_length=6)]
U8 = Annotated[int, Field(ge=0, le=0xFF)]
U16 = Annotated[int, Field(ge=0, le=0xFFFF)]
U32 = Annotated[int, Field(ge=0, le=0xFFFFFFFF)]


class Memory(BaseModel):
    """What a chip keeps without power. It holds keys, so neither its repr nor errors show it."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    def __repr_args__(self) -> list[Any]:
        return []


class Refusal(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


def require(condition: object, status: int) -> None:
    if not condition:
        raise Refusal(status)


def split(command: Command, *sizes: int) -> list[bytes]:
    """Cut a command's data into fields that must fill it exactly."""
    require(len(command.data) == sum(sizes), 0x6700)
    parts, at = [], 0
    for size in sizes:
        parts.append(command.data[at : at + size])
        at += size
    return parts


def selects(command: Command, name: bytes) -> bool:
    """By name, which is what a file's FCI announces, or by a file ID of two bytes."""
    return command.data == name and (command.p1 == 0x04 or (command.p1 == 0 and len(name) == 2))


def read_binary(command: Command, files: Mapping[int, bytes]) -> bytes:
    """READ BINARY by short file ID."""
    require(command.p1 & 0xE0 == 0x80, 0x6986)
    require(command.p1 & 0x1F in files, 0x6A82)
    rest = files[command.p1 & 0x1F][command.p2 :]
    require(rest, 0x6B00)
    require((command.le or 0) <= len(rest), 0x6C00 | len(rest))
    return rest[: command.le or None]


def answer(apdu: bytes, handlers: Mapping[Op, Callable[[Command], bytes]]) -> bytes:
    try:
        command = parse_command(apdu)
        op = command.op
        if op is None or op not in handlers:
            known_class = any(known.cla == command.cla for known in handlers)
            raise Refusal(0x6D00 if known_class else 0x6E00)
        return handlers[op](command) + b"\x90\x00"
    except BadApdu:
        return b"\x67\x00"
    except Refusal as refusal:
        return refusal.status.to_bytes(2)
