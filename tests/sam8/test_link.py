"""The link rules that belong to this family's two frames."""

import pytest

from chargecard.readers.sam8 import Basic, Checksum, Compact, KeyRef, LengthField, SearchMode
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from dcp_protocol.errors import LinkError, OutcomeUnknown, ParameterError
from tests.sam8.rig import UID, Rig
from tests.sim.chips import Echo, answer, apdu

BOTH = pytest.mark.parametrize("framing", [Basic(), Compact()], ids=["basic", "compact"])


def purse(framing, **options):
    rig = Rig(framing, **options)
    rig.mifare()
    rig.rf.init_value(1, 0, 100)
    return rig


@pytest.mark.parametrize("checksum", Checksum)
@pytest.mark.parametrize("length", LengthField)
def test_the_reader_answers_in_the_form_of_the_command(checksum, length):
    rig = Rig(Basic(checksum, length, separator=True, marks_direction=True, parameter=9))
    rig.cpu_card()
    assert rig.rf.apdu(apdu(0x1C, 255)) == answer(0x1C, 255)
    reply = rig.events[-1].data
    assert (reply[2] >> 4, reply[4]) == (checksum, 0xE9 if length else 0xA9)


@pytest.mark.parametrize("kind", ["reply_lost", "reply_damaged", "reply_late", "command_lost"])
def test_a_compact_resend_finishes_a_debit_once(kind):
    rig = purse(Compact())
    rig.faults.inject(Fault(FaultKind(kind), operation="decrement"))
    rig.rf.decrement(1, 0, 7)
    assert [frame.framing.resend for frame in rig.sent(0x46)] == [0, 1]
    assert rig.rf.read_value(1, 0)[0] == 93


def test_a_basic_debit_with_a_lost_reply_is_not_resent():
    rig = purse(Basic())
    rig.faults.inject(Fault(FaultKind.REPLY_LOST, operation="decrement"))
    with pytest.raises(OutcomeUnknown):
        rig.rf.decrement(1, 0, 7)
    assert rig.rf.read_value(1, 0)[0] == 93


@pytest.mark.parametrize("new_host", [False, True])
@pytest.mark.parametrize("repeats_index_0", [False, True])
def test_a_lost_command_does_not_fetch_the_answer_of_its_twin(new_host, repeats_index_0):
    rig = purse(Compact(), repeats_index_0=repeats_index_0)
    rig.rf.decrement(1, 0, 7)
    if new_host:
        rig.start_host()
    rig.faults.inject(Fault(FaultKind.COMMAND_LOST, operation="decrement"))
    rig.rf.decrement(1, 0, 7)
    assert rig.rf.read_value(1, 0)[0] == 86


def test_a_failure_after_a_reader_restart_does_not_mean_that_nothing_ran():
    rig = Rig(Compact())
    rig.module.sam_reset(1)
    rig.faults.inject(Fault(FaultKind.RESTART_AFTER, apdu=apdu(1)))
    with pytest.raises(OutcomeUnknown):
        rig.module.sam_apdu(1, apdu(1))
    assert rig.sam.ran == [apdu(1)]


def test_a_write_that_would_work_after_a_restart_is_not_resent():
    rig = Rig(Compact())
    rig.bay.present(MifareClassic(UID))
    rig.rf.store_key(0x80, FACTORY_KEY)
    rig.faults.inject(Fault(FaultKind.RESTART_AFTER, operation="write"))
    with pytest.raises(OutcomeUnknown):
        rig.rf.find_and_write(4, bytes(16), KeyRef("A", 0x80))
    assert len(rig.sent(0x05)) == 1


def test_the_emulator_repeats_its_answer_under_the_new_index():
    rig = Rig()
    rig.module.sam_reset(1)
    assert rig.raw("02 0B 22 00 00 00000004 00840000 B5 03") == rig.raw(
        "02 0B 22 00 00 00000004 00840000 B5 03"
    )
    resent = rig.raw("02 0B 22 01 00 00000004 00840000 B6 03")
    assert resent == "02 0A 22 01 00 00 00 00 00 10 02 90 00 BF 03"
    assert len(rig.sam.ran) == 2


@BOTH
@pytest.mark.parametrize("delay_ms", [5, 300, 1500, 4000])
def test_a_reply_that_comes_again_later_is_not_the_next_one_s(framing, delay_ms):
    rig = Rig(framing)
    rig.cpu_card()
    rig.faults.inject(Fault(FaultKind.REPLY_REPEATED, apdu=apdu(1), delay_ms=delay_ms))
    assert [rig.rf.apdu(apdu(tag)) for tag in (1, 2, 3)] == [answer(tag) for tag in (1, 2, 3)]


@BOTH
def test_a_new_host_does_not_take_what_was_owed_to_the_last(framing):
    rig = Rig(framing)
    rig.cpu_card()
    rig.faults.inject(Fault(FaultKind.REPLY_LATE, apdu=apdu(1), delay_ms=6000))
    with pytest.raises(OutcomeUnknown):
        rig.rf.apdu(apdu(1))
    rig.clock.advance_to(4)
    rig.start_host()
    assert rig.rf.apdu(apdu(2)) == answer(2)


def test_a_nak_is_met_with_a_resend_three_times():
    rig = purse(Basic())
    rig.faults.inject(Fault(FaultKind.NAK, operation="decrement", times=3))
    rig.rf.decrement(1, 0, 7)
    rig.faults.inject(Fault(FaultKind.NAK, operation="decrement", times=4))
    with pytest.raises(LinkError, match="NAK"):
        rig.rf.decrement(1, 0, 7)
    assert rig.rf.read_value(1, 0)[0] == 93


def test_an_ack_damaged_into_a_nak_does_not_cause_a_second_run():
    rig = Rig(command_ms=400)
    card = rig.cpu_card()
    read = rig.port.read
    rig.port.read = lambda timeout_s: read(timeout_s).replace(b"\x10\x06", b"\x10\x15")
    assert rig.rf.apdu(apdu(1)) == answer(1)
    assert card.ran == [apdu(1)]


def test_the_emulator_naks_a_bad_basic_frame_and_ignores_a_bad_compact_one():
    rig = Rig()
    assert rig.raw("1002 6003 100400 88 1003") == "10 15"
    assert rig.raw("1002 6003 108000 05 1003") == "10 15"
    assert rig.raw("02 1003 040000 08 03") == ""
    assert rig.raw("1005") == "10 06"


def test_busy_keeps_the_host_waiting_but_not_for_ever():
    slow = Rig(command_ms=3000)
    assert slow.module.status().version == "1.228"
    assert len(slow.sent(0x04)) == 2  # the greeting's, and this one
    stuck = Rig(command_ms=200_000)
    with pytest.raises(LinkError):
        stuck.module.status()
    assert stuck.clock.monotonic() < 45


def test_with_enquiry_each_side_asks_before_it_sends():
    rig = Rig(enquiry=True)
    rig.module.sam_reset(1)
    rig.events.clear()
    assert rig.module.sam_apdu(1, apdu(1)) == answer(1)
    steps = [f"{event.direction} {event.data[1]:02X}" for event in rig.events]
    assert steps == ["tx 05", "rx 06", "tx 02", "rx 06", "rx 05", "tx 06", "rx 02", "tx 06"]


def test_the_compact_frame_refuses_what_it_lacks():
    rig = Rig(Compact())
    for call in (rig.module.idle, rig.rf.start_search, lambda: rig.rf.apdu(apdu(1, 250))):
        with pytest.raises(ParameterError, match="basic frame"):
            call()
    assert rig.events == []


@pytest.mark.parametrize("enquiry", [False, True])
def test_an_autonomous_search_reports_the_card_and_leaves_it_selected(enquiry):
    rig = Rig(enquiry=enquiry)
    rig.rf.start_search()
    assert rig.rf.next_report(1000) is None
    assert rig.module.status().version == "1.228"
    with pytest.raises(ParameterError, match="stop it first"):
        rig.rf.cpu_init()
    rig.clock.call_later(1, lambda: rig.bay.present(Echo(UID)))
    report = rig.rf.next_report(5000)
    assert (report.tag.uid, report.searches) == (UID, 4)
    rig.rf.cpu_init()
    assert rig.rf.apdu(apdu(1)) == answer(1)


def test_a_counted_search_reports_each_miss_and_ends():
    rig = Rig()
    rig.rf.start_search(3, 100, SearchMode.REPORT_EACH)
    reports = [rig.rf.next_report(2000) for _ in range(4)]
    assert [(report.searches, report.tag) for report in reports[:3]] == [
        (n, None) for n in (1, 2, 3)
    ]
    assert reports[3] is None
    assert rig.rf.search() is None


def test_a_report_that_interrupts_a_command_is_kept():
    rig = Rig()
    rig.bay.present(Echo(UID))
    rig.module.status()
    rig.rf.start_search()
    assert rig.module.read_flash(0) == b"\xff" * 4
    assert rig.rf.next_report(1000).tag.uid == UID


@pytest.mark.parametrize("enquiry", [False, True])
def test_a_blocking_search_is_busy_until_it_is_stopped(enquiry):
    rig = Rig(enquiry=enquiry)
    rig.rf.start_search(mode=SearchMode.REPORT_FOUND_BLOCKING)
    assert not rig.module.idle()
    rig.rf.stop_search()
    assert rig.module.idle()


@pytest.mark.parametrize("mode", SearchMode)
def test_the_driver_takes_over_a_reader_that_was_left_searching(mode):
    rig = Rig()
    rig.rf.start_search(mode=mode)
    with rig.open() as reader:
        assert reader.find_card() is None
        rig.bay.present(Echo(UID))
        assert reader.find_card().uid == UID


@BOTH
@pytest.mark.parametrize("kind", [None, FaultKind.REPLY_DAMAGED, FaultKind.REPLY_LATE])
def test_no_key_or_pin_reaches_the_trace(framing, kind):
    rig = Rig(framing)
    card = rig.mifare()
    key = b"\xa7" * 6
    card.blocks[7] = key + bytes.fromhex("FF078069") + key
    rig.rf.load_key(key)
    rig.rf.store_key(0x80, key)
    rig.module.write_word(0x12090, key[:4])
    if kind:
        rig.faults.inject(Fault(kind, operation="authenticate"))
    assert rig.rf.read_block(1, 3)[10:] == key
    rig.rf.write_block(1, 3, card.blocks[7], irreversible=True)
    rig.module.sam_reset(1)
    rig.sam.process = lambda command: b"\x90\0"
    rig.module.sam_apdu(1, bytes.fromhex("0020000002A7A7"))
    shown = [event.data[:-3] if not event.hidden else event.data for event in rig.events]
    assert not any(0xA7 in data for data in shown)
