"""Sections 4.2 and 4.3: SAMs, contactless cards and Mifare blocks."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from chargecard.rig.conformance.probe import (
    OK,
    Breach,
    Probe,
    Reply,
    Untested,
    frame_fault,
    framed,
    shown,
)

_SELECT_MF = "00 A4 00 00 02 3F 00"
_NO_CARD = ("30 05", "30 06")
_MIFARE = 0x1A
_TRANSPORT_KEY = "FF FF FF FF FF FF"
_PATTERN = "00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF"
_WAIT_S = 0.5


class _LeftActive(Untested):
    pass


def sam_power_on(probe: Probe) -> str:
    answering = []
    for number, slot in enumerate(("10", "11"), 1):
        reply = probe.ask(f"32 22 00 00 {slot}")
        if reply.status == OK:
            if reply.info[:2] not in (b"\x00\x3b", b"\x00\x3f", b"\x01\x3b", b"\x01\x3f"):
                raise Breach(f"SAM {number} gave {shown(reply.info)}, not a protocol and an ATR")
            answering.append(f"SAM {number}")
        elif reply.status != "20 02":
            raise Breach(f"SAM {number} got status {reply.status}, neither 00 00 nor 20 02")
    return f"answering: {', '.join(answering) or 'no SAM'}"


def other_slots(probe: Probe) -> None:
    probe.expect("32 22 00 00 12", "20 03")
    probe.expect("32 22 00 00 00", "10 01")


def sam_power_off(probe: Probe) -> None:
    slot = _powered_sam(probe)
    probe.expect(f"32 23 {slot}")
    if probe.ask(f"32 26 {slot} {_SELECT_MF}").status == OK:
        raise Breach("the SAM still answers after it was powered off")


def sam_apdu(probe: Probe) -> None:
    slot = _powered_sam(probe)
    _need_status_word(probe, slot)
    probe.expect(f"32 23 {slot}")
    probe.expect(f"32 26 {slot} {_SELECT_MF}", "20 04")


def _powered_sam(probe: Probe) -> str:
    for slot in ("10", "11"):
        if probe.ask(f"32 22 00 00 {slot}").status == OK:
            return slot
    raise Untested("fit a SAM")


def _need_status_word(probe: Probe, slot: str) -> None:
    if len(probe.expect(f"32 26 {slot} {_SELECT_MF}", size=None)) < 2:
        raise Breach("the answer to an APDU has no status word")


def _switch_off(probe: Probe) -> bool:
    """A reader that cannot has failed 4.1.6, and need not fail the other clauses for it."""
    return shown(probe.send(framed("31 91"))[3:5]) == OK


def _activate(probe: Probe) -> Reply:
    """Afresh, since a card that is active already may ignore the request."""
    if _switch_off(probe):
        probe.ask("31 90")
        return probe.ask("32 24 00 00")
    reply = probe.ask("32 24 00 00")
    if reply.status != OK:  # an active storage card answers the second request
        reply = probe.ask("32 24 00 00")
    if reply.status != OK and probe.ask(f"32 26 FF {_SELECT_MF}").status == OK:
        raise _LeftActive("a CPU card is still active, and the reader cannot reset it")
    return reply


def _need_empty_field(probe: Probe) -> Reply:
    reply = _activate(probe)
    if reply.status == OK:
        raise Untested("take the card away")
    return reply


def no_card(probe: Probe) -> None:
    reply = _need_empty_field(probe)
    if reply.status not in _NO_CARD or reply.info:
        raise Breach(f"no card gave {reply.status} and {shown(reply.info)}, not 30 05 or 30 06")


def card_wait(probe: Probe) -> str:
    _need_empty_field(probe)
    reply = probe.ask("32 24 01 F4", _WAIT_S)
    measured = f"a wait of 500 ms took {reply.seconds * 1000:.0f} ms"
    if reply.seconds < 0.9 * _WAIT_S:
        raise Breach(measured)
    if reply.status != "30 06":
        raise Breach(f"a wait that ran out gave status {reply.status}, not 30 06")
    return measured


def interrupted_wait(probe: Probe) -> None:
    _need_empty_field(probe)
    if probe.send(framed("32 24 FF FF"), 1.2):
        raise Breach("a wait for ever ended with no card")
    heard = probe.send(framed("31 11")) + probe.listen(_WAIT_S)
    if frame_fault(heard) or heard[3:5] != bytes(2):
        raise Breach(f"a command during the wait got {shown(heard)}, not its own reply alone")


def _card(probe: Probe) -> bytes:
    reply = _activate(probe)
    if reply.status != OK:
        raise Untested("lay a card on the reader")
    return reply.info


def activation(probe: Probe) -> None:
    info = _card(probe)
    if info[:1] not in (b"\x0a", b"\x1a", b"\x0b"):
        raise Breach(f"the card type is {shown(info[:1])}, not 0A, 1A or 0B")
    atr_at = 3 + int.from_bytes(info[1:2])
    if len(info) < atr_at or len(info) != atr_at + info[atr_at - 1]:
        raise Breach("the reply is not a type, a UID and an ATR, the last two with their lengths")


def card_apdu(probe: Probe) -> None:
    with suppress(_LeftActive):
        info = _card(probe)
        is_tag = info[:1] == b"\x0a" and len(info) <= 3 + int.from_bytes(info[1:2])  # no ATS
        if is_tag or info[:1] == bytes([_MIFARE]):
            raise Untested("lay a CPU card on the reader")
    _need_status_word(probe, "FF")
    if not _switch_off(probe):
        return
    status = probe.ask(f"32 26 FF {_SELECT_MF}").status
    if status not in ("30 05", "30 07"):
        raise Breach(f"with the field off an APDU got status {status}, not 30 05 or 30 07")


def _authenticate(probe: Probe, key: str = _TRANSPORT_KEY) -> Reply:
    info = _card(probe)
    if len(info) < 6 or info[0] != _MIFARE:
        raise Untested("lay a blank Mifare Classic card on the reader")
    uid = info[2 : 2 + info[1]][-4:]
    return probe.ask(f"02 46 60 {uid.hex()} {key} 04")


def _open_sector(probe: Probe) -> None:
    if (status := _authenticate(probe).status) != OK:
        raise Untested(f"the transport key got status {status}; is the card blank?")


def authentication(probe: Probe) -> None:
    status = _authenticate(probe).status
    if status != OK and probe.scrap:
        raise Breach(f"the transport key of the scrap card got status {status}")
    _open_sector(probe)
    if _authenticate(probe, "01 02 03 04 05 06").status == OK:
        raise Breach("a wrong key was accepted")


def read(probe: Probe) -> None:
    _open_sector(probe)
    probe.expect("02 47 04", size=16)
    if probe.ask("02 47 08").status == OK:
        raise Breach("a block was read outside the sector that was authenticated")


@contextmanager
def _scrap_blocks(probe: Probe) -> Iterator[None]:
    """The only way to a command that writes. Blocks 4 and 5 are put back if they can be."""
    if not probe.scrap:
        raise Untested("it writes to the card: give --scrap-card")
    _open_sector(probe)
    before = {block: probe.expect(f"02 47 {block}", size=16) for block in ("04", "05")}
    try:
        yield
    finally:
        with suppress(Breach, Untested):
            _open_sector(probe)
            for block, data in before.items():
                probe.ask(f"02 48 {block} {data.hex()}")


def _expect_data(probe: Probe, body: str, wanted: str, after: str) -> None:
    data = probe.expect(body, size=None)
    if data != bytes.fromhex(wanted):
        raise Breach(f"after {after} it read {shown(data)}, not {wanted}")


def write(probe: Probe) -> None:
    with _scrap_blocks(probe):
        for data in ("A5 " * 15 + "A5", _PATTERN):
            probe.expect(f"02 48 04 {data}")
            _expect_data(probe, "02 47 04", data, "a write")


def set_value(probe: Probe) -> None:
    with _scrap_blocks(probe):
        probe.expect("02 50 05 03 00 00 00")
        block = probe.expect("02 47 05", size=16)
        if block[:12] != bytes.fromhex("03000000 FCFFFFFF 03000000"):
            raise Breach(f"the value 3 was stored as {shown(block)}")


def get_value(probe: Probe) -> None:
    with _scrap_blocks(probe):
        probe.expect("02 48 05 FEFFFFFF 01000000 FEFFFFFF 05FA05FA")
        _expect_data(probe, "02 51 05", "FE FF FF FF", "storing -2")
        probe.expect(f"02 48 04 {_PATTERN}")
        if probe.ask("02 51 04").status == OK:
            raise Breach("a value was read from a block that holds none")


def change_value(probe: Probe) -> None:
    with _scrap_blocks(probe):
        for block in ("04", "05"):
            probe.expect(f"02 48 {block} 0A000000 F5FFFFFF 0A000000 05FA05FA")
        probe.expect("02 4A C1 05 02 00 00 00 05")
        _expect_value(probe, "05", 12, "C1 with 2 on 10")
        probe.expect("02 4A C0 05 05 00 00 00 04")
        _expect_value(probe, "04", 7, "C0 with 5 on 12, into block 4,")
        _expect_value(probe, "05", 12, "a result that went to another block")


def _expect_value(probe: Probe, block: str, wanted: int, after: str) -> None:
    value = int.from_bytes(probe.expect(f"02 47 {block}", size=16)[:4], "little", signed=True)
    if value != wanted:
        raise Breach(f"after {after} block {block} holds {value}, not {wanted}")
