"""What the doctor finds. A finding is a code and its values; texts/doctor.toml has the words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from chargecard.service.refusals import MESSAGES, MESSAGES_ZH, Refusal
from chargecard.texts import load, translate


class Level(StrEnum):
    OK = "ok"
    NOTE = "note"
    WARNING = "warning"  # the pile works, but a card does not, or trouble is near
    FAILED = "failed"


def texts() -> dict[str, Any]:
    return load("doctor")


@dataclass(frozen=True, slots=True)
class Finding:
    code: str
    values: Mapping[str, str | int]

    @property
    def level(self) -> Level:
        return Level(texts()["finding"][self.code]["level"])

    def view(self, language: str) -> dict[str, Any]:
        entry = texts()["finding"][self.code]
        values = {**self.values, "detail": translate(str(self.values.get("detail")), language)}
        message, *advice = (line.format_map(values) for line in entry[language])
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


def _refusal_advice(reason: str, language: str) -> list[str]:
    if reason not in texts()["refusal"]:
        return []
    causes = MESSAGES_ZH if language == "zh" else MESSAGES
    return [causes[Refusal(reason)], texts()["refusal"][reason][language]]
