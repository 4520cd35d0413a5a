"""Answers the controller's everyday requests without FastAPI's routing, the larger cost.

It calls the routes' own functions and models. A request that is not plainly right goes on to
FastAPI untouched, so mistakes are explained in one place.
"""

import json
import re
from collections.abc import Awaitable, Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, get_type_hints

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, TypeAdapter
from starlette.types import Receive, Scope, Send

from chargecard.api.events import MAX_EVENTS, MAX_WAIT_S, Hub
from chargecard.api.worker import Worker

Explain = Callable[[Request, Exception], Awaitable[Response]]
_Answer = Callable[[], Awaitable[bytes]]

_CONNECTOR = re.compile(r"/v1/connectors/([0-9]{1,2})(/[a-z]+|)")
_LONG_POLL = re.compile(rb"after=([0-9]{1,18})&wait=([0-9]{1,3}(?:\.[0-9]{1,20})?)")


class _Action(NamedTuple):
    function: Callable[..., BaseModel]
    body: TypeAdapter[Any] | None


class Shortcut:
    def __init__(self, connectors: APIRouter, hub: Hub, explain: Explain) -> None:
        self._hub = hub
        self._explain = explain
        self._actions = {
            (method, route.path): _Action(route.endpoint, _body_of(route))
            for route in connectors.routes
            if isinstance(route, APIRoute)
            for method in route.methods or ()
        }

    async def __call__(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> bool:
        """Returns whether it has answered. `receive` has nothing left but the hang-up."""
        answer = self._connector(scope, body) or self._long_poll(scope, receive)
        if answer is None:
            return False
        try:
            response = Response(await answer(), media_type="application/json")
        except Exception as error:
            response = await self._explain(Request(scope), error)
            if response.status_code == 500:
                raise  # the outermost layer answers, and the server logs it
        await response(scope, receive, send)
        return True

    @cached_property
    def _worker(self) -> Worker:
        return Worker()

    def _connector(self, scope: Scope, body: bytes) -> _Answer | None:
        match = _CONNECTOR.fullmatch(scope["path"])
        action = match and self._actions.get((scope["method"], "/connectors/{n}" + match[2]))
        if not (match and action):
            return None
        arguments = [int(match[1])]
        if action.body:
            try:
                arguments.append(action.body.validate_python(json.loads(body) if body else None))
            except Exception:  # FastAPI will meet it too, and explain it
                return None

        def work() -> bytes:
            return action.function(*arguments).model_dump_json(by_alias=True).encode()

        return partial(self._worker.run, work)

    def _long_poll(self, scope: Scope, receive: Receive) -> _Answer | None:
        if (scope["method"], scope["path"]) != ("GET", "/v1/events"):
            return None
        match = _LONG_POLL.fullmatch(scope["query_string"])
        if not match or float(match[2]) > MAX_WAIT_S or any(map(_is_of_a_stream, scope["headers"])):
            return None
        return partial(self._hub.page, int(match[1]), MAX_EVENTS, float(match[2]), receive)


def _body_of(route: APIRoute) -> TypeAdapter[Any] | None:
    model = get_type_hints(route.endpoint).get("body")
    return None if model is None else TypeAdapter(model)


def _is_of_a_stream(header: tuple[bytes, bytes]) -> bool:
    return header[0] == b"last-event-id" or b"text/event-stream" in header[1]
