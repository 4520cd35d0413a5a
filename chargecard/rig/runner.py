"""Plays a scenario, then asks the emulator's judge about the host."""

import tempfile
import time
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import TextIO

from billing.errors import LedgerError
from billing.money import format_money
from chargecard.errors import Failure, UsageError
from chargecard.rig.language import FORMS, Needs, Step
from chargecard.rig.results import Result, Verdict
from chargecard.rig.scenario import Scenario
from chargecard.rig.stages import HostStage, ServiceStage, Stage
from chargecard.sim.control import Json
from chargecard.sim.faults import LINE_FAULTS
from chargecard.sim.registry import SERIAL_DRIVERS

_HOLD_S = 2.0
_WITHIN_S = 5.0
_RETRY_S = 0.1


def run_on_service(scenario: Scenario, driver: str = "dcp", trace: TextIO | None = None) -> Result:
    """`trace` gets the frames, with each step as a remark above those that it causes."""
    if reason := _wrong_reader(scenario, driver):
        return Result(scenario.name, scenario.title, Verdict.SKIPPED, reason)
    with tempfile.TemporaryDirectory(prefix="chargecard-rig-") as folder:
        stage = ServiceStage(scenario, driver, Path(folder), trace)
        with stage.rig:
            return _play(scenario, stage, trace)


def run_on_host(scenario: Scenario, port: int, hook: Sequence[str] = ()) -> Result:
    stage = HostStage(port, hook)
    reason = _wrong_reader(scenario, stage.control("report")["driver"])
    if reason := reason or out_of_reach(scenario, hooked=bool(hook)):
        return Result(scenario.name, scenario.title, Verdict.SKIPPED, reason)
    try:
        return _play(scenario, stage)
    finally:
        stage.control("remove", {})


def out_of_reach(scenario: Scenario, *, hooked: bool) -> str | None:
    """Why it cannot run under another host, if it cannot."""
    lacking = {Needs.SERVICE: "the built-in service"}
    if not hooked:
        lacking[Needs.CONTROLLER] = "--hook"
    for needs, what in lacking.items():
        for step in scenario.steps:
            if FORMS[step.verb].needs is needs:
                return f"line {step.line}: {step.verb} needs {what}"
    return None


def _wrong_reader(scenario: Scenario, driver: str) -> str | None:
    if scenario.drivers and driver not in scenario.drivers:
        return f"it is for {', '.join(scenario.drivers)}"
    for step in scenario.all("fault"):
        if step.words["kind"] in LINE_FAULTS and driver not in SERIAL_DRIVERS:
            return f"line {step.line}: {step.words['kind']} needs a serial line"
    return None


def _play(scenario: Scenario, stage: Stage, trace: TextIO | None = None) -> Result:
    began_s, place = time.monotonic(), scenario.source
    verdict, detail, told = Verdict.PASSED, "", ""
    try:
        stage.control("remove", {})
        for card in scenario.cards().values():
            stage.control("create", card)
        stage.control("clear", {})
        # A Mifare card that an earlier scenario left locked is not this one's fault.
        inherited = {finding["detail"] for finding in stage.control("report")["findings"]}
        for step in scenario.steps:
            if FORMS[step.verb].setup:
                continue
            place = f"{scenario.source}, {step.place}"
            if trace:
                print(f"# {scenario.name!r}, {step.place}: {step.verb}", file=trace)
            try:
                _do(step, stage)
            finally:
                if news := stage.told():
                    told = f"; at {step.place} the pile {news}"
        place, told = scenario.source, ""
        _judge(scenario, stage.control("report"), inherited)
    except (Failure, UsageError, LedgerError) as error:
        verdict, detail = Verdict.FAILED, f"{place}: {error}{told}"
    return Result(scenario.name, scenario.title, verdict, detail, time.monotonic() - began_s)


def _do(step: Step, stage: Stage) -> None:
    match step.verb:
        case "tap":
            stage.control("present", step.words)
            stage.wait(step.options.get("hold", _HOLD_S))
            stage.control("remove", {})
            stage.pause_after_tap()
        case "present" | "remove" | "fault":
            stage.control(step.verb, {**step.words, **step.options})
        case "restart reader":
            stage.control("restart", {})
        case "wait":
            stage.wait(step.words["duration"])
        case verb if verb.startswith("expect "):
            _expect(step, stage)
        case verb if FORMS[verb].needs is Needs.CONTROLLER:
            wanted, code = step.options.get("refused"), stage.request(step)
            if code != wanted:
                got = f"was refused: {code}" if code else "was accepted"
                raise Failure(f"{verb} {got}" + (f"; expected {wanted}" if wanted else ""))
        case _:
            assert isinstance(stage, ServiceStage)
            stage.act(step)


def _expect(step: Step, stage: Stage) -> None:
    wanted = {**step.words, **step.options}
    until_s = stage.now_s() + wanted.pop("within", _WITHIN_S)
    while True:
        seen = _observe(step, stage)
        wrong = [name for name, value in wanted.items() if not _meets(seen.get(name), value)]
        if not wrong:
            return
        if stage.now_s() >= until_s:
            expected, found = (
                " ".join(f"{name}={_shown(values.get(name))}" for name in wrong)
                for values in (wanted, seen)
            )
            subject = step.verb.removeprefix("expect ")
            if subject == "session" and "id" not in seen:
                found = "no session"
            raise Failure(f"{subject}: expected {expected}, found {found}")
        stage.wait(_RETRY_S)


def _observe(step: Step, stage: Stage) -> Json:
    if step.verb == "expect card":
        cards = {card["name"]: card for card in stage.control("cards")["cards"]}
        return {**cards.get(step.words["card"], {}), **step.words}
    assert isinstance(stage, ServiceStage)
    return stage.observe(step)


def _meets(seen: object, wanted: object) -> bool:
    if isinstance(seen, list):
        return any(_meets(each, wanted) for each in seen)
    if isinstance(wanted, Decimal):
        return seen is not None and Decimal(str(seen)) == wanted
    return _shown(seen).lower() == _shown(wanted).lower()


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_shown, value)) or "none"
    if isinstance(value, Decimal) and value.as_tuple().exponent not in (0, -1):
        return format_money(value)
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _judge(scenario: Scenario, report: Json, inherited: set[str]) -> None:
    allowed = {step.words["offence"] for step in scenario.all("allow")}
    offences = [
        "{offence} at exchange {exchange}: {detail}".format(**finding)
        for finding in report["findings"]
        if finding["offence"] not in allowed and finding["detail"] not in inherited
    ]
    if offences:
        more = f" (and {len(offences) - 3} more)" if len(offences) > 3 else ""
        raise Failure(f"the judge found {'; '.join(offences[:3])}{more}")
    if waiting := report["pending"]:
        raise Failure(f"the fault {waiting[0]} met too few commands to strike, so it is untested")
