import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.diagnose.decode import decode_text, decode_trace
from dcp_protocol.commands import COMMANDS
from tests.dcp.test_commands import MANUAL
from tests.dcp.wire import OK, QUERY, VERSION, Script, damaged, frame

SECRET = b"\xa7" * 6
TRAILER = SECRET + bytes.fromhex("FF078069") + SECRET
SECRET_EXCHANGES = [
    [frame(b"\x02\x46\x60\1\2\3\4" + SECRET + b"\4")],
    [frame(b"\xc2\x02\x60\4" + SECRET + b"\1\2\3\4")],
    [frame(b"\x02\x48\x07" + TRAILER)],
    [frame(b"\x32\x26\xff\0\x20\0\0\6" + SECRET)],
    [frame("024707"), frame(b"\0\0" + TRAILER)],
    [frame("3226 10 80FA000002 0102"), frame(b"\0\0" + SECRET + b"\x90\0")],
    [
        frame("3226 10 80FA000002 0102"),
        frame("0000 6106"),
        frame("3226 10 00C0000006"),
        frame(b"\0\0" + SECRET + b"\x90\0"),
    ],
]


def decode(*lines, direction=None):
    text = "\n".join(line.hex(" ") for line in lines)
    return [found.as_json() for found in decode_text(text, "dcp", direction)]


@pytest.mark.parametrize(("command", "reply"), [row[1:3] for row in MANUAL])
def test_the_manuals_examples_are_valid_and_their_direction_is_inferred(command, reply):
    first, second = decode(bytes.fromhex(command + reply))
    assert (first["direction"], second["direction"]) == ("command", "response")
    assert first["valid"] and second["valid"]
    assert second["name"] == f"reply to {first['name']}"


def test_fields_statuses_and_apdus_are_named():
    command, reply, _, failure = decode(
        frame("3226 FF 805C000204"), frame("0000 00001388 9000"), frame("3224 01F4"), frame("3006")
    )
    assert command["fields"]["instruction"] == "GET BALANCE"
    assert command["fields"]["target"] == "contactless"
    assert reply["fields"]["status_word"] == "9000 (done)"
    assert failure["fields"]["status"] == "30 06 (no card in time)"


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (damaged(QUERY), "checksum"),
        (QUERY[:-1] + b"\4", "ETX"),
        (QUERY[:4], "cut short"),
        (b"\2\0\x09" + QUERY[3:], "says 9 bytes of data, but the frame has 2"),
        (b"\2\xff\xff" + QUERY[3:], "says 65535"),
        (b"\xff\x15\0", "no frame starts here"),
        (frame("0247"), "block is cut short"),
    ],
)
def test_a_bad_frame_is_explained_and_costs_no_other(bad, problem):
    first, second, third = decode(OK, bad, VERSION)
    assert (first["valid"], second["valid"], third["valid"]) == (True, False, True)
    assert problem in second["problems"][0]
    assert second["line"] == 2


def test_bad_frames_in_a_row_are_told_apart():
    assert [f["valid"] for f in decode(damaged(QUERY), damaged(OK) + damaged(OK))] == [False] * 3


def test_only_a_lone_15_is_a_nak():
    assert [f["name"] for f in decode(QUERY, b"\x15", QUERY)] == ["version", "NAK", "version"]
    assert len(decode(damaged(frame("0000 15")))) == 1


@pytest.mark.parametrize("exchange", SECRET_EXCHANGES)
def test_secrets_stay_hidden_even_if_a_byte_is_lost_or_the_frame_is_cut(exchange):
    *before, last = exchange
    assert all(f["valid"] for f in decode(*exchange))
    assert decode(*exchange)[-1]["hex"].endswith("** 03")
    # Without its command code, block or APDU header, nothing marks the bytes as secret.
    lost = [0, 1, 2, *range(3 if before else last.index(SECRET), len(last))]
    spoilt = [last[:at] + last[at + 1 :] for at in lost] + [last[:at] for at in range(1, len(last))]
    for data in (last, damaged(last), *spoilt):
        assert "A7" not in str(decode(*before, data)), data.hex(" ")


def test_a_trailer_is_recognised_without_its_command():
    assert "A7" not in str(decode(frame(b"\0\0" + TRAILER)))


def test_our_own_trace_decodes_as_events_and_as_text():
    events = []
    reader = Script((SECRET_EXCHANGES[0][0], OK)).reader(trace=events.append)
    reader.authenticate(4, SECRET, uid=b"\1\2\3\4")
    text = "\n".join(f"{e.at_s:.3f} {e.direction} {e.hex()}" for e in events)
    frames = [found.as_json() for found in decode_trace(events, "dcp")]
    assert frames == [found.as_json() for found in decode_text(text, "dcp")]
    assert frames[0]["valid"] and frames[0]["fields"]["key"] == "** ** ** ** ** **"


CODES = st.sampled_from(["0000", *(f"{code:04X}" for code in COMMANDS)])
PIECES = st.binary(min_size=1, max_size=9) | st.builds(
    lambda code, info: frame(bytes.fromhex(code) + info), CODES, st.binary(max_size=20)
)


@given(st.lists(PIECES, min_size=1, max_size=6), st.sampled_from([None, "command", "response"]))
def test_every_byte_of_any_capture_is_accounted_for(pieces, direction):
    frames = decode(*pieces, direction=direction)
    assert sum(len(f["hex"].split()) for f in frames) == sum(map(len, pieces))
