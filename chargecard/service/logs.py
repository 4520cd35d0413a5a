"""The service's log: one JSON object a line on standard error, with card numbers masked."""

import json
import logging

from billing.card_ids import mask
from billing.session import iso_time
from chargecard.service.store import Event

log = logging.getLogger("chargecard.events")

_TROUBLE = ("reader_offline", "sam_offline", "stop_conflict")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "at": iso_time(int(record.created * 1000)),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(getattr(record, "fields", {}) | line)


def log_to_stderr() -> None:
    # Each record would gather these, and no line shows them.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("chargecard").setLevel(logging.INFO)


def log_events(events: list[Event]) -> None:
    for event in events:
        masked = {name: mask(event[name]) for name in ("card", "uid") if name in event}
        level = logging.WARNING if event["type"] in _TROUBLE else logging.INFO
        log.log(level, "%s", event["type"], extra={"fields": event | masked})
