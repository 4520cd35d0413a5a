"""The event stream, by long polling or as server-sent events. The ledger is its store."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema
from starlette.types import Receive

from billing.errors import LedgerError
from chargecard.api.models import EventList
from chargecard.service.host import Host
from chargecard.service.store import Event

MAX_STREAMS = 32  # long polls and event streams together
MAX_WAIT_S = 300
MAX_EVENTS = 1000
KEEP_ALIVE_S = 15
_RECALLED = 50  # fewer than any ledger keeps

_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

Seq = Annotated[int, Field(ge=0, le=2**63 - 1)]


class Hub:
    """Wakes the requests that wait for events. `wake` may be called from any thread."""

    def __init__(self, host: Host) -> None:
        self.closed = False
        self._host = host
        self._waiters: dict[asyncio.Event, asyncio.AbstractEventLoop] = {}
        self._closing: tuple[asyncio.Event, asyncio.AbstractEventLoop] | None = None
        # They are durable already, so a client that keeps up costs no query. Replaced whole.
        self._latest: list[Event] = []
        host.listeners.append(self._hear)

    def _hear(self, events: list[Event]) -> None:
        follows = self._latest and self._latest[-1]["seq"] + 1 == events[0]["seq"]
        self._latest = [*(self._latest if follows else ()), *events][-_RECALLED:]
        self.wake()

    def wake(self) -> None:
        for waiter, loop in list(self._waiters.items()):
            _set_soon(waiter, loop)

    def close(self) -> None:
        self.closed = True
        self.wake()
        if self._closing:
            _set_soon(*self._closing)

    async def until_closed(self, timeout_s: float) -> None:
        self._closing = closing, _ = asyncio.Event(), asyncio.get_running_loop()
        if not self.closed:
            with suppress(TimeoutError):
                await asyncio.wait_for(closing.wait(), timeout_s)

    def require_room(self) -> None:
        if len(self._waiters) >= MAX_STREAMS:
            raise HTTPException(429, f"{MAX_STREAMS} requests wait for events already; close one")

    async def page(self, after: int, limit: int, wait_s: float, hang_up: Receive) -> bytes:
        """The answer to a poll, as JSON."""
        ledger = self._host.pile.ledger
        if wait_s:
            found = self._recall(after, limit) or await self._wait(after, limit, wait_s, hang_up)
        else:
            found = await self._read(after, limit)
        whole = found and len(found) < limit
        last_seq = found[-1]["seq"] if whole else await asyncio.to_thread(ledger.last_event)
        return _to_json({"events": found, "last_seq": last_seq}).encode()

    def _recall(self, after: int, limit: int) -> list[Event] | None:
        """None if only the ledger can tell."""
        latest = self._latest
        start = after + 1 - latest[0]["seq"] if latest else -1
        return latest[start : start + limit] if 0 <= start <= len(latest) else None

    async def _read(self, after: int, limit: int) -> list[Event]:
        return await asyncio.to_thread(self._host.pile.ledger.events, after, limit)

    async def _news(self, after: int, limit: int) -> list[Event]:
        known = self._recall(after, limit)
        return await self._read(after, limit) if known is None else known

    async def _wait(self, after: int, limit: int, wait_s: float, hang_up: Receive) -> list[Event]:
        """Ends early if the client hangs up, so that it does not keep its place."""
        self.require_room()
        with self._waiter() as waiter:
            gone = asyncio.ensure_future(hang_up())
            gone.add_done_callback(lambda _: waiter.set())
            try:
                async with asyncio.timeout(wait_s):
                    while True:
                        waiter.clear()
                        events = await self._news(after, limit)
                        if events or self.closed or gone.done():
                            return events
                        await waiter.wait()
            except TimeoutError:
                return await self._read(after, limit)
            finally:
                gone.cancel()

    async def stream(self, after: int) -> AsyncIterator[str]:
        """A stream that ends is reopened by its client, from the last id."""
        if len(self._waiters) >= MAX_STREAMS:
            return
        with self._waiter() as waiter, suppress(LedgerError):
            yield "retry: 1000\n\n"
            while not self.closed:
                waiter.clear()
                if events := await self._news(after, MAX_EVENTS):
                    after = events[-1]["seq"]
                    yield "".join(f"id: {e['seq']}\ndata: {json.dumps(e)}\n\n" for e in events)
                    continue
                try:
                    await asyncio.wait_for(waiter.wait(), KEEP_ALIVE_S)
                except TimeoutError:
                    yield ": idle\n\n"

    @contextmanager
    def _waiter(self) -> Iterator[asyncio.Event]:
        waiter = asyncio.Event()
        self._waiters[waiter] = asyncio.get_running_loop()
        try:
            yield waiter
        finally:
            del self._waiters[waiter]


def _set_soon(event: asyncio.Event, loop: asyncio.AbstractEventLoop) -> None:
    with suppress(RuntimeError):  # its loop has just closed
        loop.call_soon_threadsafe(event.set)


def event_routes(host: Host, hub: Hub) -> APIRouter:
    router = APIRouter()

    @router.get(
        "/events",
        response_model=EventList,
        responses={200: {"content": {"text/event-stream": {}}}},
    )
    async def events(
        request: Request,
        after: Seq = 0,
        wait: Annotated[float, Query(ge=0, le=MAX_WAIT_S)] = 0,
        limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = MAX_EVENTS,
        last_event_id: Annotated[Seq | SkipJsonSchema[None], Header()] = None,
    ) -> Response:
        """Events after `after`, oldest first. `Accept: text/event-stream` streams them."""
        if "text/event-stream" in request.headers.get("accept", ""):
            _ = host.pile  # a stream cannot report a ledger that is not open once it has begun
            hub.require_room()
            return StreamingResponse(
                hub.stream(after if last_event_id is None else last_event_id),
                media_type="text/event-stream",
                headers={"Cache-Control": "no-store"},
            )
        await request.body()  # the only message after it is the hang-up
        page = await hub.page(after, limit, wait, request.receive)
        return Response(page, media_type="application/json")

    return router
