"""The support file. Only fields named here get in, and all text in them is scrubbed."""

import json
import platform
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from billing.card_ids import mask
from billing.export import atomic_file
from billing.session import iso_time
from chargecard.diagnose.doctor import Report
from chargecard.diagnose.findings import Finding
from chargecard.settings import Settings

_EVENT_FIELDS = (
    "seq type at connector session card scheme state reason status cause slot version"
    " energy_wh amount balance terminal locked_at condition error available"
)
_SESSION_FIELDS = (
    "id connector card scheme state started_at ended_at energy_wh amount debited overrun"
    " refund_due balance_before balance_after reason flags billed_by"
)
_CARD_FIELDS = frozenset({"card", "uid", "listed"})
# The program makes these itself, and their digits would look like a card's.
_OWN_FIELDS = frozenset(
    {"id", "session", "terminal", "application", "sam_application", "balance_mask", "digest"}
    | {"at", "time", "last", "today", "start", "expiry", "started_at", "ended_at", "locked_at"}
)
_SECRET_SHAPES = re.compile(
    r"""
      (?<=://)[^/\s]*@                          # a URL's user and password
    | (?<=[?&])\w+=[^&\s]*                      # its query
    | \bb'.*' | \bb".*"                         # bytes, as Python prints them
    | (?:(?:0x)?[0-9a-f]{2}[\s:,-]{0,2}){3,}(?:0x)?[0-9a-f]{2,}   # four bytes of hex, or more
    """,
    re.IGNORECASE | re.VERBOSE,
)


def write_bundle(
    path: Path, report: Report, settings: Settings | None, language: str, now_ms: int
) -> None:
    with atomic_file(path) as file:
        json.dump(bundle_of(report, settings, language, now_ms), file, ensure_ascii=False, indent=1)
        file.write("\n")


def bundle_of(
    report: Report, settings: Settings | None, language: str, now_ms: int
) -> dict[str, Any]:
    findings = [Finding(each.code, scrub(each.values)) for each in report.findings]
    return {
        "made_at": iso_time(now_ms),
        "chargecard": version("chargecard"),
        "python": platform.python_version(),
        "system": platform.platform(),
        "findings": [finding.view(language) for finding in findings],
        "tariff": report.tariff and report.tariff.view(),
        "settings": scrub(_settings(settings)) if settings else None,
        "sessions": _picked(report.sessions, _SESSION_FIELDS),
        "events": _picked(report.events, _EVENT_FIELDS),
        "frames": report.frames,
    }


def _settings(settings: Settings) -> dict[str, Any]:
    reader = settings.reader
    return {
        "pile": settings.pile.model_dump(mode="json"),
        # A key may have been put among the driver's options by mistake, so only their names.
        "reader": reader.model_dump(include={"port", "driver", "baud", "removal_ms"})
        | {"options": sorted(reader.model_extra or ())},
        "api": {"listen": settings.api.listen, "tls": settings.api.tls_cert is not None},
        "cards": settings.cards.model_dump(mode="json", exclude={"purse": {"diversification"}}),
    }


def _picked(rows: Iterable[Mapping[str, Any]], fields: str) -> list[Any]:
    return [scrub({name: row[name] for name in fields.split() if name in row}) for row in rows]


def scrub(value: Any, name: str = "") -> Any:
    if isinstance(value, Mapping):
        return {key: scrub(each, key) for key, each in value.items()}
    if isinstance(value, list):
        return [scrub(each) for each in value]
    if not isinstance(value, str) or name in _OWN_FIELDS:
        return value
    return mask(value) if name in _CARD_FIELDS else _SECRET_SHAPES.sub("***", value)
