"""The service's thread that keeps the WebSocket open. It may hang without delaying any card."""

import asyncio
import logging
import os
import random
import secrets
import ssl
import threading
import time
from contextlib import suppress

from chargecard.errors import UsageError
from chargecard.ocpp.access import read_access
from chargecard.service.host import Host
from chargecard.service.pile import Pile
from chargecard.service.store import Event

try:
    from websockets import ConnectionClosed, InvalidStatus, Subprotocol, WebSocketException
    from websockets.asyncio.client import ClientConnection, connect

    from chargecard.ocpp.charge_point import RESET, ChargePoint
except ModuleNotFoundError as missing:
    raise UsageError(f"OCPP needs {missing.name}; run pip install ocpp websockets") from None

log = logging.getLogger(__name__)
# The library's own log shows headers and frames, and so passwords and tags. This one has no parent.
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)

MAX_MESSAGE = 512 * 1024
TICK_S = 1.0
FIRST_WAIT_S, LONGEST_WAIT_S = 1.0, 120.0
STEADY_S = 30.0  # a connection that lasted this long begins the waits anew
_PROTOCOL = Subprotocol("ocpp1.6")


def backoff_s(failures: int, chance: float) -> float:
    """`chance`, from 0 to 1, spreads out the piles that lost the platform together."""
    return min(FIRST_WAIT_S * 2.0 ** min(failures, 20), LONGEST_WAIT_S) * (1 + chance) / 2


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """The password and the tags go only where the settings say."""
        return exc


class Link:
    """Make it before the host opens its ledger. That checks the files, and changes nothing."""

    def __init__(self, host: Host) -> None:
        assert host.settings.ocpp is not None
        read_access(host.settings)
        self.point: ChargePoint | None = None
        self._settings, self._ocpp = host.settings, host.settings.ocpp
        self._loop: asyncio.AbstractEventLoop | None = None
        self._woken = asyncio.Event()
        self._stopping = threading.Event()
        self._logged: str | None = None
        # A daemon: a name lookup that hangs must not hold up the service's exit.
        self._thread = threading.Thread(target=self._run, name="platform", daemon=True)
        host.join = self._join
        host.listeners.append(self._notice)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._wake()
        self._thread.join(2)

    def _join(self, pile: Pile) -> ChargePoint:
        self.point = ChargePoint(pile, self._wake, secrets.token_hex(6))
        return self.point

    def _notice(self, events: list[Event]) -> None:
        if self.point:
            self.point.notice(events)

    def _wake(self) -> None:
        if self._loop:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._woken.set)

    def _run(self) -> None:
        while self.point is None:  # the ledger has yet to open
            if self._stopping.wait(TICK_S):
                return
        asyncio.run(self._keep_connected(self.point))

    async def _keep_connected(self, point: ChargePoint) -> None:
        self._loop, failures, wait_s = asyncio.get_running_loop(), 0, 0.0
        while not self._stopping.is_set():
            began_s = None
            opening = asyncio.create_task(self._open(wait_s))
            try:
                while not (opening.done() or self._stopping.is_set()):
                    point.turn()  # samples are taken offline too
                    await self._rest(opening)
                if not opening.done():
                    return
                async with opening.result() as socket:
                    began_s = time.monotonic()
                    cause = await self._converse(point, socket)
            except (OSError, WebSocketException, UsageError) as error:
                cause = _explain(error)
            except Exception as error:  # the ledger holds the queue, so going on is safe
                log.exception("the platform's thread met an unexpected error")
                cause = f"unexpected {type(error).__name__}; see the log"
                await asyncio.sleep(TICK_S)
            finally:
                opening.cancel()
            point.disconnected(cause)
            if cause != self._logged and not self._stopping.is_set():
                log.warning("%s", cause)
            self._logged = cause
            steady = began_s is not None and time.monotonic() - began_s >= STEADY_S
            failures = 0 if steady or cause == RESET else failures
            wait_s, failures = backoff_s(failures, random.random()), failures + 1

    async def _open(self, wait_s: float) -> ClientConnection:
        await asyncio.sleep(wait_s)
        access = read_access(self._settings)
        return await _Connect(
            access.url,
            ssl=access.tls,
            subprotocols=[_PROTOCOL],
            additional_headers=access.headers,
            user_agent_header=None,
            compression=None,
            proxy=None,
            open_timeout=self._ocpp.timeout_s,
            ping_interval=self._ocpp.ping_s,
            ping_timeout=self._ocpp.ping_s,
            close_timeout=1,
            max_size=MAX_MESSAGE,
            max_queue=2,
            logger=_SILENT,
        )

    async def _converse(self, point: ChargePoint, socket: ClientConnection) -> str:
        """Returns why it has ended."""
        if socket.subprotocol != _PROTOCOL:
            return "the server does not speak ocpp1.6; check ocpp.url"
        log.info("connected to the platform")
        self._logged = None
        point.connected()
        receiving = asyncio.create_task(socket.recv())
        try:
            while not self._stopping.is_set():
                if receiving.done():
                    point.receive(receiving.result())
                    receiving = asyncio.create_task(socket.recv())
                async with asyncio.timeout(self._ocpp.timeout_s):
                    for frame in point.turn():
                        await socket.send(frame)
                if point.hang_up:
                    return point.hang_up
                await self._rest(receiving)
        finally:
            receiving.cancel()
            await asyncio.gather(receiving, return_exceptions=True)
        return "the service is stopping"

    async def _rest(self, task: asyncio.Task[object]) -> None:
        """Until the task is done, the service has news, or a tick has passed."""
        woken = asyncio.create_task(self._woken.wait())
        await asyncio.wait((task, woken), timeout=TICK_S, return_when=asyncio.FIRST_COMPLETED)
        woken.cancel()
        self._woken.clear()


def _explain(error: Exception) -> str:
    """Health shows this with no token, so it repeats nothing that the server has sent."""
    match error:
        case UsageError():
            return str(error)
        case InvalidStatus(response=response) if response.status_code in (401, 403):
            return "the platform refuses the pile's identity or password; check both"
        case InvalidStatus(response=response) if response.status_code >= 500:
            return f"the platform is out of order (HTTP {response.status_code}); ask its operator"
        case InvalidStatus(response=response):
            return f"the platform answers HTTP {response.status_code}; check ocpp.url and identity"
        case ssl.SSLCertVerificationError():
            detail = error.verify_message
            return f"the platform's certificate is not trusted ({detail}); check ocpp.ca_file"
        case ssl.SSLError():
            return f"TLS with the platform failed ({error.reason}); check ocpp.url and tls_cert"
        case ConnectionClosed(sent=sent) if sent and sent.code == 1009:
            return f"the platform sent a message of over {MAX_MESSAGE // 1024} KiB"
        case ConnectionClosed():
            return "the connection to the platform was lost"
        case TimeoutError():
            return "the platform did not answer in time; check the network"
        case OSError(errno=int(number)):
            cause = os.strerror(number) if number > 0 else error.strerror
            return f"cannot reach the platform ({cause}); check ocpp.url and the network"
    return "no WebSocket to the platform could be opened; check ocpp.url and the credentials"
