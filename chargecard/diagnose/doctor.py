"""One run of the doctor: which checks apply, and in what order."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from billing.card_ids import card_ending
from billing.errors import LedgerError
from billing.ledger.store import Ledger
from chargecard.diagnose import pile_checks, remote
from chargecard.diagnose.card_reading import CardFacts
from chargecard.diagnose.card_story import Witness
from chargecard.diagnose.examination import DEFAULT_CARDS, Examination, examine
from chargecard.diagnose.findings import Finding, Stop, found
from chargecard.diagnose.ports import is_pcsc_name, list_ports, rivals
from chargecard.diagnose.tariff_in_force import InForce, check_tariff
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.registry import check_reader
from chargecard.settings import Settings

_KEPT_EVENTS, _KEPT_SESSIONS = 300, 50


@dataclass
class Report:
    """`events` and `sessions` are the ledger's latest, with whole card numbers."""

    findings: list[Finding] = field(default_factory=list)
    frames: list[str] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)
    sessions: list[dict[str, Any]] = field(default_factory=list)
    tariff: InForce | None = None


def diagnose_port(port: str | None, wiring: Wiring) -> Report:
    """With no settings: the reader on one port, or else the list of ports."""
    if port is None:
        return Report(list_ports(wiring))
    expected = ReaderConfig(port, "pcsc" if is_pcsc_name(port) else "dcp")
    seen = examine(expected, None, None, wiring)
    now_ms = wiring.clock.wall_ms()
    witness = Witness(DEFAULT_CARDS, None, now_ms, datetime.now().astimezone().tzinfo or UTC)
    return Report([*seen.findings, *_cards(witness, seen.card, None)], seen.frames)


def diagnose_pile(
    settings: Settings,
    wiring: Wiring,
    read_token: Callable[[Path], str],
    *,
    port: str | None = None,
    card: str | None = None,
) -> Report:
    """`port` stands in for the one in the settings, and `card` is a number to explain."""
    report, ledger, locked = Report(), None, None
    with ExitStack() as stack:
        try:
            ledger = stack.enter_context(pile_checks.open_ledger(settings))
            locked = {session.sam for session in ledger.open_sessions() if session.sam}
            records = list(pile_checks.check_sessions(ledger))
            records += pile_checks.check_credit(settings, ledger, wiring.clock.wall_ms())
            _keep_history(ledger, report)
        except Stop as stop:
            records = [stop.finding]
            locked = set() if stop.finding.code == "ledger_none" else None
        except (LedgerError, ValueError) as error:
            path = pile_checks.ledger_file(settings)
            ledger, records = None, [found("ledger_damaged", path=path, detail=error)]
        seen = _examine(settings, port, locked, wiring, read_token)
        now_ms = wiring.clock.wall_ms()
        report.frames = seen.frames
        of_tariff, report.tariff = check_tariff(settings, ledger, seen.tariff, now_ms)
        tariff = report.tariff.tariff if report.tariff else None
        zone = tariff.zone if tariff else UTC
        witness = Witness(settings.cards, ledger, now_ms, zone, tariff, seen.clock_doubted)
        has_link = any(each.code.startswith("platform_") for each in seen.findings)
        report.findings = [
            *(finding for finding in seen.findings if not (card and finding.code == "card_none")),
            *records,
            *(() if has_link else pile_checks.check_platform(settings, ledger)),
            *pile_checks.check_pairing(settings),
            *pile_checks.check_disk(settings),
            pile_checks.check_clock(now_ms, zone, ledger),
            *of_tariff,
            *_cards(witness, seen.card, card),
        ]
    return report


def _examine(
    settings: Settings,
    port: str | None,
    locked: set[int] | None,
    wiring: Wiring,
    read_token: Callable[[Path], str],
) -> Examination:
    expected = settings.reader.config()
    same_port = port is None or os.path.realpath(port) == os.path.realpath(expected.port)
    # Two parts of a name may mean one PC/SC reader.
    if (same_port or expected.driver == "pcsc") and remote.service_runs(settings):
        try:
            token = read_token(settings.api.token_file)
        except UsageError as error:
            return Examination([found("service_token_unread", detail=error)])
        seen = remote.ask_service(settings.api, token)
        if others := rivals(expected.port):
            rest = (finding for finding in seen.findings if finding.code != "port_busy")
            seen.findings = [*others, *rest]
        return seen
    expected = replace(expected, port=port or expected.port)
    try:
        check_reader(expected)
    except UsageError as error:
        return Examination([found("settings_wrong", detail=error)])
    return examine(expected, settings, locked, wiring)


def _cards(witness: Witness, facts: CardFacts | None, number: str | None) -> Iterator[Finding]:
    try:
        if facts:
            yield from witness.about_card(facts)
        if number is None or (facts and number in facts.names):
            return
        if facts and card_ending(number) and any(name.endswith(number) for name in facts.names):
            return
        if witness.ledger and card_ending(number):
            yield from witness.about_ending(witness.ledger, number)
        elif witness.ledger:
            yield from witness.about_number(witness.ledger, number)
        else:
            yield found("card_no_ledger", card=number)
    except LedgerError as error:
        yield found("card_records_damaged", detail=error)


def _keep_history(ledger: Ledger, report: Report) -> None:
    report.events = ledger.events(max(ledger.last_event() - _KEPT_EVENTS, 0), _KEPT_EVENTS)
    report.sessions = [session.view() for session in ledger.sessions(_KEPT_SESSIONS).sessions]
