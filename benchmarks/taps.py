"""From a card's arrival until the controller hears of it, against the time of its bytes."""

import random
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.emulator import BYTE_S, EmulatedReader, Exchange, emulating
from benchmarks.figures import Figure, Size, median_ms, percentile
from benchmarks.processes import Service, serving
from dcp_protocol import Reader
from dcp_protocol.commands import ACTIVATE
from dcp_protocol.frames import parse

PILES = 4  # in turn, since each must see its card leave before the next tap
FIRMWARE_POLL_S = 0.5
# The exchange after which a state may be announced: the SAM's check of MAC2, and the debit.
_DECIDES = {"charging": bytes.fromhex("10E042"), "settled": bytes.fromhex("FFE07E")}
_REMOVAL_S = 1.6
_WH = 50


@dataclass(frozen=True)
class Tap:
    """Times count from the card's arrival."""

    noticed_s: float
    heard_s: float
    wire_s: float
    host_s: float  # the sum of the gaps between a reply and the next command
    telling_s: float  # from the deciding reply until the controller heard
    exchanges: int


def _found_card(exchange: Exchange) -> bool:
    reply = parse(exchange.reply)
    return parse(exchange.request).code == ACTIVATE.code and bool(reply) and not reply.code


def _account(exchanges: list[Exchange], state: str, arrived_s: float, heard_s: float) -> Tap:
    """The wire time runs from the activation's reply to the deciding reply.

    Whatever else the line carried before that, and the lights after it, count as delay.
    """
    exchanges = [each for each in exchanges if not 0 < each.answered_s < arrived_s]
    first = next(at for at, each in enumerate(exchanges) if _found_card(each))
    decides = (parse(each.request).info.startswith(_DECIDES[state]) for each in exchanges)
    own = exchanges[first : list(decides).index(True) + 1]
    wire_bytes = sum(len(each.request) + len(each.reply) for each in own) - len(own[0].request)
    return Tap(
        noticed_s=own[0].answered_s - arrived_s,
        heard_s=heard_s - arrived_s,
        wire_s=wire_bytes * BYTE_S,
        host_s=sum(own[at].asked_s - own[at - 1].answered_s for at in range(1, len(own))),
        telling_s=heard_s - own[-1].answered_s,
        exchanges=len(own),
    )


class Driver:
    """Plays the drivers and the controller at one pile. Each session has a new card."""

    def __init__(self, reader: EmulatedReader, service: Service) -> None:
        self._reader = reader
        self._service = service
        self._dice = random.Random(service.pid)
        self._card = 0
        self._lifted_s = 0.0

    def start(self) -> Tap:
        self._card += 1
        self._service.post("unplug")
        self._service.post("plug", meter_wh=self._card * _WH)
        return self._finish("charging", self._present())

    def settle(self) -> Tap:
        """The car has ended the charge, and the card comes to pay."""
        self._stop()
        return self._finish("settled", self._present())

    def stop_and_settle(self) -> Tap:
        """The card ends the charge, and stays to pay. The contactor takes no time."""
        arrived_s = self._present()
        self._service.hear("stopping")
        self._stop()
        self._service.listen_on()
        return self._finish("settled", arrived_s)

    def _stop(self) -> None:
        self._service.post("stop", meter_wh=(self._card + 1) * _WH, reason="Local")

    def _present(self) -> float:
        time.sleep(max(0, self._lifted_s + _REMOVAL_S - time.monotonic()))
        # After a stop the SAM signs the amount between two polls, which takes this long at most.
        time.sleep(0.25 if self._service.get("connectors/1")["status"] == "Finishing" else 0)
        self._service.listen()
        time.sleep(self._dice.uniform(0.02, 0.22))  # to arrive at any moment of a poll
        return self._reader.present(self._card)

    def _finish(self, state: str, arrived_s: float) -> Tap:
        heard_s = self._service.hear(state)
        time.sleep(0.02)  # the driver waits for the beep
        exchanges, self._lifted_s = self._reader.lift(), time.monotonic()
        return _account(exchanges, state, arrived_s, heard_s)


@contextmanager
def driving(folders: Sequence[Path]) -> Iterator[list[Driver]]:
    """A pile in each folder."""
    with ExitStack() as stack:
        yield [
            Driver(stack.enter_context(emulating(folder)), stack.enter_context(serving(folder)))
            for folder in folders
        ]


def _firmware_polls_s(folder: Path, count: int) -> Iterator[float]:
    """The time to notice a card that comes at evenly spread moments between two slow polls."""
    with emulating(folder) as emulator, Reader.open(str(folder / "tty")) as reader:
        for number in range(count):
            polled_s = time.monotonic()
            assert reader.activate() is None
            time.sleep(FIRMWARE_POLL_S * (number + 0.5) / count)
            arrived_s = emulator.present(number)
            time.sleep(max(0, polled_s + FIRMWARE_POLL_S - time.monotonic()))
            assert reader.activate()
            yield emulator.lift()[-1].answered_s - arrived_s


def _against_wire(name: str, taps: list[Tap]) -> Iterator[Figure]:
    for title, percent, most in (("median", 50, 1.15), ("p99", 99, 1.5)):
        ratio = percentile([tap.heard_s / tap.wire_s for tap in taps], percent)
        tap = next(tap for tap in taps if tap.heard_s / tap.wire_s == ratio)
        label = f"{name} / wire time, {title} of {len(taps)}"
        yield Figure(label, 1000 * tap.heard_s, "ms", 1000 * tap.wire_s, most=most)
    yield Figure("  host's time between exchanges", median_ms([t.host_s for t in taps]), "ms")
    yield Figure("  last reply to controller", median_ms([t.telling_s for t in taps]), "ms")


def measure(size: Size, folder: Path) -> Iterator[Figure]:
    taps: dict[str, list[Tap]] = defaultdict(list)
    with driving([folder / f"pile{number}" for number in range(PILES)]) as drivers:
        for turn in range(size.taps // PILES):
            taps["start"] += [driver.start() for driver in drivers]
            end = "stop_and_settle" if turn % 3 == 2 else "settle"
            taps[end] += [getattr(driver, end)() for driver in drivers]
    starts = taps["start"]
    yield from _against_wire("card to charging", starts)
    first_ms = median_ms([tap.heard_s for tap in starts[:PILES]])
    yield Figure("  first tap of a process / wire time", first_ms, "ms", 1000 * starts[0].wire_s)
    yield from _against_wire("card to settled", taps["settle"])
    yield from _against_wire("card stops and settles", taps["stop_and_settle"])
    exchanges = statistics.median(tap.exchanges for tap in starts)
    yield Figure("exchanges from activation to charging", exchanges, "", most=7)
    noticed_ms = 1000 * statistics.mean(tap.noticed_s for tap in starts)
    polled_ms = 1000 * statistics.mean(_firmware_polls_s(folder / "polled", size.starts))
    yield Figure("card noticed / polling every 500 ms, mean", noticed_ms, "ms", polled_ms, most=0.1)
