import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.diagnose.decode.capture import decode_text, decode_trace
from chargecard.readers.zlg import Framing, frames
from chargecard.sim.bench import Bench
from tests.sim.chips import Echo, apdu

KEY = bytes.fromhex("C1C2C3C4C5C6")
SET_K = "B2 00 00 01 4B 00 01 00 00 00 FF"


def test_each_field_is_named():
    command, reply = decode_text(
        "08 02 4D 02 00 26 9C 03 0E 02 00 08 04 00 08 04 14 18 1C EB 08 03", "zlg-classic"
    )
    assert (command.name, dict(command.fields)["request"]) == ("activate", "IDLE (26)")
    assert (reply.name, dict(reply.fields)["uid"]) == ("reply to activate", "14 18 1C EB")


def test_the_version_settles_what_k_means():
    version = (
        "B2 00 00 01 41 00 00 00 0B FF "
        "B3 00 00 01 00 00 0D 00 5A 53 4E 36 30 33 20 56 31 2E 30 30 00 75 FC "
    )
    assert next(decode_text(SET_K, "zlg-addressed")).name == "set_framing or select_channel"
    assert list(decode_text(version + SET_K, "zlg-addressed"))[-1].name == "select_channel"


def test_the_baud_handshake_and_an_unasked_report_are_named():
    capture = "20 20 06 06 02 44 00 BF 03 0F 02 00 09 03 04 00 08 04 14 18 1C EB 0B 03"
    names = ["baud probe", "baud probe", "baud rate learnt", "halt", "card detected"]
    assert [(f.name, f.valid) for f in decode_text(capture, "zlg-classic")] == [
        (name, True) for name in names
    ]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("06 01 41 00 B8 03", "checksum"),
        ("06 01 41 00 B9 04", "end in 03"),
        ("07 01 47 01 12 AD", "needs 7 bytes, but has 6"),
        ("09 01 47 01 12 AD 03", "header"),
        ("07 01 47 01 40 FF 03", "register must be 0 to 63"),
    ],
)
def test_a_bad_frame_says_what_is_wrong(text, problem):
    [frame] = decode_text(text, "zlg-classic")
    assert problem in frame.problems[0]


@pytest.mark.parametrize("framing", Framing)
@pytest.mark.parametrize(
    "frame",
    [
        frames.Frame(1, ord("E"), b"\x60\x01" + KEY),
        frames.Frame(2, ord("F"), b"\x60\x01\x02\x03\x04" + KEY + b"\x04"),
        frames.Frame(2, ord("H"), b"\x07" + KEY + bytes.fromhex("FF078069") + KEY),
        frames.Frame(6, ord("H"), bytes.fromhex("0020000006") + KEY),
    ],
)
def test_a_key_stays_hidden_whichever_byte_is_lost_or_changed(framing, frame):
    data = frames.encode(framing, frame)
    captures = [data]
    for at in range(len(data)):
        captures += [data[:at] + data[at + 1 :], data[:at] + b"\x55" + data[at + 1 :]]
    for capture in captures:
        decoded = decode_text(capture.hex(), f"zlg-{framing.name.lower()}")
        shown = json.dumps([frame.as_json() for frame in decoded])
        assert not any(KEY[at : at + 2].hex(" ").upper() in shown for at in range(5)), capture.hex()


def test_a_trace_of_the_driver_setting_up_and_working_is_understood():
    events = []
    bench = Bench("zlg600a", trace=events.append)
    bench.bay.present(Echo())
    with bench.open() as reader:
        reader.find_card()
        reader.card_apdu(apdu(1))
    decoded = decode_trace(events, "zlg600a")
    assert all(frame.valid for frame in decoded)
    assert {"set_framing", "reply to rats", "reply to card_apdu"} <= {f.name for f in decoded}


@given(
    st.sampled_from(Framing),
    st.lists(
        st.tuples(
            st.sampled_from([1, 2, 5, 6, 7, 9]),
            st.sampled_from(b"\0\0\0ABCEFGHJKMNOPSXbc"),
            st.binary(max_size=30),
            st.binary(max_size=3),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_every_byte_of_any_capture_is_accounted_for(framing, parts):
    data = b"".join(
        frames.encode(framing, frames.Frame(kind, code, info, 0xB2 + (code == 0))) + noise
        for kind, code, info, noise in parts
    )
    decoded = decode_text(data.hex(), f"zlg-{framing.name.lower()}")
    assert b"".join(frame.data for frame in decoded) == data
