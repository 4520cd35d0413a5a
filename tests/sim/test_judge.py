"""A careless host is caught, and ours is not."""

from contextlib import suppress

import pytest

from chargecard.cards.errors import CardError
from chargecard.cards.mifare import SoftwareKeys, ValueCard
from chargecard.cards.profile import MifareProfile
from chargecard.readers.contract import OutcomeUnknown, ReaderError
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS, make_sam
from chargecard.sim.control import Control
from chargecard.sim.faults import LINE_FAULTS
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from tests.sim.sessions import WHEN, lock
from tests.sim.test_dcp import AUTHENTICATE, UID, VERSION, Wire

DECREMENT = "024A C0 05 01000000 05"


@pytest.fixture
def wire():
    wire = Wire()
    wire.bay.insert_sam(1, make_sam())
    return wire


@pytest.fixture
def control(wire):
    return Control(wire.bench, wire.clock)


def offences(control):
    return control.report()["offences"]


@pytest.mark.parametrize(
    ("sent", "offence"),
    [
        ("02 00 02 31 11 21 03", "bad_frame"),
        ("41 54 0D", "bad_frame"),
        ("02 00 02 02 47 45 03", "bad_frame"),
        ("02 00 02 31", "gap"),
    ],
)
def test_bad_frames_and_gaps(wire, control, sent, offence):
    wire.send(sent)
    assert offences(control) == {offence: 1}
    control.clear()
    assert control.report()["ok"]


def test_a_nak_followed_by_another_command_or_by_nothing(wire, control):
    control.fault("nak")
    wire.send(VERSION)
    assert offences(control) == {}
    wire.clock.sleep(3)
    assert offences(control) == {"nak_ignored": 1}
    wire.ask("3190")
    assert offences(control) == {"nak_ignored": 1}


@pytest.mark.parametrize("kind", ["nak", "command_lost"])
def test_a_fourth_resend_is_one_too_many(wire, control, kind):
    control.fault(kind, times=9)
    for _ in range(4):
        wire.send("02 00 03 02 47 04 41 03")
    assert offences(control) == {}
    wire.send("02 00 03 02 47 04 41 03")
    assert offences(control) == {"too_many_resends": 1}


def test_polling_a_silent_reader_is_no_offence(wire, control):
    control.fault("ignored", times=9)
    for _ in range(9):
        wire.ask("3224 0000")
    assert offences(control) == {}


@pytest.mark.parametrize(("asks_first", "found"), [(False, {"blind_debit": 1}), (True, {})])
def test_a_debit_repeated_without_asking_the_card(wire, control, asks_first, found):
    control.present("purse")
    session = lock(wire.bench.open())
    assert offences(control) == {"card_left_locked": 1}
    control.fault("reply_lost", apdu="E07E")
    with pytest.raises(OutcomeUnknown):
        session.debit(100)
    if asks_first:
        session.purse.lock_proof()
    with suppress(CardError):
        session.debit(100)
    assert offences(control) == found


def test_equal_decrements_are_blind_only_after_a_lost_answer(wire, control):
    wire.bay.present(MifareClassic(UID))
    wire.ask("3224 0000")
    wire.send(AUTHENTICATE)
    wire.ask("0250 05 09000000")
    assert wire.ask(DECREMENT) == wire.ask(DECREMENT) == "00 00"
    assert offences(control) == {}
    control.fault("reply_damaged")
    wire.send("02 00 09 02 4A C0 05 01 00 00 00 05 89 03")
    wire.ask(DECREMENT)
    assert offences(control) == {"blind_debit": 1}


def test_a_mifare_card_left_locked(wire, control):
    control.present("m1-value")
    reader, profile = wire.bench.open(), MifareProfile()
    card = ValueCard(reader, reader.find_card().uid, SoftwareKeys(TEST_KEYS, profile), profile)
    card.write(card.read().lock(bytes(6), WHEN))
    assert offences(control) == {"card_left_locked": 1}
    card.write(card.read().debit(50))
    assert offences(control) == {}


@pytest.mark.sampled
@pytest.mark.parametrize("times", [1, 4])
@pytest.mark.parametrize("kind", LINE_FAULTS)
def test_our_host_gives_no_offence_whichever_exchange_a_fault_strikes(kind, times):
    for exchange in range(1, 17):
        wire = Wire()
        wire.bay.insert_sam(1, make_sam())
        control = Control(wire.bench, wire.clock)
        control.present("purse")
        control.fault(kind, exchange=exchange, times=times)
        with suppress(ReaderError, CardError):
            lock(wire.bench.open()).debit(100)
        wire.clock.sleep(10)
        assert offences(control).keys() <= {"card_left_locked"}, exchange


def test_a_wait_in_the_reader_lights_the_red_lamp(wire, control):
    lamp = []
    wire.clock.call_later(0.1, lambda: lamp.append(control.report()["red"]))
    assert wire.ask("3224 0000") and not offences(control)
    assert wire.ask("3224 00C8") and wire.ask("3224 00C8")
    assert (lamp, wire.bay.red, offences(control)) == ([True], False, {"red_while_idle": 1})


@pytest.mark.parametrize(("off_after_s", "found"), [(5, {}), (60, {"red_while_idle": 1})])
def test_a_red_lamp_that_is_left_on(wire, control, off_after_s, found):
    with wire.bench.open() as reader:
        reader.set_lights(green=False, red=True)
        reader.find_card(off_after_s * 1000)
        reader.set_lights(green=False, red=False)
        reader.find_card(40_000)
    assert offences(control) == found


@pytest.mark.parametrize("driver", ["dcp", "zsn603", "pcsc"])
@pytest.mark.parametrize(
    ("steps", "early"), [("1w", True), ("w1", False), ("w1w", False), ("3w", False)]
)
def test_one_beep_before_the_card_is_changed(driver, steps, early):
    bench = Bench(driver)
    control = Control(bench, bench.clock)
    with bench.open() as reader:
        control.present("m1-blank")
        reader.find_card()
        reader.authenticate(4, FACTORY_KEY)
        for step in steps:
            reader.write_block(4, bytes(16)) if step == "w" else reader.beep(100, int(step))
    assert offences(control) == ({"early_beep": 1} if early else {})


def test_a_reader_s_own_beep_counts_against_the_host_that_left_it_on():
    bench = Bench("pcsc", sams={1: make_sam()}, reader_options={"keep_settings": True})
    control = Control(bench, bench.clock)
    with bench.open() as reader:
        reader.sam_power_on(1)
        control.present("m1-blank")
        reader.find_card()
        reader.authenticate(4, FACTORY_KEY)
        reader.write_block(4, bytes(16))
    assert offences(control) == {"early_beep": 1}
