import pytest

from chargecard.errors import UsageError
from chargecard.sim.bay import Bay
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.clock import SimClock
from chargecard.sim.faults import Fault, FaultKind, Faults
from chargecard.sim.mifare import MifareClassic
from chargecard.sim.t0 import T0
from dcp_protocol.errors import PortError
from dcp_protocol.mifare import decode_value
from tests.sim.chips import Echo, apdu
from tests.sim.sessions import lock
from tests.sim.test_dcp import AUTHENTICATE, OK, UID, Wire

BEEP = "02 00 05 31 13 00 64 01 47 03"


@pytest.mark.parametrize(
    ("kind", "at_byte", "runs", "heard"),
    [
        ("command_lost", None, 0, []),
        ("command_lost", 4, 0, []),
        ("command_damaged", None, 0, [(0, "15")]),
        ("command_split", None, 0, []),
        ("command_late", None, 1, [(1500, OK)]),
        ("command_repeated", None, 1, [(0, OK)]),
        ("command_repeated", 6, 0, [(0, "15")]),
        ("reply_lost", None, 1, []),
        ("reply_lost", 0, 1, [(0, OK[3:])]),
        ("reply_damaged", 3, 1, [(0, "02 00 02 55 00 00 03")]),
        ("reply_split", 2, 1, [(0, OK[:5]), (16, OK[6:])]),
        ("reply_late", None, 1, [(1500, OK)]),
        ("reply_repeated", None, 1, [(0, f"{OK} {OK}")]),
        ("reply_repeated", -1, 1, [(0, f"{OK} 03")]),
        ("nak", None, 0, [(0, "15")]),
        ("noise", None, 1, [(0, f"00 FF 15 02 7E 10 B2 F8 {OK}")]),
        ("ignored", None, 0, []),
        ("restart_before", None, 1, [(0, OK)]),
        ("restart_after", None, 1, []),
    ],
)
def test_what_a_line_fault_does(kind, at_byte, runs, heard):
    wire = Wire()
    wire.ask("3222 0000 10")
    wire.bench.faults.inject(Fault(kind, at_byte=at_byte))
    wire.port.write(bytes.fromhex(BEEP))
    sent_at, got = wire.clock.monotonic(), []
    while data := wire.port.read(5):
        began_s = wire.clock.monotonic() - sent_at - len(data) * 10 / 57600
        got.append((round(began_s * 1000), data.hex(" ").upper()))
    assert (got, len(wire.bay.beeps)) == (heard, runs)
    assert wire.bay.sam_powered(1) == (not kind.startswith("restart"))
    assert wire.bench.faults.fired == {kind: 1}
    assert wire.send(BEEP) == OK


@pytest.mark.parametrize(("kind", "runs"), [("unplug_before", 0), ("unplug_after", 1)])
def test_an_unplugged_reader_returns_by_itself_but_not_to_the_old_port(kind, runs):
    wire = Wire()
    wire.bench.faults.inject(Fault(kind, delay_ms=3000))
    for attempt in (lambda: wire.send(BEEP), wire.bench.open_port):
        with pytest.raises(PortError):
            attempt()
    wire.clock.sleep(3.1)
    with pytest.raises(PortError):
        wire.send(BEEP)
    assert len(wire.bay.beeps) == runs
    wire.port = wire.bench.open_port()
    assert wire.send(BEEP) == OK


@pytest.mark.parametrize(
    ("match", "struck"),
    [
        ({}, [0]),
        ({"exchange": 3, "times": 2}, [2, 3]),
        ({"apdu": b"\xe0\x7e"}, [3]),
        ({"apdu": b"\xe0\x7e", "nth": 2}, [4]),
        ({"apdu": b"\xe0\x7e", "target": "sam"}, [4]),
        ({"operation": "activate"}, [1]),
        ({"operation": "decrement"}, [5]),
    ],
)
def test_which_command_a_fault_strikes(match, struck):
    wire = Wire(Echo())
    wire.bench.faults.inject(Fault("reply_lost", **match))
    commands = ["3190", "3224 0000", "3226 FF 00A4000002E07E", "3226 FF E07E0802"]
    commands += ["3226 10 E07E0802", "024A C0 05 01000000 05"]
    assert [n for n, command in enumerate(commands) if not wire.ask(command)] == struck
    assert wire.bench.faults.pending == []


def test_a_frame_sent_byte_by_byte_is_one_exchange_and_can_be_matched():
    wire = Wire()
    wire.bench.faults.inject(Fault("nak", operation="authenticate"))
    replies = [wire.send(byte, wait_s=0.001) for byte in AUTHENTICATE.split()]
    assert ("".join(replies), wire.bench.faults.exchanges) == ("15", 1)


def test_two_faults_due_together_strike_in_turn():
    wire = Wire()
    wire.bench.faults.inject(Fault("nak"))
    wire.bench.faults.inject(Fault("reply_lost"))
    assert [wire.send(BEEP) for _ in range(3)] == ["15", "", OK]


def test_a_poll_can_be_missed_only_while_a_card_is_there():
    wire = Wire()
    wire.bench.faults.inject(Fault("missed_poll", times=2))
    wire.ask("3224 0000")
    wire.bay.present(Echo())
    assert [wire.ask("3224 0000")[:5] for _ in range(3)] == ["30 05", "30 05", "00 00"]


def test_a_torn_decrement_leaves_no_value_block():
    card = MifareClassic(UID)
    wire = Wire(card)
    wire.ask("3224 0000")
    wire.send(AUTHENTICATE)
    wire.ask("0250 05 09000000")
    wire.bench.faults.inject(Fault("torn_write", at_byte=4))
    assert wire.ask("024A C0 05 01000000 05") == "30 07"
    assert (card.blocks[5][0], decode_value(card.blocks[5]), wire.bay.card) == (8, None, None)


@pytest.mark.parametrize(("prefix", "locked"), [("E040", False), ("E07C", True)])
def test_a_wrong_mac_is_one_that_the_other_party_refuses(prefix, locked):
    card = make_card("purse")
    wire = Wire(card)
    wire.bay.insert_sam(1, make_sam())
    wire.bench.faults.inject(Fault("wrong_mac", apdu=bytes.fromhex(prefix)))
    with pytest.raises(Exception, match=r"93 ?02"):
        lock(wire.bench.open())
    assert card.memory.locked == locked


def test_a_sam_that_loses_its_lock_grants_no_debit():
    wire = Wire(make_card("purse"))
    wire.bay.insert_sam(1, make_sam())
    session = lock(wire.bench.open())
    wire.bench.faults.inject(Fault("sam_loses_lock"))
    with pytest.raises(Exception, match=r"69 ?01"):
        session.debit(100)


def test_hooks_see_each_command_before_and_after_but_no_key():
    wire = Wire(MifareClassic(UID))
    seen = []
    wire.bay.before.append(lambda operation: seen.append((operation.name, operation.data)))
    wire.bay.after.append(lambda operation: seen.append(operation.answer))
    wire.ask("3224 0000")
    wire.send(AUTHENTICATE)
    wire.ask("0247 04")
    assert seen == [("activate", b""), b"", ("authenticate", b""), b"", ("read", b""), bytes(16)]


@pytest.mark.parametrize(
    "wrong",
    [
        {"kind": "gremlin"},
        {"kind": "swap"},
        {"kind": "nak", "operation": "dance"},
        {"kind": "nak", "nth": 0},
        {"kind": "reply_late", "delay_ms": -1},
    ],
)
def test_a_wrong_fault_is_refused(wrong):
    with pytest.raises(UsageError):
        Fault(**wrong)


def test_a_line_fault_needs_a_line():
    with pytest.raises(UsageError, match="serial line"):
        Faults(Bay(), serial=False).inject(Fault(FaultKind.NAK))


def test_t0_holds_data_for_get_response_and_insists_on_le():
    t0, chip = T0(), Echo()

    def ask(text, process=chip.process):
        return t0.exchange(bytes.fromhex(text), process).hex()

    assert ask(apdu(7, 3).hex()) == "6103"
    assert [ask(f"00C00000{le:02}") for le in (4, 1, 2)] == ["6c03", "076102", "07079000"]
    assert [ask(f"00B09600{le:02}", lambda _: b"\1\x90\0") for le in (0, 1)] == ["6c01", "019000"]
    assert len(chip.ran) == 1


def test_the_clock_runs_callbacks_at_their_times_and_steps_only_the_wall():
    clock, seen = SimClock(wall_ms=1000), []
    clock.call_at(2, lambda: seen.append(clock.wall_ms()))
    clock.call_at(1, lambda: clock.call_later(0.5, lambda: seen.append(clock.monotonic())))
    clock.sleep(3)
    clock.step_wall(-3500)
    assert (seen, clock.monotonic(), clock.wall_ms()) == ([1.5, 3000], 3, 500)
    clock.set_wall(0)
    assert (clock.wall_ms(), clock.next_due()) == (0, None)
