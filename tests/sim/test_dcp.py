"""The DCP emulator against literal bytes: the manual's frames, and ones worked out by hand."""

from functools import reduce

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.errors import UsageError
from chargecard.sim.bench import Bench
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from dcp_protocol.mifare import encode_value
from tests.sim.chips import Echo, echo_sam

OK = "02 00 02 00 00 00 03"
VERSION = "02 00 02 31 11 20 03"
AUTHENTICATE = "02 00 0E 02 46 60 47 AD 0E 5F FF FF FF FF FF FF 04 9B 03"
UID = bytes.fromhex("47AD0E5F")
KEY = "FF" * 6


def framed(text):
    data = bytes.fromhex(text)
    check = reduce(lambda a, b: a ^ b, data)
    return (b"\2" + len(data).to_bytes(2) + data + bytes([check, 3])).hex(" ").upper()


class Wire:
    def __init__(self, card=None, **options):
        self.bench = Bench(options=options, sams={1: echo_sam()})
        self.bay, self.clock = self.bench.bay, self.bench.clock
        self.port = self.bench.open_port()
        if card:
            self.bay.present(card)

    def send(self, text, wait_s=1):
        self.port.write(bytes.fromhex(text))
        return self.port.read(wait_s).hex(" ").upper()

    def ask(self, data, wait_s=1):
        """From data unit to data unit."""
        reply = self.send(framed(data), wait_s)
        assert not reply or reply == framed(reply[9:-6])
        return reply[9:-6]


def test_the_manual_s_examples_in_order():
    card = MifareClassic(UID)
    wire = Wire(card)
    assert wire.send("02 00 02 31 91 A0 03") == OK
    assert not wire.bay.field_on
    assert wire.send("02 00 02 31 90 A1 03") == OK
    assert wire.send("02 00 04 32 24 00 00 16 03") == "02 00 09 00 00 1A 04 47 AD 0E 5F 00 A5 03"
    assert wire.send(AUTHENTICATE) == OK
    block = "00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF"
    assert wire.send(f"02 00 13 02 48 04 {block} 4E 03") == OK
    assert wire.send("02 00 03 02 47 04 41 03") == f"02 00 12 00 00 {block} 00 03"
    assert wire.send("02 00 07 02 50 05 03 00 00 00 54 03") == OK
    assert wire.send("02 00 09 02 4A C1 05 02 00 00 00 05 8B 03") == OK  # C1 adds
    assert wire.ask("024A C0 05 01000000 05") == "00 00"
    assert wire.send("02 00 03 02 51 05 56 03") == "02 00 06 00 00 04 00 00 00 04 03"
    assert card.blocks[5] == encode_value(4, 5)


def test_zlg_s_own_host_gets_23_bytes_of_vendor_text_and_a_status_for_an_early_key():
    wire = Wire()
    reply = bytes.fromhex(wire.send(VERSION))
    assert reply[:13].hex() == "02002a" + "0000" + "01006c0000000000"
    assert (reply[21], len(reply)) == (23, 47)
    assert wire.send(AUTHENTICATE) == "02 00 02 30 05 35 03"


@pytest.mark.parametrize(
    ("command", "reply"),
    [
        ("3001 05", "00 01"),
        ("3222 0000 10", "00 00 00 3B 68 00 00 00 73 C8 40 13 00 90 00"),
        ("3222 0000 11", "20 02"),
        ("3222 0000 12", "20 03"),
        ("3222 0000 20", "20 03"),
        ("3222 0000 00", "10 01"),
        ("3223 10", "00 00"),
        ("3224 0000", "30 05"),
        ("3224 0064", "30 06"),
        ("3226 10 00A40000", "20 04"),
        ("3226 12 00A40000", "20 01"),
        ("3226 00 00A40000", "10 01"),
        ("3226 FF 00A40000", "30 05"),
        ("7777", "00 F4"),
        ("C203 04", "00 F4"),
        ("3111 00", "00 F2"),
        ("0247", "00 F2"),
        ("3113 0064 00", "00 F5"),
    ],
)
def test_each_status(command, reply):
    assert Wire().ask(command) == reply


def test_cpu_cards_of_both_types():
    assert Wire(Echo(type_b=True, atr=b"")).ask("3224 0000") == "00 00 0B 04 0A 00 B0 01 00"
    wire = Wire(Echo())
    assert wire.ask("3224 0000") == "00 00 0A 04 0A 00 B0 01 05 05 78 80 70 02"
    assert wire.ask("3226 FF 8010000001 15") == "00 00 15 90 00"
    assert wire.ask("3191") == "00 00"
    assert wire.ask("3226 FF 8010000001 15") == "30 05"


def test_lights_and_buzzer():
    wire = Wire()
    assert wire.ask("3114 40") == wire.ask("3113 012C 02") == "00 00"
    assert (wire.bay.green, wire.bay.red, list(wire.bay.beeps)) == (False, True, [(300, 2)])
    bare = Wire(leds=False, buzzer="false")
    assert bare.ask("3111").startswith("00 00 01 00 60")
    assert bare.ask("3114 40") == bare.ask("3113 012C 02") == "00 F4"


@pytest.mark.parametrize("frame", ["02 00 02 31 91 A1 03", "02 00 02 31 91 A0 04"])
def test_a_bad_frame_gets_a_lone_nak_and_does_not_run(frame):
    wire = Wire()
    assert wire.send(frame) == "15"
    assert wire.bay.field_on


@pytest.mark.parametrize(("gap_s", "reply"), [(0.003, OK), (0.0045, "")])
def test_a_gap_over_4_ms_drops_the_frame(gap_s, reply):
    wire = Wire()
    wire.send("02 00 02 31 90 A1", wait_s=gap_s)
    assert wire.send("03") == reply
    assert wire.ask("3190") == "00 00"


def test_noise_is_skipped_and_only_the_first_of_two_frames_runs():
    wire = Wire()
    assert wire.send("FF 02 FF FF" + framed("3114 80") + framed("3114 40")) == OK
    assert (wire.bay.green, wire.bay.red, wire.port.read(1)) == (True, False, b"")


def test_an_endless_wait_ends_the_moment_a_card_comes():
    wire = Wire()
    wire.clock.call_at(500, lambda: wire.bay.present(Echo()))
    assert wire.ask("3224 FFFF", wait_s=1000).startswith("00 00 0A")
    assert wire.clock.monotonic() == pytest.approx(500 + 19 * 10 / 57600, abs=1e-6)


def test_a_new_command_ends_a_wait_and_alone_is_answered():
    wire = Wire()
    assert wire.ask("3224 1388") == ""
    assert wire.ask("3190") == "00 00"
    wire.bay.present(Echo())
    assert wire.port.read(10) == b""


def test_the_rate_changes_after_the_reply_and_falls_back_at_a_restart():
    wire = Wire()
    wire.ask("3222 0000 10")
    assert wire.ask("3001 04") == "00 00"
    assert wire.send(VERSION) == ""
    wire.port.set_baud(115200)
    assert wire.ask("3226 10 00A40000") == "00 00 90 00"
    wire.bench.restart()
    assert wire.send(VERSION) == ""
    wire.port.set_baud(57600)
    assert wire.ask("3226 10 00A40000") == "20 04"


def test_the_uid_given_with_a_key_is_the_last_four_bytes():
    wire = Wire(MifareClassic(bytes.fromhex("040102") + UID))
    wire.ask("3224 0000")
    assert wire.ask(f"0246 60 04010247 {KEY} 04") == "30 07"
    assert wire.send(AUTHENTICATE) != OK  # the card is idle now
    wire.ask("3224 0000")
    assert wire.send(AUTHENTICATE) == OK
    assert wire.ask("0251 04") == "30 07"  # not a value block


@pytest.mark.parametrize(
    ("needs_read", "between", "reply"),
    [(True, "3190", "30 07"), (True, "0247 04", "00 00"), (False, "3190", "00 00")],
)
def test_a_read_must_come_between_two_sectors(needs_read, between, reply):
    wire = Wire(MifareClassic(UID), needs_read=needs_read)
    wire.ask("3224 0000")
    wire.send(AUTHENTICATE)
    wire.ask(between)
    assert wire.ask(f"0246 60 47AD0E5F {KEY} 08") == reply


def test_the_c2_dialect():
    wire = Wire(MifareClassic(UID), dialect="c2")
    wire.ask("3224 0000")
    assert wire.send(AUTHENTICATE) == framed("00F4")
    assert wire.ask(f"C202 60 04 {KEY} 47AD0E5F") == wire.ask("C204 04" + "5A" * 16) == "00 00"
    assert wire.ask("C203 04") == "00 00" + " 5A" * 16
    assert wire.ask("C202 60 04 000000000000 47AD0E5F") == "C0 01"


def test_the_uncertain_forms():
    card = MifareClassic(UID)
    assert Wire(card, short_mifare_reply=True).ask("3224 0000") == "00 00 1A 04 47 AD 0E 5F"
    assert Wire(no_card_status="0x3006").ask("3224 0000") == "30 06"
    assert Wire(waits=False).ask("3224 1388", wait_s=0.01) == "30 06"
    assert Wire(not_active_status=0x3004).ask("0247 04") == "30 04"
    assert Wire(bad_command="silence").ask("7777") == ""
    assert Wire(bad_checksum="status").send("02 00 02 31 11 21 03") == framed("00F3")
    assert Wire(latency_ms=30).ask("3190", wait_s=0.029) == ""
    wire = Wire(card, alternate_polls=True)
    assert [wire.ask("3224 0000")[:5] for _ in range(4)] == ["00 00", "30 05"] * 2
    wire = Wire(card, needs_rf_on=True)
    commands = ("3191", "3224 0000", "3190", "3224 0000")
    assert [wire.ask(command)[:5] for command in commands] == ["00 00", "30 05", "00 00", "00 00"]


@pytest.mark.parametrize("dialect", ["zlg", "c2"])
@pytest.mark.parametrize(
    "options",
    [
        {"short_mifare_reply": True},
        {"alternate_polls": True},
        {"needs_rf_on": True},
        {"waits": False, "no_card_status": 0x3005},
        {"no_card_status": 0x3009, "mifare_status": 0x1234, "not_active_status": 0x3004},
        {"leds": False, "buzzer": False, "bad_command": "silence", "latency_ms": 200},
    ],
)
def test_our_driver_copes_with_every_form(options, dialect):
    bench = Bench(options={**options, "dialect": dialect}, reader_options={"dialect": dialect})
    reader = bench.open()
    assert reader.find_card(300) is None
    bench.restart()
    bench.bay.present(MifareClassic(UID))
    bench.clock.sleep(31)
    assert [reader.find_card(100).uid for _ in range(4)] == [UID] * 4
    reader.beep(50)
    for block in (4, 8):
        reader.authenticate(block, FACTORY_KEY)
        reader.write_block(block, b"x" * 16)
    assert reader.read_block(8) == b"x" * 16


@pytest.mark.parametrize(
    "options",
    [
        {"colour": 1},
        {"dialect": "x"},
        {"gap_ms": "-1"},
        {"leds": "maybe"},
        {"mifare_status": 70000},
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        Bench(options=options)


CODES = "3111 3113 3114 3222 3223 3224 3226 0246 0247 0248 0250 0251 024A".split()  # noqa: SIM905
WELL_FRAMED = st.builds(
    lambda code, info: framed(code + info.hex()), st.sampled_from(CODES), st.binary(max_size=18)
)


@pytest.mark.long
@given(st.lists(WELL_FRAMED | st.binary(max_size=40).map(bytes.hex), max_size=8))
def test_no_input_stops_the_reader(inputs):
    wire = Wire(MifareClassic(UID))
    wire.ask("3224 0000")
    wire.send(AUTHENTICATE)
    for text in inputs:
        wire.send(text)
    assert wire.ask("3190") == "00 00"
