"""What the PC/SC driver does beyond the contract suite."""

import json
import subprocess
import sys
from contextlib import nullcontext
from datetime import datetime

import pytest

from chargecard.errors import UsageError
from chargecard.readers.contract import (
    Capability,
    CardGone,
    CardKind,
    OutcomeUnknown,
    ReaderConfig,
    ReaderOffline,
    SamNotPowered,
    Unsupported,
)
from chargecard.readers.pcsc import driver
from chargecard.readers.pcsc import values as v
from chargecard.readers.pcsc.backend import Cause, PcscError
from chargecard.sim.bench import Bench
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.pcsc.tag import VicinityTag
from tests.sim.chips import Echo, answer, apdu, echo_sam

EXTRAS = {Capability.LIGHTS, Capability.BUZZER, Capability.DISPLAY}


def make_bench(trace=None, **options):
    return Bench("pcsc", options=options, sams={1: echo_sam()}, trace=trace)


@pytest.mark.parametrize(
    ("options", "extras", "slots"),
    [
        ({}, EXTRAS, 2),
        ({"model": "MR881"}, EXTRAS, 4),
        ({"lcd": False}, EXTRAS - {Capability.DISPLAY}, 2),
        ({"model": "standard"}, set(), 2),
    ],
)
def test_a_reader_states_what_it_has(options, extras, slots):
    reader = make_bench(**options).open()
    assert (reader.capabilities & EXTRAS, reader.sam_slots) == (extras, slots)


def test_a_reader_with_no_sam_says_so():
    bench = Bench("pcsc", options={"model": "standard"}, reader_options={"sam_readers": []})
    reader = bench.open()
    assert Capability.SAM not in reader.capabilities
    with pytest.raises(Unsupported):
        reader.sam_power_on(1)
    with pytest.raises(Unsupported):
        reader.controller.serial_number()


def test_named_sam_readers_set_the_order_of_slots():
    bench = Bench("pcsc", sams={2: echo_sam()}, reader_options={"sam_readers": ["Reader 00 01"]})
    reader = bench.open()
    reader.sam_power_on(1)
    assert reader.sam_apdu(1, apdu(5)) == answer(5)
    assert bench.bay.sams[2].ran == [apdu(5)]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"baud": 9600}, "leave it out"),
        ({"port": " "}, "reader.port"),
        ({"options": {"sam_readers": "SAM1"}}, "list"),
        ({"options": {"sam_readers": [1]}}, "list"),
        ({"options": {"control_reader": True}}, "reader.control_reader"),
    ],
)
def test_wrong_settings_are_refused(settings, complaint):
    with pytest.raises(UsageError, match=complaint):
        driver.check(ReaderConfig(**{"port": "MR801", "driver": "pcsc", **settings}))


@pytest.mark.long
def test_without_pyscard_the_demo_settles_and_a_real_reader_names_the_cure():
    program = """if True:
        import sys
        sys.modules["smartcard"] = None
        from chargecard.cli.main import main
        from chargecard.readers.contract import ReaderConfig
        from chargecard.readers.registry import check_reader
        try:
            check_reader(ReaderConfig("MR801", "pcsc"))
        except ValueError as error:
            print(error, file=sys.stderr)
        main(["demo", "--driver", "pcsc", "--json"])
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install pyscard" in done.stderr
    assert json.loads(done.stdout)["state"] == "settled"


def test_the_reader_s_6300_after_a_debit_is_not_taken_for_the_card_s_refusal():
    events = []
    bench, card = make_bench(events.append), Echo()
    bench.bay.present(card)
    reader = bench.open()
    reader.find_card()
    bench.faults.inject(Fault(FaultKind.PULL_AFTER, operation="apdu"))
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(1))
    assert (events[-1].hex(), card.ran) == ("63 00", [apdu(1)])


@pytest.mark.parametrize("model", ["MR801", "MR881"])
def test_a_sam_s_lost_answer_is_an_unknown_outcome(model):
    bench = make_bench(model=model)
    reader = bench.open()
    reader.sam_power_on(1)
    bench.faults.inject(Fault(FaultKind.NO_STATUS_WORD, target="sam"))
    with pytest.raises(OutcomeUnknown):
        reader.sam_apdu(1, apdu(1))
    assert bench.bay.sams[1].ran == [apdu(1)]


def test_a_switched_sam_that_lost_power_can_be_powered_again():
    bench = make_bench(model="MR881")
    reader = bench.open()
    reader.sam_power_on(1)
    bench.restart()
    with pytest.raises(OutcomeUnknown):
        reader.sam_apdu(1, apdu(1))
    with pytest.raises(SamNotPowered):
        reader.sam_apdu(1, apdu(1))
    reader.sam_power_on(1)
    reader.controller.switch_sam(3)
    assert reader.sam_apdu(1, apdu(2)) == answer(2)


def test_the_next_host_uses_a_sam_only_if_it_kept_its_power():
    bench = make_bench()
    with bench.open() as reader:
        reader.sam_power_on(1)
    with bench.open() as reader:
        assert reader.sam_apdu(1, apdu(1)) == answer(1)
    bench.bay.sam_power_off(1)
    with bench.open() as reader, pytest.raises(SamNotPowered):
        reader.sam_apdu(1, apdu(2))


def test_a_mute_card_is_tried_again_without_spinning():
    bench = make_bench()
    bench.bay.present(Echo())
    bench.faults.inject(Fault(FaultKind.MISSED_POLL, times=1000))
    assert bench.open().find_card(1000) is None
    assert 2 < bench.faults.fired[FaultKind.MISSED_POLL] < 25


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("108.75", "108.75"),
        ("余额 ¥108.75", "余额 ￥108.75"),
        ("Your balance is now 108.75", "Your balance is\nnow 108.75"),
        ("充" * 8, "充" * 7 + "\n充"),
        ("a\x00b🙂", "a b?"),
        ("x" * 100_000, "\n".join(["x" * 15] * 4)),
        ("", ""),
    ],
    ids=range(7),
)
def test_text_replaces_what_the_lcd_showed(text, shown):
    bench = make_bench()
    reader = bench.open()
    reader.show("1\n2\n3")
    reader.show(text)
    assert bench.bay.display == shown


def test_text_follows_the_reader_s_font():
    bench = make_bench()
    bench.open().controller.set_font(v.Font.TRADITIONAL_CHINESE)
    bench.open().show("餘額")
    assert bench.bay.display == "餘額"


def test_no_key_reaches_the_trace():
    events, key = [], bytes.fromhex("A1A2A3A4A5A6")
    bench = make_bench(events.append)
    bench.bay.present(MifareClassic(b"\1\2\3\4"))
    reader = bench.open()
    reader.find_card()
    reader.authenticate(7, FACTORY_KEY)
    reader.write_block(7, key + bytes.fromhex("FF078069") + key)
    reader.storage.load_reader_key(key + bytes(10))
    reader.storage.load_key(9, key, reader_key=key + bytes(10))
    reader.storage.authenticate(7, 9)
    assert reader.read_block(7).endswith(key)
    assert reader.storage.rf_exchange(b"\x30\x07").endswith(key)
    assert not any(key[:2] in event.data for event in events)


def test_a_tag_is_good_for_its_uid():
    bench = make_bench()
    bench.bay.present(VicinityTag(bytes(range(8))))
    found = bench.open().find_card()
    assert (found.uid, found.kind) == (bytes(range(8)), CardKind.OTHER)


def test_flash_clock_and_settings_keep_what_they_are_given():
    bench = make_bench()
    device, data = bench.open().controller, bytes(range(256)) * 5
    device.write_flash(2000, 500, data)
    assert device.read_flash(2000, 499, len(data) + 2) == b"\xff" + data + b"\xff"
    device.set_clock(datetime.fromisoformat("2024-02-29 23:59:59"))
    bench.clock.sleep(2)
    assert device.clock() == datetime.fromisoformat("2024-03-01 00:00:01")
    device.set_fast_boot(True)
    device.set_sam_rates(2, v.SamBaud.BAUD_38400, v.SamBaud.FROM_ATR)
    device.reboot()
    assert device.fast_boot()
    assert device.sam_rates(2) == (v.SamBaud.BAUD_38400, v.SamBaud.FROM_ATR)
    device.factory_reset(irreversible=True)
    assert not device.fast_boot()


def test_a_large_picture_goes_in_bands_and_clears_the_screen_once():
    events = []
    device = make_bench(events.append, model="MR881").open().controller
    events.clear()
    device.draw_picture(bytes(100 * 5), 100, row=1, style=v.Draw.CLEAR_SCREEN)
    heads = [event.data[5:10].hex() for event in events if event.direction == "tx"]
    assert heads == ["0401006402", "0003006402", "0005006401"]


@pytest.mark.parametrize(("held_s", "found"), [(0.2, True), (5, False)])
def test_another_program_may_take_a_short_look_at_a_new_card(monkeypatch, held_s, found):
    bench = Bench("pcsc")
    reader, backend = bench.open(), bench.wiring.open_pcsc()
    connect = backend.connect

    def contended(name):
        if bench.clock.monotonic() < held_s:
            raise PcscError(Cause.IN_USE, "sharing violation")
        return connect(name)

    monkeypatch.setattr(backend, "connect", contended)
    bench.bay.present(Echo())
    with nullcontext() if found else pytest.raises(ReaderOffline, match="in use by another"):
        assert reader.find_card()
