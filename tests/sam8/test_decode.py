import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.diagnose.decode.capture import decode_text, decode_trace
from chargecard.readers.sam8 import Basic, Checksum, Compact, LengthField
from chargecard.readers.sam8.commands import BY_CODE
from chargecard.readers.sam8.frames import Frame, encode
from tests.sam8.examples import EXAMPLES
from tests.sam8.rig import Rig
from tests.sim.chips import apdu

FRAMINGS = [Basic(), Basic(Checksum.CRC_AFTER, LengthField.LONG, separator=True), Compact()]


def decoded(text, direction=None):
    return list(decode_text(text, "sam8", direction))


@pytest.mark.parametrize(("direction", "text"), EXAMPLES)
def test_each_example_is_valid_and_named(direction, text):
    [frame] = decoded(text, direction)
    assert frame.valid
    assert frame.name == "ACK" or frame.name.removeprefix("reply to ") in {
        command.name for command in BY_CODE.values()
    }


def test_directions_are_told_without_marks():
    frames = decoded("".join(text for _, text in EXAMPLES))
    assert [(f.direction, f.valid) for f in frames] == [(way, True) for way, _ in EXAMPLES]


def test_the_command_line_names_the_fields(cli, tmp_path):
    capture = tmp_path / "capture.txt"
    capture.write_text("Tx: 0x10026007102C0101028080B91003\nRx: 1006 10026005102C01049A521003")
    outcome = cli("decode", "--protocol", "sam8", "--json", capture)
    command, ack, reply = map(json.loads, outcome.out.splitlines())
    assert command["fields"]["key"] == "key A in EEPROM at 0080"
    assert (ack["name"], reply["name"]) == ("ACK", "reply to read_block")
    assert reply["fields"]["result"] == "AUTHENTICATION_FAILED (04)"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("10026003100400881003", "checksum"),
        ("10026002100400891003", "length"),
        ("100260031004", "cut short"),
        ("0210030400000803", "checksum"),
        ("10026004100400008A1003", "follow the last field"),
    ],
)
def test_a_bad_frame_is_named_with_its_fault(text, problem):
    frame = decoded(text, "command")[0]
    assert frame.name == "status"
    assert problem in frame.problems[0]


@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_trace_decodes_whole_though_its_secrets_are_hidden(framing):
    rig = Rig(framing)
    rig.mifare()
    rig.rf.read_block(1, 3)
    rig.module.sam_reset(1)
    rig.module.sam_apdu(1, apdu(0x10, 3))
    frames = decode_trace(rig.events, "sam8")
    assert [frame.problems for frame in frames if not frame.valid] == []
    assert dict(frames[-1].fields)["answer"] == "10 10 10 90 00"


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize(
    ("code", "data"),
    [
        (0x41, "01 0080 01 06 A7A7A7A7A7A7"),
        (0x36, "00011052 A7"),
        (0x4A, "01 01 03 0000 A7A7A7A7A7A7 FF078069 A7A7A7A7A7A7"),
        (0x4B, "01 00 00 000000000000 FF078069 A7A7A7A7A7A7"),
        (0x2A, "01 00000008 0020000003 A7A7A7"),
    ],
)
def test_a_key_stays_hidden_whichever_byte_is_lost_or_wrong(framing, code, data):
    wire = encode(Frame(code, bytes.fromhex(data), framing))
    damaged = [
        wire[:at] + middle + wire[at + 1 :]
        for at in range(len(wire))
        for middle in (b"", bytes([wire[at] ^ 0x55]))
    ]
    for capture in (wire, *damaged):
        assert "A7" not in str([frame.as_json() for frame in decoded(capture.hex())]), capture.hex()


@given(st.sampled_from(FRAMINGS), st.integers(0, 0x50), st.binary(max_size=30), st.integers(1, 50))
def test_any_frame_cut_anywhere_is_accounted_for(framing, code, data, cut):
    wire = encode(Frame(code, data, framing))
    for capture in (wire, wire[:cut], wire[cut:] + wire):
        assert b"".join(frame.data for frame in decoded(capture.hex())) == capture
