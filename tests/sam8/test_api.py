"""The typed API and the driver's settings, on the emulator."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chargecard.errors import UsageError
from chargecard.readers.contract import CardKind, OutcomeUnknown, ReaderConfig, ReaderError
from chargecard.readers.registry import check_reader, open_reader
from chargecard.readers.sam8 import Basic, Compact, KeyRef, Modulation, Result, SerialSetting
from chargecard.readers.sam8.commands import BY_CODE
from chargecard.readers.sam8.frames import Frame, encode
from chargecard.sim.bench import Bench
from chargecard.sim.contract import Silent
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.ultralight import Ultralight
from dcp_protocol.errors import ParameterError, StatusError
from tests.sam8.rig import UID, Rig
from tests.sim.chips import ATR, Echo, answer, apdu, echo_sam

DATA = bytes(range(16))
KEY = b"secret"
TRAILER = KEY + bytes.fromhex("FF078069") + FACTORY_KEY


@pytest.fixture(params=[Basic(), Compact()], ids=["basic", "compact"])
def rig(request):
    return Rig(request.param)


def result_of(call, *arguments):
    with pytest.raises(StatusError) as error:
        call(*arguments)
    return error.value.status


def test_all_eight_slots_hold_their_own_sam_and_rate(rig):
    for slot in range(1, 9):
        rig.bay.insert_sam(slot, echo_sam())
        assert rig.module.sam_reset(slot, 9600, 115200 if slot == 3 else None) == ATR
    for slot in range(1, 9):
        assert rig.module.sam_apdu(slot, apdu(slot)) == answer(slot)
        assert rig.bay.sams[slot].ran == [apdu(slot)]
    status = rig.module.status(details=True)
    assert (status.sam_slot, status.sam_rates) == (8, bytes([1, 1, 5, 1, 1, 1, 1, 1]))
    assert bytes(rig.module.read_byte(0x30800 + at) for at in range(8)) == ATR[4:]


def test_flash_and_eeprom_outlive_a_reset_and_the_rest_does_not(rig):
    rig.module.write_flash(8, b"abcd")
    rig.rf.write_eeprom(0x30, b"efgh")
    rig.module.write_byte(0x11061, 9)
    rig.module.set_baud(9600)
    assert (rig.device.baud, rig.module.get_serial(SerialSetting.BAUD)) == (9600, 2)
    rig.module.reset()
    assert (rig.module.read_flash(8), rig.rf.read_eeprom(0x30, 4)) == (b"abcd", b"efgh")
    assert (rig.module.read_word(0x12030), rig.module.read_byte(0x11061)) == (b"efgh", 0)
    rig.module.erase_flash()
    assert rig.module.read_flash(8) == b"\xff" * 4


def test_the_memory_map_keeps_its_access_rules(rig):
    rig.mifare()
    assert bytes(rig.module.read_byte(0x11002 + at) for at in range(4)) == UID
    assert result_of(rig.module.read_byte, 0x11050)
    assert result_of(rig.module.read_word, 0x12080)
    assert result_of(rig.module.write_byte, 0x11000, 1)
    assert result_of(rig.module.read_byte, 0x21000)


def test_the_signature_stays_and_its_random_bytes_change(rig):
    first, second = (rig.module.signature(with_random=True) for _ in range(2))
    assert first[0] == second[0] == rig.module.signature()[0]
    assert first[1] != second[1]


def test_a_key_in_the_rf_chip_s_own_form_opens_a_sector(rig):
    card = rig.mifare()
    card.blocks[7] = bytes.fromhex("A0A1A2A3A4A5") + TRAILER[6:]
    rig.rf.write_eeprom(0x110, bytes.fromhex("5AF05AE15AD25AC35AB45AA5"))
    assert rig.rf.read_block(1, 0, KeyRef("A", 0x110)) == bytes(16)


def test_blocks_sectors_and_values_reach_the_card(rig):
    card = rig.mifare("S70")
    rig.rf.write_sector(39, 0, DATA * 15)
    assert rig.rf.read_sector(39, 0, 15) == DATA * 15 == b"".join(card.blocks[240:255])
    rig.rf.init_value(1, 1, -5, address=5)
    rig.rf.increment(1, 1, 300)
    rig.rf.decrement(1, 1, 39)
    rig.rf.copy_value(1, 1, 2)
    assert rig.rf.read_value(1, 2) == (256, 5)
    assert card.blocks[6] == bytes.fromhex("00010000 FFFEFFFF 00010000 05FA05FA")
    assert result_of(rig.rf.read_value, 39, 0) == Result.READ_FAILED


@pytest.mark.parametrize("short_failures", [False, True])
def test_a_new_trailer_changes_the_key(short_failures):
    rig = Rig(short_failures=short_failures)
    rig.mifare()
    rig.rf.write_block(1, 3, TRAILER, irreversible=True)
    assert result_of(rig.rf.find_and_read, 4) == Result.AUTHENTICATION_FAILED
    rig.rf.store_key(0x80, KEY)
    assert rig.rf.find_and_read(7, KeyRef("A", 0x80))[6:] == TRAILER[6:]


def test_a_waiting_write_catches_a_card_that_comes_in_time(rig):
    card = MifareClassic(UID)
    rig.rf.load_key(FACTORY_KEY)
    assert result_of(rig.rf.find_and_write, 4, DATA) == Result.NO_CARD
    rig.clock.call_later(0.2, lambda: rig.bay.present(card))
    rig.rf.find_and_write(4, DATA, wait=True)
    assert card.blocks[4] == DATA
    assert not rig.bay.field_on


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.rf.write_block(1, 3, TRAILER), "irreversible"),
        (lambda r: r.rf.write_block(32, 15, TRAILER), "irreversible"),
        (lambda r: r.rf.find_and_write(7, TRAILER), "irreversible"),
        (lambda r: r.rf.write_block(1, 3, DATA, irreversible=True), "access bits"),
        (lambda r: r.rf.write_block(1, 3, TRAILER[:15], irreversible=True), "16 bytes"),
        (lambda r: r.rf.write_block(1, 7, DATA), "blocks 0 to 3"),
        (lambda r: r.rf.write_block(0, 0, DATA), "UID"),
        (lambda r: r.rf.write_sector(1, 2, DATA * 2), "trailer"),
        (lambda r: r.rf.write_sector(1, 0, DATA[:9]), "whole blocks"),
        (lambda r: r.rf.init_value(1, 3, 0), "trailer"),
        (lambda r: r.rf.copy_value(1, 0, 3), "trailer"),
        (lambda r: r.rf.decrement(1, 0, -1), "amount"),
        (lambda r: r.rf.write_page(2, b"abcd"), "irreversible"),
        (lambda r: r.rf.write_page(40, b"abcd"), "irreversible"),
        (lambda r: r.rf.write_page(8, b"abcd", KeyRef()), "irreversible"),
        (lambda r: r.rf.read_block(1, 0, KeyRef("A", 0x200)), "EEPROM address"),
        (lambda r: r.rf.store_key(0x10, KEY), "0x80"),
        (lambda r: r.rf.load_key(b"short"), "6 bytes"),
        (lambda r: r.rf.apdu(bytes(490)), "489"),
        (lambda r: r.module.sam_reset(9), "1 to 8"),
        (lambda r: r.module.read_word(0x12001), "multiple of 4"),
        (lambda r: r.module.set_baud(1200), "9600"),
        (lambda r: r.module.set_serial(SerialSetting.PARITY, 2), "leave_8n1"),
    ],
)
def test_a_harmful_or_wrong_call_sends_nothing(call, words):
    rig = Rig()
    with pytest.raises(ParameterError, match=words):
        call(rig)
    assert rig.events == []


def test_the_field_goes_off_after_five_seconds_but_not_under_the_driver():
    rig = Rig()
    rig.bay.present(Echo())
    rig.rf.search()
    rig.rf.cpu_init()
    rig.clock.sleep(5.1)
    assert result_of(rig.rf.apdu, apdu(1))
    with rig.open() as reader:
        rig.restart()
        reader.find_card()
        rig.clock.sleep(600)
        assert reader.card_apdu(apdu(1)) == answer(1)


def test_a_card_answers_on_its_own_channel_and_modulation_only():
    rig = Rig(channels=2, antenna=2)
    rig.bay.present(Echo(type_b=True))
    assert rig.rf.search() is None
    for number in (1, 2):
        rig.module.channel(number).set_modulation(Modulation.TYPE_B)
    assert rig.module.channel(1).search() is None
    assert rig.rf.search().takes_apdus
    assert result_of(rig.module.channel(3).search) == Result.BAD_CHANNEL


def test_the_driver_works_on_channel_2_with_a_fast_sam():
    options = {"channels": 2, "antenna": 2, "sam_baud": 38400}
    bench = Bench("sam8", options=options, reader_options={"channel": 2}, sams={1: echo_sam()})
    bench.bay.present(MifareClassic(UID))
    with bench.open() as reader:
        assert reader.sam_power_on(1) == ATR
        reader.find_card()
        reader.authenticate(0, FACTORY_KEY)
        assert reader.read_block(0)[:4] == UID
        with pytest.raises(ReaderError, match="access bits"):
            reader.write_block(3, DATA)


def test_short_polls_find_a_type_b_card_and_then_never_miss_either_type():
    bench = Bench("sam8")
    bench.bay.present(Echo(type_b=True))
    with bench.open() as reader:
        assert any(reader.find_card() for _ in range(4))
        assert [reader.find_card().kind for _ in range(5)] == [CardKind.TYPE_B] * 5
        bench.bay.present(Echo())
        assert reader.find_card().kind == CardKind.TYPE_A


def test_a_resting_card_is_found_though_the_search_s_reply_is_lost():
    bench = Bench("sam8")
    bench.bay.present(Echo(UID))
    with bench.open() as reader:
        bench.faults.inject(Fault(FaultKind.REPLY_LOST, operation="activate"))
        assert reader.find_card().uid == UID


def test_a_live_sam_whose_answer_went_missing_is_not_called_unpowered():
    bench = Bench("sam8", sams={1: echo_sam()})

    def lose(operation):
        if operation.data == apdu(1):
            raise Silent

    bench.bay.after.append(lose)
    with bench.open() as reader:
        reader.sam_power_on(1)
        with pytest.raises(OutcomeUnknown):
            reader.sam_apdu(1, apdu(1))


def test_another_baud_rate_is_set_on_a_fresh_reader_and_found_on_a_used_one():
    bench = Bench("sam8")
    for _ in range(2):
        with open_reader(ReaderConfig("sim", "sam8", 19200), bench.wiring) as reader:
            assert "1.228" in reader.version()
            assert bench.device.baud == 19200


@pytest.mark.parametrize(
    "options",
    [
        {"frame": "short"},
        {"checksum": "md5"},
        {"channel": 3},
        {"type_b": "yes"},
        {"sam_baud": 57600},
        {"checksum": "xor", "frame": "compact"},
    ],
)
def test_a_wrong_setting_is_named(options):
    with pytest.raises(UsageError, match=f"reader.{next(iter(options))}"):
        check_reader(ReaderConfig("sim", "sam8", options=options))


def test_an_ultralight_page_is_written_until_it_is_locked(rig):
    rig.bay.present(Ultralight(bytes(range(1, 8))))
    assert rig.rf.search().uid == bytes(range(1, 8))
    rig.rf.write_page(4, b"abcd")
    assert rig.rf.read_pages(4) == b"abcd" + bytes(12)
    rig.rf.write_page(2, b"\0\0\x10\0", irreversible=True)
    assert result_of(rig.rf.write_page, 4, b"efgh") == Result.WRITE_FAILED


@pytest.mark.sampled
@pytest.mark.parametrize("command", BY_CODE.values(), ids=lambda command: command.name)
@settings(max_examples=10)
@given(st.lists(st.sampled_from([1, 0, 2, 3, 16]), min_size=24, max_size=24))
def test_the_emulator_acknowledges_or_refuses_any_data(command, data):
    rig = Rig()
    rig.mifare()
    size = sum(getattr(field, "size", 2) for field in command.request.fields)
    frame = encode(Frame(command.code, bytes(data[:size])))
    assert rig.raw(frame.hex(), 0.3)[:5] in ("10 06", "10 15")
