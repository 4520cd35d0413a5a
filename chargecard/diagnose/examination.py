"""The checks of a reader on a port that nobody else holds."""

from collections import deque
from collections.abc import Collection
from dataclasses import replace

from chargecard.diagnose import reader_checks as checks
from chargecard.diagnose.card_reading import read_card
from chargecard.diagnose.connect import connect, identity, locate, mismatches
from chargecard.diagnose.findings import Stop, found
from chargecard.diagnose.frames import outline
from chargecard.diagnose.ports import require_free
from chargecard.diagnose.results import Examination as Examination
from chargecard.readers.contract import Reader, ReaderConfig, ReaderError, Wiring
from chargecard.readers.pcsc.driver import PcscReader
from chargecard.settings import CardSettings, Settings
from dcp_protocol.trace import TraceEvent

DEFAULT_CARDS = CardSettings.model_validate({})
_KEPT_FRAMES = 400
_CARD_WAIT_MS = 700  # long enough for a SAM8 to look for both types


def examine(
    expected: ReaderConfig,
    settings: Settings | None,
    locked: Collection[int] | None,
    wiring: Wiring,
) -> Examination:
    """`locked` has the slots whose SAM holds a lock, or is None if no ledger tells."""
    frames: deque[TraceEvent] = deque(maxlen=_KEPT_FRAMES)
    wiring = replace(wiring, trace=frames.append)
    result, actual = Examination(), expected
    try:
        if expected.driver != "pcsc" and not wiring.open_port:
            require_free(expected.port, wiring.clock)
        actual = locate(expected, wiring)
        differences = list(mismatches(expected, actual)) if settings else []
        with connect(actual, wiring) as reader:
            note = result.findings.extend
            note([identity(actual), *differences])
            note([found("reader_version", version=reader.version())])
            clock = wiring.clock
            line = checks.sample_line(reader, clock, frames, checks.EXCHANGES, checks.LINE_TEST_S)
            note([*checks.judge_line(line), *checks.check_echo(reader)])
            note(checks.check_signals(reader, clock))
            _sams_and_card(reader, settings, locked, result)
    except Stop as stop:
        result.findings.append(stop.finding)
    except ReaderError as error:
        result.findings.append(found("reader_dropped", detail=error))
    result.frames = [outline(event, actual.driver) for event in frames]
    return result


def _sams_and_card(
    reader: Reader, settings: Settings | None, locked: Collection[int] | None, result: Examination
) -> None:
    cards = settings.cards if settings else DEFAULT_CARDS
    needed = checks.needed_slots(settings)
    # Where a reader cannot tell whether a SAM has power, powering it may be a reset.
    blind = isinstance(reader, PcscReader) and reader.switches_sams
    sams = {
        slot: found("sam_holds_lock", slot=slot)
        if slot in (locked or ())
        else checks.check_sam(reader, slot, cards.purse, may_power=locked is not None or not blind)
        for slot in checks.slots_to_check(reader, needed)
    }
    result.findings += checks.judge_sams(sams, needed)
    slot = checks.value_slot(settings)
    usable = slot in sams and sams[slot].code == "sam_ok"
    value_sam = checks.sam_in(reader, slot, cards.purse) if usable else None
    result.card = read_card(reader, cards, value_sam, _CARD_WAIT_MS)
    if result.card is None:
        result.findings.append(found("card_none"))
