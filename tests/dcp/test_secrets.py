"""No key or PIN reaches a trace or an error."""

from contextlib import suppress

import pytest

from dcp_protocol import DcpError, OutcomeUnknown
from tests.dcp.wire import OK, QUERY, VERSION, Script, damaged, frame

SECRET = b"\xa7" * 6
TRAILER = SECRET + bytes.fromhex("FF078069") + SECRET
CRYPT = bytes.fromhex("80FA000002 0102")


def traced(call, *steps):
    events = []
    line = Script(*steps)
    with suppress(DcpError):
        call(line.reader(trace=events.append))
    assert not line.steps
    assert not any(0xA7 in event.data for event in events)
    return [event.hex() for event in events]


def test_a_key_and_the_checksum_over_it_are_hidden():
    command = frame(b"\x02\x46\x60\1\2\3\4" + SECRET + b"\4")
    assert traced(lambda r: r.authenticate(4, SECRET, uid=b"\1\2\3\4"), (command, OK)) == [
        "02 00 0E 02 46 60 01 02 03 04 ** ** ** ** ** ** 04 ** 03",
        "02 00 02 00 00 00 03",
    ]


@pytest.mark.parametrize("header", ["00200000", "805E0100", "84240001", "80D40100", "FF820000"])
def test_apdus_that_carry_secrets_are_hidden(header):
    apdu = bytes.fromhex(header + "06") + SECRET
    trace = traced(
        lambda r: r.transmit(0xFF, apdu), (frame(b"\x32\x26\xff" + apdu), frame("00009000"))
    )
    assert trace[0].endswith("06 ** ** ** ** ** ** ** 03")


def test_a_trailer_is_hidden_both_ways():
    trace = traced(
        lambda r: r.write_block(7, r.read_block(7)),
        (frame("024707"), frame(b"\0\0" + TRAILER)),
        (frame(b"\x02\x48\x07" + TRAILER), OK),
    )
    assert [line.count("**") for line in trace] == [0, 17, 17, 0]


def test_the_answer_to_des_crypt_is_hidden_even_when_fetched_by_get_response():
    trace = traced(
        lambda r: [r.transmit(0x10, CRYPT), r.transmit(0x10, bytes.fromhex("00C0000006"))],
        (frame(b"\x32\x26\x10" + CRYPT), frame("0000 6106")),
        (frame("3226 10 00C0000006"), frame(b"\0\0" + SECRET + b"\x90\0")),
    )
    assert trace[-1] == "02 00 0A 00 00 ** ** ** ** ** ** 90 00 ** 03"


@pytest.mark.parametrize("delay_s", [0, 1.5])
@pytest.mark.parametrize("spoil", [damaged, bytes])
def test_a_damaged_or_late_secret_reply_is_hidden(delay_s, spoil):
    def call(reader):
        reader.version()
        with suppress(OutcomeUnknown):
            reader.transmit(0x10, CRYPT)
        reader.version()

    trace = traced(
        call,
        (QUERY, VERSION),
        (frame(b"\x32\x26\x10" + CRYPT), delay_s, spoil(frame(b"\0\0" + SECRET + b"\x90\0"))),
        (QUERY, 0.55, VERSION),
    )
    assert any("** ** ** ** ** **" in line for line in trace)


def test_an_error_carries_the_last_frames_without_the_pin():
    apdu = bytes.fromhex("0020000006") + SECRET
    command = frame(b"\x32\x26\xff" + apdu)
    with pytest.raises(OutcomeUnknown) as caught:
        Script((command, command[2:])).reader().transmit(0xFF, apdu)
    assert [event.direction for event in caught.value.frames] == ["tx", "noise"]
    assert "a7" not in repr((caught.value, caught.value.frames)).lower()
