"""The controller's side of the HTTP API. It loads none of the service."""

import json
import re
import ssl
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx

from chargecard.api.answers import (
    Answer,
    AuthorizationRequired,
    BillLine,
    CardRefused,
    Connector,
    Connectors,
    Event,
    EventPage,
    Health,
    PinRequired,
    Reading,
    ReceiptShown,
    ResetRequested,
    Session,
    SessionChanged,
    SessionPage,
    Stopped,
    Tariff,
    UnlockRequested,
)
from chargecard.api.token_file import read_token
from chargecard.clock import Clock, SystemClock
from chargecard.errors import Failure, UsageError

__all__ = [
    "ApiError",
    "AuthorizationRequired",
    "BillLine",
    "CardRefused",
    "Client",
    "Connector",
    "Event",
    "EventStream",
    "Health",
    "PinRequired",
    "Reading",
    "ReceiptShown",
    "ResetRequested",
    "Session",
    "SessionChanged",
    "Stopped",
    "Target",
    "Tariff",
    "UnlockRequested",
]

A = TypeVar("A", bound=Answer)
Wh = int | Decimal

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 1.0
_LONG_POLL_S = 25
_PASSING_STATUSES = (408, 429, 502, 503, 504)


class ApiError(Failure):
    """`code` is the service's, or the client's own `unreachable`, `bad_answer` or `events_lost`."""

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code = code
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @property
    def temporary(self) -> bool:
        """Whether the same call may succeed later. If so, it may also have taken effect."""
        return self.code == "unreachable" or self.status in _PASSING_STATUSES


@dataclass(frozen=True, slots=True, kw_only=True)
class Target:
    """The session stops at the first of these that it reaches."""

    energy_wh: Wh | None = None
    amount: Decimal | None = None
    seconds: int | None = None


class Client:
    """Threads may share one. A call that fails for a passing cause is sent again, unchanged.

    `token` is the token itself, or a `Path` to its file. `ca_file` names the certificates to
    trust. Proxy variables are ignored: for a proxy, pass `httpx.HTTPTransport(proxy=...)`.
    """

    def __init__(
        self,
        url: str,
        token: str | Path,
        *,
        timeout_s: float = 5.0,
        retries: int = 2,
        ca_file: Path | None = None,
        transport: httpx.BaseTransport | None = None,
        clock: Clock | None = None,
    ) -> None:
        token = read_token(token) if isinstance(token, Path) else token.strip()
        # Checked here, since the HTTP library would quote a bad header in its error.
        if not re.fullmatch(r"[!-~]+", token):
            raise UsageError("token: give one word of ASCII, or the Path of the token file")
        if ca_file and transport:
            raise UsageError("ca_file: a transport has its own trust; pass only one of the two")
        self._url = _checked_url(url)
        self._timeout_s = timeout_s
        self._retries = retries
        self._clock = clock or SystemClock()
        self._http = httpx.Client(
            base_url=f"{self._url}/v1",
            headers={"Authorization": f"Bearer {token}"},
            verify=_trust(ca_file) if ca_file else True,
            transport=transport,
            trust_env=False,
        )

    def __repr__(self) -> str:
        return f"Client({self._url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def health(self) -> Health:
        """A pile with a fault is an answer here, not an error."""
        return self._call(Health, "GET", "health")

    def connectors(self) -> list[Connector]:
        return self._call(Connectors, "GET", "connectors").connectors

    def connector(self, number: int) -> Connector:
        return self._call(Connector, "GET", f"connectors/{number:d}")

    def plug(
        self,
        number: int,
        meter_wh: Wh,
        target: Target | None = None,
        *,
        request_id: str | None = None,
    ) -> Connector:
        """A car is waiting for a card. Pass a `request_id` if you repeat the call yourself."""
        body = {"meter_wh": meter_wh, "target": target and _target(target)}
        return self._order(Connector, number, "plug", body | _identified(request_id))

    def select(self, number: int) -> Connector:
        """The next tap means this connector."""
        return self._order(Connector, number, "select", {})

    def set_target(self, number: int, target: Target) -> Connector:
        """For the running session, or the next. `Target()` clears it."""
        return self._order(Connector, number, "target", _target(target))

    def meter(self, number: int, meter_wh: Wh, *, session: str | None) -> Reading:
        """`session` is the one that this energy went to, or None while you deliver for none."""
        return self._order(Reading, number, "meter", {"meter_wh": meter_wh, "session": session})

    def stop(self, number: int, meter_wh: Wh, reason: str = "Local", *, session: str) -> Stopped:
        """Delivery has ended. Naming the session keeps a late copy from ending the next one."""
        body = {"meter_wh": meter_wh, "reason": reason, "session": session}
        return self._order(Stopped, number, "stop", body)

    def unplug(
        self, number: int, meter_wh: Wh | None = None, *, request_id: str | None = None
    ) -> Connector:
        """Ends any authorisation. Pass a `request_id` if you repeat the call yourself."""
        body = {"meter_wh": meter_wh, **_identified(request_id)}
        return self._order(Connector, number, "unplug", body)

    def report(
        self, number: int, condition: str | None, error: str | None = None, info: str | None = None
    ) -> Connector:
        """`Faulted`, `Unavailable`, `SuspendedEV` or `SuspendedEVSE`; None once all is well."""
        body = {"condition": condition, "error": error, "info": info}
        return self._order(Connector, number, "condition", body)

    def unlocked(self, number: int, *, ok: bool) -> Connector:
        """Answer an `UnlockRequested`."""
        return self._order(Connector, number, "unlocked", {"ok": ok})

    def give_pin(self, request: str, pin: str) -> None:
        """Answer a `PinRequired`. What the card says of the PIN comes as an event."""
        self._call(Answer, "POST", "pin", {"request": request, "pin": pin})

    def authorize(self, request: str, *, accept: bool, limit: Decimal | None = None) -> None:
        """Answer an `AuthorizationRequired`. `limit` is the most that the session may cost."""
        body = {"request": request, "accept": accept, "limit": limit}
        self._call(Answer, "POST", "authorization", body)

    def session(self, session_id: str) -> Session:
        # Dots too are escaped, or an id of ".." would name another route.
        return self._call(Session, "GET", f"sessions/{quote(session_id, '').replace('.', '%2E')}")

    def sessions(self, *, card: str | None = None, state: str | None = None) -> Iterator[Session]:
        """Newest first. Pages are fetched as they are needed."""
        query = {"card": card, "state": state}
        while True:
            page = self._call(SessionPage, "GET", "sessions", query=query)
            yield from page.sessions
            if page.next is None:
                return
            query["before"] = page.next

    def tariff(self) -> Tariff:
        return self._call(Tariff, "GET", "tariff")

    def replace_tariff(self, document: Mapping[str, Any]) -> Tariff:
        """`document` is a tariff file as `tomllib` reads it."""
        return self._call(Tariff, "PUT", "tariff", document)

    def events(self, after: int | None = None, *, patience_s: float = 60) -> "EventStream":
        """The events after the one numbered `after`; without it, those from now on."""
        if after is None:
            after = self._events(0, 0, limit=1).last_seq
        return EventStream(self._events, self._clock, after, patience_s)

    def _events(self, after: int, wait_s: float, limit: int | None = None) -> EventPage:
        query = {"after": after, "wait": wait_s, "limit": limit}
        # The stream does the retrying, since it must look for a gap after each failure.
        return self._once(EventPage, "GET", "events", None, query, wait_s)

    def _order(self, kind: type[A], number: int, action: str, body: Mapping[str, Any]) -> A:
        return self._call(kind, "POST", f"connectors/{number:d}/{action}", body)

    def _call(
        self,
        kind: type[A],
        method: str,
        path: str,
        body: Mapping[str, Any] | None = None,
        query: Mapping[str, Any] | None = None,
    ) -> A:
        content = None if body is None else json.dumps(_given(body), default=_as_text)
        for attempt in range(self._retries):
            try:
                return self._once(kind, method, path, content, query)
            except ApiError as error:
                if not error.temporary:
                    raise
            self._clock.sleep(min(_FIRST_PAUSE_S * 2**attempt, _LONGEST_PAUSE_S))
        return self._once(kind, method, path, content, query)

    def _once(
        self,
        kind: type[A],
        method: str,
        path: str,
        content: str | None,
        query: Mapping[str, Any] | None,
        wait_s: float = 0,
    ) -> A:
        try:
            response = self._http.request(
                method,
                path,
                content=content,
                params=_given(query or {}),
                headers={"Content-Type": "application/json"} if content else None,
                timeout=httpx.Timeout(self._timeout_s, read=self._timeout_s + wait_s),
            )
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            message = f"{self._url}: {cause}; check that the service runs there"
            raise ApiError("unreachable", message) from None
        return _parse(kind, response)


class EventStream(Iterator[Event]):
    """Each event once, in order, across restarts of the service. For one thread.

    `after` is the number of the last event handed out: store it to resume in another process.
    After an `ApiError` the stream can be used again, and goes on from where it was.
    """

    def __init__(
        self, fetch: Callable[[int, float], EventPage], clock: Clock, after: int, patience_s: float
    ) -> None:
        self.after = after
        self._fetch = fetch
        self._clock = clock
        self._patience_s = patience_s
        self._unread: deque[Event] = deque()
        self._in_step = False

    def __next__(self) -> Event:
        """Waits for an event. Raises once the service has been away for `patience_s`."""
        away_since_s = None
        while not self._unread:
            try:
                self._fill(_LONG_POLL_S)
                away_since_s = None
            except ApiError as error:
                now_s = self._clock.monotonic()
                away_since_s = now_s if away_since_s is None else away_since_s
                if not error.temporary or now_s - away_since_s >= self._patience_s:
                    raise
                self._clock.sleep(_LONGEST_PAUSE_S)
        return self._take()

    def poll(self, wait_s: float = 0) -> list[Event]:
        """What has come, or comes within `wait_s`. It makes one try, for loops with other work."""
        if not self._unread:
            self._fill(wait_s)
        return [self._take() for _ in range(len(self._unread))]

    def _take(self) -> Event:
        event = self._unread.popleft()
        self.after = event.seq
        return event

    def _fill(self, wait_s: float) -> None:
        # After a failure look before waiting, or a restored ledger could catch up unnoticed.
        if wait_s and not self._in_step:
            self._fill(0)
        if self._unread:
            return
        self._in_step = False
        page = self._fetch(self.after, wait_s)
        self._in_step = True
        before = self.after
        if page.last_seq < before:
            self.after = page.last_seq
            cause = f"the service has only {page.last_seq} events, as after a restore"
        else:
            self._unread.extend(page.events)
            if not (before and page.events and page.events[0].seq > before + 1):
                return
            self.after = page.events[0].seq - 1
            cause = f"events {before + 1} to {self.after} are no longer kept"
        raise ApiError("events_lost", f"{cause}; read the connectors afresh, then go on")


def _parse(kind: type[A], response: httpx.Response) -> A:
    status = response.status_code
    try:
        body = json.loads(response.content, parse_float=Decimal)
        if status == 200 or (kind is Health and "faults" in body):
            return kind.model_validate(body)
        code, message = str(body["code"]), str(body["message"])
    except (ValueError, KeyError, TypeError):
        code = "bad_answer"
        message = f"{response.url.path} answered {status}, but not as chargecard; check the URL"
    raise ApiError(code, message, status)


def _checked_url(text: str) -> str:
    try:
        url = httpx.URL(text)
        if url.scheme in ("http", "https") and url.host and not (url.userinfo or url.query):
            return str(url).rstrip("/").removesuffix("/v1")
    except httpx.InvalidURL:
        pass
    raise UsageError("url: give the service's address, such as http://127.0.0.1:8600")


def _trust(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise UsageError(f"ca_file: cannot use {ca_file}; give a PEM certificate") from None


def _identified(request_id: str | None) -> dict[str, str]:
    return {"request_id": request_id or uuid.uuid4().hex}


def _target(target: Target) -> dict[str, Any]:
    values = {"energy_wh": target.energy_wh, "amount": target.amount, "seconds": target.seconds}
    return _given(values)


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _as_text(value: object) -> str:
    """Decimals go as strings, never through a float. So do a tariff's dates and times."""
    return f"{value:f}" if isinstance(value, Decimal) else str(value)
