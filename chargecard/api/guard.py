"""The checks that a request passes before any of it is parsed."""

import asyncio
import hmac
import re
from collections.abc import Awaitable, Callable, Container

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 256 * 1024
BODY_TIMEOUT_S = 10


def problem(status: int, code: str, message: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"code": code, "message": message}, status, headers)


class Guard:
    """Every path needs the token unless it is listed as open.

    A request that passes is offered to `shortcut`, and goes to `app` if that does not answer it.
    """

    def __init__(
        self,
        app: ASGIApp,
        shortcut: Callable[[Scope, bytes, Receive, Send], Awaitable[bool]],
        token: str,
        open_paths: Container[str],
    ) -> None:
        self._app = app
        self._shortcut = shortcut
        self._token = token.encode()
        self._open_paths = open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        headers = dict(scope["headers"])
        if scope["path"] not in self._open_paths and not self._has_token(headers):
            message = "send the header Authorization: Bearer TOKEN, with the token file's text"
            await problem(401, "unauthorized", message)(scope, receive, send)
            return
        body = await _read_body(headers, receive)
        if isinstance(body, JSONResponse):
            body.headers["Connection"] = "close"
            await body(scope, receive, send)
            return
        if await self._shortcut(scope, body, receive, send):
            return
        # Every body is JSON, whatever a small C client or a bare `curl -d` calls it.
        others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
        scope = {**scope, "headers": [*others, (b"content-type", b"application/json")]}
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send)

    def _has_token(self, headers: dict[bytes, bytes]) -> bool:
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        return scheme.lower() == b"bearer" and hmac.compare_digest(token.strip(), self._token)


async def _read_body(headers: dict[bytes, bytes], receive: Receive) -> bytes | JSONResponse:
    declared = headers.get(b"content-length", b"0")
    too_large = not re.fullmatch(rb"[0-9]{1,9}", declared) or int(declared) > MAX_BODY_BYTES
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            while not too_large:
                message = await receive()
                if message["type"] != "http.request":
                    break
                body += message.get("body", b"")
                too_large = len(body) > MAX_BODY_BYTES
                if not (too_large or message.get("more_body")):
                    return bytes(body)
    except TimeoutError:
        pass
    if too_large:
        return problem(413, "too_large", f"a body may have {MAX_BODY_BYTES} bytes at most")
    return problem(408, "incomplete_body", f"send the whole body within {BODY_TIMEOUT_S} s")
