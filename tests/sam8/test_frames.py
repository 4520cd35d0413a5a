import pytest
from hypothesis import given
from hypothesis import strategies as st

from chargecard.readers.sam8.frames import (
    Basic,
    Checksum,
    Compact,
    Control,
    Damaged,
    Frame,
    FrameError,
    LengthField,
    conceal,
    decode,
    encode,
    split,
)
from tests.sam8.examples import EXAMPLES

WIRES = [bytes.fromhex(text) for _, text in EXAMPLES]
FRAMES = [wire for wire in WIRES if len(wire) > 2]
framings = st.builds(Compact, st.integers(0, 255)) | st.builds(
    Basic,
    st.sampled_from(Checksum),
    st.sampled_from(LengthField),
    st.booleans(),
    st.booleans(),
    st.integers(0, 15),
    st.booleans(),
)
tricky = st.lists(st.sampled_from(b"\x02\x03\x10\x15\x1c\xff\x00"), max_size=253).map(bytes)


def test_the_examples_are_all_of_the_vector_file(shared):
    rows = [line.split("\t") for line in (shared / "vectors/sam8.tsv").read_text().splitlines()[1:]]
    assert {(d, h.replace(" ", "")) for _, d, form, h in rows if form == "ok"} == set(EXAMPLES)
    for text in [h for _, _, form, h in rows if form != "ok"]:
        with pytest.raises(FrameError):
            decode(bytes.fromhex(text))


@pytest.mark.parametrize("wire", WIRES, ids=bytes.hex)
def test_an_example_parses_whole_byte_by_byte_and_with_trailing_bytes(wire):
    packet = decode(wire)
    assert (packet.value if isinstance(packet, Control) else encode(packet)) == wire
    buffer, got = bytearray(), []
    for byte in wire:
        buffer.append(byte)
        got += split(buffer)
    assert got == [(packet, wire)]
    assert next(split(bytearray(wire + b"\x10\x02\x60"))) == (packet, wire)


def test_an_example_with_any_byte_wrong_or_missing_is_refused():
    for wire in FRAMES:
        for at in range(len(wire)):
            for middle in (b"", bytes([wire[at] ^ 0x41])):
                with pytest.raises(FrameError):
                    decode(wire[:at] + middle + wire[at + 1 :])


def kermit(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8408 if crc & 1 else 0)
    return crc.to_bytes(2, "little").hex()


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (0, "1002 0003 1004F0 1003" + kermit(bytes.fromhex("0003 1004F0 1003"))),
        (1, "1002 1003 1004F0 1003" + kermit(bytes.fromhex("1002 1003 1004F0 1003"))),
        (2, "1002 2003 1004F0" + kermit(bytes.fromhex("2003 1004F0")) + "1003"),
        (3, "1002 3003 1004F0" + kermit(bytes.fromhex("1002 3003 1004F0")) + "1003"),
        (4, "1002 4003 1004F0 4A 1003"),
        (5, "1002 5003 1004F0 A5 1003"),
        (6, "1002 6003 1004F0 79 1003"),
        (7, "1002 7003 1004F0 0189 1003"),
    ],
)
def test_each_checksum_covers_what_it_should(kind, text):
    assert kermit(b"123456789") == "8921"
    assert encode(Frame(4, b"\xf0", Basic(Checksum(kind)))) == bytes.fromhex(text)


def test_a_compact_frame_escapes_its_length_and_its_checksum():
    assert encode(Frame(1, b"", Compact())) == bytes.fromhex("02 1002 0100 1003 03")


def test_long_data_moves_the_length_to_the_second_field():
    wire = encode(Frame(0x22, bytes(272), Basic(length=LengthField.SHORT)))
    assert wire[4:10] == bytes.fromhex("50 22 FF 000110")


@given(framings, st.integers(0, 255), tricky)
def test_any_frame_comes_back_as_it_went(framing, code, data):
    assert decode(encode(Frame(code, data, framing))) == Frame(code, data, framing)


@given(tricky)
def test_any_bytes_are_used_up_and_none_is_lost(data):
    assert b"".join(raw for _, raw in split(bytearray(data), final=True)) == data


@pytest.mark.parametrize("framing", [Basic(), Compact()])
@pytest.mark.parametrize("noise", ["FF 00", "10", "10 02 6F FF", "10 02 90", "02 05", "02 10 77"])
def test_a_frame_is_found_after_noise(framing, noise):
    frame = Frame(4, b"\0", framing)
    buffer = bytearray.fromhex(noise + "00") + encode(frame)
    *before, last = [packet for packet, _ in split(buffer, final=True, only=type(framing))]
    assert last == frame
    assert all(isinstance(packet, Damaged) for packet in before)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("1002 6003 0004 00 79 1003", "separator"),
        ("1002 6004 5004 05 00 CF 1003", "inner length"),
        ("1002 6002 5004 C8 1003", "length field"),
        ("1002 6001 10 83 1003", "no command code"),
        ("02 04 04 00 00 08 03", "length says 4"),
    ],
)
def test_a_packet_that_contradicts_itself_is_refused(text, problem):
    with pytest.raises(FrameError, match=problem):
        decode(bytes.fromhex(text))


@pytest.mark.parametrize(("framing", "size"), [(Compact(), 254), (Basic(), 4094)])
def test_too_much_data_is_refused(framing, size):
    assert decode(encode(Frame(1, bytes(size - 1), framing))).data == bytes(size - 1)
    with pytest.raises(FrameError):
        encode(Frame(1, bytes(size), framing))


@given(framings, st.integers(0, 255))
def test_a_concealed_frame_says_nothing_about_its_secret(framing, secret):
    shown = conceal(Frame(0x36, bytes([0x10, secret]), framing), {1})
    assert shown == conceal(Frame(0x36, b"\x10\x02", framing), {1})
