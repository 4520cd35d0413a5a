"""Where a scenario is played: on the built-in service, or on an emulator under another host."""

import os
import random
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, Protocol, TextIO

from billing.lists import ListRow
from billing.lists_store import put_rows
from billing.money import parse_wh, wh_number
from chargecard.errors import Failure
from chargecard.rig.language import Step
from chargecard.rig.scenario import Scenario
from chargecard.rig.simulated import SimulatedPile
from chargecard.rig.trace import trace_to
from chargecard.service.refusals import RequestRefused
from chargecard.sim.bay import Operation
from chargecard.sim.builtin import TEST_PIN
from chargecard.sim.control import Control, Json
from chargecard.sim.control_client import call

_HOOK_TIMEOUT_S = 60
_TOLD = {
    "present_again": "asked the driver to present the card again",
    "pin_required": "asked the driver for the PIN",
    "plug_awaited": "asked the driver to plug the car in",
    "receipt": "showed the driver a receipt, and started nothing",
}


class Stage(Protocol):
    def control(self, route: str, body: Mapping[str, Any] | None = None) -> Json:
        """A method of the emulator's `Control`. Questions have no `body`."""

    def now_s(self) -> float: ...

    def wait(self, seconds: float) -> None: ...

    def pause_after_tap(self) -> None:
        """Long enough for the host to see that the card has gone."""

    def request(self, step: Step) -> str | None:
        """Do what a controller would. Returns the code of the refusal, if there is one."""

    def told(self) -> str | None:
        """What the pile has said to the driver since the last call, other than "done"."""


class ServiceStage:
    """The production service under a simulated clock. The same scenario always runs the same."""

    def __init__(
        self, scenario: Scenario, driver: str, folder: Path, trace: TextIO | None = None
    ) -> None:
        chance = random.Random(1).randbytes
        bench = scenario.bench(driver, chance)
        if trace:
            bench.wiring = replace(bench.wiring, trace=trace_to(trace, driver, bench.clock))
        self._scenario = scenario
        self._control = Control(bench, bench.clock, random=chance)
        self._apdus: list[bytes] = []
        self._events_before_card = 0
        self._events_told = 0
        bench.bay.after.append(self._keep_apdu)
        self.rig = SimulatedPile(
            folder, settings=scenario.settings(), tariff=scenario.tariff(), bench=bench
        )

    def control(self, route: str, body: Mapping[str, Any] | None = None) -> Json:
        if route == "present":
            self._events_before_card = len(self.rig.events)
        answer: Json = getattr(self._control, route)(**(body or {}))
        return answer

    def now_s(self) -> float:
        return self.rig.clock.monotonic()

    def wait(self, seconds: float) -> None:
        self.rig.run(seconds)

    def pause_after_tap(self) -> None:
        self.rig.lift()

    def request(self, step: Step) -> str | None:
        self.rig.skip(step.options.get("after", 0))
        arguments: list[object] = [step.options.get("connector", 1)]
        arguments += [parse_wh(step.words["wh"])] if step.words else []
        arguments += ["Local"] if step.verb == "stop" else []
        try:
            getattr(self.rig.controller, step.verb)(*arguments)
        except RequestRefused as refusal:
            return refusal.code
        return None

    def told(self) -> str | None:
        news, self._events_told = self.rig.events[self._events_told :], len(self.rig.events)
        for event in reversed(news):
            if event["type"] == "card_refused":
                return f'refused the card as {event["reason"]}: "{event["message"]}"'
            if event["type"] in _TOLD:
                return _TOLD[event["type"]]
        return None

    def act(self, step: Step) -> None:
        """The steps that reach inside the service."""
        rig = self.rig
        match step.verb:
            case "restart service":
                rig.restart(step.options.get("down", 0))
            case "clock":
                rig.clock.set_wall(self._scenario.wall_ms(step))
            case "list":
                with rig.pile.ledger.write() as transaction:
                    row = ListRow(step.words["number"], step.words["list"], **step.options)
                    put_rows(transaction.connection, [row])
            case "pin":
                self._enter_pin(TEST_PIN if step.words["which"] == "right" else TEST_PIN[::-1])

    def observe(self, step: Step) -> Json:
        """What an `expect` is about, under the names of its words and options."""
        rig, words = self.rig, step.words
        match step.verb.removeprefix("expect "):
            case "session":
                view = next((session.view() for session in rig.sessions()), {})
                return {**view, "flag": view.get("flags")}
            case "sessions":
                return {"count": len(rig.sessions())}
            case "connector":
                state = rig.controller.connector(words["connector"])
                limit = None if state.limit_dwh is None else wh_number(state.limit_dwh)
                seen = {"continue": state.may_deliver, "limit_wh": limit, "status": state.status}
                return {**words, **seen}
            case "refused":
                events = rig.events[self._events_before_card :]
                return {"reason": [e["reason"] for e in events if e["type"] == "card_refused"]}
            case "event":
                return {**words, "count": sum(e["type"] == words["type"] for e in rig.events)}
            case "apdu":
                start = bytes.fromhex(words["apdu"])
                return {**words, "count": sum(apdu.startswith(start) for apdu in self._apdus)}
        return {"health": list(rig.host.health().faults) or "ok"}

    def _enter_pin(self, pin: str) -> None:
        questions = self.rig.pile.questions
        for _ in range(25):
            if (asked := questions.pending) and asked.kind == "pin" and not asked.answered:
                questions.give_pin(asked.id, pin)
                return
            self.wait(0.2)
        raise Failure("the service asked for no PIN")

    def _keep_apdu(self, operation: Operation) -> None:
        if operation.name == "apdu":
            self._apdus.append(operation.data)


class HostStage:
    """A running `chargecard sim`, in real time. `hook` is a command that plays the controller."""

    def __init__(self, port: int, hook: Sequence[str]) -> None:
        self._port = port
        self._hook = hook

    def control(self, route: str, body: Mapping[str, Any] | None = None) -> Json:
        if route == "create" and body:
            # The host remembers earlier runs, and would take the same card anew for a copy.
            uid = b"\xc0" + os.urandom(3)
            body = {**body, "fields": {"uid": uid.hex(), **body["fields"]}}
        answer: Json = call(self._port, route, body)
        return answer

    def now_s(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)

    def pause_after_tap(self) -> None:
        self.wait(2.5)

    def told(self) -> str | None:
        return None  # another host's display is out of sight

    def request(self, step: Step) -> str | None:
        self.wait(step.options.get("after", 0))
        command = [*self._hook, step.verb, str(step.options.get("connector", 1))]
        command += [f"{Decimal(step.words['wh']):f}"] if step.words else []
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_HOOK_TIMEOUT_S
            )
        except subprocess.TimeoutExpired:
            raise Failure(f"the hook did not finish within {_HOOK_TIMEOUT_S} s") from None
        except OSError as error:
            raise Failure(f"the hook cannot run ({error.strerror}); check its first line") from None
        if done.returncode == 0:
            return None
        said = (done.stdout + done.stderr).decode(errors="replace").strip().rpartition("\n")[2]
        return said[:200] or f"exit status {done.returncode} of the hook"
