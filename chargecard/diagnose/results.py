"""What the checks of a reader give. The service can name it without loading every driver."""

from dataclasses import dataclass, field
from typing import Any

from chargecard.diagnose.card_reading import CardFacts
from chargecard.diagnose.findings import Finding


@dataclass
class Examination:
    """What was learnt at the reader, by the doctor or by the service on its behalf."""

    findings: list[Finding] = field(default_factory=list)
    card: CardFacts | None = None
    frames: list[str] = field(default_factory=list)  # outlines, with no data in them
    clock_doubted: bool = False
    tariff: dict[str, Any] | None = None  # the document of the one that the service is using
