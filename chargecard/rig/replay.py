"""A recorded trace as a DCP reader.

No two runs send the same bytes: times, random numbers and MACs differ, and so does the number of
polls. Commands are therefore matched by their shape, and fall into three kinds:

- The script: what goes to a card or a SAM. Each gets its commands in the recorded order. A host
  may leave out Mifare reads and the SAM's DES CRYPT, since it may remember what they gave. It may
  also read back the block that it has just written.
- Polls. They get the recorded answers in turn, but never run ahead of the script.
- Chores, such as lights or a version query. They may come at any time, or not at all.

A card gives back the times and the blocks that it was sent, so the answers get the new ones.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import pairwise
from pathlib import Path

from chargecard.cards.sam import PROBE
from chargecard.errors import UsageError
from chargecard.rig.trace import Recording, read_trace
from chargecard.sim.bay import Bay
from chargecard.sim.bench import Bench
from chargecard.sim.cable import Cable
from chargecard.sim.device import Intent, SerialDevice
from dcp_protocol import commands, frames
from dcp_protocol.layout import Command
from dcp_protocol.link import NO_CARD
from dcp_protocol.statuses import Status
from dcp_protocol.trace import TraceEvent

_CHORES = (
    *(commands.VERSION, commands.SET_BAUD, commands.BEEP),
    *(commands.SET_LEDS, commands.RF_ON, commands.RF_OFF),
)
# How many leading bytes of a command's data tell it from others of its code, and hold no secret.
_TELLING = {
    commands.TRANSMIT: 5,  # the slot and the APDU's header
    commands.POWER_ON: 3,
    commands.POWER_OFF: 1,
    commands.CHANGE_VALUE: 2,
    **dict.fromkeys((commands.READ_BLOCK, commands.WRITE_BLOCK, commands.READ_VALUE), 1),
    **dict.fromkeys((commands.WRITE_VALUE, commands.C2_READ_BLOCK, commands.C2_WRITE_BLOCK), 1),
}
_BLOCK_WRITES = (commands.WRITE_BLOCK, commands.C2_WRITE_BLOCK)
_BLOCK_READS = (commands.READ_BLOCK, commands.C2_READ_BLOCK)
_MIFARE_QUESTIONS = (*_BLOCK_READS, commands.AUTHENTICATE, commands.C2_AUTHENTICATE)
_SAM_INIT_CRYPT, _SAM_CRYPT, _SAM_MAC = b"\x80\x1a", b"\x80\xfa", b"\x80\xfa\x05"
_TERMINAL_ID, _GET_RESPONSE = b"\x00\xb0\x96", b"\x00\xc0"
_OK = b"\x90\x00"
_RECORD_BODY = 28  # two blocks, less the MAC
_BCD_TIME = re.compile(
    rb"(?=([\x19-\x21][\x00-\x99][\x01-\x12][\x01-\x31][\x00-\x23][\x00-\x59]{2}))"
)
_SAM_CHORES = (b"\x00\xa4", _TERMINAL_ID, PROBE)
_GAP_S = 0.1
_PROMPT_S = 0.005
_MAX_STRAYS = 100
_LONGEST_POLL_S = 0.3
_QUICK_POLL = frames.encode(commands.ACTIVATE.code, bytes(2))
_NO_CARD = frames.encode(Status.ACTIVATION_FAILED)


class _Kind(Enum):
    SCRIPT = auto()
    POLL = auto()
    CHORE = auto()


@dataclass(slots=True)
class _Exchange:
    line: int
    command: TraceEvent
    kind: _Kind
    shape: str
    answers: list[TraceEvent] = field(default_factory=list)
    played: bool = False
    optional: bool = False
    lasted_s: float = 0.0  # until the next command

    @property
    def clean(self) -> bool:
        return [answer.direction for answer in self.answers] == ["rx"]

    @property
    def found_nothing(self) -> bool:
        return self.clean and int.from_bytes(self.answers[0].data[3:5]) in NO_CARD


def _command(frame: bytes) -> Command | None:
    return commands.COMMANDS.get(int.from_bytes(frame[3:5]))


def _party(frame: bytes) -> int:
    """The slot that a command goes to."""
    at = {commands.TRANSMIT: 5, commands.POWER_OFF: 5, commands.POWER_ON: 7}
    command = _command(frame)
    return int.from_bytes(frame[at[command] :][:1]) if command in at else commands.CONTACTLESS


def _sam_apdu(frame: bytes) -> bytes:
    to_sam = _command(frame) is commands.TRANSMIT and _party(frame) != commands.CONTACTLESS
    return frame[frames.INFO_AT + 1 : -2] if to_sam else b""


def _record_body(apdu: bytes) -> bytes:
    """Of the record whose MAC is asked for. Zeros come before it."""
    return apdu[5:].lstrip(b"\0")[:_RECORD_BODY]


def _classify(frame: bytes) -> tuple[_Kind, str]:
    command = _command(frame)
    info = frame[frames.INFO_AT : -2]
    if command is None:
        return _Kind.SCRIPT, f"command {frame[3:5].hex(' ').upper()}"
    shape = f"{command.name} {info[: _TELLING.get(command, 0)].hex(' ').upper()}".rstrip()
    if command is commands.ACTIVATE:
        return _Kind.POLL, shape
    apdu = _sam_apdu(frame)
    if command in _CHORES or apdu.startswith(_SAM_CHORES):
        return _Kind.CHORE, shape
    if apdu.startswith(_SAM_MAC):
        shape += f" of record {int.from_bytes(_record_body(apdu)[1:4])}"
    return _Kind.SCRIPT, shape


def _mark(exchanges: list[_Exchange]) -> None:
    """Find what a host may leave out, and the probes of hosts that asked for the terminal ID."""
    follows_optional = False
    for each in exchanges:
        sent = each.command.data
        apdu = _sam_apdu(sent)
        each.optional = follows_optional = (
            _command(sent) in _MIFARE_QUESTIONS
            or apdu.startswith((_SAM_INIT_CRYPT, _SAM_CRYPT))
            or (follows_optional and apdu.startswith(_GET_RESPONSE))
        )
        if apdu.startswith(_TERMINAL_ID) and each.clean and each.answers[0].data[-4:-2] != _OK:
            probe = frames.encode(commands.TRANSMIT.code, bytes([_party(sent)]) + PROBE)
            _, each.shape = _classify(probe)


def _echoes(recorded: bytes, sent: bytes) -> dict[bytes, bytes]:
    """What a card keeps of a command and gives back later: as it was recorded, and as it is now."""
    if len(recorded) != len(sent):
        return {}
    if _command(sent) in _BLOCK_WRITES:
        return {recorded[-18:-2]: sent[-18:-2]} if any(recorded[-18:-2]) else {}
    places = (slice(*match.span(1)) for match in _BCD_TIME.finditer(recorded))
    return {recorded[at]: sent[at] for at in places if _BCD_TIME.match(sent[at])}


def _restored(event: TraceEvent, echoes: dict[bytes, bytes]) -> bytes:
    """Hidden bytes stay zero, under a checksum that fits them. Damage stays as it was."""
    data = event.data
    whole = event.direction == "rx" and frames.claimed_length(data) == len(data)
    if not (whole and (event.hidden or frames.parse(data))):
        return data
    info = data[frames.INFO_AT : -2]
    if known := [re.escape(old) for old in echoes if old in info]:
        info = re.sub(b"|".join(known), lambda match: echoes[match[0]], info)
    return frames.encode(int.from_bytes(data[3:5]), info)


def _recover_macs(exchanges: list[_Exchange]) -> dict[bytes, bytes]:
    """A trace hides the SAM's MAC of a stored-value record, but the card's blocks show it."""
    answered = [each for each in exchanges if each.clean]
    blocks = [
        (each.command if code in _BLOCK_WRITES else each.answers[0]).data[-18:-2]
        for each in answered
        if (code := _command(each.command.data)) in _BLOCK_WRITES + _BLOCK_READS
    ]
    records = (first + second for first, second in pairwise(blocks))
    macs = {record[:-4]: record[-4:] for record in records if any(record[:16])}
    for each in answered:
        sent, answer = each.command.data, each.answers[0]
        if sent[6:9] == _SAM_MAC and answer.hidden and len(answer.data) == 13:
            mac = macs.get(_record_body(_sam_apdu(sent)), bytes(4))
            each.answers[0] = replace(answer, data=answer.data[:5] + mac + answer.data[9:])
    return macs


class Replay(SerialDevice):
    """`strays` describes each command that left the script. Those get no answer."""

    nak = bytes([frames.NAK])

    def __init__(self, recording: Recording) -> None:
        super().__init__(Bay(), commands.DEFAULT_BAUD, _GAP_S)
        if recording.driver != "dcp":
            raise UsageError(f"it is of a {recording.driver} reader; only dcp can be replayed")
        self.strays: list[str] = []
        self._exchanges: list[_Exchange] = []
        self._next = 0
        self._empty_until = 0.0
        self._echoes: dict[bytes, bytes] = {}
        for line, event in zip(recording.lines, recording.events, strict=True):
            if event.direction == "tx":
                self._exchanges.append(_Exchange(line, event, *_classify(event.data)))
            elif self._exchanges:
                self._exchanges[-1].answers.append(event)
        if not self._exchanges:
            raise UsageError("it holds no command; record for longer")
        for each, following in pairwise(self._exchanges):
            each.lasted_s = following.command.at_s - each.command.at_s
        _mark(self._exchanges)
        self._macs = _recover_macs(self._exchanges)
        self._just_polled = False
        self._written = b""  # the number and data of the last block
        # For each shape, the latest sound answer so far, or else the first that is to come.
        self._usual = {each.shape: each for each in reversed(self._exchanges) if each.clean}

    @classmethod
    def open(cls, path: Path | str) -> "Replay":
        recording = read_trace(Path(path))
        try:
            return cls(recording)
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None

    @property
    def awaited(self) -> str | None:
        """The script's next command, or None once all of it has been played."""
        for _, each in self._unplayed():
            if each.kind is _Kind.SCRIPT:
                return f"{each.shape} (line {each.line})"
        return None

    def intent(self, frame: bytes) -> Intent | None:
        return None

    def receive_at_wrong_baud(self, data: bytes, baud: int, now: float) -> None:
        """A trace does not say at which rate a frame went, so every rate is right."""
        self.baud = baud or self.baud
        self.receive(data, now)

    def take_frames(self, now: float) -> None:
        length = frames.claimed_length(bytes(self.buffer[: frames.HEADER]))
        if len(self.buffer) < max(length, frames.HEADER):
            return
        frame = bytes(self.buffer[:length])
        self.buffer.clear()
        if not length or frames.parse(frame) is None:
            self.send(self.nak, now)
            return
        kind, shape = _classify(frame)
        if frame == _QUICK_POLL and now < self._empty_until:
            self.send(_NO_CARD, now)
            return
        exchange = self._take(kind, shape, _party(frame))
        self._just_polled = self._just_polled if kind is _Kind.CHORE else kind is _Kind.POLL
        if exchange is None and (
            answer := self._as_any_sam(_sam_apdu(frame)) or self._read_back(frame)
        ):
            self.send(frames.encode(0, answer), now + _PROMPT_S)
            return
        if _command(frame) in _BLOCK_WRITES:
            self._written = frame[frames.INFO_AT : -2]
        if exchange is None and kind is not _Kind.SCRIPT:
            exchange = self._usual.get(shape)
        if exchange and frame == _QUICK_POLL and exchange.found_nothing:
            # One recorded poll may stand for several, or for a wait in the reader.
            self._empty_until = now + min(exchange.lasted_s, _LONGEST_POLL_S) - _PROMPT_S
            self.send(_restored(exchange.answers[0], {}), now)
        elif exchange:
            self._echoes |= _echoes(exchange.command.data, frame)
            self._answer(exchange, now)
        elif kind is _Kind.CHORE and frame[3] == 0x31 and shape != commands.VERSION.name:
            self.send(frames.encode(0), now + _PROMPT_S)  # lights, buzzer and field
        elif len(self.strays) < _MAX_STRAYS:
            self.strays.append(f"the host sent {shape}; the trace has {self.awaited or 'ended'}")

    def _as_any_sam(self, apdu: bytes) -> bytes | None:
        """For the probe, and for what the recorded host had no need to ask. Keys are hidden."""
        if apdu.startswith(_SAM_MAC):
            return self._macs.get(_record_body(apdu), bytes(4)) + _OK
        sizes = {PROBE: 4, _SAM_INIT_CRYPT: 0, _SAM_CRYPT: len(apdu) - 5}
        return next((bytes(n) + _OK for start, n in sizes.items() if apdu.startswith(start)), None)

    def _read_back(self, frame: bytes) -> bytes | None:
        is_that = _command(frame) in _BLOCK_READS and frame[frames.INFO_AT] in self._written[:1]
        return self._written[-16:] if is_that else None

    def _unplayed(self) -> Iterator[tuple[int, _Exchange]]:
        for at in range(self._next, len(self._exchanges)):
            if not self._exchanges[at].played:
                yield at, self._exchanges[at]

    def _take(self, kind: _Kind, shape: str, party: int) -> _Exchange | None:
        """The next such command, unless something that must be played comes before it."""
        in_turn = True
        # A host that has only polled has yet to read the card.
        may_skip = kind is _Kind.SCRIPT or (kind is _Kind.POLL and not self._just_polled)
        for at, each in self._unplayed():
            if each.shape == shape:
                each.played = True
                self._next = at + 1 if in_turn else self._next
                if each.clean:
                    self._usual[shape] = each
                return each
            if each.kind is _Kind.SCRIPT and not (each.optional and may_skip):
                if kind is not _Kind.SCRIPT or _party(each.command.data) == party:
                    break
                in_turn = False
            elif each.kind is _Kind.POLL:
                if kind is _Kind.CHORE:
                    break
                # A SAM may be asked early, and the card must still come and go as it did.
                in_turn = in_turn and party == commands.CONTACTLESS
        return None

    def _answer(self, exchange: _Exchange, now: float) -> None:
        # A link reports noise when it gives up listening, which is not when the noise came.
        noisy = any(answer.direction == "noise" for answer in exchange.answers)
        for answer in exchange.answers:
            delay_s = _PROMPT_S if noisy else max(answer.at_s - exchange.command.at_s, 0)
            self.send(_restored(answer, self._echoes), now + delay_s)


class ReplayBench(Bench):
    """A `Bench` whose reader is a trace: open it, or give it to a `SimulatedPile`."""

    def __init__(self, path: Path | str) -> None:
        super().__init__("dcp")
        self.device = self.replay = Replay.open(path)
        self.cable = Cable(self.replay)
