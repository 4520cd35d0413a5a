"""Checks of an open reader: its line, its lights and buzzer, and its SAMs."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from statistics import median

from chargecard.cards.errors import CardError, NoApplication
from chargecard.cards.profile import PurseProfile
from chargecard.cards.sam import Sam
from chargecard.clock import Clock
from chargecard.diagnose.findings import Finding, found
from chargecard.readers.contract import (
    Capability,
    Reader,
    ReaderError,
    ReaderOffline,
    SamNotPowered,
)
from chargecard.settings import Settings
from dcp_protocol.trace import TraceEvent

EXCHANGES = 100
LINE_TEST_S = 5.0
_TIMED_OUT_S = 0.95  # every link sends again after 1 s
_SLOW_S = 0.25
_BAD_PERCENT = 5
_LIGHT_S = 0.3


@dataclass(frozen=True, slots=True)
class Exchange:
    took_s: float
    frames_sent: int
    spoilt: bool


def sample_line(
    reader: Reader, clock: Clock, frames: deque[TraceEvent], most: int, within_s: float
) -> list[Exchange]:
    """Version queries. The drivers mend errors silently, so their trace in `frames` is read."""
    exchanges: list[Exchange] = []
    deadline = clock.monotonic() + within_s
    while len(exchanges) < most and (started_s := clock.monotonic()) < deadline:
        last, failed = frames[-1] if frames else None, False
        try:
            reader.version()
        except ReaderOffline:
            raise
        except ReaderError:
            failed = True
        took_s = clock.monotonic() - started_s
        seen = [event.direction for event in _since(frames, last)]
        spoilt = failed or "noise" in seen or took_s >= _TIMED_OUT_S
        exchanges.append(Exchange(took_s, seen.count("tx"), spoilt))
    return exchanges


def _since(frames: deque[TraceEvent], last: TraceEvent | None) -> Iterator[TraceEvent]:
    return takewhile(lambda event: event is not last, reversed(frames))


def judge_line(exchanges: Sequence[Exchange]) -> Iterator[Finding]:
    usual_frames = median(each.frames_sent for each in exchanges) if exchanges else 0
    if not usual_frames:
        return  # a plain PC/SC reader tells its version without a word on the line
    errors = sum(each.spoilt or each.frames_sent > usual_frames for each in exchanges)
    usual_s = median(each.took_s for each in exchanges)
    if errors:
        code = "line_bad" if errors * 100 >= _BAD_PERCENT * len(exchanges) else "line_noisy"
    else:
        code = "line_slow" if usual_s > _SLOW_S else "line_ok"
    yield found(
        code,
        exchanges=len(exchanges),
        errors=errors,
        median_ms=round(usual_s * 1000),
        worst_ms=round(max(each.took_s for each in exchanges) * 1000),
    )


def check_echo(reader: Reader) -> Iterator[Finding]:
    if reader.echoing:
        yield found("line_echo")


def check_signals(reader: Reader, clock: Clock) -> Iterator[Finding]:
    """Only the technician can tell whether they worked."""
    if Capability.LIGHTS in reader.capabilities:
        for green in (True, False):
            reader.set_lights(green=green, red=not green)
            clock.sleep(_LIGHT_S)
        reader.set_lights(green=False, red=False)
        yield found("lights_shown")
    if Capability.BUZZER in reader.capabilities:
        reader.beep(100)
        yield found("buzzer_sounded")
    if not reader.capabilities & {Capability.LIGHTS, Capability.BUZZER}:
        yield found("signals_none")


def value_slot(settings: Settings | None) -> int:
    return settings.value_slot if settings else 1


def needed_slots(settings: Settings | None) -> set[int]:
    return settings.required_slots if settings else {1}


def slots_to_check(reader: Reader, needed: Collection[int]) -> list[int]:
    return sorted({*range(1, min(reader.sam_slots, 2) + 1), *needed})


def check_sam(reader: Reader, slot: int, profile: PurseProfile, *, may_power: bool) -> Finding:
    """Select and read, as the service does at each start. A SAM that answers is not reset."""
    if slot > reader.sam_slots:
        return found("sam_no_slot", slot=slot, slots=reader.sam_slots)
    sam = sam_in(reader, slot, profile)
    try:
        with suppress(SamNotPowered):
            return found("sam_ok", slot=slot, terminal=sam.open().hex().upper())
        if not may_power:
            return found("sam_not_checked", slot=slot)
        reader.sam_power_on(slot)
        return found("sam_ok", slot=slot, terminal=sam.open().hex().upper())
    except SamNotPowered:
        return found("sam_missing", slot=slot)
    except NoApplication:
        return found("sam_foreign", slot=slot, application=profile.sam_application.hex().upper())
    except ReaderOffline:
        raise
    except (ReaderError, CardError) as error:
        return found("sam_faulty", slot=slot, detail=error)


def sam_in(reader: Reader, slot: int, profile: PurseProfile) -> Sam:
    return Sam(partial(reader.sam_apdu, slot), profile)


def judge_sams(by_slot: Mapping[int, Finding], needed: Collection[int]) -> Iterator[Finding]:
    """Trouble matters only in a slot that the pile uses."""
    spare = [n for n, each in by_slot.items() if each.code == "sam_ok" and n not in needed]
    for slot, finding in by_slot.items():
        if slot in needed and finding.code == "sam_missing" and spare:
            yield found("sam_wrong_slot", slot=slot, other=spare[0])
        elif slot not in needed and finding.code == "sam_missing":
            yield found("sam_spare_empty", slot=slot)
        elif slot not in needed and finding.code in ("sam_foreign", "sam_faulty"):
            yield found("sam_spare_unusable", slot=slot)
        else:
            yield finding
