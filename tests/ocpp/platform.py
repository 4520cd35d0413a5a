"""A platform's rules, and two ways to reach it. Nothing here uses the project's code."""

import json
import os
import shutil
import subprocess
import threading
from collections import defaultdict, deque
from contextlib import ExitStack
from pathlib import Path
from queue import Queue

import pytest
from websockets.sync.client import connect

SERVER = Path(__file__).with_name("server")
NOW = "2026-01-05T02:00:00Z"


class Platform:
    """Like SteVe, it takes an identical start for a repeat, and any other for a new transaction.

    An answer that is a string is an error code. `script` holds answers to give first, by action.
    """

    def __init__(self):
        self.calls = []
        self.tags = {}
        self.script = defaultdict(deque)
        self.starts = {}  # by transaction id
        self.stops = defaultdict(list)
        self._numbers = {}

    def sent(self, action):
        return [payload for name, payload in self.calls if name == action]

    def actions(self):
        return [name for name, _ in self.calls if name not in ("StatusNotification", "Heartbeat")]

    def statuses(self, connector=1):
        told = self.sent("StatusNotification")
        return [each["status"] for each in told if each["connectorId"] == connector]

    def transfers(self):
        return [json.loads(each["data"]) for each in self.sent("DataTransfer")]

    def answer(self, action, payload):
        self.calls.append((action, payload))
        if self.script[action]:
            return self.script[action].popleft()
        info = {"idTagInfo": self.tags.get(payload.get("idTag"), {"status": "Accepted"})}
        if action == "StartTransaction":
            key = json.dumps(payload, sort_keys=True)
            number = self._numbers.setdefault(key, 101 + len(self._numbers))
            self.starts[number] = payload
            return info | {"transactionId": number}
        if action == "StopTransaction" and payload not in self.stops[payload["transactionId"]]:
            self.stops[payload["transactionId"]].append(payload)
        return {
            "BootNotification": {"status": "Accepted", "currentTime": NOW, "interval": 300},
            "Heartbeat": {"currentTime": NOW},
            "Authorize": info,
            "StopTransaction": info,
            "DataTransfer": {"status": "Accepted"},
        }.get(action, {})


class Direct:
    """A wire that checks nothing, and so carries what no strict server would send."""

    def open(self):
        pass

    def close(self):
        pass

    def call(self, frame, platform):
        _, key, action, payload = json.loads(frame)
        answer = platform.answer(action, payload)
        return json.dumps([4, key, answer, "", {}] if isinstance(answer, str) else [3, key, answer])

    def order(self, action, payload):
        return json.dumps([2, "order", action, payload])

    def result(self, frame):
        return json.loads(frame)[2]


class Server:
    """The npm package ocpp-rpc, as a process. As a wire, it takes one step at a time."""

    def __init__(self, **options):
        if not (shutil.which("node") and (SERVER / "node_modules/ocpp-rpc").is_dir()):
            excuse = pytest.fail if os.environ.get("CHARGECARD_REQUIRE_SERVICES") else pytest.skip
            excuse("needs Node and the package ocpp-rpc: run npm ci in tests/ocpp/server")
        command = ["node", SERVER / "server.js", json.dumps(options, default=str)]
        self._process = subprocess.Popen(command, stdin=-1, stdout=-1, text=True)
        self._stack, self._writing = ExitStack(), threading.Lock()
        self.connections, self.invalid = [], []
        self.port = self._read()["port"]
        self.url = f"{'wss' if 'key' in options else 'ws'}://127.0.0.1:{self.port}/ocpp"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
        self._process.kill()
        self._process.wait()
        assert self.invalid == []

    def open(self):
        options = {"subprotocols": ["ocpp1.6"], "proxy": None, "ping_interval": None}
        self._socket = self._stack.enter_context(connect(f"{self.url}/P0001", **options))

    def close(self):
        self._stack.close()

    def call(self, frame, platform):
        self._socket.send(frame)
        self._answer(self._read(), platform)
        return self._socket.recv(60)

    def order(self, action, payload):
        self.tell(action=action, payload=payload)
        return self._socket.recv(60)

    def result(self, frame):
        self._socket.send(frame)
        return self._read()["answer"]

    def serve(self, platform):
        """For a pile that connects by itself. Returns the queue of its answers to orders."""
        answers = Queue()

        def run():
            while line := self._read():
                if "answer" in line:
                    answers.put(line["answer"])
                else:
                    self._answer(line, platform)

        threading.Thread(target=run, daemon=True).start()
        return answers

    def tell(self, **line):
        with self._writing:
            print(json.dumps(line), file=self._process.stdin, flush=True)

    def _answer(self, line, platform):
        if (answer := platform.answer(line["action"], line["payload"])) is not None:
            self.tell(n=line["n"], answer=answer)

    def _read(self):
        while "connected" in (line := json.loads(self._process.stdout.readline() or "{}")):
            self.connections.append(line)
        if "invalid" in line:
            self.invalid.append(line["invalid"])
            raise AssertionError(line["invalid"])
        return line
