"""A browser tab, the demo as a process, and a simulated pile behind a real socket."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import uvicorn

from chargecard.api.app import create_app
from tests.service.process import wait_for

TOKEN = "page+test/token-0123456789abcdef"


class Page:
    def __init__(self, browser):
        self.browser = browser
        self.open = browser.get
        self.run = browser.execute_script

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def text(self, selector):
        """What the matching elements show, leaving out those that are hidden."""
        return self.run(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter((node) => node.checkVisibility()).map((node) => node.innerText).join('\\n')",
            selector,
        )

    def wait_for(self, selector, text):
        try:
            wait_for(lambda: text in self.text(selector))
        except AssertionError:
            raise AssertionError(f"no {text!r} in {selector}: {self.text('body')}") from None

    def element(self, selector):
        found = wait_for(lambda: self.browser.find_elements("css selector", selector))[0]
        self.run("arguments[0].scrollIntoView({block: 'center'})", found)
        return found

    def click(self, selector):
        self.element(selector).click()

    def errors(self):
        """The console's errors since the last call. A breach of the content policy is one."""
        return [line["message"] for line in self.browser.get_log("browser")]

    def fits(self):
        return self.run(
            "return [document.documentElement, ...document.querySelectorAll('.rows, dialog')]"
            ".every((node) => node.scrollWidth <= node.clientWidth)"
        )


@contextmanager
def web_demo(*arguments, env=None):
    """Yields the process and the URL that it printed."""
    command = [sys.executable, "-m", "chargecard", "demo", "--web", "--json", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=env, **pipes) as process:
        try:
            line = process.stdout.readline()
            assert line, process.stderr.read()
            yield process, json.loads(line)["url"]
        finally:
            process.terminate()


@contextmanager
def serving(rig, port=0):
    """Yields the port. The pile moves only when the test runs it."""
    config = uvicorn.Config(create_app(rig.host, TOKEN), log_config=None, lifespan="off")
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", port)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


def charge(rig, card, *, wh=7000, reason="Local", settle=True):
    """One session on connector 1, ten minutes long."""
    rig.run(1)
    rig.controller.plug(1, 0)
    rig.tap(card)
    rig.skip(600)
    rig.controller.stop(1, wh * 10, reason)
    rig.controller.unplug(1)
    rig.run(1)
    if settle:
        rig.tap(card)
