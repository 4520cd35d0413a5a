"""The scenario language: each kind of line is a row of `FORMS`, and is in docs/rig.md."""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import time
from decimal import Decimal
from enum import Enum, auto
from typing import Any

from billing.card_ids import parse_card_id
from billing.errors import InputError
from billing.lists import ListName
from billing.money import format_money, parse_money, parse_price, parse_wh, quoted
from billing.session import Scheme, State
from billing.spelling import suggest
from billing.tariff import parse_zone
from chargecard.readers.registry import DRIVERS
from chargecard.service.refusals import Refusal
from chargecard.sim.faults import FaultKind
from chargecard.sim.judge import Offence

Parser = Callable[[str], Any]

_UNITS_S = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,3})?)(ms|s|min|m|h|d)")
_COMMENT = re.compile(r"(?:^|\s)#.*")
_QUOTES = str.maketrans("“”‘’", "\"\"''", "\ufeff\u200b\x1a")
_EVENTS = (
    *("card_presented", "card_removed", "card_refused", "present_again", "session"),
    *("plugged", "unplugged", "plug_awaited", "stop_conflict", "pin_required"),
    *("reader_online", "reader_offline", "sam_online", "sam_offline", "authorization_required"),
    *("receipt", "receivable", "condition", "availability", "tariff_changed"),
    *("reset_requested", "unlock_requested", "unlocked"),
)


class Needs(Enum):
    """What a line acts on, and so where it can run."""

    READER = auto()  # the emulated reader, under any host
    CONTROLLER = auto()  # the built-in service, or another host through a hook
    SERVICE = auto()  # the built-in service alone


@dataclass(frozen=True)
class Form:
    """`words` come in order, and `options` as NAME=VALUE. `any_option` takes other names too."""

    needs: Needs
    words: Mapping[str, Parser] = field(default_factory=dict)
    options: Mapping[str, Parser] = field(default_factory=dict)
    any_option: bool = False
    setup: bool = False


@dataclass(frozen=True, slots=True)
class Step:
    line: int
    verb: str
    words: Mapping[str, Any]
    options: Mapping[str, Any]
    round: int | None = None  # from 1, between `repeat` and `end`

    @property
    def place(self) -> str:
        return f"line {self.line}" + (f", round {self.round}" if self.round else "")


def _unknown(text: str, what: str, known: Iterable[str]) -> InputError:
    return InputError(f"{quoted(text)} is not {what}; {suggest(text, known)}")


def _one_of(what: str, known: Iterable[str]) -> Parser:
    names = [str(name) for name in known]

    def parse(text: str) -> str:
        if text.lower() not in names:
            raise _unknown(text.lower(), what, names)
        return text.lower()

    return parse


def _duration(most: str) -> Parser:
    def seconds(text: str) -> float:
        match = _DURATION.fullmatch(text.lower())
        if not match:
            raise InputError(f"{quoted(text)} is not a duration; write 500ms, 3s, 10m or 1h")
        return float(match[1]) * _UNITS_S[match[2]]

    def parse(text: str) -> float:
        if seconds(text) > seconds(most):
            raise InputError(f"{quoted(text)} is too long; the most here is {most}")
        return seconds(text)

    return parse


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text):
        raise InputError(f"{quoted(text)} is not a whole number; write digits, such as 2")
    return int(text)


def _flag(text: str) -> bool:
    return _one_of("a truth value", ("true", "false", "yes", "no"))(text) in ("true", "yes")


def _wh(text: str) -> Decimal:
    return Decimal(parse_wh(text)) / 10


def _hex(text: str) -> str:
    if not re.fullmatch("(?:[0-9A-Fa-f]{2})+", text):
        raise InputError(f"{quoted(text)} is not hex; write an APDU's first bytes, such as E07E")
    return text.upper()


def _price(text: str) -> str:
    return format_money(parse_price(text, "kWh", signed=True))


def _time_of_day(text: str) -> str:
    try:
        return f"{time.fromisoformat(text.zfill(5)):%H:%M}"
    except ValueError:
        raise InputError(f"{quoted(text)} is not a time of day; write it as 08:00") from None


def _zone(text: str) -> str:
    return parse_zone(text).key


def _fault_kind(text: str) -> str:
    return str(_one_of("a fault", FaultKind)(text.replace("-", "_")))


_NAME: Parser = str.casefold
_WAIT, _SKIP = _duration("1h"), _duration("30d")
_STATE, _REFUSAL = _one_of("a state", State), _one_of("a refusal", Refusal)
_REQUEST: dict[str, Parser] = {"connector": _count, "after": _SKIP, "refused": str.lower}
_READING: dict[str, Parser] = {**_REQUEST, "rise": _wh}
_FAULT: dict[str, Parser] = {
    "apdu": _hex,
    "operation": str.lower,
    "target": str.lower,
    "card": _NAME,
    **dict.fromkeys(("exchange", "nth", "times", "at_byte", "delay_ms"), _count),
}
_SESSION: dict[str, Parser] = {
    "state": _STATE,
    "scheme": _one_of("a way to pay", Scheme),
    "card": parse_card_id,
    "energy_wh": _wh,
    "connector": _count,
    "reason": str,
    "flag": str.lower,
    **dict.fromkeys(("amount", "debited", "overrun", "refund_due"), parse_money),
}


def _expect(needs: Needs, words: dict[str, Parser], options: dict[str, Parser]) -> Form:
    return Form(needs, words, {**options, "within": _WAIT})


FORMS = {
    "title": Form(Needs.READER, setup=True),
    "driver": Form(Needs.READER, {"driver": _one_of("a driver", DRIVERS)}, setup=True),
    "card": Form(
        Needs.READER, {"name": _NAME, "kind": str.lower}, {"balance": parse_money}, True, True
    ),
    "allow": Form(Needs.READER, {"offence": _one_of("an offence", Offence)}, setup=True),
    "reader": Form(Needs.SERVICE, {}, {"sams": _count, "t0": _flag}, True, True),
    "set": Form(Needs.SERVICE, setup=True),
    "timezone": Form(Needs.SERVICE, {"zone": _zone}, setup=True),
    "price": Form(Needs.SERVICE, {"from": _time_of_day, "yuan": _price}, setup=True),
    "repeat": Form(Needs.READER, {"count": _count}),
    "end": Form(Needs.READER),
    "tap": Form(Needs.READER, {"card": _NAME}, {"hold": _WAIT}),
    "present": Form(Needs.READER, {"card": _NAME}),
    "remove": Form(Needs.READER, {}, {"card": _NAME}),
    "wait": Form(Needs.READER, {"duration": _WAIT}),
    "fault": Form(Needs.READER, {"kind": _fault_kind}, _FAULT),
    "restart reader": Form(Needs.READER),
    "plug": Form(Needs.CONTROLLER, {"wh": _wh}, _READING),
    "meter": Form(Needs.CONTROLLER, {"wh": _wh}, _READING),
    "stop": Form(Needs.CONTROLLER, {"wh": _wh}, _READING),
    "unplug": Form(Needs.CONTROLLER, {}, _REQUEST),
    "select": Form(Needs.CONTROLLER, {}, _REQUEST),
    "restart service": Form(Needs.SERVICE, {}, {"down": _SKIP}),
    "clock": Form(Needs.SERVICE, {"time": str}),
    "pin": Form(Needs.SERVICE, {"which": _one_of("a PIN to enter", ("right", "wrong"))}),
    "list": Form(
        Needs.SERVICE,
        {"list": _one_of("a list", ListName), "number": parse_card_id},
        {"credit": lambda text: format_money(parse_money(text))},
    ),
    "expect card": _expect(
        Needs.READER, {"card": _NAME}, {"balance": parse_money, "locked": _flag}
    ),
    "expect session": _expect(Needs.SERVICE, {}, _SESSION),
    "expect sessions": _expect(Needs.SERVICE, {"count": _count}, {}),
    "expect connector": _expect(
        Needs.SERVICE, {"connector": _count}, {"continue": _flag, "limit_wh": _wh, "status": str}
    ),
    "expect refused": _expect(Needs.SERVICE, {"reason": _REFUSAL}, {}),
    "expect event": _expect(
        Needs.SERVICE, {"type": _one_of("an event", _EVENTS), "count": _count}, {}
    ),
    "expect apdu": _expect(Needs.SERVICE, {"apdu": _hex, "count": _count}, {}),
    "expect health": _expect(
        Needs.SERVICE, {"health": _one_of("a health", ("ok", "reader", "sam", "ledger"))}, {}
    ),
}


def parse_line(number: int, written: str) -> Step | None:
    """None for a line with nothing but a remark."""
    text = _COMMENT.sub("", unicodedata.normalize("NFKC", written).translate(_QUOTES)).strip()
    if not text:
        return None
    verb, rest = _verb(text)
    if verb == "title":
        return Step(number, verb, {"text": rest}, {})
    if verb == "set":
        return Step(number, verb, _setting(rest), {})
    form, tokens = FORMS[verb], re.sub(r"\s?=\s?", "=", rest).split()
    plain = [token.strip("\"'") for token in tokens if "=" not in token]
    if len(plain) != len(form.words):
        usage = [verb, *map(str.upper, form.words), *(f"[{name}=...]" for name in form.options)]
        raise InputError(f"{verb} has a word too many or too few; write {' '.join(usage)}")
    words = {name: form.words[name](word) for name, word in zip(form.words, plain, strict=True)}
    options = _options(verb, [token for token in tokens if "=" in token])
    if verb in ("expect card", "expect session", "expect connector") and not (
        options.keys() - {"within"}
    ):
        raise InputError(f"this expects nothing; add one of {'=, '.join(form.options)}=")
    return Step(number, verb, words, options)


def _verb(text: str) -> tuple[str, str]:
    words = text.split()
    size = 2 if words[0].lower() in ("expect", "restart") else 1
    verb = " ".join(words[:size]).lower()
    if verb not in FORMS:
        near = [name for name in FORMS if name.split()[0] == words[0].lower()]
        raise _unknown(verb, "a step", near or dict.fromkeys(name.split()[0] for name in FORMS))
    return verb, " ".join(words[size:])


def _options(verb: str, pairs: list[str]) -> dict[str, Any]:
    form, options = FORMS[verb], dict[str, Any]()
    for pair in pairs:
        name, _, value = pair.partition("=")
        name = name.lower().replace("-", "_")
        if name in options:
            raise InputError(f"{quoted(name)} is given twice; keep one")
        if name not in form.options and not form.any_option:
            raise _unknown(name, f"an option of {verb}", form.options)
        options[name] = form.options.get(name, str)(value.strip("\"'"))
    return options


def _setting(text: str) -> dict[str, Any]:
    key, _, value = (part.strip() for part in text.partition("="))
    key = key.lower()
    if not re.fullmatch(r"(pile|cards|reader)(\.\w+){1,2}", key) or key.endswith(
        ("reader.port", "reader.driver")
    ):
        raise InputError(
            "set takes a key of pile, cards or reader, other than the port and the driver;"
            " write it as set pile.connectors = 2"
        )
    if value.lower() in ("true", "false"):
        value = value.lower()
    try:
        return {"key": key, "value": tomllib.loads(f"v = {value}", parse_float=Decimal)["v"]}
    except (ValueError, ArithmeticError, RecursionError):
        raise InputError(f"{key}: write the value as in TOML, with text in quotes") from None
