"""`Control` over HTTP on loopback, for a test harness in any language."""

import json
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from chargecard.errors import Failure, UsageError
from chargecard.sim.control import Control, Json
from chargecard.sim.endpoints import listen
from chargecard.sim.state import first_problem

MAX_BODY = 16_384
_QUESTIONS = ("cards", "report")
_ORDERS = ("create", "present", "remove", "fault", "restart", "unplug", "plug", "clear")
_ROUTES = {f"/v1/{name}": "GET" for name in _QUESTIONS} | {
    f"/v1/{name}": "POST" for name in _ORDERS
}


class _Refusal(Exception):
    """The arguments are an HTTP status, a code and a message."""


class _Server(socketserver.TCPServer):
    """One request at a time, so that they act in the order in which they came."""

    def __init__(self, control: Control, port: int) -> None:
        listener = listen(port)
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        checked = validate_call(config=ConfigDict(strict=True))
        self.actions: dict[str, Callable[..., Json]] = {
            path: checked(getattr(control, path.removeprefix("/v1/"))) for path in _ROUTES
        }


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    server_version = "chargecard-sim"
    timeout = 2

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        try:
            self._answer(200, self._act())
        except _Refusal as refusal:
            self._refuse(*refusal.args)
        except ValidationError as error:
            self._refuse(400, "bad_request", first_problem(error))
        except UsageError as error:
            self._refuse(400, "bad_request", str(error))
        except Failure as error:
            self._refuse(500, "failed", str(error))

    do_POST = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        self._refuse(code, "bad_request", "this server takes only plain GET and POST requests")

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _act(self) -> Json:
        data = self._read_body()
        # A browser names a page's origin, and a rebound DNS name shows in Host.
        host = self.headers.get("Host", "").lower().partition(":")[0]
        cross_site = self.headers.get("Sec-Fetch-Site", "none") != "none"
        if host not in ("127.0.0.1", "localhost") or "Origin" in self.headers or cross_site:
            raise _Refusal(403, "forbidden", "call 127.0.0.1 from a program, not from a web page")
        if self.path not in _ROUTES:
            raise _Refusal(404, "not_found", f"the routes are {', '.join(_ROUTES)}")
        if self.command != _ROUTES[self.path]:
            raise _Refusal(405, "wrong_method", f"use {_ROUTES[self.path]}")
        if self.command == "POST" and self.headers.get_content_type() != "application/json":
            raise _Refusal(415, "not_json", "send Content-Type: application/json")
        try:
            body = json.loads(data or b"{}")
        except (ValueError, RecursionError):
            body = None
        if not isinstance(body, dict):
            raise UsageError("the body must be one JSON object")
        if isinstance(body.get("fields"), dict) and "keys" in body["fields"]:
            raise UsageError("fields.keys: cards made here use the test keys; leave it out")
        if "self" in body:  # an older pydantic takes it for its own wrapper's
            raise UsageError("self: there is no such field; leave it out")
        return self.server.actions[self.path](**body)

    def _read_body(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not (length.isascii() and length.isdigit()):
            raise _Refusal(411, "length_required", "send a Content-Length")
        if len(length) > 9 or int(length) > MAX_BODY:
            raise _Refusal(413, "too_large", f"a body holds {MAX_BODY} bytes at most")
        return self.rfile.read(int(length))

    def _refuse(self, status: int, code: str, message: str) -> None:
        self._answer(status, {"code": code, "message": message})

    def _answer(self, status: int, body: Json) -> None:
        data = json.dumps(body).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(data)


@contextmanager
def serve_control(control: Control, port: int = 0) -> Iterator[int]:
    """Serve in a thread, and yield the port."""
    with _Server(control, port) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True)
        thread.start()
        try:
            yield server.socket.getsockname()[1]
        finally:
            server.shutdown()
            thread.join()
