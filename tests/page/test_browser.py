"""The page in headless Chromium."""

import re
from decimal import Decimal

import pytest

from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.builtin import make_card
from tests.ocpp.platform import Direct
from tests.ocpp.station import Station
from tests.page.support import TOKEN, charge, serving, web_demo
from tests.service.process import wait_for

pytestmark = pytest.mark.long

MARKUP = "<img src=x onerror=alert(1)>"


def open_page(page, port):
    page.open(f"http://127.0.0.1:{port}/#token={TOKEN}")
    page.wait_for("#link", "Live")


def receipt_amount(page, name):
    return Decimal(re.search(rf"^{name}\s+¥([0-9.]+)$", page.text("#receipt"), re.MULTILINE)[1])


def test_a_whole_session_across_two_bands_is_run_from_the_demos_buttons(page):
    with web_demo() as (_, url):
        page.open(url)
        page.click('[data-action="plug/1"]')
        page.wait_for("#connectors", "waiting for a card")
        page.click('[data-action="tap/purse"]')
        page.wait_for("#connectors", "Charging")
        wait_for(lambda: page.text("#energy b").splitlines().count("0.0000 kWh") < 2)
        page.click('[data-action="tap/purse"]')
        page.wait_for("#recent", "Settled")
        page.wait_for("#frames", "DEBIT FOR UNLOCK")
        page.wait_for("#connectors", "Settled")
        bill = page.text("#connectors li:first-child .figures > b")
        page.click('[data-action="unplug/1"]')
        page.wait_for("#events", "Unplugged")
        assert page.text("#connectors li:first-child .figures > b") == "¥0.00"
        page.click("#recent button")

        lines = page.text("#receipt tbody td:last-child").replace("¥", "").split()
        amount = receipt_amount(page, "Amount")
        assert page.text("#receipt tbody th").split()[:2] == ["flat", "peak"]
        assert sum(map(Decimal, lines)) == amount == receipt_amount(page, "Debited") > 0
        assert receipt_amount(page, "Balance after") == 1000 - amount
        assert bill == f"¥{amount}"
        shown = page.text("body") + page.text("#receipt")
        assert {len(each) for each in re.findall(r"\.(\d+) kWh", shown)} == {4}
        assert "meter 1234.5678 kWh" in shown and not re.search(r"\bWh\b|¥\d+\.\d\d+0\b", shown)
        assert page.errors() == []

        base, token = url.split("#token=")
        fetched = page.run("return performance.getEntriesByType('resource').map((e) => e.name)")
        assert page.browser.current_url == base
        assert all(each.startswith(base) and token not in each for each in fetched)


def test_a_platforms_link_and_a_connectors_fault_show(page, tmp_path):
    with Station(tmp_path, Direct()) as station, serving(station) as port:
        station.step()
        station.connect()
        open_page(page, port)
        page.wait_for('[data-part="platform"]', "Connected. Messages waiting: 0")
        station.cut("the line is down")
        station.start(make_card("purse"))
        station.controller.report(1, "Faulted")
        page.wait_for('[data-part="platform"]', "the line is down; messages waiting: 1")
        page.wait_for("#connectors", "Faulted")
        page.wait_for("#events", "Condition reported")
        assert page.errors() == []


def test_nothing_shows_until_the_right_token_is_typed_or_after_signing_out(page, rig):
    card = make_card("purse")
    charge(rig, card)
    number = rig.sessions()[0].card
    with serving(rig) as port:
        page.open(f"http://127.0.0.1:{port}/")
        for wrong in ("wrong", "令牌"):
            page.element("#token").send_keys(f"{wrong}\n")
            page.wait_for("#token-wrong", "did not accept")
        assert number not in page.browser.page_source

        page.element("#token").send_keys(f" {TOKEN}\n")
        page.wait_for("#recent", number)
        page.browser.refresh()
        page.wait_for("#recent", number)
        assert page.text("#demo") == ""

        page.click("#recent button")
        page.click("#close-receipt")
        page.click("#sign-out")
        assert number not in page.browser.page_source
        page.browser.refresh()
        page.wait_for("#sign-in", "API token")


def test_markup_in_a_band_a_reason_a_version_or_an_event_is_shown_as_text(page, tmp_path):
    tariff = f'timezone = "UTC"\nbands."{MARKUP}" = {{ electricity = "1" }}'
    with SimulatedPile(tmp_path, tariff=tariff) as rig, serving(rig) as port:
        charge(rig, make_card("purse"), reason=MARKUP)
        rig.pile.hardware.version = MARKUP
        rig.pile.store.note(MARKUP, card=MARKUP, message=MARKUP, note={MARKUP: MARKUP})
        rig.pile.store.flush()
        open_page(page, port)
        page.click("#recent button")

        for part in ("#health", "#energy", "#receipt dl", "#receipt table"):
            assert MARKUP in page.text(part)
        assert page.text("#events li:first-child").count(MARKUP) == 5
        assert page.run("return document.querySelectorAll('main img, dialog img').length") == 0
        assert page.errors() == []


def test_the_page_says_when_it_is_out_of_date_and_recovers_after_a_restart(page, rig):
    charge(rig, make_card("purse"), settle=False)
    with serving(rig) as port:
        open_page(page, port)
        page.wait_for("#unsettled", "¥7.00")
    page.wait_for("#stale", "What you see is from 2026-01-05 10:10")
    assert page.text("#link") == "Out of date"

    rig.restart()
    rig.run(1)
    expired = make_card("purse-expired")
    rig.tap(expired)
    with serving(rig, port):
        page.wait_for("#events", expired.uid.hex().upper())
        assert (page.text("#link"), page.text("#stale")) == ("Live", "")
        assert page.text("#events").count("Plugged in") == 1


def test_a_dead_reader_and_a_ledger_that_is_not_open_are_named(page, rig):
    rig.run(1)
    rig.bench.cable.unplug()
    rig.run(10)
    with serving(rig) as port:
        open_page(page, port)
        assert "Fault" in page.text('[data-part="reader"]')
        assert "unplugged" in page.text('[data-part="reader"]')
        assert "Unknown" in page.text('[data-part="sam"]')
        rig.host.close()
        page.browser.refresh()
        page.wait_for('[data-part="ledger"]', "the ledger is closed")
        assert page.text("#unsettled") == "Unknown until the ledger works."
        assert page.errors() == []


def test_the_page_switches_to_chinese_remembers_it_and_fits_a_phone_in_both(page, rig):
    charge(rig, make_card("purse"), wh=12_345)
    rig.controller.plug(1, 0)
    rig.tap(make_card("purse-expired"))
    refusal = next(event for event in rig.events if event["type"] == "card_refused")
    page.resize(320, 640)
    with serving(rig) as port:
        open_page(page, port)
        for message, state in ((refusal["message"], "Settled"), (refusal["message_zh"], "已结算")):
            page.wait_for("#events", message)
            page.click("#frames summary")
            page.click("#recent button")
            assert state in page.text("#receipt")
            assert "12.3450 kWh" in page.text("#receipt")
            assert page.fits()
            page.click("#close-receipt")
            if state == "Settled":
                page.click("#language")
        page.browser.refresh()
        page.wait_for("#link", "实时")
        assert page.run("return document.documentElement.lang") == "zh-CN"


def test_an_open_frame_keeps_the_focus_while_it_repeats_and_repeats_can_be_hidden(page, rig):
    rig.run(5)
    with serving(rig) as port:
        open_page(page, port)
        page.click("#frames .routine summary")
        before = page.text("#frames [open] .badge")
        rig.run(5)
        wait_for(lambda: page.text("#frames [open] .badge") not in (before, ""))
        assert page.run("return document.activeElement.matches('[open] > summary')")
        page.click("#hide-repeats")
        assert page.text("#frames .routine") == ""
        assert "power_on" in page.text("#frames")


def test_todays_prices_and_a_receipts_fees_are_shown(page, tmp_path):
    tariff = """
        timezone = "Asia/Shanghai"
        bands = { flat.electricity = "1.00", deep.electricity = "-0.08" }
        periods = [{ from = "00:00", band = "flat" }]
        fees = { start = "0.50", per_minute = "0.02", maximum = "7.00", idle.per_minute = "0.10" }
        [[schedules]]
        dates = ["01-05"]
        periods = [{ from = "08:00", band = "flat" }, { from = "22:00", band = "deep" }]
    """
    with SimulatedPile(tmp_path, tariff=tariff) as rig, serving(rig) as port:
        charge(rig, make_card("purse"))
        open_page(page, port)
        assert " ".join(page.text("#prices").split()) == (
            "00:00–08:00 deep -¥0.08/kWh 08:00–22:00 now flat ¥1.00/kWh 22:00–24:00 deep -¥0.08/kWh"
        )
        assert "After 0 idle minutes, ¥0.10 a minute · Maximum bill ¥7.00" in page.text("#fees")
        page.click("#recent button")
        rows = " ".join(page.text("#receipt tbody").split())
        assert re.search(r"fee ¥0.50 Charging time, 0:10:0\d ¥0.20 .* maximum -¥0.70$", rows)
        assert page.errors() == []
