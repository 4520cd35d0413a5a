"""From a typed call to the backend and back: tracing, errors and status words."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from chargecard.readers.common import translated
from chargecard.readers.contract import ReaderError, ReaderOffline, Unsupported
from chargecard.readers.pcsc import commands
from chargecard.readers.pcsc.backend import Backend, Cause, Connection, PcscError
from chargecard.readers.pcsc.values import Status
from dcp_protocol.layout import Command
from dcp_protocol.recorder import Recorder
from dcp_protocol.secrets import ApduHistory, answer_secrets, command_secrets

Transmit = Callable[[bytes], bytes]

_SHORTEST_APDU, _LONGEST_APDU = 4, 261


class CommandFailed(ReaderError):
    """The reader answered a pseudo-APDU with `status`. It gives 6300 for almost any failure."""

    def __init__(self, command: Command, status: int) -> None:
        super().__init__(f"{command.name} failed with status {status:04X}")
        self.status = status


class InUse(ReaderOffline):
    """Another program holds the card."""


def run(transmit: Transmit, command: Command, /, **values: Any) -> dict[str, Any]:
    """Send one pseudo-APDU, once. A value that does not fit raises `ParameterError`."""
    answer = transmit(commands.build(command, **values))
    status = int.from_bytes(answer[-2:])
    if status == Status.NOT_SUPPORTED:
        raise Unsupported(f"this reader or card does not support {command.name}")
    if status != Status.SUCCESS:
        raise CommandFailed(command, status)
    with translated():
        return command.reply.unpack(answer[:-2])


class Channel:
    """One PC/SC reader, held exclusively while its card stays.

    `absent` is the error for a command that reached no card, and `lost` for one that may have.
    """

    def __init__(
        self,
        backend: Backend,
        name: str,
        recorder: Recorder,
        *,
        absent: type[ReaderError],
        lost: type[ReaderError],
    ) -> None:
        self.name = name
        self._absent = absent
        self._lost = lost
        self._backend = backend
        self._recorder = recorder
        self._connection: Connection | None = None
        self._history = ApduHistory()
        self._retired = False

    @property
    def connected(self) -> bool:
        return self._connection is not None

    @property
    def t0(self) -> bool:
        # A backend of the caller's own may not say.
        return bool(getattr(self._connection, "t0", False))

    def connect(self) -> Connection:
        with self._failures():
            self._connection = self._connection or self._backend.connect(self.name)
        return self._connection

    def wait_for_card(self, wait_ms: int) -> bool:
        with self._failures():
            return self._backend.wait_for_card(self.name, wait_ms)

    def stayed_powered(self) -> bool:
        with self._failures():
            return self._backend.stayed_powered(self.name)

    def reset(self) -> bytes:
        connection = self.connect()
        with self._failures():
            return connection.reset()

    def transmit(self, apdu: bytes) -> bytes:
        if not _SHORTEST_APDU <= len(apdu) <= _LONGEST_APDU:
            raise ReaderError(
                f"an APDU has {_SHORTEST_APDU} to {_LONGEST_APDU} bytes, not {len(apdu)}"
            )
        self._check_open()
        if self._connection is None:
            raise self._absent(f"{self.name}: no card is active")
        command = commands.identify(apdu)
        asked = self._history.answered(None, apdu)
        self._recorder.sent(apdu, _hidden_in_command(command, apdu))
        with self._failures():
            answer = self._connection.transmit(apdu)
        if command is None:
            self._recorder.received(answer, set(answer_secrets(asked, answer)))
        else:
            self._recorder.received(answer, _hidden_in_answer(command, apdu, answer))
        if len(answer) < 2:
            raise self._lost(f"{self.name}: the answer holds no status word")
        return answer

    def close(self, *, power_off: bool = False) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close(power_off=power_off)

    def retire(self) -> None:
        """Close for good."""
        self.close()
        self._retired = True

    def _check_open(self) -> None:
        if self._retired:
            raise ReaderOffline(f"{self.name} is closed")

    @contextmanager
    def _failures(self) -> Iterator[None]:
        self._check_open()
        try:
            yield
        except PcscError as error:
            message = f"{self.name}: {error}"
            if error.cause is Cause.LOST:
                raise self._lost(message) from error
            # pcscd tries a mute card again only once it has been powered off.
            self.close(power_off=error.cause is Cause.NO_CARD)
            if error.cause is Cause.IN_USE:
                cure = "stop that one first"
                raise InUse(f"{self.name} is in use by another program; {cure}") from error
            kind = self._absent if error.cause is Cause.NO_CARD else ReaderOffline
            raise kind(message) from error


def _hidden_in_command(command: Command | None, apdu: bytes) -> set[int]:
    hidden = set(command_secrets(apdu))
    if command:
        start = len(commands.header(command))
        hidden.update(start + at for at in command.request.secret_offsets(apdu[start:]))
    return hidden


def _hidden_in_answer(command: Command, apdu: bytes, answer: bytes) -> frozenset[int]:
    spans = command.request.spans(apdu[len(commands.header(command)) :])
    return command.reply.secret_offsets(answer[:-2], {s.field.name: s.value for s in spans})
