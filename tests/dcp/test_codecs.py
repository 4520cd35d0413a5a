import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcp_protocol import ParameterError, ProtocolError
from dcp_protocol.commands import COMMANDS
from dcp_protocol.frames import MAX_DATA, OVERHEAD, Frame, Parser
from dcp_protocol.layout import Bytes, Int, Layout, Prefixed, Rest
from dcp_protocol.secrets import always
from tests.dcp.wire import frame

NOISE = st.lists(st.sampled_from([0, 1, 2, 3, 7, 0x15, 0xFF]), max_size=12).map(bytes)
FRAMES = st.builds(Frame, st.integers(0x3000, 0x3FFF), NOISE | st.binary(max_size=270))


def parse(stream, step):
    parser, items = Parser(), []
    for at in range(0, len(stream), step):
        items += parser.feed(stream[at : at + step])
        assert len(parser.pending) < MAX_DATA + OVERHEAD
    return items + parser.flush()


@given(st.lists(st.tuples(NOISE, FRAMES), max_size=4), st.integers(1, 40))
def test_every_frame_is_found_among_noise_however_the_stream_is_cut(parts, step):
    stream = b"".join(noise + frame(sent.code.to_bytes(2) + sent.info) for noise, sent in parts)
    found = [
        item for item in parse(stream, step) if isinstance(item, Frame) and item.code >> 12 == 3
    ]
    assert found == [sent for _, sent in parts]


@given(st.lists(NOISE | st.binary(), max_size=20).map(b"".join), st.integers(1, 40))
def test_the_parser_accounts_for_every_byte(stream, step):
    items = parse(stream, step)
    assert b"".join(i.encode() if isinstance(i, Frame) else i for i in items) == stream


@given(st.sampled_from(list(COMMANDS.values())), st.binary(max_size=40))
def test_any_bytes_are_refused_or_unpack_to_values_that_pack_again(command, data):
    for layout in (command.request, command.reply):
        assert layout.secret_offsets(data) <= set(range(len(data)))
        try:
            values = layout.unpack(data)
        except ProtocolError:
            continue
        assert layout.unpack(layout.pack(**values)) == values


LAYOUT = Layout(
    Int("count", 2, "little", low=1),
    Prefixed("name", 2),
    Rest("body", leave=2),
    Bytes("pin", 2, secret=always),
)


def test_a_layout_against_literal_bytes():
    values = {"count": 258, "name": b"ab", "body": b"xyz", "pin": b"12"}
    assert LAYOUT.pack(**values) == b"\2\1\0\2abxyz12"
    assert LAYOUT.unpack(b"\2\1\0\2abxyz12") == values
    assert LAYOUT.secret_offsets(b"\2\1\0\2abxyz12") == {9, 10}


def test_a_layout_names_the_field_at_fault():
    with pytest.raises(ParameterError, match="count must be 1 to 65535, not 0"):
        LAYOUT.pack(count=0)
    with pytest.raises(ProtocolError, match="name is cut short"):
        LAYOUT.unpack(b"\1\0\0\5ab")
