"""The link rules, as wire transcripts."""

import random

import pytest

from dcp_protocol import DcpError, LinkError, NoReply, OutcomeUnknown, PortError, ProtocolError
from tests.dcp.wire import IN_STEP, NAK, OK, QUERY, VERSION, Script, damaged, frame

DEBIT_APDU = bytes.fromhex("E07E0801")
DEBIT, PAID = frame("3226 FF E07E0801"), frame("0000 AABBCCDD 9000")
BALANCE_APDU = bytes.fromhex("805C000204")
BALANCE, FUNDS = frame("3226 FF 805C000204"), frame("0000 00001388 9000")
READ, SEVEN = frame("0251 05"), frame("0000 07000000")


def debit(reader):
    return reader.transmit(0xFF, DEBIT_APDU).hex()


def balance(reader):
    return reader.transmit(0xFF, BALANCE_APDU).hex()


def lose_debit(reader):
    with pytest.raises(OutcomeUnknown):
        debit(reader)


def test_clean_exchanges_add_no_waiting():
    line = Script((frame("3191"), OK), (frame("3190"), OK), (DEBIT, PAID), IN_STEP, IN_STEP)
    reader = line.reader()
    reader.rf_off()
    reader.rf_on()
    assert debit(reader) == "aabbccdd9000"
    assert reader.version() == reader.version()
    assert (line.now, line.steps) == (0, [])


def test_a_nak_is_answered_by_three_resends():
    line = Script(*[(DEBIT, NAK)] * 3, (DEBIT, PAID), (BALANCE, FUNDS))
    reader = line.reader()
    assert debit(reader) == "aabbccdd9000"
    assert balance(reader) == "000013889000"


def test_four_naks_end_the_command_and_its_outcome_is_known():
    line = Script(*[(DEBIT, NAK)] * 4)
    with pytest.raises(LinkError, match="NAK in 4 tries"):
        debit(line.reader())


def test_a_harmless_command_is_resent_soon_after_a_nak():
    line = Script((READ, NAK), (READ, SEVEN))
    assert line.reader().read_value(5) == 7
    assert line.now < 0.2


@pytest.mark.parametrize(
    "answer",
    [
        (),
        (damaged(PAID),),
        (PAID[:-3],),
        (NAK + PAID[1:],),
        (NAK, 0.3, PAID[1:]),
        (PAID[:4], 0.3, NAK),
        (NAK, NAK),
        (damaged(frame("0000 15 9000")),),
        (damaged(frame(b"\0\0" + frame("0000 9000") + b"\x90\0")),),
        (PAID + FUNDS,),
    ],
)
def test_a_debit_is_never_resent_after_a_lost_or_damaged_reply(answer):
    line = Script((DEBIT, *answer))
    lose_debit(line.reader())
    assert line.written == [DEBIT]


def test_a_noise_byte_like_a_nak_before_a_slow_reply_causes_no_second_debit():
    line = Script((DEBIT, NAK, 0.8, PAID))
    assert debit(line.reader()) == "aabbccdd9000"


@pytest.mark.parametrize("call", ["decrement", "increment"])
def test_value_operations_are_never_resent(call):
    line = Script((frame(f"024A {'C0' if call == 'decrement' else 'C1'} 05 64000000 05"),))
    with pytest.raises(OutcomeUnknown):
        getattr(line.reader(), call)(5, 100)
    assert line.now == 1.0


def test_a_harmless_command_is_resent_three_times_at_most():
    line = Script(*[(READ,)] * 4)
    with pytest.raises(NoReply) as caught:
        line.reader().read_value(5)
    assert line.now == 4.0
    assert [event.data for event in caught.value.frames] == [READ] * 4


def test_an_apdu_is_resent_if_its_caller_calls_it_harmless():
    line = Script((BALANCE, damaged(FUNDS)), (BALANCE,), (BALANCE, FUNDS))
    assert line.reader().transmit(0xFF, BALANCE_APDU, harmless=True).hex() == "000013889000"


def test_the_timeout_grows_by_the_wait_that_the_command_asks_for():
    line = Script((frame("3224 07D0"), 2.9, frame("3006")))
    assert line.reader().activate(wait_ms=2000) is None


def test_a_reply_still_arriving_at_the_timeout_may_finish():
    line = Script((DEBIT, 0.99, PAID[:4], 0.05, PAID[4:]))
    assert debit(line.reader()) == "aabbccdd9000"


NESTED = frame(b"\0\0" + frame("0000 6A82") + b"\x15\x03\x90\0")


@pytest.mark.parametrize("offset", range(1, len(NESTED)))
def test_field_case_10_a_reply_split_at_any_offset_is_reassembled(offset):
    line = Script((DEBIT, NESTED[:offset], 0.016, NESTED[offset:]), (BALANCE, FUNDS))
    reader = line.reader()
    assert debit(reader) == NESTED[5:-2].hex()
    assert line.now == 0.016
    assert balance(reader) == "000013889000"


@pytest.mark.parametrize("idle_s", [0, 5])
def test_field_case_10_a_late_reply_is_not_credited_to_the_next_command(idle_s):
    line = Script(IN_STEP, (DEBIT, 1.5, PAID), (QUERY, 0.6, VERSION), (BALANCE, FUNDS))
    reader = line.reader()
    reader.version()
    lose_debit(reader)
    line.sleep(idle_s)
    assert balance(reader) == "000013889000"


def test_field_case_10_the_second_reply_to_a_resent_command_is_dropped():
    line = Script(
        (READ, 1.2, SEVEN),
        (READ, 0.5, SEVEN),
        (QUERY, 0.4, VERSION),
        (frame("0251 06"), frame("0000 09000000")),
    )
    reader = line.reader()
    assert (reader.read_value(5), reader.read_value(6)) == (7, 9)


def test_a_late_version_reply_is_not_taken_for_the_one_that_restores_step():
    line = Script(
        (QUERY, 1.1, VERSION),
        (QUERY, 1.5, VERSION),  # comes after the debit has timed out
        (DEBIT, 2.0, PAID),
        (QUERY, 1.1, VERSION),
        (QUERY, 0.8, VERSION),
        (BALANCE, 0.9, FUNDS),
    )
    reader = line.reader()
    reader.version()
    lose_debit(reader)
    assert balance(reader) == "000013889000"


def test_a_late_answer_that_looks_like_a_version_reply_does_not_restore_step():
    lookalike = frame(bytes([0, 0, 1, 0, *bytes(14), 2, 0x90, 0]))
    line = Script(
        (DEBIT, 1.1, lookalike),
        *[(QUERY, 0.5, VERSION)] * 3,
        (BALANCE, 0.5, FUNDS),
    )
    reader = line.reader()
    lose_debit(reader)
    assert balance(reader) == "000013889000"


def test_a_version_reply_later_than_every_try_is_not_credited_to_an_apdu():
    line = Script(*[(QUERY,)] * 3, (QUERY, 1.1, VERSION), (QUERY, 0.5, VERSION), (DEBIT, 0.5, PAID))
    reader = line.reader()
    with pytest.raises(NoReply):
        reader.version()
    assert debit(reader) == "aabbccdd9000"


def test_nothing_is_sent_while_the_link_cannot_get_back_in_step():
    line = Script((DEBIT,), *[(QUERY,)] * 4, IN_STEP, IN_STEP, (BALANCE, FUNDS))
    reader = line.reader()
    lose_debit(reader)
    with pytest.raises(NoReply, match="held back"):
        debit(reader)
    assert balance(reader) == "000013889000"


def test_stale_bytes_are_dropped_before_a_command_is_sent():
    line = Script(IN_STEP, (BALANCE, FUNDS))
    line.arrive(0, PAID + NAK)
    assert balance(line.reader()) == "000013889000"


def test_a_repeated_reply_that_crosses_the_next_command_is_not_its_answer():
    decrement = frame("024A C0 05 01000000 05")
    line = Script((frame("3190"), 0.003, OK, 0.0013, OK), (decrement, 0.02, frame("3007")))
    reader = line.reader()
    reader.rf_on()
    with pytest.raises(DcpError, match="30 07"):
        reader.decrement(5, 1)


def test_a_debit_is_not_answered_by_a_copy_of_the_balance():
    line = Script((BALANCE, FUNDS, 0.05, FUNDS), (DEBIT, 0.3, PAID))
    reader = line.reader()
    assert (balance(reader), debit(reader)) == ("000013889000", "aabbccdd9000")


def test_a_repeated_reply_that_does_not_fit_the_next_command_is_passed_over():
    line = Script((frame("3190"), OK, 0.2, OK), (READ, 0.5, SEVEN))
    reader = line.reader()
    reader.rf_on()
    assert reader.read_value(5) == 7


@pytest.mark.parametrize(
    "noise", ["02", "0200", "020100", "020008", "02FFFF", "00FF0315", "0200F002"]
)
def test_a_false_header_neither_stalls_nor_swallows_the_reply(noise):
    line = Script((DEBIT, bytes.fromhex(noise) + PAID))
    assert debit(line.reader()) == "aabbccdd9000"
    assert line.now < 0.2


def test_endless_noise_ends_in_an_error():
    line = Script(*[(QUERY,)] * 4)
    line.read = lambda timeout_s: b"\x02\x00\xf0\x55" * 64
    with pytest.raises(LinkError):
        debit(line.reader())


def test_a_reader_that_ignores_its_first_commands_is_reached():
    line = Script(*[(QUERY,)] * 3, IN_STEP, (DEBIT, PAID))
    reader = line.reader()
    assert str(reader.version()) == "ZLG600A-DCP V1.00"
    assert debit(reader) == "aabbccdd9000"


def test_the_link_follows_a_restarted_reader_back_to_57600():
    line = Script((frame("3001 04"), OK), (READ,), (QUERY,), IN_STEP, (READ, SEVEN))
    reader = line.reader()
    reader.set_baud(115200)
    assert reader.read_value(5) == 7
    assert (line.bauds, reader.baud) == ([115200, 57600], 57600)


def test_a_baud_change_whose_reply_is_lost_is_confirmed_at_the_new_rate():
    line = Script((frame("3001 00"),), IN_STEP)
    reader = line.reader()
    reader.set_baud(9600)
    assert (line.bauds, reader.baud) == ([9600], 9600)


def test_a_port_that_goes_during_a_debit_leaves_its_outcome_unknown():
    with pytest.raises(OutcomeUnknown) as caught:
        debit(Script((DEBIT, PortError("unplugged"))).reader())
    assert isinstance(caught.value, PortError)


@pytest.mark.parametrize("info", ["", "90"])
def test_field_case_12_success_without_a_status_word_is_a_protocol_error(info):
    line = Script((DEBIT, frame("0000" + info)), IN_STEP, IN_STEP, (BALANCE, FUNDS))
    reader = line.reader()
    with pytest.raises(ProtocolError, match="malformed"):
        debit(reader)
    assert balance(reader) == "000013889000"


@pytest.mark.parametrize("offset", range(1, len(DEBIT + PAID)))
def test_field_case_43_an_echo_is_dropped_however_the_bytes_are_cut(offset):
    both, events = DEBIT + PAID, []
    line = Script(
        (QUERY, QUERY, VERSION),
        (DEBIT, both[:offset], 0.016, both[offset:]),
        (BALANCE, BALANCE, FUNDS),
    )
    reader = line.reader(trace=events.append)
    assert not reader.echoing
    reader.version()
    assert (debit(reader), balance(reader)) == ("aabbccdd9000", "000013889000")
    assert (reader.echoing, line.now) == (True, 0.016)
    assert [event.data for event in events] == [QUERY, VERSION, DEBIT, PAID, BALANCE, FUNDS]


def test_field_case_43_behind_an_echo_a_nak_is_a_nak_and_silence_is_silence():
    line = Script((DEBIT, DEBIT, NAK), (DEBIT, DEBIT, 0.5, PAID), *[(READ, READ)] * 4)
    reader = line.reader()
    assert debit(reader) == "aabbccdd9000"
    with pytest.raises(NoReply):
        reader.read_value(5)


def test_field_case_43_a_damaged_echo_is_noise():
    assert debit(Script((DEBIT, damaged(DEBIT), 0.3, PAID)).reader()) == "aabbccdd9000"
    lose_debit(Script((DEBIT, damaged(DEBIT), NAK)).reader())


def test_field_case_48_a_card_that_takes_over_a_second_needs_a_longer_timeout():
    lose_debit(Script((DEBIT, 1.1, PAID)).reader())
    line = Script((QUERY, 1.4, VERSION), (DEBIT, 1.1, PAID), (DEBIT,))
    reader = line.reader(reply_timeout_s=1.5)
    reader.version()
    assert debit(reader) == "aabbccdd9000"
    lose_debit(reader)
    assert line.now == pytest.approx(4.0)


@pytest.mark.parametrize("timeout_s", [0, -1, 1000, float("nan"), "1", None])
def test_a_senseless_timeout_is_refused(timeout_s):
    with pytest.raises(ValueError, match="reply_timeout_s must be"):
        Script().reader(reply_timeout_s=timeout_s)


def test_the_reply_to_an_interrupted_poll_is_not_credited_to_the_next_command():
    poll, no_card = frame("3224 0000"), frame("3005")
    line = Script(
        (poll, 0.01, no_card),
        (poll, RuntimeError("interrupted"), 0.01, no_card),
        (QUERY, 0.02, VERSION),
        (DEBIT, 0.02, PAID),
    )
    reader = line.reader()
    assert reader.poll() is None
    with pytest.raises(RuntimeError):
        reader.poll()
    assert debit(reader) == "aabbccdd9000"


class Unreliable(Script):
    """Answers in order, but late, in pieces, damaged, twice or never. Each APDU is echoed."""

    def __init__(self, seed, echo=False):
        super().__init__()
        self.echo = echo
        self.random = random.Random(seed)
        self.free_at = 0.0
        self.ran = []

    def write(self, data):
        if self.echo:  # behind what is on its way, as through a slow serial server
            self.arrive(max(self.free_at, self.now), data)
        fault = self.random.choice(
            ["none"] * 6 + ["deaf", "nak", "lost", "late", "late", "flip", "cut", "noise", "twice"]
        )
        if fault == "deaf":
            return
        reply = NAK if fault == "nak" else VERSION
        if fault != "nak" and data != QUERY:
            self.ran.append(data[6:-2])
            reply = frame(b"\0\0" + data[6:-2] + b"\x90\0")
        at = self.random.randrange(len(reply))
        reply = {
            "lost": b"",
            "flip": reply[:at] + bytes([reply[at] ^ 1 << at % 8]) + reply[at + 1 :],
            "cut": reply[:at],
            "noise": bytes(self.random.choices(b"\0\2\3\x15\x40", k=at % 5 + 1)) + reply,
            "twice": reply * 2,
        }.get(fault, reply)
        delay_s = self.random.uniform(0.9, 5) if fault == "late" else 0.02
        self.free_at = max(self.free_at, self.now) + delay_s
        if reply:
            self.arrive(self.free_at, reply[: at + 1])
        if reply[at + 1 :] and fault != "twice":
            self.free_at += 0.016
        if reply[at + 1 :]:
            self.arrive(self.free_at, reply[at + 1 :])


@pytest.mark.sampled
@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_whatever_the_line_does_no_debit_runs_twice_and_no_answer_goes_astray(seed, echo):
    line = Unreliable(seed, echo)
    reader = line.reader()
    answered = 0
    for number in range(200):
        apdu, harmless = b"\x80\x54" + number.to_bytes(2), number % 3 == 0
        try:
            assert reader.transmit(0xFF, apdu, harmless=harmless) == apdu + b"\x90\0"
            answered += 1
        except LinkError:
            assert harmless or apdu not in line.ran
        except OutcomeUnknown:
            assert not harmless
        assert line.ran.count(apdu) <= (4 if harmless else 1)
    assert answered > 50
