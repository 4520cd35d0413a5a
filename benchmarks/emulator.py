"""An emulated DCP reader in its own process, paced at 57600 baud, with a tap on its line.

Times are from the monotonic clock, which Linux shares between processes.
"""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path

from chargecard.sim.bench import Emulator
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.endpoints import Pty
from chargecard.sim.line import BITS_PER_BYTE
from chargecard.sim.server import Server
from dcp_protocol.commands import DEFAULT_BAUD

BYTE_S = BITS_PER_BYTE / DEFAULT_BAUD


@dataclass
class Exchange:
    request: bytes
    asked_s: float
    reply: bytes = b""
    answered_s: float = 0.0  # when the reply's last byte left


class _TappedPty(Pty):
    def __init__(self, link: Path) -> None:
        super().__init__(link)
        self.exchanges: list[Exchange] = []

    def read(self) -> bytes:
        if data := super().read():
            self.exchanges.append(Exchange(data, time.monotonic()))
        return data

    def write(self, data: bytes) -> None:
        exchange = self.exchanges[-1]
        exchange.reply += data
        exchange.answered_s = time.monotonic()
        super().write(data)


def _serve(link: Path, orders: Connection) -> None:
    emulator, line = Emulator("dcp", sams={1: make_sam(1)}), _TappedPty(link)
    card = cache(lambda number: make_card("purse", uid=(0xC0000000 + number).to_bytes(4)))
    with Server(emulator.cable, line, emulator.bay, pace=True), suppress(EOFError):
        orders.send(None)
        while True:
            number = orders.recv()
            arriving = None if number is None else card(number)
            with emulator.bay.lock:
                if arriving:
                    del line.exchanges[:-1]
                    answer = time.monotonic()
                    emulator.bay.present(arriving)
                else:
                    emulator.bay.remove()
                    answer = line.exchanges
                orders.send(answer)


class EmulatedReader:
    def __init__(self, orders: Connection) -> None:
        self._orders = orders

    def present(self, number: int) -> float:
        """Lay this reader's purse card `number` on it. Returns when it arrived."""
        self._orders.send(number)
        return self._orders.recv()

    def lift(self) -> list[Exchange]:
        """Returns the exchanges since the card came, beginning with the one then under way."""
        self._orders.send(None)
        return self._orders.recv()


@contextmanager
def emulating(folder: Path) -> Iterator[EmulatedReader]:
    """A reader on the pseudo-terminal `folder`/tty."""
    folder.mkdir(exist_ok=True)
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(folder / "tty", theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield EmulatedReader(ours)
    finally:
        ours.close()
        process.join()
