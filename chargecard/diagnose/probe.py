"""Finds the reader's family and baud rate on one port.

Only version queries go out. None of them is a sound frame of another family, so a reader that
does not understand one drops it. The drivers are not used here: they wait seconds for each answer,
and move the reader to the rate that they were given.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal

from chargecard.diagnose.findings import Stop
from chargecard.diagnose.ports import open_port
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.sam8 import commands as sam8_commands
from chargecard.readers.sam8 import frames as sam8_frames
from chargecard.readers.sam8 import values as sam8
from chargecard.readers.sam8.module import DEFAULT_FRAMING
from chargecard.readers.zlg import commands as zlg
from chargecard.readers.zlg import frames as zlg_frames
from chargecard.readers.zlg.frames import ANY_ADDRESS, FACTORY_ADDRESS, Framing
from chargecard.readers.zlg.modules import ADDRESSES
from chargecard.readers.zlg.wire import Wire
from dcp_protocol import commands as dcp
from dcp_protocol import frames as dcp_frames
from dcp_protocol.errors import PortError
from dcp_protocol.port import Port
from dcp_protocol.recorder import Recorder

# The rate at which a reader starts, for the drivers that try only that and the configured one.
START_BAUDS = {"dcp": dcp.DEFAULT_BAUD, "sam8": sam8.DEFAULT_BAUD}

_QUICK_S, _PATIENT_S, _LAST_S, _ADDRESS_S = 0.06, 0.4, 1.0, 0.0
_EXCHANGE_BITS = 600  # the longest query and its answer
_MOST_HEARD = 1024


@dataclass(frozen=True, slots=True)
class _Guess:
    frame: Literal["dcp", "sam8", "classic", "addressed"]
    baud: int
    address: int = FACTORY_ADDRESS

    @property
    def framing(self) -> Framing:
        return Framing[self.frame.upper()]

    def query(self) -> bytes:
        if self.frame == "dcp":
            return dcp_frames.encode(dcp.VERSION.code)
        if self.frame == "sam8":
            status = sam8_commands.STATUS
            data = status.request.pack(details=0)
            return sam8_frames.encode(sam8_frames.Frame(status.code, data, DEFAULT_FRAMING))
        command_class, letter = divmod(zlg.VERSION.code, 256)
        frame = zlg_frames.Frame(command_class, letter, address=self.address)
        return zlg_frames.encode(self.framing, frame)

    def answer_in(self, heard: bytes) -> "_Answer | None":
        if self.frame == "dcp":
            parser = dcp_frames.Parser()
            items = parser.feed(heard) + parser.flush()
            sound = any(isinstance(item, dcp_frames.Frame) for item in items)
        elif self.frame == "sam8":
            packets = sam8_frames.split(bytearray(heard), final=True, only=sam8_frames.Basic)
            sound = any(isinstance(packet, sam8_frames.Frame) for packet, _ in packets)
        else:
            return self._zlg_answer_in(heard)
        return _Answer(self.frame, self) if sound else None

    def _zlg_answer_in(self, heard: bytes) -> "_Answer | None":
        for start in range(len(heard)):
            data = heard[start:][: zlg_frames.stated_length(self.framing, heard[start:])]
            if not zlg_frames.fault(self.framing, data):
                frame = zlg_frames.split(self.framing, data)
                is_chip = frame.info.startswith(b"ZSN") or self.baud not in zlg.ZLG600A.bauds
                guess = replace(self, address=frame.address & ~1)
                return _Answer("zsn603" if is_chip else "zlg600a", guess)
        return None


@dataclass(frozen=True, slots=True)
class _Answer:
    driver: str
    guess: _Guess


def probe(expected: ReaderConfig, wiring: Wiring) -> ReaderConfig:
    """Settings that reach the reader as it is, and store nothing in it. Raises `Stop`."""
    learns = expected.driver == "zlg600a" and expected.baud
    first_baud = learns or zlg.ZLG600A.default_baud
    with closing(open_port(expected.port, first_baud, wiring)) as port:
        try:
            # Any other bytes first could leave a new ZLG600A deaf until its power is cut.
            Wire(port, first_baud, Framing.CLASSIC, wiring.clock, wiring.trace).teach_baud()
            answer = _Search(port, expected, wiring).run()
        except PortError as error:
            raise Stop("port_lost", port=expected.port, detail=error) from None
    return _config(expected, answer)


def address_of(config: ReaderConfig) -> int:
    address = config.options.get("address")
    return address if isinstance(address, int) else FACTORY_ADDRESS


def has_baud(port: str) -> bool:
    """The rate behind a raw TCP port is the serial server's business."""
    return not port.startswith("socket://")


def _config(expected: ReaderConfig, answer: _Answer) -> ReaderConfig:
    guess = answer.guess
    options = dict(expected.options) if answer.driver == expected.driver else {}
    options.pop("address", None)
    if guess.frame == "addressed" and guess.address != FACTORY_ADDRESS:
        options["address"] = guess.address
    if answer.driver == "zlg600a":
        options |= {"frame": guess.frame, "keep_settings": True}
    baud = guess.baud if has_baud(expected.port) else None
    return ReaderConfig(expected.port, answer.driver, baud, options)


class _Search:
    def __init__(self, port: Port, expected: ReaderConfig, wiring: Wiring) -> None:
        self._port = port
        self._expected = expected
        self._clock = wiring.clock
        self._recorder = Recorder(wiring.clock.monotonic, wiring.trace)
        self._echoes = self._stray_bytes = 0

    def run(self) -> _Answer:
        likely = self._likely()
        # Some readers ignore their first commands, and some lines are slow.
        rounds = (
            ([*likely, *self._every(), *likely], _QUICK_S),
            (likely, _PATIENT_S),
            (likely[:1], _LAST_S),
        )
        for guesses, wait_s in rounds:
            for guess in guesses:
                if answer := self._ask(guess, wait_s):
                    return self._with_address(answer)
        port = self._expected.port
        if self._stray_bytes:
            raise Stop("reader_garbled", port=port, count=self._stray_bytes)
        raise Stop("reader_echo" if self._echoes else "reader_silent", port=port)

    def _likely(self) -> list[_Guess]:
        """As the settings have it, then each family as it leaves the factory."""
        expected, address = self._expected, address_of(self._expected)
        guesses = [
            ("dcp", _Guess("dcp", dcp.DEFAULT_BAUD)),
            ("zlg600a", _Guess("addressed", zlg.ZLG600A.default_baud, address)),
            ("zlg600a", _Guess("classic", zlg.ZLG600A.default_baud)),
            ("zsn603", _Guess("addressed", zlg.ZSN603.default_baud, address)),
            ("sam8", _Guess("sam8", sam8.DEFAULT_BAUD)),
        ]
        own = [
            replace(guess, baud=expected.baud or guess.baud)
            for driver, guess in guesses
            if driver == expected.driver
        ]
        return list(dict.fromkeys([*own, *(guess for _, guess in guesses)]))

    def _every(self) -> Iterator[_Guess]:
        yield from (_Guess("dcp", baud) for baud in dcp.BAUDS)
        # On a shared bus every module answers to "any", so one with its own address comes first.
        own = {address_of(self._expected)} - {FACTORY_ADDRESS}
        for address in (*own, ANY_ADDRESS):
            for baud in {**zlg.ZLG600A.bauds, **zlg.ZSN603.bauds}:
                yield _Guess("addressed", baud, address)
        yield from (_Guess("classic", baud) for baud in zlg.ZLG600A.bauds)
        yield from (_Guess("sam8", baud) for baud in sam8.BAUD_CODES)

    def _with_address(self, answer: _Answer) -> _Answer:
        """An answer to "any address" need not say whose it is."""
        if answer.guess.address != ANY_ADDRESS:
            return answer
        for address in (address_of(self._expected), *ADDRESSES):
            named = self._ask(replace(answer.guess, address=address), _ADDRESS_S)
            if named and named.guess.address != ANY_ADDRESS:
                return named
        raise Stop("reader_garbled", port=self._expected.port, count=self._stray_bytes)

    def _ask(self, guess: _Guess, wait_s: float) -> _Answer | None:
        try:
            self._port.set_baud(guess.baud)
        except PortError:
            return None  # not every adapter has every rate; if it has gone, the next write tells
        query, heard, answer = guess.query(), b"", None
        self._recorder.sent(query)
        self._port.write(query)
        deadline = self._clock.monotonic() + wait_s + max(_EXCHANGE_BITS / guess.baud, 0.03)
        while not answer and len(heard) < _MOST_HEARD:
            left_s = deadline - self._clock.monotonic()
            if left_s <= 0 or not (data := self._port.read(left_s)):
                break
            heard += data
            answer = guess.answer_in(heard.replace(query, b""))  # some RS-485 adapters echo
        if heard:
            self._recorder.noise(heard)
        self._echoes += query in heard
        self._stray_bytes += len(heard.replace(query, b""))
        return answer
