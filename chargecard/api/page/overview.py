"""Everything that the page shows, in one answer. Each query is bounded and uses an index."""

import secrets
import threading
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from billing.bands import Rates, from_midnight
from billing.errors import LedgerError
from billing.money import format_money, wh_number
from billing.pricing import price
from billing.session import Session, State, iso_time
from billing.times import local_time
from chargecard.api.models import ConnectorAnswer
from chargecard.api.page.frames import FrameLog
from chargecard.mistakes import worded
from chargecard.service.host import Host
from chargecard.service.pile import Pile

_CURSOR = worded(r"^[0-9a-f]{8}(\.[0-9]{1,18}){3}$", "pass the `cursor` of the previous answer")
RECENT_SESSIONS = 50
UNSETTLED_SESSIONS = 50
RECENT_EVENTS = 100
REREAD_S = 15.0  # a desk tool changes the ledger without an event
_WAITING_STATES = (State.NEEDS_UNLOCK, State.SETTLING, State.UNSETTLED, State.LOCKING)


@dataclass(frozen=True, slots=True)
class _Cursor:
    """What a page has already. It means nothing to another run of the service."""

    run: str
    events: int = 0
    sessions: int = 0
    frames: int = 0

    def __str__(self) -> str:
        return f"{self.run}.{self.events}.{self.sessions}.{self.frames}"


@dataclass(frozen=True, slots=True)
class _Stored:
    """The sessions as the ledger had them at one event. All open pages share it."""

    version: int
    last_event: int
    read_at_s: float
    recent: list[Session]
    waiting: list[Session]


class Overview:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._run = secrets.token_hex(4)
        self._frames = FrameLog()
        self._lock = threading.Lock()
        self._stored: _Stored | None = None
        host.listeners.append(self._keep_frames)

    def since(self, cursor: str | None) -> dict[str, Any]:
        """Events, sessions and exchanges come only as far as they changed after `cursor`."""
        run, *marks = (cursor or "").split(".")
        seen = _Cursor(run, *map(int, marks)) if run == self._run else _Cursor(self._run)
        settings, health = self._host.settings, self._host.health()
        faults = dict(health.faults)
        answer: dict[str, Any] = {
            "reset": run != self._run,
            "pile": settings.pile.id,
            "driver": settings.reader.driver,
            "faults": faults,
            "warnings": health.warnings,
            "backlog": link.backlog if (link := self._host.link()) else None,
        }
        try:
            pile = self._host.pile
            answer |= _status(pile)
            frames, answer["exchanges"] = self._frames.changes(pile, seen.frames)
            seen = replace(seen, frames=frames)
            stored = self._read(pile)
            answer |= _records(pile, stored, seen)
            seen = replace(seen, events=stored.last_event, sessions=stored.version)
        except LedgerError as error:  # the page is needed most when something is broken
            faults.setdefault("ledger", str(error))
        return answer | {"cursor": str(seen)}

    def _keep_frames(self, _: object) -> None:
        with suppress(LedgerError):
            self._frames.note_event(self._host.pile)

    def _read(self, pile: Pile) -> _Stored:
        ledger, now_s = pile.ledger, pile.clock.monotonic()
        with self._lock:
            last_event, old = ledger.last_event(), self._stored
            if old and old.last_event == last_event and now_s - old.read_at_s < REREAD_S:
                return old
            recent = ledger.sessions(RECENT_SESSIONS).sessions
            waiting: list[Session] = []
            for state in _WAITING_STATES:
                if (room := UNSETTLED_SESSIONS + 1 - len(waiting)) > 0:
                    found = ledger.sessions(room, state=state).sessions
                    waiting += (session for session in found if not session.on_connector)
            changed = old is None or (old.recent, old.waiting) != (recent, waiting)
            version = (old.version if old else 0) + changed
            self._stored = _Stored(version, last_event, now_s, recent, waiting)
            return self._stored


def _status(pile: Pile) -> dict[str, Any]:
    """What is in memory, and so needs no ledger."""
    now_ms, tariff = pile.clock.wall_ms(), pile.tariffs.current
    rates = tariff.rates_at(now_ms)
    states = pile.controller.connectors()
    return {
        "now": iso_time(now_ms),
        "zone": tariff.zone.key,
        "band": rates.band_at(now_ms, tariff.zone),
        "prices": [{"band": band.name, "price": format_money(band.price)} for band in rates.in_use],
        "today": _today(rates, local_time(now_ms, tariff.zone)),
        "fees": tariff.in_force(now_ms).to_dict().get("fees", {}),
        "version": pile.hardware.version,
        "sams": {slot: each.hex().upper() for slot, each in pile.hardware.terminal_ids().items()},
        "connectors": [ConnectorAnswer.of(state).model_dump(mode="json") for state in states],
        "running": [_priced(pile, state.session).view() for state in states if state.session],
    }


def _today(rates: Rates, now: datetime) -> list[dict[str, Any]]:
    periods = from_midnight(rates.periods_on(now.date()))
    ends = [*(period.start for period in periods[1:]), "24:00"]
    return [
        {
            "from": period.start,
            "until": end,
            "band": period.band,
            "price": format_money(rates.by_name[period.band].price),
            "now": period.start <= f"{now:%H:%M}" < end,
        }
        for period, end in zip(periods, ends, strict=True)
    ]


def _records(pile: Pile, stored: _Stored, seen: _Cursor) -> dict[str, Any]:
    after = max(seen.events, stored.last_event - RECENT_EVENTS)
    count = stored.last_event - after
    latest = [_priced(pile, pile.store.latest(session)) for session in stored.recent]
    records: dict[str, Any] = {
        "events": pile.ledger.events(after, count) if count > 0 else [],
        "energy": _energy_by_band(latest),
        "finished": [session.view() for session in _finished(pile, latest)],
    }
    if seen.sessions != stored.version:
        records["sessions"] = {
            "recent": [session.view() for session in latest],
            "unsettled": [session.view() for session in stored.waiting[:UNSETTLED_SESSIONS]],
            "more_unsettled": len(stored.waiting) > UNSETTLED_SESSIONS,
        }
    return records


def _finished(pile: Pile, recent: Iterable[Session]) -> list[Session]:
    """The ended sessions of the cars that are still plugged in."""
    at_hand = {session.id: session for session in recent}
    keys = filter(None, (state.finished for state in pile.controller.connectors()))
    return list(filter(None, (at_hand.get(key) or pile.store.get(key) for key in keys)))


def _priced(pile: Pile, session: Session) -> Session:
    """A running session, with its bill so far."""
    if session.bill or session.usage is None:
        return session
    return replace(session, bill=price(session.usage, pile.tariffs.of(session), session.unit))


def _energy_by_band(sessions: Iterable[Session]) -> list[dict[str, Any]]:
    totals = Counter[str]()
    for session in sessions:
        for line in session.bill.lines if session.bill else ():
            totals[line.band] += line.energy_dwh
    return [{"band": band, "energy_wh": wh_number(dwh)} for band, dwh in totals.items()]


def overview_routes(host: Host, *, demo: bool) -> APIRouter:
    """Left out of OpenAPI: the answer is private to the page, and changes with it."""
    router = APIRouter(include_in_schema=False)
    overview = Overview(host)

    @router.get("/page")
    def page(
        cursor: Annotated[str | None, Query(pattern=_CURSOR)] = None,
    ) -> Response:
        answer = overview.since(cursor) | {"demo": demo}
        return JSONResponse(answer, headers={"Cache-Control": "no-store"})

    return router
