"""Command layouts as data, shared by the driver, the emulator and the decoder of any family.

    READ = Command(
        "read_block", 0x0247,
        request=Layout(Int("block")),
        reply=Layout(Bytes("data", 16, secret=mifare_blocks)),
        harmless=True,
    )
    READ.request.pack(block=4)      # b"\\x04", or ParameterError
    READ.reply.unpack(info)         # {"data": b"..."}, or ProtocolError

No message here quotes a byte string or a secret number.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any, Literal, NamedTuple

from dcp_protocol.errors import ParameterError, ProtocolError

_LONG_REPLY = bytes(256)
_BINARY = (bytes, bytearray, memoryview)

Order = Literal["big", "little"]
Values = Mapping[str, Any]
# Given a field's bytes and the values around it (for a reply, the request's too), returns the
# secret offsets within the field. dcp_protocol.secrets has the usual rules.
SecretRule = Callable[[bytes, Values], Iterable[int]]


@dataclass(frozen=True)
class Field(ABC):
    """One named part of a layout. Subclass it for a shape that is not here.

    `default` is packed where no value is given. An `optional` field may be left off the end of
    a message; it then unpacks as its default.
    """

    name: str
    _: KW_ONLY
    default: Any = None
    optional: bool = False
    secret: SecretRule | None = None

    @abstractmethod
    def encode(self, value: Any) -> bytes:
        """Raise `ValueError`, saying what is allowed, for a value that does not fit."""

    @abstractmethod
    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        """Where the value starts and ends, for a field at `at`. The end may lie past the data."""

    def decode(self, raw: bytes) -> Any:
        """Raise `ValueError` for bytes that are not allowed."""
        return raw


@dataclass(frozen=True)
class Int(Field):
    """A number. With `enum` it unpacks as a member; `open` lets other numbers through as well."""

    size: int = 1
    order: Order = "big"
    _: KW_ONLY
    signed: bool = False
    low: int | None = None
    high: int | None = None
    enum: type[IntEnum] | None = None
    open: bool = False

    def encode(self, value: Any) -> bytes:
        if not isinstance(value, int):
            raise ValueError("must be a whole number")
        if self.enum or self.low is not None or self.high is not None:
            self._check(value)
        try:
            return value.to_bytes(self.size, self.order, signed=self.signed)
        except OverflowError:
            raise self._out_of_range(value) from None

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        return at, at + self.size

    def decode(self, raw: bytes) -> int:
        return self._check(int.from_bytes(raw, self.order, signed=self.signed))

    def _check(self, value: int) -> int:
        if self.enum:
            with suppress(ValueError):
                return self.enum(value)
            if not self.open:
                names = ", ".join(f"{m.value:#04x} ({m.name})" for m in self.enum)
                raise ValueError(f"must be one of {names}, not {value:#04x}")
        if (self.low is not None and value < self.low) or (
            self.high is not None and value > self.high
        ):
            raise self._out_of_range(value)
        return value

    def _out_of_range(self, value: int) -> ValueError:
        span = 1 << (8 * self.size - self.signed)
        low = self.low if self.low is not None else -span * self.signed
        high = self.high if self.high is not None else span - 1
        return ValueError(f"must be {low} to {high}" + ("" if self.secret else f", not {value}"))


def _sized(value: Any, shortest: int, longest: int) -> bytes:
    if not isinstance(value, _BINARY):
        raise ValueError("must be bytes")
    if not shortest <= len(value) <= longest:
        wanted = shortest if shortest == longest else f"{shortest} to {longest}"
        raise ValueError(f"must be {wanted} bytes long, not {len(value)}")
    return bytes(value)


@dataclass(frozen=True)
class Bytes(Field):
    """A fixed number of bytes."""

    size: int

    def encode(self, value: Any) -> bytes:
        return _sized(value, self.size, self.size)

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        return at, at + self.size


@dataclass(frozen=True)
class Rest(Field):
    """All the remaining bytes, but for the last `leave`."""

    shortest: int = 0
    longest: int = 0xFFFF
    leave: int = 0

    def encode(self, value: Any) -> bytes:
        return _sized(value, self.shortest, self.longest)

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        end = len(data) - self.leave
        return at, end if end > at else at

    def decode(self, raw: bytes) -> bytes:
        return _sized(raw, self.shortest, self.longest)


@dataclass(frozen=True)
class Prefixed(Field):
    """Bytes after their own length, which takes `size` bytes."""

    size: int = 1
    order: Order = "big"
    _: KW_ONLY
    shortest: int = 0
    longest: int = 0xFFFF

    def encode(self, value: Any) -> bytes:
        raw = _sized(value, self.shortest, min(self.longest, 256**self.size - 1))
        return len(raw).to_bytes(self.size, self.order) + raw

    def extent(self, data: bytes, at: int) -> tuple[int, int]:
        start = at + self.size
        return start, start + int.from_bytes(data[at:start], self.order)

    def decode(self, raw: bytes) -> bytes:
        return _sized(raw, self.shortest, self.longest)


class Span(NamedTuple):
    """A field as found in a message. With a `problem`, `value` is the bytes that were there."""

    field: Field
    start: int
    end: int
    value: Any
    problem: str | None


class Layout:
    """The fields of a request or a reply, in wire order."""

    def __init__(self, *fields: Field) -> None:
        self.fields = fields
        self.has_secrets = any(field.secret for field in fields)
        self._names = frozenset(field.name for field in fields)

    def pack(self, /, **values: Any) -> bytes:
        if not self._names.issuperset(values):
            raise ParameterError(f"no field is called {min(values.keys() - self._names)}")
        data = b""
        for field in self.fields:
            value = values.get(field.name)
            if value is None and field.optional:
                break
            try:
                data += field.encode(field.default if value is None else value)
            except ValueError as error:
                raise ParameterError(f"{field.name} {error}") from None
        return data

    def unpack(self, data: bytes, *, trailing: bool = False) -> dict[str, Any]:
        """The values by name. Bytes after the last field are refused unless `trailing`."""
        values = {}
        at = 0
        for field in self.fields:
            if field.optional and at == len(data):
                values[field.name] = field.default
                continue
            start, at = field.extent(data, at)
            if at > len(data):
                raise ProtocolError(f"{field.name} is cut short")
            try:
                values[field.name] = field.decode(data[start:at])
            except ValueError as error:
                raise ProtocolError(f"{field.name} {error}") from None
        if at < len(data) and not trailing:
            raise ProtocolError(f"{len(data) - at} bytes follow the last field")
        return values

    def spans(self, data: bytes) -> Iterator[Span]:
        """As many fields as `data` reaches. Never raises, so it serves for damaged messages."""
        at = 0
        for field in self.fields:
            if field.optional and at == len(data):
                return
            start, at = field.extent(data, at)
            raw = data[start:at]
            if at > len(data):
                yield Span(field, min(start, len(data)), len(data), raw, "is cut short")
                return
            try:
                yield Span(field, start, at, field.decode(raw), None)
            except ValueError as error:
                yield Span(field, start, at, raw, str(error))

    def secret_offsets(self, data: bytes, request: Values | None = None) -> frozenset[int]:
        """Which bytes of `data` are secret. For a reply, give the values of its request."""
        if not self.has_secrets:
            return frozenset()
        spans = list(self.spans(data))
        values = {**(request or {}), **{span.field.name: span.value for span in spans}}
        return self._secrets_in(data, values)

    def packed_secrets(self, data: bytes, values: Values) -> frozenset[int]:
        """`secret_offsets`, but cheaper, for one who has just packed `values` into `data`."""
        return self._secrets_in(data, values) if self.has_secrets else frozenset()

    def _secrets_in(self, data: bytes, values: Values) -> frozenset[int]:
        offsets: list[int] = []
        at = 0
        for field in self.fields:
            start, at = field.extent(data, at)
            if field.secret and start < len(data):
                for offset in field.secret(data[start:at], values):
                    offsets.append(start + offset)
        return frozenset(offsets)

    def may_hold_secret(self, request: Values) -> bool:
        """Whether a reply to this request, not yet seen, could hold a secret."""
        for field in self.fields:
            for _ in field.secret(_LONG_REPLY, request) if field.secret else ():
                return True
        return False


EMPTY = Layout()


@dataclass(frozen=True, eq=False)
class Command:
    """A reader command. It is `harmless` if running it twice does no more than running it once."""

    name: str
    code: int
    request: Layout = EMPTY
    reply: Layout = EMPTY
    harmless: bool = False
