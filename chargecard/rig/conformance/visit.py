"""One run of `rig conform`: find the reader, then make each check that applies to it."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace

from chargecard.diagnose import pile_checks, remote
from chargecard.diagnose.connect import locate
from chargecard.diagnose.findings import Stop
from chargecard.diagnose.probe import has_baud
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.rig.conformance.assumptions import ASSUMPTIONS, BASIC
from chargecard.rig.conformance.checks import run_checks
from chargecard.rig.conformance.clauses import check_reader
from chargecard.rig.conformance.probe import DEFAULT_BAUD
from chargecard.rig.conformance.reliances import RELIANCES, REPLY_TIME
from chargecard.rig.conformance.stand import Stand
from chargecard.rig.results import Result
from chargecard.settings import Settings
from dcp_protocol.serial_port import SerialPort


def require_idle(settings: Settings) -> None:
    """The checks reset the SAM, and a scrap card's lock would overwrite a driver's."""
    if remote.service_runs(settings):
        raise UsageError("the service is running; stop it first, with no session open")
    try:
        with pile_checks.open_ledger(settings) as ledger:
            holders = [session.id for session in ledger.open_sessions() if session.sam]
    except Stop as stop:
        if stop.finding.code == "ledger_none":
            return
        cause = stop.finding.view("en")["message"]
        raise UsageError(f"cannot tell whether a SAM holds a lock: {cause}") from None
    if holders:
        raise UsageError(f"a SAM holds the lock of session {holders[0]}; let that end first")


def check_all(stand: Stand, wiring: Wiring) -> Iterator[Result]:
    """The DCP's manual, if it is a DCP or silent; then what is relied on, and what is assumed."""
    config, answers = stand.plan.config, False
    with suppress(Stop):
        config, answers = locate(config, wiring), True
    if config.driver == "dcp":
        yield from check_manual(config.port, wiring, scrap=stand.plan.scrap)
        config = replace(config, baud=None)  # they leave it at its default
    if config.driver == "dcp" and not answers:
        return
    stand.plan = replace(stand.plan, config=config)
    stand.settings |= _reader_settings(config)
    with closing(stand):
        yield from run_checks([*RELIANCES, *ASSUMPTIONS], stand, stand.clock, BASIC)
        yield from run_checks([REPLY_TIME], stand, stand.clock)


def check_manual(port: str, wiring: Wiring, *, scrap: bool) -> Iterator[Result]:
    with closing((wiring.open_port or SerialPort.open)(port, DEFAULT_BAUD)) as line:
        yield from check_reader(line, wiring.clock, scrap=scrap, fixed_baud=not has_baud(port))


def _reader_settings(config: ReaderConfig) -> dict[str, object]:
    """Those without which the service would not reach the reader."""
    options = {key: config.options.get(key) for key in ("address", "dialect")}
    named = {"driver": config.driver, "baud": config.baud, **options}
    return {f"reader.{key}": value for key, value in named.items() if value is not None}
