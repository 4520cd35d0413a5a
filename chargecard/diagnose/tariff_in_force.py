"""Which tariff prices new sessions. The API or the fleet may have replaced the file's."""

import os
from dataclasses import dataclass
from typing import Any, Literal

from billing.errors import InputError, LedgerError
from billing.fleet import pull
from billing.ledger.store import Ledger
from billing.tariff import Tariff, load_tariff, parse_tariff
from chargecard.diagnose.findings import Finding, found
from chargecard.diagnose.pile_checks import ledger_file
from chargecard.service.tariffs import ADOPTED, REPLACED
from chargecard.settings import Settings

Source = Literal["file", "api", "fleet", "earlier_file", "unknown"]


@dataclass(frozen=True, slots=True)
class InForce:
    tariff: Tariff
    source: Source

    def finding(self, now_ms: int) -> Finding:
        tariff = self.tariff
        return found(
            "tariff_ok" if self.source == "file" else f"tariff_{self.source}",
            digest=tariff.digest[:12],
            band=tariff.rates_at(now_ms).band_at(now_ms, tariff.zone),
            zone=tariff.zone.key,
        )

    def view(self) -> dict[str, Any]:
        tariff = self.tariff
        return {"source": self.source, "digest": tariff.digest, "tariff": tariff.to_dict()}


def check_tariff(
    settings: Settings, ledger: Ledger | None, running: dict[str, Any] | None, now_ms: int
) -> tuple[list[Finding], InForce | None]:
    """`running` is the document that the service says it is using, if it was asked."""
    findings, from_file, in_force = [], None, None
    try:
        from_file = load_tariff(settings.tariff.file)
    except InputError as error:
        findings.append(found("tariff_wrong", detail=error))
    try:
        if running:
            in_force = _in_service(parse_tariff(running), from_file, ledger)
        elif from_file:
            in_force = _at_next_start(from_file, settings, ledger)
    except (InputError, LedgerError):  # judging the ledger is another check's business
        in_force = InForce(from_file, "unknown") if from_file else None
    return [*findings, *([in_force.finding(now_ms)] if in_force else [])], in_force


def _in_service(tariff: Tariff, from_file: Tariff | None, ledger: Ledger | None) -> InForce:
    if tariff == from_file:
        return InForce(tariff, "file")
    if ledger is None:
        return InForce(tariff, "unknown")
    return (
        _replacement(tariff, ledger) if ledger.recall(REPLACED) else InForce(tariff, "earlier_file")
    )


def _at_next_start(from_file: Tariff, settings: Settings, ledger: Ledger | None) -> InForce:
    if ledger is None:
        path = ledger_file(settings)
        exists = path and os.path.exists(path)  # noqa: PTH110, as Path.exists can raise
        return InForce(from_file, "unknown" if exists else "file")
    published, replaced = ledger.recall(pull.TARIFF), ledger.recall(REPLACED)
    if settings.fleet and published and published != ledger.recall(ADOPTED):
        return InForce(ledger.tariff(published["digest"]), "fleet")
    if replaced and replaced["file"] == from_file.digest != replaced["digest"]:
        return _replacement(ledger.tariff(replaced["digest"]), ledger)
    return InForce(from_file, "file")


def _replacement(tariff: Tariff, ledger: Ledger) -> InForce:
    published = ledger.recall(pull.TARIFF)
    return InForce(tariff, "fleet" if published and published["digest"] == tariff.digest else "api")
