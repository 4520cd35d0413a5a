"""The dcp driver against transcripts, with no emulator that could share its mistakes."""

import pytest

from chargecard.errors import UsageError
from chargecard.readers import contract
from chargecard.readers.contract import Capability, Card, CardKind, ReaderConfig, Wiring
from chargecard.readers.registry import check_reader, open_reader
from chargecard.sim.bench import Bench
from chargecard.sim.faults import Fault
from tests.dcp.wire import IN_STEP, OK, QUERY, Script, damaged, frame, version_reply

CYCLE = [(frame("3191"), OK), (frame("3190"), OK)]
POLL = frame("3224 0000")
MIFARE = frame("0000 1A 04 47AD0E5F")
CARD = Card(bytes.fromhex("47AD0E5F"), CardKind.MIFARE)
APDU = bytes.fromhex("00840000")


def connect(*steps, **settings):
    line = Script(*steps)
    wiring = Wiring(clock=line, open_port=lambda name, baud: line)
    return line, open_reader(ReaderConfig("line", **settings), wiring)


def test_an_empty_field_is_polled_with_no_wait_and_cycled_at_times():
    empty = [(POLL, frame("3005"))]
    at_first, later = [*CYCLE, *empty] * 7, [*empty, *CYCLE, *empty] * 2
    line, reader = connect(IN_STEP, *at_first, *later, options={"poll_ms": 200})
    assert reader.find_card(1900) is None
    assert (line.steps, line.now) == ([], pytest.approx(2, abs=0.05))


def test_the_field_is_cycled_so_that_a_resting_card_is_found_every_time():
    _, reader = connect(IN_STEP, *[*CYCLE, (POLL, MIFARE)] * 3)
    assert [reader.find_card() for _ in range(3)] == [CARD] * 3


def test_a_card_whose_activation_reply_was_damaged_is_still_found():
    _, reader = connect(
        IN_STEP,
        *CYCLE,
        (POLL, damaged(MIFARE)),
        (POLL, frame("3005")),
        IN_STEP,
        *CYCLE,
        (POLL, MIFARE),
    )
    assert reader.find_card() == CARD


def test_a_wait_ends_at_the_poll_that_finds_a_card():
    line, reader = connect(IN_STEP, *CYCLE, (POLL, frame("3005")), *CYCLE, (POLL, MIFARE))
    assert reader.find_card(300) == CARD
    assert line.now < 0.05


def test_field_case_44_a_reader_that_refuses_to_switch_its_field():
    refused, purse = (frame("3191"), frame("00F4")), frame("0000 0A 04 47AD0E5F 02 0200")
    still_there = (frame("3226 FF 00A40000023F00"), frame("0000 6A82"))
    ignored = [(POLL, frame("3005"))] * 2
    line, reader = connect(IN_STEP, refused, (POLL, purse), refused, *ignored, still_there)
    assert [reader.find_card().kind for _ in range(2)] == [CardKind.TYPE_A] * 2
    assert not line.steps


@pytest.mark.parametrize("end", ["", "00"])
def test_field_case_44_a_type_a_card_with_no_ats_is_good_for_its_uid(end):
    _, reader = connect(IN_STEP, *CYCLE, (POLL, frame(f"0000 0A 07 04112233445566 {end}")))
    assert reader.find_card() == Card(bytes.fromhex("04112233445566"), CardKind.OTHER)


@pytest.mark.parametrize(
    ("slot", "answer", "error"),
    [
        ("FF", [frame("3007")], contract.CardGone),
        ("FF", [frame("3005")], contract.CardGone),
        ("FF", [], contract.OutcomeUnknown),
        ("FF", [OK], contract.ReaderError),
        ("11", [frame("2004")], contract.SamNotPowered),
        ("11", [frame("2006")], contract.OutcomeUnknown),
        ("11", [frame("7777")], contract.ReaderError),
    ],
)
def test_failures_become_the_contracts_errors(slot, answer, error):
    _, reader = connect(IN_STEP, (frame(f"3226 {slot} 00840000"), *answer))
    with pytest.raises(contract.ReaderError) as caught:
        reader.card_apdu(APDU) if slot == "FF" else reader.sam_apdu(2, APDU)
    assert type(caught.value) is error


def test_a_refused_key_in_the_c2_dialect():
    refusal = (frame("C202 60 04 000000000000 47AD0E5F"), frame("C001"))
    _, reader = connect(IN_STEP, *CYCLE, (POLL, MIFARE), refusal, options={"dialect": "c2"})
    reader.find_card()
    with pytest.raises(contract.AuthenticationFailed):
        reader.authenticate(4, bytes(6))


def test_a_slot_that_the_reader_lacks_sends_nothing():
    with pytest.raises(contract.Unsupported):
        connect(IN_STEP)[1].sam_power_on(3)


def test_persistent_silence_is_offline():
    _, reader = connect(IN_STEP, *[(frame("3191"),)] * 4, *[(QUERY,)] * 4)
    with pytest.raises(contract.ReaderOffline):
        reader.find_card()


def test_a_silent_port_is_released():
    line = Script(*[(QUERY,)] * 4)
    with pytest.raises(contract.ReaderOffline, match="line: the reader did not answer"):
        open_reader(ReaderConfig("line"), Wiring(clock=line, open_port=lambda *_: line))
    assert line.closed


def test_a_reader_found_at_57600_is_moved_to_the_configured_rate():
    line, _ = connect((QUERY,), IN_STEP, (frame("3001 04"), OK), baud=115200)
    assert (line.bauds, line.steps) == ([57600, 115200], [])


def test_missing_lights_and_buzzer_are_skipped():
    _, reader = connect((QUERY, version_reply(features=0x60)))
    reader.beep(100)
    reader.set_lights(green=True, red=False)
    assert not reader.capabilities & {Capability.LIGHTS, Capability.BUZZER}


def test_a_beep_holds_the_line_only_until_its_reply_and_a_refusal_is_ignored():
    line, reader = connect(IN_STEP, (frame("3113 01F4 03"), frame("00F4")))
    reader.beep(500, 3)
    assert line.now == 0


@pytest.mark.parametrize(
    "settings", [{"baud": 1200}, {"options": {"dialect": "x"}}, {"options": {"colour": 1}}]
)
def test_wrong_settings_are_refused(settings):
    with pytest.raises(UsageError, match="reader"):
        check_reader(ReaderConfig("line", **settings))


def test_a_run_of_empty_polls_is_traced_in_part_and_a_lost_reply_always():
    frames = []
    bench = Bench(trace=frames.append)
    reader = bench.open()
    reader.find_card(2000)
    frames.clear()
    before = bench.faults.exchanges
    reader.find_card(2000)
    assert 10 <= sum(each.data == POLL for each in frames) <= (bench.faults.exchanges - before) / 3
    while frames[-2].data != POLL or frames[-1].at_s == bench.clock.monotonic():
        reader.find_card(32)
    frames.clear()
    bench.faults.inject(Fault("reply_lost", operation="activate"))
    reader.find_card(32)
    lost, again, *_ = (each for each in frames if each.data == POLL)
    assert again.at_s - lost.at_s == pytest.approx(1, abs=0.01)
