"""The doctor's way to the reader while the service holds it."""

import threading

from fastapi import APIRouter

from chargecard.diagnose.results import Examination
from chargecard.service.host import Host
from chargecard.service.refusals import RequestRefused


def diagnosis_routes(host: Host) -> APIRouter:
    router = APIRouter(prefix="/diagnosis")
    running = threading.Lock()

    @router.post("")
    def diagnosis() -> Examination:
        """Check the reader between polls, for `chargecard doctor`. It takes a few seconds."""
        from chargecard.diagnose.in_service import examine_in_service  # it loads every driver

        if not running.acquire(blocking=False):
            raise RequestRefused("reader_busy", "another diagnosis is running; try again shortly")
        try:
            return examine_in_service(host)
        finally:
            running.release()

    return router
