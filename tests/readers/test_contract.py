"""What every driver must do. Choose one with `-k`, as in `-k zsn603`."""

from dataclasses import replace

import pytest

from chargecard.errors import UsageError
from chargecard.readers.contract import (
    AuthenticationFailed,
    Capability,
    CardGone,
    CardKind,
    ReaderError,
    SamNotPowered,
    Unsupported,
)
from chargecard.readers.registry import check_reader
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam
from chargecard.sim.control import Control
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from tests.sim.chips import ATR, Echo, answer, apdu, echo_sam
from tests.sim.sessions import lock

UID = bytes.fromhex("0A00B001020304050607")
DATA = bytes(range(16))


@pytest.fixture
def mifare(bench, reader):
    card = MifareClassic(UID[:4])
    bench.bay.present(card)
    assert reader.find_card().kind == CardKind.MIFARE
    return card


def test_a_reader_can_run_a_pile(reader):
    assert {Capability.CPU_CARD, Capability.MIFARE, Capability.SAM} <= reader.capabilities
    assert reader.sam_slots >= 1
    assert reader.version().isprintable()
    assert reader.version()


def test_an_unknown_option_is_refused_by_name(bench):
    with pytest.raises(UsageError, match="colour"):
        check_reader(replace(bench.config, options={"colour": "red"}))


def test_an_empty_field_is_reported_at_once_or_after_the_wait(bench, reader):
    start = bench.clock.monotonic()
    assert reader.find_card() is None
    assert bench.clock.monotonic() - start < 0.3
    start = bench.clock.monotonic()
    assert reader.find_card(wait_ms=2500) is None
    assert 2.5 <= bench.clock.monotonic() - start < 3.0


def test_a_wait_ends_when_a_card_comes(bench, reader):
    start = bench.clock.monotonic()
    bench.clock.call_later(0.7, lambda: bench.bay.present(Echo()))
    assert reader.find_card(wait_ms=5000).uid == UID[:4]
    assert 0.7 <= bench.clock.monotonic() - start < 1.0


@pytest.mark.parametrize("size", [4, 7, 10])
@pytest.mark.parametrize(
    ("make", "kind"), [(Echo, CardKind.TYPE_A), (MifareClassic, CardKind.MIFARE)]
)
def test_a_uid_comes_whole_and_in_wire_order(bench, reader, make, kind, size):
    bench.bay.present(make(UID[:size]))
    found = reader.find_card()
    assert (found.uid, found.kind) == (UID[:size], kind)


def test_a_type_b_card_takes_apdus(bench, reader):
    bench.bay.present(Echo(type_b=True))
    found = reader.find_card(wait_ms=500)
    assert (found.uid, found.kind) == (UID[:4], CardKind.TYPE_B)
    assert reader.card_apdu(apdu(1)) == answer(1)


@pytest.mark.parametrize("make", [Echo, MifareClassic])
def test_a_resting_card_is_found_by_every_call_until_it_leaves(bench, reader, make):
    bench.bay.present(make(UID[:4]))
    assert [reader.find_card().uid for _ in range(6)] == [UID[:4]] * 6
    bench.bay.remove()
    assert reader.find_card() is None


def test_finding_a_card_again_resets_it(reader, card):
    resets = card.resets
    reader.find_card()
    assert card.resets > resets


def test_asking_the_version_leaves_the_card_active(reader, card):
    resets = card.resets
    reader.version()
    assert reader.card_apdu(apdu(1)) == answer(1)
    assert card.resets == resets


@pytest.mark.parametrize("tag", [0x00, 0x02, 0x03, 0x06, 0x10, 0x15, 0xFF])
def test_control_bytes_pass_through_an_apdu(reader, card, tag):
    assert reader.card_apdu(apdu(tag, 48)) == answer(tag, 48)
    assert card.ran == [apdu(tag, 48)]


def test_a_card_that_left_is_gone_and_the_next_one_works(bench, reader, card):
    bench.bay.remove()
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(1))
    bench.bay.present(Echo(UID[:7]))
    assert reader.find_card().uid == UID[:7]
    assert reader.card_apdu(apdu(2)) == answer(2)


@pytest.mark.parametrize(("kind", "runs"), [(FaultKind.PULL_BEFORE, 0), (FaultKind.PULL_AFTER, 1)])
def test_a_card_pulled_during_a_command_is_gone(bench, reader, card, kind, runs):
    bench.faults.inject(Fault(kind, apdu=apdu(1)))
    with pytest.raises(CardGone):
        reader.card_apdu(apdu(1))
    assert len(card.ran) == runs


def test_a_command_never_reaches_a_card_that_was_swapped_in(bench, reader, card):
    other = Echo(UID[:7])
    bench.faults.inject(Fault(FaultKind.SWAP, apdu=apdu(1), card=other))
    for _ in range(2):
        with pytest.raises(ReaderError):
            reader.card_apdu(apdu(1), harmless=True)
    assert other.ran == []
    assert reader.find_card().uid == other.uid


def test_field_case_12_an_answer_with_no_status_word_is_an_error(bench, reader, card):
    bench.faults.inject(Fault(FaultKind.NO_STATUS_WORD))
    with pytest.raises(ReaderError):
        reader.card_apdu(apdu(1))
    bench.bay.present(Echo(UID[:7]))
    reader.find_card()
    assert reader.card_apdu(apdu(2)) == answer(2)


def test_a_sam_answers_only_while_it_is_powered(reader, sam):
    assert reader.sam_power_on(1) == ATR
    assert reader.sam_apdu(1, apdu(1)) == answer(1)
    reader.sam_power_off(1)
    with pytest.raises(SamNotPowered):
        reader.sam_apdu(1, apdu(2))
    assert sam.ran == [apdu(1)]


def test_the_second_slot_is_its_own(bench, reader, sam):
    if reader.sam_slots < 2:
        pytest.skip("this reader has one SAM slot")
    reader.sam_power_on(1)
    with pytest.raises(SamNotPowered):
        reader.sam_power_on(2)
    second = echo_sam()
    bench.bay.insert_sam(2, second)
    reader.sam_power_on(2)
    for slot in (2, 1, 2):
        assert reader.sam_apdu(slot, apdu(slot)) == answer(slot)
    assert (sam.ran, second.ran) == ([apdu(1)], [apdu(2)] * 2)


def test_a_slot_that_the_reader_lacks_is_unsupported(reader):
    for slot in (0, reader.sam_slots + 1):
        with pytest.raises(Unsupported):
            reader.sam_power_on(slot)


def test_card_and_sam_take_turns_without_a_reset(reader, card, sam):
    reader.sam_power_on(1)
    resets = card.resets, sam.resets
    for tag in range(3):
        assert reader.sam_apdu(1, apdu(tag)) == answer(tag)
        assert reader.card_apdu(apdu(tag + 10)) == answer(tag + 10)
    assert (card.resets, sam.resets) == resets


def test_polling_leaves_the_sam_alone(bench, reader, card, sam):
    reader.sam_power_on(1)
    resets = sam.resets
    reader.find_card()
    bench.bay.remove()
    reader.find_card(wait_ms=300)
    assert reader.sam_apdu(1, apdu(1)) == answer(1)
    assert sam.resets == resets


def test_61xx_is_left_to_the_caller(bench, reader):
    bench.bay.t0 = True
    reader.sam_power_on(1)
    assert reader.sam_apdu(1, apdu(7, 3)) == b"\x61\x03"
    assert reader.sam_apdu(1, bytes.fromhex("00C0000003")) == answer(7, 3)


def test_field_case_13_after_a_restart_the_sam_can_be_powered_again(bench, reader, sam):
    reader.sam_power_on(1)
    bench.restart()
    with pytest.raises(SamNotPowered):
        reader.sam_apdu(1, apdu(1))
    reader.sam_power_on(1)
    assert reader.sam_apdu(1, apdu(2)) == answer(2)
    bench.bay.present(Echo())
    assert reader.find_card(wait_ms=500)


def test_closing_is_repeatable_and_leaves_the_sam_powered(bench):
    reader = bench.open()
    reader.sam_power_on(1)
    reader.close()
    reader.close()
    assert bench.bay.sam_powered(1)
    with pytest.raises(ReaderError):
        reader.sam_apdu(1, apdu(1))
    with bench.open() as again:
        assert again.version()


@pytest.mark.parametrize(("model", "size", "block"), [("S50", 4, 62), ("S70", 7, 254)])
def test_mifare_blocks_are_written_and_read_across_sectors(bench, reader, model, size, block):
    card = MifareClassic(UID[:size], model)
    bench.bay.present(card)
    reader.find_card()
    for number in (4, block):
        reader.authenticate(number, FACTORY_KEY)
        reader.write_block(number, DATA)
    assert reader.read_block(block) == DATA == card.blocks[block] == card.blocks[4]


def test_key_b_opens_what_key_a_may_not_write(reader, mifare):
    mifare.blocks[7] = FACTORY_KEY + bytes.fromhex("78778869") + b"secret"
    reader.authenticate(4, FACTORY_KEY)
    with pytest.raises(ReaderError):
        reader.write_block(4, DATA)
    reader.find_card()
    reader.authenticate(4, b"secret", "B")
    reader.write_block(4, DATA)
    assert mifare.blocks[4] == DATA


def test_a_wrong_key_is_refused_without_being_shown(reader, mifare):
    with pytest.raises(AuthenticationFailed) as refusal:
        reader.authenticate(4, bytes.fromhex("A1A2A3A4A5A6"))
    assert "A1A2" not in str(refusal.value).upper().replace(" ", "")
    reader.find_card()
    reader.authenticate(4, FACTORY_KEY)
    assert reader.read_block(4) == bytes(16)


def test_another_sector_stays_shut(reader, mifare):
    reader.authenticate(4, FACTORY_KEY)
    with pytest.raises(ReaderError):
        reader.read_block(8)


def test_a_torn_write_is_an_error(bench, reader, mifare):
    reader.authenticate(4, FACTORY_KEY)
    bench.faults.inject(Fault(FaultKind.TORN_WRITE))
    with pytest.raises(CardGone):
        reader.write_block(4, DATA)
    assert mifare.blocks[4] == DATA[:8] + bytes(8)


def test_signals_work_where_the_reader_has_them_and_are_skipped_elsewhere(bench, reader, card):
    reader.set_lights(green=True, red=False)
    assert (bench.bay.green, bench.bay.red) == (Capability.LIGHTS in reader.capabilities, False)
    reader.beep(100)
    assert bool(bench.bay.beeps) == (Capability.BUZZER in reader.capabilities)
    reader.show("12.50")
    assert ("12.50" in bench.bay.display) == (Capability.DISPLAY in reader.capabilities)
    assert reader.card_apdu(apdu(1)) == answer(1)


def test_a_hook_can_crash_the_host_and_the_next_host_carries_on(bench, reader, card):
    class Crash(BaseException):
        pass

    def crash(operation):
        bench.bay.after.remove(crash)
        raise Crash

    bench.bay.after.append(crash)
    with pytest.raises(Crash):
        reader.card_apdu(apdu(1))
    reader.close()
    with bench.open() as again:
        again.find_card()
        assert again.card_apdu(apdu(2)) == answer(2)
    assert card.ran == [apdu(1), apdu(2)]


@pytest.mark.parametrize("t0", [False, True])
def test_a_purse_is_locked_and_debited_through_the_sam(driver, t0):
    bench = Bench(driver, sams={1: make_sam()}, t0=t0)
    control = Control(bench, bench.clock)
    control.present("purse")
    with bench.open() as reader:
        lock(reader).debit(1234)
    assert control.cards()["cards"][0]["balance"] == "187.66"
    assert control.report()["findings"] == []
