"""What the doctor finds. A finding is a code and its values; the words are in texts.toml."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from chargecard.service.refusals import MESSAGES, MESSAGES_ZH, Refusal

Language = Literal["en", "zh"]


class Level(StrEnum):
    OK = "ok"
    NOTE = "note"
    WARNING = "warning"  # the pile works, but a card does not, or trouble is near
    FAILED = "failed"


@cache
def texts() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("texts.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True, slots=True)
class Finding:
    code: str
    values: Mapping[str, str | int]

    @property
    def level(self) -> Level:
        return Level(texts()["finding"][self.code]["level"])

    def view(self, language: Language) -> dict[str, Any]:
        entry = texts()["finding"][self.code]
        message, *advice = (line.format_map(self.values) for line in entry[language])
        if self.code == "card_refused":
            advice = _refusal_advice(str(self.values["reason"]), language) or advice
        cause, cure = advice or ("", "")
        return {
            "check": entry["check"],
            "code": self.code,
            "level": entry["level"],
            "message": message,
            "cause": cause or None,
            "cure": cure or None,
            "values": dict(self.values),
        }


def found(code: str, **values: object) -> Finding:
    plain = {name: each if type(each) is int else str(each) for name, each in values.items()}
    return Finding(code, plain)


def any_failed(findings: Iterable[Finding]) -> bool:
    return any(finding.level is Level.FAILED for finding in findings)


class Stop(Exception):
    """A finding after which the checks that depend on it cannot run."""

    def __init__(self, code: str, **values: object) -> None:
        super().__init__(code)
        self.finding = found(code, **values)


def _refusal_advice(reason: str, language: Language) -> list[str]:
    if reason not in texts()["refusal"]:
        return []
    causes = MESSAGES_ZH if language == "zh" else MESSAGES
    return [causes[Refusal(reason)], texts()["refusal"][reason][language]]
