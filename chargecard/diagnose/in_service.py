"""The reader's checks as the running service makes them, in short jobs between its polls."""

from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from billing.errors import LedgerError
from billing.session import State
from chargecard.diagnose import reader_checks as checks
from chargecard.diagnose.card_reading import CardFacts, read_card
from chargecard.diagnose.connect import connect, identity, locate, mismatches
from chargecard.diagnose.examination import Examination
from chargecard.diagnose.findings import Finding, Stop, any_failed, found
from chargecard.diagnose.frames import outline
from chargecard.readers.contract import ReaderError
from chargecard.service.hardware import Hardware
from chargecard.service.host import Host
from chargecard.service.pile import Pile

_T = TypeVar("_T")

_SHOWN_FRAMES = 200
JOB_TIMEOUT_S = 30.0  # longer than a driver's search for a silent reader, and then the doctor's
_BATCH, _BATCH_S = 20, 0.15  # a card that arrives meanwhile waits no longer than this


def examine_in_service(host: Host) -> Examination:
    """For any thread but the reader's."""
    result = Examination([found("service_runs")])
    try:
        pile = host.pile
    except LedgerError as error:
        return Examination([found("service_fault", part="ledger", detail=error)])
    result.tariff = pile.tariffs.current.to_dict()
    result.clock_doubted = not pile.time.is_trusted()
    try:
        if pile.hardware.reader_fault:
            result.findings += _run(pile, _search)
        if not pile.hardware.reader_fault:
            _examine(pile, result)
    except Stop as stop:
        result.findings.append(stop.finding)
    except ReaderError as error:
        result.findings.append(found("reader_dropped", detail=error))
    explained = ("reader", "sam") if any_failed(result.findings) else ()
    for part, cause in host.health().faults.items():
        if part not in explained:
            result.findings.append(found("service_fault", part=part, detail=cause))
    if link := host.link():
        code = "platform_trouble" if link.trouble else "platform_ok"
        result.findings.append(found(code, detail=link.trouble or "", backlog=link.backlog))
    frames = list(pile.frames.copy())[-_SHOWN_FRAMES:]
    result.frames = [outline(event, pile.settings.reader.driver) for event in frames]
    return result


def _examine(pile: Pile, result: Examination) -> None:
    note = result.findings.extend
    note([identity(pile.settings.reader.config())])
    note([found("reader_version", version=pile.hardware.version)])
    line: list[checks.Exchange] = []
    deadline = pile.clock.monotonic() + checks.LINE_TEST_S
    while len(line) < checks.EXCHANGES and pile.clock.monotonic() < deadline:
        line += _run(pile, _sample)
    note([*checks.judge_line(line), *checks.check_echo(pile.hardware.reader)])
    note(_run(pile, _sams))
    result.card = _run(pile, _card)
    if result.card is None:
        note([*_run(pile, _signals), found("card_none")])


def _run(pile: Pile, job: Callable[[Pile], _T]) -> _T:
    def when_idle(hardware: Hardware) -> _T:
        # Asked on the reader's thread, so the answer holds until the job is over.
        if not hardware.reader_fault and _is_serving(pile):
            raise Stop("service_busy")
        return job(pile)

    future = pile.submit(when_idle)
    try:
        return future.result(JOB_TIMEOUT_S)
    except TimeoutError:
        future.cancel()
        raise Stop("service_stuck") from None


def _is_serving(pile: Pile) -> bool:
    """Whether a lock is half made, a SAM has still to sign, or a driver is being asked."""
    return pile.questions.pending is not None or any(
        not session.confirmed or session.state is State.UNSETTLED for session in pile.store.live()
    )


def _search(pile: Pile) -> list[Finding]:
    """Why the reader is offline. Between its own tries the service has the port closed."""
    if not pile.hardware.reader_fault:
        return []
    expected, wiring = pile.settings.reader.config(), pile.hardware.wiring
    actual = locate(expected, wiring)
    with closing(connect(actual, wiring)):
        return [identity(actual), *mismatches(expected, actual)]


def _sample(pile: Pile) -> list[checks.Exchange]:
    return checks.sample_line(pile.hardware.reader, pile.clock, pile.frames, _BATCH, _BATCH_S)


def _sams(pile: Pile) -> list[Finding]:
    """The service tries its open SAMs every few seconds, so they get no command from here."""
    reader, terminals = pile.hardware.reader, pile.hardware.terminal_ids()
    needed, locked = checks.needed_slots(pile.settings), _locked_slots(pile)
    sams = {}
    for slot in checks.slots_to_check(reader, needed):
        if slot in locked:
            sams[slot] = found("sam_holds_lock", slot=slot)
        elif slot in terminals:
            sams[slot] = found("sam_ok", slot=slot, terminal=terminals[slot].hex().upper())
        else:
            sams[slot] = checks.check_sam(reader, slot, pile.settings.cards.purse, may_power=True)
    return list(checks.judge_sams(sams, needed))


def _card(pile: Pile) -> CardFacts | None:
    """Each poll activates a card afresh, so the service never notices."""
    hardware, cards = pile.hardware, pile.settings.cards
    slot = pile.settings.value_slot
    usable = slot in hardware.terminal_ids() and slot not in _locked_slots(pile)
    value_sam = checks.sam_in(hardware.reader, slot, cards.purse) if usable else None
    return read_card(hardware.reader, cards, value_sam, 0)


def _signals(pile: Pile) -> list[Finding]:
    """A light or a beep would mislead a driver."""
    if pile.store.live():
        return [found("signals_skipped")]
    return list(checks.check_signals(pile.hardware.reader, pile.clock))


def _locked_slots(pile: Pile) -> set[int | None]:
    return {session.sam for session in pile.store.live()}
