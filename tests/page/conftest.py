import os
import shutil

import pytest

from chargecard.rig.simulated import SimulatedPile
from tests.page.support import Page

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
)


def start_chromium():
    """The browser and its driver are both named, so Selenium downloads nothing."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (browser and driver):
        required = os.environ.get("CHARGECARD_REQUIRE_SERVICES") == "1"
        (pytest.fail if required else pytest.skip)("chromium or chromedriver is not on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.add_experimental_option("prefs", {"intl.accept_languages": "en"})
    for flag in _FLAGS:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="session")
def chromium():
    with start_chromium() as browser:
        yield browser


@pytest.fixture
def page(chromium):
    page = Page(chromium)
    page.resize(1280, 900)
    page.errors()
    yield page
    page.run("try { localStorage.clear(); sessionStorage.clear() } catch {}")
    chromium.get("about:blank")


@pytest.fixture
def rig(tmp_path):
    with SimulatedPile(tmp_path) as rig:
        yield rig
