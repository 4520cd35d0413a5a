"""Calls the control API of a running emulator."""

import json
from http.client import HTTPConnection, HTTPException
from typing import Any

from chargecard.errors import Failure, UsageError


def call(port: int, route: str, body: object = None) -> Any:
    """GET a route, or POST `body` to it. Raises `UsageError` if the emulator refuses."""
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        method, data = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(method, f"/v1/{route}", data, {"Content-Type": "application/json"})
        response = connection.getresponse()
        answer = json.loads(response.read(16_000_000))
        if not response.getheader("Server", "").startswith("chargecard-sim"):
            raise ValueError
    except (OSError, HTTPException, ValueError):
        raise Failure(
            f"127.0.0.1:{port}: no emulator answers; start `chargecard sim` with --control {port}"
        ) from None
    finally:
        connection.close()
    if response.status != 200:
        raise (UsageError if response.status < 500 else Failure)(answer["message"])
    return answer
