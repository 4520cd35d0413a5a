"""Each target takes any bytes, and raises only if a parser crashes or breaks one of its rules."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress

from chargecard.cards import apdu, atr, tlv
from chargecard.cards.errors import BadApdu, BadAtr, BadTlv, CardError
from chargecard.diagnose.decode import PROTOCOLS, decode_text, decode_trace
from chargecard.diagnose.decode.hextext import to_text
from chargecard.errors import UsageError
from chargecard.readers.pcsc import atr as pcsc_atr
from chargecard.readers.sam8 import frames as sam8
from chargecard.readers.zlg import frames as zlg
from dcp_protocol import frames as dcp
from dcp_protocol import secrets
from dcp_protocol.errors import ProtocolError
from dcp_protocol.trace import TraceEvent


def pieces(data: bytes) -> Iterator[bytes]:
    """Cuts bytes into pieces, each led by its length."""
    at = 0
    while at < len(data):
        yield data[at + 1 : at + 1 + data[at]]
        at += 1 + data[at]


def dcp_frames(data: bytes) -> None:
    """No byte is lost, and the frames found do not depend on how the bytes arrive."""
    chunks = list(pieces(data))
    stream = b"".join(chunks)
    found = []
    for delivery in (chunks, [stream]):
        parser, items = dcp.Parser(), []
        for chunk in delivery:
            items += parser.feed(chunk)
            assert len(parser.pending) < dcp.MAX_DATA + dcp.OVERHEAD
        items += parser.flush()
        assert b"".join(i if isinstance(i, bytes) else i.encode() for i in items) == stream
        found.append([item for item in items if isinstance(item, dcp.Frame)])
    assert found[0] == found[1]


def zlg_frames(data: bytes) -> None:
    """A frame that is accepted has its stated length, and survives encoding."""
    for framing in zlg.Framing:
        length = zlg.stated_length(framing, data)
        for candidate in (data, data[:length]):
            try:
                frame = zlg.parse(framing, candidate)
            except ProtocolError:
                continue
            assert len(candidate) == length
            assert zlg.parse(framing, zlg.encode(framing, frame)) == frame


def sam8_frames(data: bytes) -> None:
    """As for DCP, and a frame that is accepted survives encoding."""
    chunks = list(pieces(data))
    stream = b"".join(chunks)
    for only in (None, sam8.Basic, sam8.Compact):
        buffer, packets = bytearray(), []
        for chunk in chunks:
            buffer += chunk
            packets += sam8.split(buffer, only=only)
        packets += sam8.split(buffer, final=True, only=only)
        assert b"".join(raw for _, raw in packets) == stream
        for packet, raw in packets:
            if isinstance(packet, sam8.Frame):
                assert sam8.decode(raw) == sam8.decode(sam8.encode(packet)) == packet


def apdus(data: bytes) -> None:
    """The first piece is a command, and the others are a chip's answers to it."""
    first, *answers = list(pieces(data)) or [b""]
    assert all(0 <= at < len(first) for at in secrets.command_secrets(first))
    for answer in answers:
        assert all(0 <= at < len(answer) for at in secrets.answer_secrets(first, answer))
    try:
        command = apdu.parse_command(first)
    except BadApdu:
        return
    assert bytes(command) == first
    assert command.name
    waiting = iter(answers)
    with suppress(CardError):
        _, status = apdu.transmit(lambda _, harmless=False: next(waiting, b""), command)
        assert apdu.describe_status(status)


def tlvs(data: bytes) -> None:
    """What is parsed, encoded and parsed again is the same."""
    try:
        objects = tlv.parse_tlv(data)
    except BadTlv:
        return
    again = b"".join(tlv.encode_tlv(each.tag, each.value) for each in objects)
    assert tlv.parse_tlv(again) == objects
    assert all(tlv.find_tag(objects, each.tag) is not None for each in objects)


def atrs(data: bytes) -> None:
    """Every byte of an ATR is accounted for, and all that is derived from it can be read."""
    with suppress(BadAtr):
        parsed = atr.parse_atr(data)
        tail = [] if parsed.checksum is None else [parsed.checksum]
        assert bytes([*parsed.interface.values(), *parsed.historical, *tail]) == data[2:]
        card = parsed.storage_card
        _ = parsed.fi, parsed.di, parsed.contactless, card and (card.name, card.standard_name)
    with suppress(BadAtr):
        assert data.endswith(atr.parse_ats(data).historical)
    _ = pcsc_atr.storage_kind(data), pcsc_atr.looks_like_type_b(data)


def _sam8_basic(body: bytes) -> bytes:
    return sam8.encode(sam8.Frame(body[1], body[2:]))


def _zlg(framing: zlg.Framing) -> Callable[[bytes], bytes]:
    return lambda body: zlg.encode(framing, zlg.Frame(body[0], body[1], body[2:200]))


# Few random frames have a right checksum, so these give each piece one.
_SEALS: list[tuple[str, str, Callable[[bytes], bytes]]] = [
    ("dcp", "dcp", lambda body: dcp.encode(int.from_bytes(body[:2]), body[2:])),
    ("zlg-classic", "zlg600a", _zlg(zlg.Framing.CLASSIC)),
    ("zlg-addressed", "zsn603", _zlg(zlg.Framing.ADDRESSED)),
    ("sam8", "sam8", _sam8_basic),
    ("sam8", "sam8", lambda body: sam8.encode(sam8.Frame(body[1], body[2:], sam8.Compact()))),
    ("apdu", "pcsc", bytes),
    ("atr", "pcsc", bytes),
]


def decoded_frames(data: bytes) -> None:
    """The decoder explains every byte of a capture. The first byte chooses the kind of capture."""
    choice = data[0] if data else 0
    protocol, driver, seal = _SEALS[(choice & 0x3F) % len(_SEALS)]
    bodies = [body for body in pieces(data[1:]) if len(body) >= 2]
    wires = bodies if choice & 0x80 else [seal(body) for body in bodies]
    if not wires:
        return
    marks = ("", "") if choice & 0x40 else ("Tx ", "Rx ")
    text = "\n".join(marks[at % 2] + wire.hex(" ") for at, wire in enumerate(wires))
    frames = list(decode_text(text, protocol))
    assert b"".join(frame.data for frame in frames) == b"".join(wires)
    trace = [TraceEvent(0.0, "rx" if at % 2 else "tx", wire) for at, wire in enumerate(wires)]
    json.dumps([frame.as_json() for frame in frames + decode_trace(trace, driver)])


def decoded_text(data: bytes) -> None:
    """Any file is explained, or refused before the first frame. The first byte is the protocol."""
    protocol = PROTOCOLS[data[0] % len(PROTOCOLS) if data else 0]
    try:
        frames = decode_text(to_text(data[1:]), protocol)
    except UsageError:
        return
    json.dumps([frame.as_json() for frame in frames], ensure_ascii=False).encode()


TARGETS: dict[str, Callable[[bytes], None]] = {
    "dcp": dcp_frames,
    "zlg": zlg_frames,
    "sam8": sam8_frames,
    "apdu": apdus,
    "tlv": tlvs,
    "atr": atrs,
    "decode-frames": decoded_frames,
    "decode-text": decoded_text,
}
