"""`chargecard init`."""

import os
import re
import shlex
import sys
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from billing.columns import Language
from chargecard.cli.common import SETTINGS_VARIABLE, AsJson, print_json
from chargecard.cli.display import printable
from chargecard.cli.language import of_locale, say, speak
from chargecard.errors import UsageError
from chargecard.starter.roles import SETTINGS, Role
from chargecard.texts import load

if TYPE_CHECKING:
    from chargecard.readers.contract import ReaderConfig
    from chargecard.starter.plan import Plan

T = TypeVar("T")

_MOST_KW = 5000  # above any connector, and below a rating that was typed in watts
_YES, _NO = ("y", "yes", "是"), ("n", "no", "否")
_ROLES_ZH = {"模拟器试用": "trial", "试用": "trial", "充电桩": "pile", "营业厅": "desk"}


def _option(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


def init(
    folder: Annotated[
        Path, typer.Argument(help="Where the files go. It is made if need be.")
    ] = Path(),
    role: Annotated[
        Role | None,
        typer.Option(
            case_sensitive=False,
            help="What to set up. The default is pile with --port or --systemd, and else trial.",
        ),
    ] = None,
    port: Annotated[str | None, _option("Find the reader on this port.", "PORT", "--port")] = None,
    driver: Annotated[str | None, _option("The reader's family, if none answers.", "D")] = None,
    pile_id: Annotated[
        str | None, _option("The pile's or desk's name in the ledger.", "ID", "--id")
    ] = None,
    connectors: Annotated[str | None, _option("How many the pile has.", "N")] = None,
    max_power_kw: Annotated[str | None, _option("The rating of one connector.", "N")] = None,
    systemd: Annotated[
        bool, typer.Option("--systemd", help="Write a systemd unit and a udev rule too.")
    ] = False,
    lang: Annotated[
        Language | None,
        typer.Option(case_sensitive=False, help="The language. Without it, the locale's."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Ask nothing.")] = False,
    as_json: AsJson = False,
) -> None:
    """Set up a pile, a card desk or a trial on the emulator. Overwrites nothing."""
    speak(language := lang or of_locale())
    if not (yes or (sys.stdin and sys.stdin.isatty())):
        raise UsageError("init has questions, and no terminal to ask on; add --yes")
    if port is not None and not port.strip():
        raise UsageError("--port is empty; name the reader's port, or leave it out")

    from chargecard.starter import machine, plan
    from chargecard.starter.folder import require_room, write_all

    talk = _Talk(language, asks=not yes)
    role = talk.answer("role", role, _role, "pile" if port or systemd else "trial")
    _check_role(role, systemd, connectors or max_power_kw)
    systemd = systemd or (role is Role.PILE and talk.answer("systemd", None, _yes, "n"))
    folder = Path(os.path.realpath(folder))
    require_room(folder, role.files(systemd=systemd))

    real, pile = talk if role is not Role.TRIAL else talk.silent, role is Role.PILE
    rated = talk if pile else talk.silent
    name = real.answer("id", pile_id, _id, "DESK1" if role is Role.DESK else "P0001")
    count = rated.answer("connectors", connectors, _connectors, "1")
    rating = rated.answer("max_power_kw", max_power_kw, _rating, None if rated.asks else "360")
    port = real.answer("port", port, str.strip, "")
    reader, notes = _reader(port, driver and driver.strip().lower(), pile, talk)
    chosen = plan.Plan(folder, role, name, reader, count, rating)
    if systemd:
        chosen = replace(chosen, program=machine.this_program())
        if adapter := machine.usb_adapter(reader.port):
            chosen = replace(chosen, adapter=adapter, reader=replace(reader, port=plan.UDEV_PORT))

    write_all(folder, plan.render(chosen, talk.language))
    if pile and yes and max_power_kw is None:
        notes.append(talk.say("no_rating", kw=rating))
    _report(chosen, [*notes, *_notes(chosen, talk)], talk, as_json)


@dataclass(frozen=True)
class _Talk:
    language: Language
    asks: bool

    @property
    def silent(self) -> "_Talk":
        return replace(self, asks=False)

    def say(self, key: str, **values: object) -> str:
        return str(load("init")[key][self.language]).format_map(values)

    def answer(
        self, key: str, given: str | None, parse: Callable[[str], T], default: str | None
    ) -> T:
        """The option if it was given, or else what the user types, until that is right."""
        while given is None and self.asks:
            typed = typer.prompt(self.say(key), default, show_default=bool(default), err=True)
            try:
                return parse(typed)
            except ValueError as error:
                print(say(error), file=sys.stderr)
        try:
            return parse(default or "" if given is None else given)
        except ValueError as error:
            raise UsageError(f"--{key.replace('_', '-')}: {error}") from None


def _plain(text: str) -> str:
    """A Chinese keyboard types full-width letters and digits."""
    return unicodedata.normalize("NFKC", text).strip()


def _yes(text: str) -> bool:
    if (word := _plain(text).lower()) not in _YES + _NO:
        raise ValueError("write one of y, n")
    return word in _YES


def _role(text: str) -> Role:
    word = _plain(text).lower()
    if (word := _ROLES_ZH.get(word, word)) not in list(Role):
        raise ValueError(f"write one of {', '.join(Role)}")
    return Role(word)


def _id(text: str) -> str:
    from chargecard.settings import PILE_ID

    if not re.fullmatch(PILE_ID, _plain(text)):
        raise ValueError("use up to 40 English letters, digits, _ . and -, as in P0001")
    return _plain(text)


def _connectors(text: str) -> int:
    from chargecard.settings import MAX_CONNECTORS

    if _plain(text) not in map(str, range(1, MAX_CONNECTORS + 1)):
        raise ValueError(f"give a number from 1 to {MAX_CONNECTORS}")
    return int(_plain(text))


def _rating(text: str) -> Decimal:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,3})?) ?(?:kw)?", _plain(text).lower())
    if not (match and 0 < Decimal(match[1]) <= _MOST_KW):
        raise ValueError(f"give kilowatts, above 0 and up to {_MOST_KW}, as in 120")
    return Decimal(match[1])


def _check_role(role: Role, systemd: bool, about_connectors: str | None) -> None:
    if systemd and role is not Role.PILE:
        raise UsageError(f"--systemd is for a pile, and not a {role}; leave it out")
    if about_connectors and role is Role.DESK:
        raise UsageError("a desk has no connectors; leave out --connectors and --max-power-kw")


def _reader(
    port: str, driver: str | None, pile: bool, talk: _Talk
) -> tuple["ReaderConfig", list[str]]:
    """The reader's settings, and what the user should know of them."""
    from chargecard.diagnose.findings import Level
    from chargecard.readers.contract import ReaderConfig, Wiring
    from chargecard.readers.registry import DRIVERS
    from chargecard.starter.machine import find_reader
    from chargecard.starter.plan import EMULATOR_PORT, UDEV_PORT

    if driver and driver not in DRIVERS:
        raise UsageError(f"--driver: {driver!r} is unknown; use one of {', '.join(DRIVERS)}")
    if port:
        reader, finding = find_reader(port, driver, Wiring())
        view = finding.view(talk.language)
        if finding.level is Level.OK:
            return reader, [view["message"]]
        unchecked = talk.say("no_reader", driver=reader.driver)
        return reader, [" ".join(filter(None, (view["message"], view["cure"], unchecked)))]
    if driver == "pcsc":
        raise UsageError("--driver pcsc needs the reader's name; give it with --port")
    reader = ReaderConfig(UDEV_PORT if pile else EMULATOR_PORT, driver or "dcp")
    return reader, [talk.say("no_port")] if pile else []


def _notes(chosen: "Plan", talk: _Talk) -> Iterator[str]:
    from chargecard.starter.machine import hidden_from_the_unit
    from chargecard.starter.plan import EMULATOR_PORT

    if chosen.role is Role.PILE:
        yield talk.say("prices")
    if chosen.role is Role.DESK:
        yield talk.say("emulated_desk" if chosen.reader.port == EMULATOR_PORT else "keys")
    if chosen.program and (hidden := hidden_from_the_unit(chosen.folder)):
        yield talk.say("hidden", paths=", ".join(map(str, hidden)))


def _report(chosen: "Plan", notes: list[str], talk: _Talk, as_json: bool) -> None:
    from chargecard.starter.plan import next_commands

    names = chosen.role.files(systemd=bool(chosen.program))
    commands, reader = next_commands(chosen, Path.cwd()), chosen.reader
    named = os.getenv(SETTINGS_VARIABLE)
    if named and Path(os.path.realpath(named)) != chosen.folder / SETTINGS:
        commands.insert(0, shlex.join(["unset", SETTINGS_VARIABLE]))  # or they use that ledger
    if as_json:
        view = {"role": chosen.role, "folder": str(chosen.folder), "files": names}
        line = {"driver": reader.driver, "port": reader.port, "baud": reader.baud}
        print_json(view | line | {"notes": notes, "next": commands})
        return
    lines = [talk.say("wrote", files=", ".join(names), folder=chosen.folder), *notes, ""]
    lines += [talk.say("next_as_root" if chosen.program else "next")]
    print("\n".join(map(printable, [*lines, *(f"  {command}" for command in commands)])))
