"""Each command against literal bytes."""

import pytest

from dcp_protocol import Card, CardType, Feature, ParameterError, Reset, Status, StatusError
from tests.dcp.wire import IN_STEP, OK, Script, frame

KEY = b"\xff" * 6
UID = bytes.fromhex("47AD0E5F")
DATA = bytes.fromhex("00112233445566778899AABBCCDDEEFF")
ACK = "02 00 02 00 00 00 03"
MANUAL = [
    (lambda r: r.rf_on(), "02 00 02 31 90 A1 03", ACK, None),
    (lambda r: r.rf_off(), "02 00 02 31 91 A0 03", ACK, None),
    (lambda r: r.version().features, "02 00 02 31 11 20 03", IN_STEP[1].hex(), Feature(0x6C)),
    (
        lambda r: r.authenticate(4, KEY, uid=UID),
        "02 00 0E 02 46 60 47 AD 0E 5F FF FF FF FF FF FF 04 9B 03",
        ACK,
        None,
    ),
    (
        lambda r: r.read_block(4),
        "02 00 03 02 47 04 41 03",
        "02 00 12 00 00 00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF 00 03",
        DATA,
    ),
    (
        lambda r: r.write_block(4, DATA),
        "02 00 13 02 48 04 00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF 4E 03",
        ACK,
        None,
    ),
    (lambda r: r.write_value(5, 3), "02 00 07 02 50 05 03 00 00 00 54 03", ACK, None),
    (lambda r: r.read_value(5), "02 00 03 02 51 05 56 03", "02 00 06 00 00 04 00 00 00 04 03", 4),
    (lambda r: r.increment(5, 2), "02 00 09 02 4A C1 05 02 00 00 00 05 8B 03", ACK, None),
]


@pytest.mark.parametrize(("call", "command", "reply", "result"), MANUAL)
def test_the_manuals_examples(call, command, reply, result):
    line = Script((bytes.fromhex(command), bytes.fromhex(reply)))
    assert call(line.reader()) == result
    assert not line.steps


def test_those_examples_are_all_the_reference_frames(shared):
    rows = (shared / "vectors/dcp.tsv").read_text().splitlines()[1:]
    assert {row.split("\t")[3] for row in rows} <= {text for row in MANUAL for text in row[1:3]}


@pytest.mark.parametrize(
    ("call", "command", "reply", "result"),
    [
        (lambda r: r.set_baud(115200), "3001 04", "0000", None),
        (lambda r: r.beep(300, 2), "3113 012C 02", "0000", None),
        (lambda r: r.set_leds(green=True), "3114 80", "0000", None),
        (lambda r: r.set_leds(red=True), "3114 40", "0000", None),
        (lambda r: r.power_on(0x10), "3222 0000 10", "0000 01 3B00", Reset(1, b"\x3b\0")),
        (lambda r: r.power_off(0x11), "3223 11", "0000", None),
        (lambda r: r.activate(500), "3224 01F4", "3006", None),
        (lambda r: r.activate(), "3224 0000", "3005", None),
        (
            lambda r: r.activate(),
            "3224 0000",
            "0000 0A 04 47AD0E5F 02 0278",
            Card(CardType.TYPE_A, UID, b"\x02\x78"),
        ),
        (lambda r: r.activate(), "3224 0000", "0000 1A 04 47AD0E5F", Card(0x1A, UID, b"")),
        (lambda r: r.activate(), "3224 0000", "0000 77 04 47AD0E5F 00", Card(0x77, UID, b"")),
        (lambda r: r.read_value(5), "0251 05", "0000 FEFFFFFF", -2),
        (lambda r: r.decrement(5, 100, 6), "024A C0 05 64000000 06", "0000", None),
    ],
)
def test_commands_that_the_manual_gives_only_as_tables(call, command, reply, result):
    line = Script((frame(command), frame(reply)))
    assert call(line.reader()) == result
    assert not line.steps


def test_a_seven_byte_uid_authenticates_with_its_last_four():
    line = Script(
        (frame("3224 0000"), frame("0000 1A 07 04112247AD0E5F")),
        (frame("0246 61 47AD0E5F FFFFFFFFFFFF 04"), OK),
    )
    reader = line.reader()
    reader.activate()
    reader.authenticate(4, KEY, "B")
    assert not line.steps


def test_a_block_is_read_before_moving_to_another_sector():
    line = Script(
        (frame("0246 60 47AD0E5F FFFFFFFFFFFF 84"), OK),
        (frame("0247 8F"), frame(bytes(18))),
        (frame("0246 60 47AD0E5F FFFFFFFFFFFF 08"), OK),
    )
    reader = line.reader()
    reader.authenticate(132, KEY, uid=UID)
    reader.authenticate(8, KEY, uid=UID)
    assert not line.steps


def test_the_c2_dialect():
    line = Script(
        (frame("C202 60 04 FFFFFFFFFFFF 47AD0E5F"), OK),
        (frame("C203 04"), frame(b"\0\0" + DATA)),
        (frame(b"\xc2\x04\x05" + DATA), OK),
    )
    reader = line.reader(dialect="c2")
    reader.authenticate(4, KEY, uid=UID)
    reader.write_block(5, reader.read_block(4))
    with pytest.raises(ParameterError, match="no value commands"):
        reader.read_value(5)
    assert not line.steps


@pytest.mark.parametrize(
    ("status", "text"), [(Status.SAM_NOT_POWERED, "SAM not powered"), (0x1234, "12 34")]
)
def test_a_failure_keeps_its_status(status, text):
    line = Script((frame("3223 10"), frame(status.to_bytes(2))))
    with pytest.raises(StatusError, match=text) as caught:
        line.reader().power_off(0x10)
    assert caught.value.status == status


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.set_baud(1200),
        lambda r: r.beep(70000),
        lambda r: r.beep(100, 0),
        lambda r: r.beep("long"),
        lambda r: r.activate(-1),
        lambda r: r.activate(0xFFFF),
        lambda r: r.power_on(0x20),
        lambda r: r.transmit(0x20, bytes(4)),
        lambda r: r.transmit(0xFF, bytes(3)),
        lambda r: r.transmit(0xFF, bytes(262)),
        lambda r: r.transmit(0xFF, "00A40000"),
        lambda r: r.authenticate(4, KEY),
        lambda r: r.authenticate(4, KEY[:5], uid=UID),
        lambda r: r.authenticate(4, KEY, "C", uid=UID),
        lambda r: r.read_block(256),
        lambda r: r.write_block(4, DATA[:15]),
        lambda r: r.write_value(5, 2**31),
        lambda r: r.write_value(7, 1),
        lambda r: r.decrement(5, -1),
        lambda r: r.decrement(5, 1.5),
        lambda r: r.increment(5, 1, to_block=7),
    ],
)
def test_a_wrong_parameter_sends_nothing(call):
    with pytest.raises(ParameterError):
        call(Script().reader())
