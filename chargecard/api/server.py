"""Runs the service as a process: the listening socket, the reader's thread, signals, systemd."""

import gc
import logging
import os
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType

import uvicorn
from fastapi import FastAPI

from billing.ledger.database import parse_url, read_password
from billing.ledger.lock import LedgerInUse, service_lock
from chargecard.api.app import create_app
from chargecard.api.token_file import ensure_token, read_token
from chargecard.errors import Failure, UsageError
from chargecard.readers.contract import Wiring
from chargecard.service.host import Host
from chargecard.service.logs import log_events, log_to_stderr
from chargecard.settings import ApiSettings, Settings

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
_TICK_S = 1.0
_GRACE_S = 5


class Server(uvicorn.Server):
    """Serves `app` while the host's reader thread runs, and stops both together."""

    def __init__(self, host: Host, app: FastAPI) -> None:
        api = host.settings.api
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            date_header=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=_GRACE_S,
            ssl_certfile=api.tls_cert,
            ssl_keyfile=api.tls_key,
        )
        super().__init__(config)
        self._host = host
        self._hub = app.state.hub
        self._error: BaseException | None = None

    def serve_until_stopped(self, listener: socket.socket) -> None:
        worker = threading.Thread(target=self._run_reader, name="reader")
        worker.start()
        try:
            self.run([listener])
        finally:
            self._host.stop()
            worker.join()
        if self._error:
            raise self._error

    def stop(self) -> None:
        """From any thread."""
        self.should_exit = True
        self._hub.close()
        self._host.stop()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # Unlike uvicorn's own, this does not raise the signal again: a clean stop exits with 0.
        self.stop()

    async def main_loop(self) -> None:
        _notify_systemd("READY=1")
        while not self.should_exit:
            if self._host.is_alive():
                _notify_systemd("WATCHDOG=1")
            await self._hub.until_closed(_TICK_S)
        _notify_systemd("STOPPING=1")

    def _run_reader(self) -> None:
        try:
            self._host.run()
        except BaseException as error:
            self._error = error
        finally:
            self.stop()


def serve(settings: Settings, wiring: Wiring | None = None) -> None:
    """Run until SIGTERM or SIGINT. All that can be wrong is checked before anything is made."""
    if settings.ledger.is_central:
        raise UsageError("ledger.url: a pile keeps its own ledger; use sqlite:///ledger.db")
    host = Host(settings, wiring)
    _check_tls(settings.api)
    if settings.fleet and settings.fleet.password_file:
        read_password(settings.fleet.password_file)
    link = None
    if settings.ocpp:
        from chargecard.ocpp.link import Link

        link = Link(host)
    with ExitStack() as stack:
        listener = stack.enter_context(listen(settings.api))
        stack.enter_context(sole_service(settings))
        ensure_token(settings.api.token_file)
        app = create_app(host, read_token(settings.api.token_file))
        log_to_stderr()
        host.listeners.append(log_events)
        host.open()
        stack.callback(host.close)
        if settings.fleet:
            from chargecard.service.fleet import FleetSync

            fleet = FleetSync(host, settings.fleet)
            fleet.start()
            stack.callback(fleet.stop)
        if link:
            link.start()
            stack.callback(link.stop)
        address, port = listener.getsockname()[:2]
        log.info("listening", extra={"fields": {"address": address, "port": port}})
        gc.collect()
        gc.freeze()  # a full collection that walked every module would hold up a tap
        Server(host, app).serve_until_stopped(listener)


def listen(api: ApiSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in api.address[0] else socket.AF_INET
    try:
        listener = socket.create_server(api.address, family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise Failure(
            f"api.listen: cannot listen on {api.listen}: {cause}; free it, or choose another"
        ) from None
    # Connections inherit this. Without it a small answer can wait 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_tls(api: ApiSettings) -> None:
    if api.tls_cert is None:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(api.tls_cert, api.tls_key, "")
    except OSError:
        raise UsageError(
            f"api.tls_cert: cannot use {api.tls_cert} with {api.tls_key}; give a readable PEM"
            " certificate and its unencrypted key"
        ) from None


@contextmanager
def sole_service(settings: Settings) -> Iterator[None]:
    """Two services on one ledger would each take the other's sessions for their own."""
    url = parse_url(settings.ledger.url)
    with ExitStack() as stack:
        try:
            stack.enter_context(service_lock(Path(url.database or "")))
        except LedgerInUse:
            raise Failure(f"another service uses ledger {url.database}; stop it first") from None
        except FileNotFoundError:
            raise UsageError(
                f"ledger.url: the folder of {url.database} does not exist; make it"
            ) from None
        except OSError as error:  # opening the ledger will name the cause in health
            log.debug("no lock file: %s", error)
        yield


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
