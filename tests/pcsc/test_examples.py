"""The typed API against the maker's example bytes, with no emulator between."""

from datetime import datetime

import pytest

from chargecard.readers.contract import CardKind, ReaderConfig, Wiring
from chargecard.readers.pcsc import CommandFailed, atr, commands
from chargecard.readers.pcsc import values as v
from chargecard.readers.pcsc.controller import Controller
from chargecard.readers.pcsc.driver import connect
from chargecard.readers.pcsc.sams import SwitchedSams
from chargecard.readers.pcsc.storage import StorageCard
from dcp_protocol.errors import ParameterError, ProtocolError
from tests.pcsc.examples import EXAMPLES, section

h = bytes.fromhex
READER_KEY = h("00112233445566778899AABBCCDDEEFF")
NOON = datetime.fromisoformat("2020-02-02 12:00")
ALL = v.Led.RED | v.Led.GREEN | v.Led.BLUE | v.Led.YELLOW
SLOW = {"first_ms": 1500, "second_ms": 1500, "times": 2}
TYPE_A_ATR = h("3B 8B 80 01 20 90 00 00 00 00 00 26 1E 9A A6 BE")
TYPE_B_ATR = h("3B 8C 80 01 50 20 16 21 EE 55 55 55 55 00 81 C1 E4")


class Script:
    """Expects these commands in order, and gives their responses."""

    def __init__(self, exchanges):
        self.left = list(exchanges)
        self.card = StorageCard(self.transmit)
        self.device = Controller(self.transmit, mr88=True)
        self.small_device = Controller(self.transmit)

    def transmit(self, apdu):
        command, response = self.left.pop(0)
        assert apdu.hex(" ") == command.hex(" ")
        return response


class OneCard:
    """A backend with one plain reader, whose card follows a script."""

    def __init__(self, answer_to_reset, script):
        self.reset = lambda: answer_to_reset
        self.transmit = script.transmit
        self.readers = lambda: ["Reader 0"]
        self.wait_for_card = lambda reader, wait_ms: True
        self.connect = lambda reader: self
        self.close = lambda power_off=False: None

    def open(self):
        return connect(ReaderConfig("Reader", "pcsc"), Wiring(open_pcsc=lambda: self))


def fails(call, *arguments):
    with pytest.raises(CommandFailed) as failure:
        call(*arguments)
    assert failure.value.status == 0x6300


def identify(s):
    assert s.card.uid() == h("031294DD")
    assert s.card.ats() == h("10 78 80 90 02 20 90 00 00 00 00 00 D0 19 47 B6")


def challenge(s):
    expected = s.left[0][1]
    s.left[:0] = [(example.command, example.response) for example in section("5.2")]
    reader = OneCard(TYPE_A_ATR, s).open()
    assert reader.find_card().kind == CardKind.TYPE_A
    assert reader.card_apdu(h("0084000008")) == expected


def direct_rf(s):
    assert s.card.uid() == h("040E8B8A7C3B80")
    s.card.rf_send(h("A2 04 01020304"))
    assert s.card.rf_exchange(h("3004"), fwi=5) == h("01020304") + bytes(12)


def classic(s):
    block = bytes([*range(1, 16), 0])
    assert s.card.uid() == h("031294DD")
    s.card.load_reader_key(READER_KEY, stored=True)
    s.card.load_key(0, b"\xff" * 6, stored=True)
    s.card.load_key(1, b"\xff" * 6, stored=True, reader_key=READER_KEY)
    s.card.authenticate(4, 0)
    s.card.write_blocks(4, block)
    assert s.card.read(4, 32) == block + b"\xff" * 16
    s.card.store_value(4, 0)
    assert s.card.read_value(4) == 0
    s.card.increment(4, 0x02000000)
    assert s.card.read_value(4) == 0x02000000
    s.card.decrement(4, 0x01000000)
    assert s.card.read_value(4) == 0x01000000
    s.card.copy_value(4, 5)
    assert s.card.read_value(5) == 0x01000000


def ultralight(s):
    assert s.card.uid() == h("040E8B8A7C3B80")
    assert s.card.read(4) == bytes(16)
    s.card.write_pages(4, bytes(range(4)))
    s.card.write_pages(5, bytes(range(4, 16)))
    assert s.card.read(4, 32) == bytes(range(16)) + bytes(16)


def vicinity(s):
    uid, data = h("AC9CFCA3000104E0"), h("12345678 87654321 11223344 55667788")
    assert s.card.uid() == b"\0" + uid
    assert s.card.read(8) == b"\xff" * 16
    s.card.write_tag(8, data)
    assert s.card.read(8) == data
    s.card.write_afi(0x12)
    s.card.lock_afi(irreversible=True)
    fails(s.card.write_afi, 0x34)
    s.card.write_dsfid(0x34)
    s.card.lock_dsfid(irreversible=True)
    fails(s.card.write_dsfid, 0x56)
    assert s.card.tag_info() == v.TagInfo(0x0F, uid, dsfid=0x34, afi=0x12, other=h("1B0301"))
    s.card.write_tag(0x19, b"\x19" * 4)
    assert s.card.read(0x19, 4) == b"\x19" * 4
    s.card.lock_block(0x19, irreversible=True)
    assert s.card.locked_blocks(0, 26) == [0x19]
    fails(s.card.write_tag, 0x19, b"\xff" * 4)


def clock(s, second=5):
    s.device.set_clock(NOON)
    assert s.device.clock() == NOON.replace(second=second)


def clock_on_the_lcd(s):
    clock(s, second=15)
    s.device.show_time()
    s.device.show_date(row=4)
    s.device.set_date_format(v.DateFormat.MONTH_FIRST)


def font(s):
    s.device.set_font(v.Font.SIMPLIFIED_CHINESE)
    assert s.device.font() is v.Font.SIMPLIFIED_CHINESE


def text(s):
    s.device.set_font(v.Font.SIMPLIFIED_CHINESE)
    s.device.set_font_size(v.FontSize.DOTS_16)
    s.device.draw_text("金木雨", column=128)
    s.device.draw_text_at("金木雨", 48, 165, v.FontSize.DOTS_24, v.Draw.BACKLIGHT)
    s.device.draw_text("金木雨", column=128)


def picture(s):
    s.device.erase_rows(range(16))
    for row, (command, _) in zip((0, 2, 4, 6), list(s.left), strict=True):
        s.device.draw_picture(command[-128:], 64, row, 144, v.Draw.BACKLIGHT)


def standing_pictures(s):
    s.device.write_flash(10360, 0, b"".join(command[-128:] for command, _ in s.left[:8]))
    s.device.set_boot_picture(v.StoredPicture(10360, 128, 8, 4, 64), 5, v.Draw.CLEAR_SCREEN)
    s.device.set_idle_picture(v.StoredPicture(10360, 128, 8), 5, v.Draw.CLEAR_SCREEN)


def lights(s):
    s.device.set_leds(v.Led.NONE, start_on=ALL, **SLOW)
    s.device.set_leds(v.Led.RED, v.Led.RED, **SLOW)
    s.device.set_leds(v.Led.RED, v.Led.RED | v.Led.YELLOW, start_on=v.Led.YELLOW, **SLOW)


def gives(call, expected):
    def scenario(s):
        assert call(s.device) == expected

    return scenario


SCENARIOS = {
    "5.2": identify,
    "5.3": challenge,
    "5.4": direct_rf,
    "5.6.1": challenge,
    "5.6.2": classic,
    "5.6.3": ultralight,
    "5.6.4": vicinity,
    "7.5": lambda s: s.device.set_dual_card_mode(v.DualCardMode.MIFARE),
    "7.7": clock,
    "7.10": clock_on_the_lcd,
    "7.12": font,
    "7.15": text,
    "7.17": picture,
    "7.19": standing_pictures,
    "7.20": lambda s: s.device.set_backlight(v.Backlight.TIMED, 15),
    "7.21": lambda s: s.device.draw_stored(
        v.StoredPicture(10360, 128, 8, 8, 127), v.Draw.CLEAR_SCREEN | v.Draw.BACKLIGHT
    ),
    "7.22": gives(lambda device: device.read_flash(2, 2, 2), h("1808")),
    "7.23": lambda s: s.small_device.write_flash(0x616, 2, b"\x01"),
    "7.24": gives(Controller.serial_number, h("01050709090403080609")),
    "7.25": gives(Controller.version, v.Version((1, 0), (1, 5))),
    "7.26": lights,
    "7.27": lambda s: s.device.set_buzzer(v.Buzzer.STARTS_ON_BIT_3, **SLOW),
    "7.28": lambda s: s.device.set_cipher(v.Cipher.SHANGHAI),
    "7.29": lambda s: s.device.factory_reset(irreversible=True),
    "7.30": lambda s: s.device.reboot(),
    "7.31": lambda s: s.device.set_fast_boot(True),
    "7.32": gives(Controller.fast_boot, False),
    "7.33": gives(Controller.card_signals, v.Signals.BUZZER | v.Signals.LED),
    "7.34": lambda s: s.device.set_card_signals(v.Signals.BUZZER | v.Signals.LED),
}


@pytest.mark.parametrize("number", dict.fromkeys(example.section for example in EXAMPLES))
def test_typed_calls_send_and_read_every_example(number):
    script = Script((example.command, example.response) for example in section(number))
    SCENARIOS[number](script)
    assert script.left == []


def test_the_misprint_is_refused():
    (example,) = [example for example in EXAMPLES if example.misprint]
    with pytest.raises(ProtocolError, match="Lc says 9 bytes, but 7 follow"):
        commands.parse(commands.identify(example.command), example.command)


@pytest.mark.parametrize(
    ("call", "command", "response", "expected"),
    [
        (lambda s: s.device.switch_sam(2), "FF 00 61 00 01 02", "", None),
        (lambda s: s.device.reset_sam(1), "FF 00 60 10 03 01 00 FF", "3B00", h("3B00")),
        (
            lambda s: s.device.set_sam_rates(4, v.SamBaud.BAUD_38400, v.SamBaud.FROM_ATR),
            *("FF 00 60 11 03 04 02 FE", "", None),
        ),
        (lambda s: s.device.sam_rates(0), "FF 00 60 12 01 00", "05 FF", (5, 0xFF)),
        (lambda s: s.card.rf_exchange(h("60")), "FF 00 00 00 01 60", "0004", h("0004")),
        (lambda s: s.card.authenticate(9, 31, "B"), "FF 86 00 00 05 01 00 09 61 1F", "", None),
        (lambda s: s.card.store_value(4, -2), "FF D7 00 04 05 00 FE FF FF FF", "", None),
        (lambda s: s.card.read(0, 256), "FF B0 00 00 00", "00" * 256, bytes(256)),
        (lambda s: s.small_device.erase_rows([0, 7]), "FF 00 FC 04 01 81", "", None),
        (lambda s: s.device.set_idle_picture(None), "FF00FC06 08 00 0000 01 01 00 00 00", "", None),
    ],
)
def test_commands_with_no_example_follow_their_tables(call, command, response, expected):
    script = Script([(h(command), h(response + "9000"))])
    assert call(script) == expected
    assert script.left == []


@pytest.mark.parametrize(
    ("answer_to_reset", "kind"),
    [
        (h("3B8F8001804F0CA000000306030001000000006A"), CardKind.MIFARE),
        (h("3B8F8001804F0CA0000003060300030000000068"), CardKind.OTHER),
        (TYPE_A_ATR, CardKind.TYPE_A),
        (TYPE_B_ATR, CardKind.TYPE_B),
        (b"\x3b", CardKind.TYPE_A),
    ],
)
def test_the_atr_tells_the_kind_on_a_reader_that_gives_no_ats(answer_to_reset, kind):
    script = Script([(h("FFCA000000"), h("031294DD 9000")), (h("FFCA010000"), h("6A81"))])
    assert OneCard(answer_to_reset, script).open().find_card().kind == kind


def test_atrs_are_made_up_as_the_maker_prints_them():
    made = atr.storage_atr(atr.Standard.ISO_14443_A, atr.CardName.MIFARE_1K)
    assert made == h("3B8F8001804F0CA000000306030001000000006A")
    for printed in (TYPE_A_ATR, TYPE_B_ATR):
        assert atr.contactless_atr(printed[4:-1]) == printed


TRAILER = b"\xff" * 6 + h("FF078069") + b"\xff" * 6


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda s: s.card.write_blocks(7, TRAILER), "irreversible=True"),
        (lambda s: s.card.write_blocks(6, bytes(16) + TRAILER), "block 7"),
        (lambda s: s.card.write_blocks(0, bytes(16)), "irreversible=True"),
        (lambda s: s.card.write_blocks(143, bytes(16), irreversible=True), "access bits"),
        (lambda s: s.card.write_blocks(4, bytes(15)), "multiple of 16"),
        (lambda s: s.card.store_value(7, 1), "data block"),
        (lambda s: s.card.copy_value(4, 7), "data block"),
        (lambda s: s.card.copy_value(4, 8), "one sector"),
        (lambda s: s.card.write_pages(255, bytes(8), irreversible=True), "past page 255"),
        (
            lambda s: s.device.draw_text_at("a", 0, 0, v.FontSize.DOTS_16, v.Draw.CLEAR_ROWS),
            "no rows",
        ),
        (lambda s: s.card.decrement(4, -1), "negative"),
        (lambda s: s.card.increment(4, 2**31), "value must be"),
        (lambda s: s.card.write_pages(2, bytes(4)), "irreversible=True"),
        (lambda s: s.card.write_pages(15, bytes(8)), "page 16"),
        (lambda s: s.card.rf_send(h("A203 FFFFFFFF")), "irreversible=True"),
        (lambda s: s.card.rf_exchange(h("A007")), "irreversible=True"),
        (lambda s: s.card.rf_exchange(bytes(254), 4), "at most 255"),
        (lambda s: s.card.lock_afi(), "irreversible=True"),
        (lambda s: s.card.lock_dsfid(), "irreversible=True"),
        (lambda s: s.card.lock_block(1), "irreversible=True"),
        (lambda s: s.card.load_key(32, bytes(6)), "key_slot"),
        (lambda s: s.card.load_key(0, bytes(5)), "6 bytes"),
        (lambda s: s.card.authenticate(4, 0, "C"), "A or B"),
        (lambda s: s.device.factory_reset(), "irreversible=True"),
        (lambda s: s.device.write_flash(10359, 0, b"x"), "fonts"),
        (lambda s: s.device.write_flash(16383, 511, b"xx"), "within flash"),
        (lambda s: s.device.reset_sam(1, v.SamBaud.NO_PPS), "pps only"),
        (lambda s: s.device.draw_picture(bytes(7), 2), "whole rows"),
        (lambda s: s.small_device.erase_rows([8]), "0 to 7"),
    ],
)
def test_a_ruinous_or_wrong_call_sends_nothing(call, complaint):
    with pytest.raises(ParameterError, match=complaint):
        call(Script([]))


def test_a_sound_trailer_is_written_when_confirmed():
    script = Script([(h("FFD6000710") + TRAILER, h("9000"))])
    script.card.write_blocks(7, TRAILER, irreversible=True)
    assert script.left == []


def test_a_switched_sam_that_is_mute_at_9600_baud_is_reset_at_38400():
    script = Script(
        [(h("FF00601003 02 00 FF"), h("6300")), (h("FF00601003 02 02 FF"), h("3B00 9000"))]
    )
    assert SwitchedSams(script.device, None).power_on(2) == h("3B00")
