"""The emulator against the maker's example bytes, with no driver between."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.readers.pcsc import commands
from chargecard.sim.bay import Bay
from chargecard.sim.clock import SimClock
from chargecard.sim.mifare import MifareClassic
from chargecard.sim.pcsc.contactless import ContactlessSlot
from chargecard.sim.pcsc.controller import ControllerSlot
from chargecard.sim.pcsc.tag import VicinityTag
from chargecard.sim.ultralight import Ultralight
from tests.pcsc.examples import EXAMPLES, section
from tests.sim.chips import Echo

h = bytes.fromhex


def classic():
    card = MifareClassic(h("031294DD"))
    card.blocks[5] = b"\xff" * 16
    return card


def ultralight():
    return Ultralight(h("040E8B8A7C3B80"))


def tag():
    return VicinityTag(h("AC9CFCA3000104E0"))


def field(card, *, jinmuyu=True):
    bay = Bay()
    bay.present(card)
    slot = ContactlessSlot(bay, jinmuyu=jinmuyu)
    slot.power_on()
    return slot


def replay(slot, examples):
    assert examples
    assert [slot.transmit(e.command).hex(" ") for e in examples] == [
        e.response.hex(" ") for e in examples
    ]


@pytest.mark.parametrize(
    ("number", "make"), [("5.4", ultralight), ("5.6.2", classic), ("5.6.3", ultralight)]
)
def test_a_storage_card_answers_as_in_the_examples(number, make):
    replay(field(make()), section(number))


def test_a_tag_answers_as_in_the_examples():
    slot = field(tag())
    # The example alone puts a 00 before the UID, which its own system information does not.
    uid, *rest = section("5.6.4")
    assert slot.transmit(uid.command) == uid.response[1:]
    replay(slot, rest)


def test_a_cpu_card_gives_its_uid_and_ats():
    uid, ats = section("5.2")
    replay(field(Echo(uid.response[:-2], atr=ats.response[:-2])), [uid, ats])


@pytest.mark.parametrize(
    ("card", "printed"),
    [
        (classic(), "3B8F8001804F0CA000000306030001000000006A"),
        (ultralight(), "3B8F8001804F0CA0000003060300030000000068"),
        (Echo(atr=h("1078809002 2090 0000000000 261E9AA6")), "3B8B8001 20900000000000261E9AA6 BE"),
    ],
)
def test_the_atr_is_the_printed_one(card, printed):
    assert field(card).power_on() == h(printed)


def test_the_encrypted_key_of_the_example_opens_a_sector():
    slot = field(classic())
    replay(slot, section("5.6.2")[:4])
    assert slot.transmit(h("FF86000005 01 0004 60 01")) == h("9000")


def test_a_standard_reader_lacks_the_extensions():
    assert field(classic(), jinmuyu=False).transmit(h("FFB1000404")) == h("6A81")


def test_the_device_controller_answers_as_in_the_examples():
    clock = SimClock()
    slot = ControllerSlot(Bay(), clock, mr88=True, lcd=True)
    waits_s = {"7.7": 5, "7.10": 15}
    for example in EXAMPLES:
        # 7.22 reads the maker's fonts, and 7.32 does not follow on from 7.31.
        if example.section[0] != "7" or example.section in ("7.22", "7.31"):
            continue
        expected = h("6300") if example.misprint else example.response
        assert slot.transmit(example.command) == expected, example
        clock.sleep(waits_s.get(example.section, 0))


@given(
    st.sampled_from(commands.COMMANDS),
    st.binary(min_size=2, max_size=2),
    st.binary(max_size=10),
    st.sampled_from([classic, ultralight, tag, Echo]),
)
def test_any_pseudo_apdu_gets_a_status_word(command, parameters, data, make):
    apdu = (commands.header(command) + parameters)[:4] + bytes([len(data)]) + data
    for slot in (field(make()), ControllerSlot(Bay(), SimClock(), mr88=False, lcd=True)):
        assert slot.transmit(apdu)[-2:].hex() in ("9000", "6300", "6a81")
