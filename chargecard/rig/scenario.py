"""Reads a scenario file, and finds every mistake that can be found without running it."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from billing.errors import InputError
from billing.money import format_money, parse_wh, quoted
from billing.textfiles import open_text
from chargecard.errors import UsageError
from chargecard.readers.registry import check_reader
from chargecard.rig.language import FORMS, Step, parse_line
from chargecard.settings import Settings, parse_settings
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam
from chargecard.sim.control import Control
from chargecard.sim.purse_chip import Random

SUFFIX = ".scenario"
_SHIPPED = Path(__file__).with_name("scenarios")
_MAX_BYTES = 1 << 20
_MAX_STEPS = 2000
_MAX_SAMS = 8


@dataclass(frozen=True)
class Scenario:
    name: str
    source: str  # what an error calls the file
    steps: tuple[Step, ...]

    def all(self, verb: str) -> list[Step]:
        return [step for step in self.steps if step.verb == verb]

    @property
    def title(self) -> str:
        return " ".join(step.words["text"] for step in self.all("title"))

    @property
    def drivers(self) -> list[str]:
        """The only ones that it runs on; empty for any."""
        return [step.words["driver"] for step in self.all("driver")]

    @property
    def zone(self) -> str:
        return str(next((step.words["zone"] for step in self.all("timezone")), "Asia/Shanghai"))

    def cards(self) -> dict[str, dict[str, Any]]:
        """What `Control.create` needs for each card, be it declared or a built-in kind."""
        used = [name for step in self.steps for name in _cards_of(step)]
        cards = {name: {"name": name, "kind": name, "fields": {}} for name in used}
        return cards | {step.words["name"]: _creation(step) for step in self.all("card")}

    def settings(self) -> dict[str, Any]:
        sections: dict[str, Any] = {}
        for step in self.all("set"):
            *path, key = step.words["key"].split(".")
            table = sections
            for name in path:
                table = table.setdefault(name, {})
            table[key] = step.words["value"]
        return sections

    def tariff(self) -> str:
        prices = {step.words["from"]: step.words["yuan"] for step in self.all("price")}
        lines = [f"timezone = {json.dumps(self.zone)}"]
        for number, (start, yuan) in enumerate(sorted((prices or {"00:00": 1}).items())):
            lines += [f"[bands.band{number}]", f'electricity = "{yuan}"', 'service = "0"']
            lines += ["[[periods]]", f'from = "{start}"', f'band = "band{number}"']
        return "\n".join(lines)

    def bench(self, driver: str, random: Random) -> Bench:
        options = {name: v for step in self.all("reader") for name, v in step.options.items()}
        count, t0 = options.pop("sams", 2), options.pop("t0", False)
        if count > _MAX_SAMS:
            raise InputError(f"sams: use a number from 0 to {_MAX_SAMS}")
        sams = {slot: make_sam(slot, random=random) for slot in range(1, count + 1)}
        return Bench(driver, options=options, sams=sams, t0=t0)

    def wall_ms(self, step: Step) -> int:
        """The time that a `clock` step names."""
        try:
            moment = datetime.fromisoformat(step.words["time"].upper())
            if not 1970 <= moment.year <= 2200:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{quoted(step.words['time'])} is not a time from 1970 to 2200;"
                " write it as 2026-03-01T23:30"
            ) from None
        return int(moment.replace(tzinfo=moment.tzinfo or ZoneInfo(self.zone)).timestamp() * 1000)


def shipped() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob(f"*{SUFFIX}"))


def shipped_path(name: str) -> Path:
    return _SHIPPED / f"{name}{SUFFIX}"


def find(name: str) -> list[Path]:
    """A file, the scenarios of a folder, or the shipped ones whose names begin so."""
    path = Path(name)
    try:
        if path.is_file():
            return [path]
        inside = sorted(path.glob(f"*{SUFFIX}")) if name and path.is_dir() else []
    except OSError:
        inside = []
    named = [each for each in shipped() if f"{each}-".startswith(f"{name}-")]
    if not (inside or named):
        raise UsageError(
            f"{name!r} is no file, no folder with *{SUFFIX} files and no shipped scenario;"
            " `chargecard rig run --list` names those"
        )
    return inside or [shipped_path(each) for each in named]


def load(path: Path, driver: str = "dcp") -> Scenario:
    """Raises `InputError` with the file and the line of the first mistake."""
    source = path.name if path.parent == _SHIPPED else str(path)
    with open_text(path, _MAX_BYTES) as file:
        lines = file.read().split("\n")
    steps: list[Step] = []
    for number, line in enumerate(lines, 1):
        with _at(source, number):
            if step := parse_line(number, line):
                _check_place(step, steps)
                steps.append(step)
    steps = _unrolled(steps, source)
    if all(FORMS[step.verb].setup for step in steps):
        raise InputError(f"{source}: it has no steps; add some, such as tap purse")
    scenario = Scenario(path.stem, source, tuple(steps))
    _rehearse(scenario, driver if driver in (scenario.drivers or [driver]) else scenario.drivers[0])
    return scenario


@contextmanager
def _at(source: str, line: int) -> Iterator[None]:
    try:
        yield
    except (InputError, UsageError) as error:
        raise InputError(f"{source}, line {line}: {error}") from None


def _unrolled(written: list[Step], source: str) -> list[Step]:
    """The steps, with those between `repeat` and `end` written out for each round."""
    steps: list[Step] = []
    rest = iter(written)
    for step in rest:
        with _at(source, step.line):
            if step.verb == "end":
                raise InputError("this ends nothing; put repeat COUNT above the steps to repeat")
            if "rise" in step.options:
                raise InputError("rise is for a step between repeat and end; remove it")
            more = _rounds(step.words["count"], rest) if step.verb == "repeat" else [step]
            steps += islice(more, _MAX_STEPS + 1)
            if len(steps) > _MAX_STEPS:
                raise InputError(f"a scenario has at most {_MAX_STEPS} steps, with all its rounds")
    return steps


def _rounds(count: int, rest: Iterator[Step]) -> Iterator[Step]:
    body = []
    while (step := next(rest, None)) and step.verb not in ("repeat", "end"):
        body.append(step)
    if not step:
        raise InputError("this repeat has no end; write end below its steps")
    if step.verb == "repeat":
        raise InputError(f"a repeat cannot hold another; write end above line {step.line}")
    if not (count and body):
        raise InputError("this repeats nothing; give a count from 1, and steps above the end")
    for done in range(count):
        for step in body:
            words = dict(step.words)
            if "rise" in step.options:
                words["wh"] += done * step.options["rise"]
                parse_wh(words["wh"])  # it may have risen past any meter
            yield replace(step, words=words, round=done + 1)


def _clash(one: Step, other: Step) -> bool:
    """Whether two set-up lines settle the same thing."""
    if one.verb != other.verb:
        return False
    if one.verb == "set":
        short, long = sorted(f"{step.words['key']}." for step in (one, other))
        return long.startswith(short)
    word = {"card": "name", "price": "from"}.get(one.verb)
    return bool(one.words[word] == other.words[word]) if word else one.verb == "timezone"


def _check_place(step: Step, before: list[Step]) -> None:
    if len(before) >= _MAX_STEPS:
        raise InputError(f"a scenario has at most {_MAX_STEPS} steps; split it")
    if not FORMS[step.verb].setup:
        return
    if before and not FORMS[before[-1].verb].setup:
        raise InputError(f"{step.verb} sets the scene; move it above the first action")
    for earlier in before:
        if _clash(step, earlier):
            raise InputError(f"line {earlier.line} has settled this already; keep one")


def _cards_of(step: Step) -> list[str]:
    named: str = (step.options if step.verb in ("fault", "remove") else step.words).get("card", "")
    if step.verb in ("tap", "present"):
        return named.split("+")
    return [named] if named else []


def _creation(step: Step) -> dict[str, Any]:
    fields = dict(step.options)
    balance = format_money(fields.pop("balance")) if "balance" in fields else None
    return {**step.words, "balance": balance, "fields": fields}


def _rehearse(scenario: Scenario, driver: str) -> None:
    """Let the emulator and the settings judge their own lines, on a bench that is thrown away."""
    bench = Bench(driver)
    for step in scenario.all("reader"):
        with _at(scenario.source, step.line):
            bench = replace(scenario, steps=(step,)).bench(driver, bytes)
    connectors = _checked_settings(scenario, bench).pile.connectors
    serial = Bench("dcp")  # it takes every kind of fault
    control = Control(serial, serial.clock)
    for step in scenario.steps:
        with _at(scenario.source, step.line):
            if step.verb == "card":
                control.create(**_creation(step))
            elif step.verb == "fault":
                control.fault(**step.words, **step.options)
                control.clear()
            elif step.verb == "clock":
                scenario.wall_ms(step)
            else:
                for name in _cards_of(step):
                    control.card(name)
            if not 1 <= {**step.words, **step.options}.get("connector", 1) <= connectors:
                raise InputError(f"the connectors are 1 to {connectors}; set pile.connectors")


def _checked_settings(scenario: Scenario, bench: Bench) -> Settings:
    sections, config = scenario.settings(), bench.config
    reader = {"driver": config.driver, "port": config.port, **sections.get("reader", {})}
    try:
        settings = parse_settings({**sections, "reader": reader, "tariff": {"file": "-"}}, Path())
        if "reader" in sections:
            check_reader(settings.reader.config())
    except UsageError as error:
        lines = {step.words["key"].rpartition(".")[2]: step.line for step in scenario.all("set")}
        named = [lines[word] for word in re.findall(r"\w+", str(error)) if word in lines]
        line = named[0] if named else max(lines.values(), default=1)
        raise InputError(f"{scenario.source}, line {line}: {error}") from None
    return settings
