"""What is to be set up, and the files and commands that follow from it."""

import json
import re
import secrets
import shlex
from dataclasses import dataclass
from decimal import Decimal
from importlib.resources import files
from pathlib import Path
from string import Template

from chargecard.cards.keys import KEY_NAMES
from chargecard.errors import UsageError
from chargecard.readers.contract import ReaderConfig
from chargecard.starter.roles import KEYS, RULE, SETTINGS, TARIFF, UNIT, Role

EMULATOR_PORT = "reader"
UDEV_PORT = "/dev/chargecard-reader"
_STATE_FOLDER = "/var/lib/chargecard/"  # the unit's StateDirectory


@dataclass(frozen=True)
class Adapter:
    """A USB serial adapter, as udev knows it. The defaults match none, and are there to edit."""

    socket: str = "EDIT"
    vendor: str = "EDIT"
    product: str = "EDIT"
    interface: int | None = None  # only on an adapter with several ports


@dataclass(frozen=True)
class Plan:
    folder: Path
    role: Role
    id: str
    reader: ReaderConfig
    connectors: int
    max_power_kw: Decimal
    program: tuple[str, ...] | None = None  # how systemd starts chargecard, if it is to
    adapter: Adapter = Adapter()


def render(plan: Plan, language: str) -> dict[str, str]:
    """The text of each file, by its name."""

    def fill(name: str, **values: object) -> str:
        text = files(__package__).joinpath("templates", name).read_text(encoding="utf-8")
        return Template(_commented_in(language, text)).substitute(values)

    texts = {TARIFF: fill(TARIFF)}
    if plan.role is Role.DESK:
        keys = (f'{name} = "{secrets.token_hex(16).upper()}"' for name in KEY_NAMES)
        texts[KEYS] = fill(KEYS, keys="\n".join(keys))
    if plan.program:
        words = (*plan.program, "serve", "--config", str(plan.folder / SETTINGS))
        texts[UNIT] = fill(UNIT, command=" ".join(map(_unit_word, words)))
        port = plan.adapter.interface
        interface = "" if port is None else f' ENV{{ID_USB_INTERFACE_NUM}}=="{port:02x}",'
        texts[RULE] = fill(RULE, **vars(plan.adapter) | {"interface": interface})
    texts[SETTINGS] = fill(
        "desk.toml" if plan.role is Role.DESK else "pile.toml",
        id=plan.id,
        connectors=plan.connectors,
        max_power_kw=f"{plan.max_power_kw:f}",
        reader=_reader_lines(plan.reader),
        state=_STATE_FOLDER if plan.program else "",
    )
    return texts


def _commented_in(language: str, text: str) -> str:
    """In a template, `#zh` lines translate the comment above them."""
    kept = r"\2" if language == "zh" else r"\1"
    return re.sub(r"(?m)^((?:#(?!zh ).*\n)+)((?:#zh .*\n)+)", kept, text).replace("#zh ", "# ")


def _reader_lines(reader: ReaderConfig) -> str:
    values = {"driver": reader.driver, "port": reader.port, "baud": reader.baud, **reader.options}
    given = {key: value for key, value in values.items() if value is not None}
    return "\n".join(f"{key} = {json.dumps(it, ensure_ascii=False)}" for key, it in given.items())


def _unit_word(word: str) -> str:
    if not word.isprintable() or re.search(r"""["'\\%$]""", word):
        raise UsageError(f"--systemd: a unit cannot name {word!r}; use a path with no \"'\\%$")
    return f'"{word}"' if " " in word else word


def next_commands(plan: Plan, here: Path) -> list[str]:
    """What the user runs next, from the folder `here`."""
    if plan.program:
        return _systemd_commands(plan)
    commands = [] if plan.folder == here else [f"cd {shlex.quote(str(plan.folder))}"]
    emulated = plan.reader.port == EMULATOR_PORT
    driver = "" if plan.reader.driver == "dcp" else f" --driver {plan.reader.driver}"
    sim = f"chargecard sim{driver} --link {EMULATOR_PORT} --state cards.json"
    if plan.role is Role.DESK:
        return [
            *commands,
            *([f"{sim} --present m1-blank &"] if emulated else []),
            f"chargecard card issue --keys {KEYS}",
            f"chargecard card top-up 100 --keys {KEYS}",
            "chargecard ledger books",
        ]
    if not emulated:
        return [*commands, f"chargecard doctor --config {SETTINGS}", "chargecard serve"]
    return [
        *commands,
        f"{sim}{' --sams 2' if plan.connectors > 1 else ''} --control 8700 &",
        "chargecard serve 2> service.log &",
        "chargecard sim charge --control 8700",
        "chargecard ledger list",
    ]


def _systemd_commands(plan: Plan) -> list[str]:
    rule, unit = (shlex.quote(str(plan.folder / name)) for name in (RULE, UNIT))
    udev = [f"cp {rule} /etc/udev/rules.d/", "udevadm trigger --subsystem-match=tty"]
    return [
        "useradd --system --user-group --home-dir /var/lib/chargecard"
        " --shell /usr/sbin/nologin chargecard",
        *(udev if plan.reader.port == UDEV_PORT else []),
        f"systemctl enable --now {unit}",
    ]
