"""What every driver would repeat: checking settings, opening the port, translating errors."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TypeVar

from chargecard.errors import UsageError
from chargecard.readers.contract import (
    CardKind,
    OutcomeUnknown,
    Reader,
    ReaderConfig,
    ReaderError,
    ReaderOffline,
    SamNotPowered,
    Unsupported,
    Wiring,
)
from dcp_protocol import errors
from dcp_protocol.port import Port
from dcp_protocol.serial_port import SerialPort

_T = TypeVar("_T", str, int, bool)
_COMMON_KEYS = ("port", "driver", "baud", "removal_ms")
_GET_CHALLENGE = bytes.fromhex("0084000004")
_SAK_CLASSIC = 0x08
# ISO 14443-3 gives a card about 5 ms to lose its state, and as long to start.
FIELD_SETTLE_S = 0.006


def check_settings(config: ReaderConfig, options: Collection[str], bauds: Collection[int]) -> None:
    """Refuse an option or a baud rate that the driver does not have."""
    for key in config.options:
        if key not in options:
            cure = f"its options are {', '.join(options)}" if options else "it has none"
            for meant in get_close_matches(key[:40], [*options, *_COMMON_KEYS], n=1):
                cure = f"did you mean {meant}?"
            raise UsageError(f"reader: the {config.driver} driver has no option {key!r}; {cure}")
    if config.baud is not None and config.baud not in bauds:
        cure = f"use one of {', '.join(map(str, bauds))}" if bauds else "leave it out"
        raise UsageError(f"reader.baud: the {config.driver} driver has no {config.baud}; {cure}")


def option(config: ReaderConfig, key: str, default: _T, allowed: Collection[_T]) -> _T:
    """One option, of its default's type. `allowed` may be a range."""
    value = config.options.get(key, default)
    if isinstance(value, type(default)) and type(value) is type(default) and value in allowed:
        return value
    if isinstance(allowed, range):
        wanted = f"a whole number from {allowed[0]} to {allowed[-1]}"
    else:
        wanted = f"one of {', '.join(str(choice).lower() for choice in allowed)}"
    raise UsageError(f"reader.{key}: {value!r} is not allowed; use {wanted}")


def reply_timeout_s(config: ReaderConfig) -> float:
    return option(config, "reply_timeout_ms", 1000, range(100, 30_001)) / 1000


def rate_is_fixed(config: ReaderConfig) -> bool:
    """A raw serial server has a rate of its own. A reader that left it would be cut off."""
    return config.port.lower().startswith("socket://")


def open_port(config: ReaderConfig, wiring: Wiring, default_baud: int) -> Port:
    """Open the real or the simulated line, or raise `ReaderOffline`."""
    with translated():
        return (wiring.open_port or SerialPort.open)(config.port, config.baud or default_baud)


@contextmanager
def connecting(port: Port, config: ReaderConfig) -> Iterator[None]:
    """Wrap the first exchanges: if they fail, the port is closed and the reader is offline."""
    try:
        yield
    except BaseException as error:
        port.close()
        if isinstance(error, errors.DcpError | ReaderError):
            raise ReaderOffline(f"{config.port}: {error}") from error
        raise


@contextmanager
def translated(
    statuses: Mapping[int, type[ReaderError]] | None = None,
    otherwise: type[ReaderError] = ReaderError,
) -> Iterator[None]:
    """Turn a link's errors into the contract's. The original stays as `__cause__`.

    A failure status becomes its class in `statuses`, or else `otherwise`.
    """
    try:
        yield
    except errors.StatusError as error:
        raise (statuses or {}).get(error.status, otherwise)(str(error)) from error
    except (errors.PortError, errors.NoReply) as error:
        raise ReaderOffline(str(error)) from error
    except errors.OutcomeUnknown as error:
        raise OutcomeUnknown(str(error)) from error
    except errors.DcpError as error:
        raise ReaderError(str(error)) from error


def check_sam_slot(reader: Reader, slot: int) -> None:
    if not 1 <= slot <= reader.sam_slots:
        slots = f"use 1 to {reader.sam_slots}" if reader.sam_slots else "it has none"
        raise Unsupported(f"this reader has no SAM slot {slot}; {slots}")


def ask_sam(send: Callable[..., bytes], apdu: bytes, harmless: bool) -> bytes:
    """`send(apdu, harmless=)`, on a reader whose statuses do not say why a SAM failed.

    An unpowered slot and a garbled answer look alike, so see whether the SAM is still there.
    """
    with translated():
        try:
            return send(apdu, harmless=harmless)
        except errors.StatusError as error:
            failure = error
        try:
            send(_GET_CHALLENGE, harmless=True)
        except errors.StatusError:
            raise SamNotPowered(f"{failure}; power the SAM on") from failure
    raise OutcomeUnknown(f"{failure}, and the SAM may have run the command; ask it") from failure


def storage_kind(sak: int) -> CardKind:
    """What a type A card is that takes no APDUs."""
    return CardKind.MIFARE if sak & _SAK_CLASSIC else CardKind.OTHER
