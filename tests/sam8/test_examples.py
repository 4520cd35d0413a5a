"""Driver and emulator, each against the manual's own bytes."""

from contextlib import suppress

import pytest

from chargecard.readers.sam8 import (
    Basic,
    Checksum,
    Compact,
    KeyRef,
    LengthField,
    Modulation,
    Sam8,
    TagType,
    frames,
)
from chargecard.readers.sam8.values import Status, Tag
from chargecard.sim.clock import SimClock
from chargecard.sim.mifare import MifareClassic
from dcp_protocol.errors import OutcomeUnknown, ProtocolError, StatusError
from tests.sam8.examples import EXAMPLES
from tests.sam8.rig import UID, Rig

CHALLENGE = bytes.fromhex("0084000004")
BLOCK_0 = bytes.fromhex("D66B66C9122804009010150000000000")
STATUS = "1002600E1004010202080001020620140401E31003"
# Each command: its call, and where the manual has them its reply and what that means.
CALLS = {
    "10026003100400891003": (lambda m: m.status(), STATUS, Status("1.228", "0.126", "2014-04-01")),
    "0210030400000703": (lambda m: m.status(),),
    "100200086004FF000001001C1003D000": (lambda m: m.status(),),
    "1002300470040100FFA61003": (lambda m: m.status(),),
    "10026003101A01A01003": (lambda m: m.reset(to_loader=True), "10026003101AAA491003", None),
    "100260061002010000008B1003": (
        lambda m: m.channel().find_and_read(0, wait=True),
        "10026013100200D66B66C9122804009010150000000000FA1003",
        BLOCK_0,
    ),
    "10026006102701020032E41003": (
        lambda m: m.channel().set_modulation(Modulation.TYPE_A_SHANGHAI),
        "1002600410270100AE1003",
        None,
    ),
    "10026006103700011000D01003": (lambda m: m.read_byte(0x11000), "100260041037AA00671003", 0),
    "1002600D10410100800106A1A2A3A4A5A62D1003": (
        lambda m: m.channel().store_key(0x80, bytes.fromhex("A1A2A3A4A5A6")),
    ),
    "100260031009018F1003": (lambda m: m.channel().rf_off(),),
    "1002600B1028010000000100320001EA1003": (lambda m: m.channel().search(),),
    "10026007102C0101028080B91003": (lambda m: m.channel().read_block(1, 2, KeyRef("A", 0x80)),),
    "10026017102B010201C09012345678123456781234567812345678681003": (
        lambda m: m.channel().write_block(2, 1, b"\x12\x34\x56\x78" * 4, KeyRef("B", 0x90)),
    ),
    "10026004102F0100B61003": (lambda m: m.channel().halt(),),
    "1002600410290100B01003": (lambda m: m.channel().cpu_init(),),
    "1002600C102A01000000050084000004461003": (lambda m: m.channel().apdu(CHALLENGE),),
    "10026004102F0101B71003": (lambda m: m.channel().halt(TagType.CPU_A),),
    "100260051021000103AC1003": (lambda m: m.sam_reset(1, 9600, 38400),),
    "1002600C1022000000000500840000043D1003": (lambda m: m.sam_apdu(1, CHALLENGE),),
    "1002600710490101000000D41003": (lambda m: m.channel().read_pages(1),),
}
FRAMINGS = {
    "0210030400000703": Compact(),
    "100200086004FF000001001C1003D000": Basic(
        Checksum.CRC_AFTER, LengthField.LONG, separator=True, marks_direction=True
    ),
    "1002300470040100FFA61003": Basic(
        Checksum.CRC_BEFORE_HEAD, LengthField.SHORT, marks_direction=True
    ),
}


class Script:
    """A port that answers the link's probes, and every other command with `reply`."""

    def __init__(self, reply=b"", framing=None):
        self.reply, self.written, self.waiting = reply, [], b""
        self.clock = SimClock()
        self.module = Sam8(self, framing=framing or Basic(), clock=self.clock)

    def write(self, data):
        self.written.append(data)
        frame = frames.decode(data)
        probes = {0x04: frames.decode(bytes.fromhex(STATUS)).data, 0x1E: b"\0\0"}
        self.waiting = b"\x10\x06" + self.reply
        if frame.code in probes:
            self.waiting = frames.encode(frame.reply(probes[frame.code]))

    def read(self, timeout_s):
        data, self.waiting = self.waiting, b""
        self.clock.sleep(0 if data else timeout_s)
        return data

    def set_baud(self, baud):
        pass


def answering(code, text):
    return Script(frames.encode(frames.Frame(code, bytes.fromhex(text))))


def test_every_example_has_its_call():
    replies = {call[1] for call in CALLS.values() if len(call) > 1} | {"1006"}
    assert {("command", c) for c in CALLS} | {("response", r) for r in replies} == set(EXAMPLES)


@pytest.mark.parametrize("command", CALLS)
def test_a_typed_call_sends_the_example_and_reads_its_reply(command):
    call, *rest = CALLS[command]
    if rest:
        port = Script(bytes.fromhex(rest[0]))
        assert call(port.module) == rest[1]
    else:
        code = frames.decode(bytes.fromhex(command)).code
        refusal = frames.encode(frames.Frame(code, bytes.fromhex("010101010107")))
        port = Script(refusal, FRAMINGS.get(command))
        with suppress(StatusError):
            call(port.module)
    assert port.written[-1] == bytes.fromhex(command)


@pytest.mark.parametrize("command", [command for command in CALLS if len(CALLS[command]) > 1])
def test_the_emulator_answers_as_the_manual_shows(command):
    rig = Rig()
    card = MifareClassic(UID)
    card.blocks[0] = BLOCK_0
    card.blocks[3] = bytes(6) + card.blocks[3][6:]  # the key area starts as zeros
    rig.bay.present(card)
    assert rig.raw(command).replace(" ", "") == "1006" + CALLS[command][1]


DATA = bytes(range(16))
HEX = DATA.hex()
TRAILER = bytes.fromhex("A0A1A2A3A4A5 FF078069 B0B1B2B3B4B5")
B = KeyRef("B")


# Laid out from the manual's tables, which have no example of these.
@pytest.mark.parametrize(
    ("method", "arguments", "request_", "reply", "result"),
    [
        ("write_word", (0x12000, b"abcd"), "33 00012000 61626364", "AA", None),
        ("read_word", (0x12004,), "34 00012004", "AA 61626364", b"abcd"),
        ("write_byte", (0x11061, 9), "36 00011061 09", "AA", None),
        ("write_flash", (8, b"abcd"), "07 00 00000008 61626364", "00", None),
        ("erase_flash", (), "07 01 00000000 00000000", "00", None),
        ("read_flash", (8,), "08 00000008", "00 61626364", b"abcd"),
        ("signature", (), "4C 00", HEX, (DATA, b"")),
        ("set_baud", (57600,), "1F 00 00 08", "00", None),
        ("sam_reset", (8, 38400), "21 07 03 00", "07 00 02 3B00", b"\x3b\0"),
        ("sam_apdu", (2, CHALLENGE), "22 01 00000005 0084000004", "0100 00000002 6D00", b"m\0"),
        ("find_and_write", (4, DATA, B), "05 02 04 0001" + HEX, "00", None),
        ("find_and_read", (4,), "06 02 04 0000", "00" + HEX, DATA),
        ("find_and_read", (7,), "12 02 07 0000", "00" + HEX, DATA),
        ("read_block", (32, 15, B), "4B 02 20 0F 0001", "020000" + HEX, DATA),
        ("write_sector", (32, 2, DATA * 2), "2D 02 20 02 0000 02" + HEX * 2, "020000", None),
        ("read_sector", (32, 2, 2), "2E 02 20 02 0000 02", "020000" + HEX * 2, DATA * 2),
        ("write_eeprom", (0x30, b"ab"), "41 02 0030 00 02 6162", "0200", None),
        ("read_eeprom", (0x30, 2), "42 02 0030 02", "0200 6162", b"ab"),
        ("init_value", (1, 2, -2), "43 02 01 02 0000 FFFFFFFE 00", "020000", None),
        ("read_value", (1, 2), "44 02 01 02 0000", "020000 00000100 06", (256, 6)),
        ("increment", (1, 2, 256), "45 02 01 02 0000 00000100", "020000", None),
        ("decrement", (1, 2, 1, KeyRef("B", 0x110)), "46 02 01 02 C110 00000001", "020000", None),
        ("copy_value", (1, 2, 0), "47 02 01 02 00 0000", "020000", None),
        ("write_page", (4, b"abcd"), "48 02 04 00 0000 01 61626364", "020000", None),
        ("write_page", (4, b"abcd", B), "48 02 04 01 0001 00 61626364", "020000", None),
        ("read_pages", (4, B), "49 02 04 01 0001", "020000 04" + HEX, DATA[:4]),
        (
            "search",
            (),
            "28 02 00000001 0032 00 01",
            "02 00000001 00 4403 20 87 01020304050607000000",
            Tag(bytes(range(1, 8)), b"\x44\x03", 0x20, True),
        ),
    ],
)
def test_the_other_commands_follow_their_tables(method, arguments, request_, reply, result):
    wanted = bytes.fromhex(request_)
    port = answering(wanted[0], reply)
    owner = port.module if hasattr(Sam8, method) else port.module.channel(2)
    assert getattr(owner, method)(*arguments) == result
    assert port.written[-1][5:-3] == wanted


def test_the_other_writes_have_their_own_codes():
    for code, reply, write in [
        (0x01, "00", lambda rf: rf.find_and_write(4, DATA, wait=True)),
        (0x11, "00", lambda rf: rf.find_and_write(7, TRAILER, irreversible=True)),
        (0x4A, "010000", lambda rf: rf.write_block(1, 3, TRAILER, irreversible=True)),
    ]:
        port = answering(code, reply)
        write(port.module.channel())
        assert port.written[-1][5] == code


def test_the_rates_to_and_from_a_card_keep_their_places():
    port = answering(0x29, "01 00 01 0578807002" + "00" * 59)
    link = port.module.channel().cpu_init((212, 424))
    assert port.written[-1][5:-3] == bytes.fromhex("29 01 09")
    assert (link.ats.hex(), link.rates_kbps) == ("0578807002", (212, 106))


def test_a_failure_keeps_its_result_and_error_info():
    with pytest.raises(StatusError, match=r"04 \(authentication failed\), error info 9A") as error:
        answering(0x2C, "01 04 9A").module.channel().read_block(1, 0)
    assert error.value.status == 4
    assert error.value.frames


@pytest.mark.parametrize("reply", ["01 00 00000001 90", "02 00 00000002 9000", "01", ""])
def test_a_reply_that_breaks_its_layout_is_a_protocol_error(reply):
    with pytest.raises(ProtocolError):
        answering(0x2A, reply).module.channel().apdu(CHALLENGE)


@pytest.mark.parametrize("reply", ["1015", "FF 1015", "1002 6005 102A 1015 00 00 1003"])
def test_a_nak_that_is_not_alone_is_no_nak(reply):
    port = Script(bytes.fromhex(reply))
    with pytest.raises(OutcomeUnknown):
        port.module.channel().apdu(CHALLENGE)
    assert [wire[5] for wire in port.written].count(0x2A) == 1
