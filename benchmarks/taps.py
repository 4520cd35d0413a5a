"""From a card's arrival until the controller hears of it, against the time of its bytes."""

import random
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.commits import CHECKOUT
from benchmarks.emulator import BYTE_S, EmulatedReader, Exchange, emulating
from benchmarks.figures import Figure, Size, median_ms, percentile
from benchmarks.processes import Service, cpu_s, serving
from dcp_protocol import Reader
from dcp_protocol.commands import ACTIVATE
from dcp_protocol.frames import parse

PILES = 4  # in turn, since each must see its card leave before the next tap
BASELINE_PILES = 2
FIRMWARE_POLL_S = 0.5
REMOVAL_S = 1.6
# The exchange after which a state may be announced: the SAM's check of MAC2, and the debit.
_DECIDES = {"charging": bytes.fromhex("10E042"), "settled": bytes.fromhex("FFE07E")}
_SIGNING_S = 0.25  # after a stop the SAM signs the amount, between two polls
_WH = 100
# What each tap is called, and the bound of its median.
_KINDS = {
    "start": ("card to charging", 1.15),
    "settle": ("card to settled", 1.15),
    "stop_and_settle": ("card stops and settles", 1.25),
}


@dataclass(frozen=True)
class Tap:
    """Times count from the card's arrival."""

    found_s: float  # when the reader began to answer the poll that found the card
    noticed_s: float
    heard_s: float
    wire_s: float
    host_s: float  # the sum of the gaps between a reply and the next command
    telling_s: float  # from the deciding reply until the controller heard
    exchanges: int
    cpu_s: float = 0.0  # the service's, while the card was there


def _found_card(exchange: Exchange) -> bool:
    reply = parse(exchange.reply)
    return parse(exchange.request).code == ACTIVATE.code and bool(reply) and not reply.code


def _account(exchanges: list[Exchange], state: str, arrived_s: float, heard_s: float) -> Tap:
    """The wire time runs from the activation's reply to the deciding reply.

    Whatever the line carried before that counts as delay.
    """
    exchanges = [each for each in exchanges if not 0 < each.answered_s < arrived_s]
    first = next(at for at, each in enumerate(exchanges) if _found_card(each))
    decides = (parse(each.request).info.startswith(_DECIDES[state]) for each in exchanges)
    own = exchanges[first : list(decides).index(True) + 1]
    wire_bytes = sum(len(each.request) + len(each.reply) for each in own) - len(own[0].request)
    return Tap(
        found_s=own[0].answered_s - len(own[0].reply) * BYTE_S - arrived_s,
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
        self.reader = reader
        self.service = service
        self._dice = random.Random(service.pid)
        self._card = 0
        self._ready_s = 0.0  # for the next tap
        self._cpu_before_s = 0.0
        self._stopped = False

    def start(self) -> Tap:
        self._card, self._stopped = self._card + 1, False
        self.service.post("unplug")
        self.service.post("plug", meter_wh=self._card * _WH)
        return self._finish("charging", self._present())

    def meter(self, readings: int) -> None:
        """Each is 1 Wh more. They come without a pause."""
        for wh in range(1, readings + 1):
            assert self.service.post("meter", meter_wh=self._card * _WH + wh)["continue"]

    def stop(self) -> None:
        if not self._stopped:
            self.service.post("stop", meter_wh=(self._card + 1) * _WH, reason="Local")
            self._stopped = True
            self._ready_s = max(self._ready_s, time.monotonic() + _SIGNING_S)

    def settle(self) -> Tap:
        """The car has ended the charge, and the card comes to pay."""
        self.stop()
        return self._finish("settled", self._present())

    def stop_and_settle(self) -> Tap:
        """The card ends the charge, and stays to pay. The contactor takes no time."""
        arrived_s = self._present()
        self.service.hear("stopping")
        self.stop()
        self.service.listen_on()
        return self._finish("settled", arrived_s)

    def _present(self) -> float:
        time.sleep(max(0, self._ready_s - time.monotonic()))
        self.service.listen()
        time.sleep(self._dice.uniform(0.02, 0.22))  # to arrive at any moment of a poll
        self._cpu_before_s = cpu_s(self.service.pid)
        return self.reader.present(self._card)

    def _finish(self, state: str, arrived_s: float) -> Tap:
        heard_s = self.service.hear(state)
        time.sleep(0.02)  # the driver waits for the beep
        exchanges, self._ready_s = self.reader.lift(), time.monotonic() + REMOVAL_S
        used_s = cpu_s(self.service.pid) - self._cpu_before_s
        return replace(_account(exchanges, state, arrived_s, heard_s), cpu_s=used_s)


@contextmanager
def driving(piles: Sequence[tuple[Path, Path]]) -> Iterator[list[Driver]]:
    """Each pile is given as its folder, and the code that its service comes from."""
    with ExitStack() as stack:
        yield [
            Driver(
                stack.enter_context(emulating(folder)), stack.enter_context(serving(folder, code))
            )
            for folder, code in piles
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


def _against_wire(
    name: str, times_s: list[tuple[float, float]], percent: int, most: float | None = None
) -> Figure:
    """The tap whose ratio of its time to its wire time lies at that percentile."""
    _, tap_s, wire_s = percentile([(each / wire, each, wire) for each, wire in times_s], percent)
    title = "median" if percent == 50 else f"p{percent} of {len(times_s)}"
    return Figure(f"{name} / wire time, {title}", 1000 * tap_s, "ms", 1000 * wire_s, most=most)


def _figures(name: str, taps: list[Tap], most: float) -> Iterator[Figure]:
    whole = [(tap.heard_s, tap.wire_s) for tap in taps]
    yield _against_wire(name, whole, 50, most)
    yield _against_wire(name, whole, 99, 1.5)
    found = [(tap.heard_s - tap.found_s, tap.wire_s) for tap in taps]
    for percent in (50, 99):
        yield _against_wire("  from the poll that finds it", found, percent)
    yield Figure("  until a poll finds it", median_ms([tap.found_s for tap in taps]), "ms")
    yield Figure("  host's time between exchanges", median_ms([t.host_s for t in taps]), "ms")
    yield Figure("  last reply to controller", median_ms([t.telling_s for t in taps]), "ms")
    yield Figure("  exchanges", statistics.median(tap.exchanges for tap in taps), "")


def _take_turns(size: Size, folder: Path) -> dict[tuple[Path, str], list[Tap]]:
    """The taps, by code and kind."""
    codes = [CHECKOUT] * PILES + size.codes[1:] * BASELINE_PILES
    taps = defaultdict(list)
    with driving([(folder / f"pile{at}", code) for at, code in enumerate(codes)]) as drivers:
        for turn in range(size.taps // PILES):
            for kind in ("start", "stop_and_settle" if turn % 2 else "settle"):
                for driver in drivers if kind == "settle" else ():
                    driver.stop()  # so that the SAMs all sign at once
                for code, driver in zip(codes, drivers, strict=True):
                    taps[code, kind].append(getattr(driver, kind)())
    return taps


def measure(size: Size, folder: Path) -> Iterator[Figure]:
    taps = _take_turns(size, folder)
    for kind, (name, most) in _KINDS.items():
        yield from _figures(name, taps[CHECKOUT, kind], most)
        if size.against:
            medians_ms = (median_ms([t.heard_s for t in taps[code, kind]]) for code in size.codes)
            yield size.compared("  median", medians_ms, "ms")
            found = [(t.heard_s - t.found_s, t.wire_s) for t in taps[size.against.folder, kind]]
            yield _against_wire(f"  {size.against.name}, from the poll that finds it", found, 50)
    starts = taps[CHECKOUT, "start"]
    # Every later start follows a driver who has just paid, so the pile looks for a second card.
    first = [(tap.heard_s - tap.found_s, tap.wire_s) for tap in starts[:PILES]]
    yield _against_wire("a process's first start, from the poll", first, 50)
    yield Figure("  exchanges", starts[0].exchanges, "")
    noticed_ms = 1000 * statistics.mean(tap.noticed_s for tap in starts)
    polled_ms = 1000 * statistics.mean(_firmware_polls_s(folder / "polled", size.starts))
    yield Figure("card noticed / polling every 500 ms, mean", noticed_ms, "ms", polled_ms, most=0.1)
