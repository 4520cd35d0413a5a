import errno
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import dcp_protocol
from chargecard.errors import UsageError
from chargecard.rig.live import live_reader
from chargecard.rig.replay import ReplayBench
from chargecard.rig.simulated import FLAT_TARIFF, SimulatedPile
from chargecard.rig.trace import TraceFile, read_trace
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.clock import SimClock
from chargecard.sim.faults import Fault
from dcp_protocol import TraceEvent
from tests.service.process import wait_for

# Recorded in format 1 from the emulator. Never record it again: later versions must open it.
LOST_DEBIT = Path(__file__).with_name("lost-debit-reply.trace")
HEADER = "# chargecard-trace 1 driver=dcp\n"


def wait_for_state(pile, state):
    pile.run_until(lambda: [session.state for session in pile.sessions()] == [state])


def record(path, kind="purse", fault=None, driver="dcp", idle_s=1, eager=False, **more):
    clock = SimClock()
    folder = path.with_name("recorded")
    folder.mkdir()
    with closing(TraceFile(path, driver, clock, **more)) as trace:
        bench = Bench(driver, sams={1: make_sam()}, clock=clock, trace=trace)
        with SimulatedPile(folder, bench=bench) as pile:
            card = make_card(kind)
            pile.run(idle_s)
            pile.controller.plug(1, 0)
            pile.tap(card)
            pile.skip(600)
            stop = partial(pile.controller.stop, 1, 50_000, "Local")
            if eager:  # the card is back, and the reader's thread is selecting it
                bench.bay.after.append(lambda each: each.data[:2] == b"\x00\xa4" and stop())
            else:
                stop()
            if fault:
                bench.faults.inject(fault)
            pile.tap(card, hold_s=3)
            assert not bench.faults.pending
            return pile.sessions()[0]


def replay(path, folder, charging_s=0):
    """Another day, other random numbers, and a controller with its own timing."""
    bench = ReplayBench(path)
    bench.clock.step_wall(86_400_000)
    with SimulatedPile(folder, bench=bench, seed=7) as pile:
        pile.controller.plug(1, 0)
        wait_for_state(pile, "charging")
        pile.run(charging_s)
        pile.skip(900)
        pile.controller.stop(1, 50_000, "Local")
        wait_for_state(pile, "settled")
        pile.run_until(lambda: bench.replay.awaited is None)
        assert bench.replay.strays == []
        return pile.sessions()[0]


def test_a_recorded_lost_answer_to_the_debit_is_settled_once(tmp_path):
    session = replay(LOST_DEBIT, tmp_path)
    assert (session.debited, session.balance_after) == (Decimal(5), Decimal(195))


@pytest.mark.parametrize(("name", "wait_s"), [("mifare.trace", 0), ("reader-restart.trace", 7)])
def test_a_trace_of_version_0_1_replays_though_its_host_asked_other_things(tmp_path, name, wait_s):
    assert replay(LOST_DEBIT.with_name(name), tmp_path, wait_s).balance_after == 195


def test_a_trace_replays_though_its_host_remembered_the_mifare_card(tmp_path):
    path = tmp_path / "t.trace"
    record(path, "m1-value")
    bench = ReplayBench(path)
    with SimulatedPile(tmp_path, bench=bench) as pile:
        pile.controller.plug(1, 0)
        wait_for_state(pile, "charging")
        pile.pile._payments["stored_value"]._known.clear()
        pile.skip(900)
        pile.controller.stop(1, 50_000, "Local")
        wait_for_state(pile, "settled")
        assert (pile.sessions()[0].balance_after, bench.replay.strays) == (195, [])


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["reply_damaged", "reply_late", "nak", "noise", "restart_after"])
def test_a_fault_at_the_debit_replays_to_the_same_end(tmp_path, kind):
    path = tmp_path / "t.trace"
    recorded = record(path, fault=Fault(kind, b"\xe0\x7e"))
    assert replay(path, tmp_path).tac == recorded.tac is not None


def test_a_stop_that_raced_with_the_card_replays_with_an_earlier_stop(tmp_path):
    path = tmp_path / "t.trace"
    record(path, eager=True)
    text = path.read_text()
    assert text.count("FF 00 A4 04", 0, text.index("10 E0 44")) == 2
    assert replay(path, tmp_path).debited == 5


def test_hidden_mifare_keys_do_not_stop_a_replay(tmp_path):
    path = tmp_path / "t.trace"
    record(path, "m1-value")
    events = read_trace(path).events
    keyed = [event for event in events if event.data[3:5] == b"\x02\x46"]
    assert keyed and all(len(event.hidden) == 7 for event in keyed)
    assert any(event.hidden for event in events if event.direction == "rx")
    assert replay(path, tmp_path).balance_after == 195


def test_a_full_file_is_set_aside_and_the_next_replays_alone(tmp_path):
    path = tmp_path / "t.trace"
    record(path, idle_s=1)
    session_bytes = path.stat().st_size
    shutil.rmtree(tmp_path / "recorded")
    path.write_text(HEADER + "# filler\n" * session_bytes)
    most = path.stat().st_size + 2000
    record(path, idle_s=5, max_bytes=most)
    assert "older file" in path.read_text()
    assert (tmp_path / "t.trace.1").stat().st_size <= most
    assert replay(path, tmp_path).debited == 5


def test_a_host_that_leaves_the_script_is_named():
    bench = ReplayBench(LOST_DEBIT)
    reader = dcp_protocol.Reader(bench.open_port(), monotonic=bench.clock.monotonic)
    with pytest.raises(dcp_protocol.OutcomeUnknown):
        reader.decrement(5, 100)
    assert "the trace has power_on 00 00 10 (line 6)" in bench.replay.strays[0]


def test_the_command_replays_on_a_pseudo_terminal(tmp_path):
    path, link = tmp_path / "t.trace", tmp_path / "reader"
    path.write_text(
        f"{HEADER}0.0 tx 02 00 03 02 47 07 42 03\n"
        f"0.0 rx 02 00 12 00 00 {'** ' * 6}FF 07 80 69 {'** ' * 7}03\n"
    )
    command = [sys.executable, "-m", "chargecard", "rig", "replay", path, "--link", link, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            port = json.loads(process.stdout.readline())["port"]
            with closing(dcp_protocol.serial_port.SerialPort.open(port, 115200)) as line:
                line.write(bytes.fromhex("02 00 03 02 47 07 42 03"))
                assert line.read(60).hex() == f"0200120000{'00' * 6}ff078069{'00' * 6}1103"
        finally:
            process.terminate()
        assert json.loads(process.stdout.read()) == {"ok": True, "awaited": None, "strays": []}
    assert (process.returncode, link.is_symlink()) == (0, False)


@pytest.mark.long
def test_the_service_records_a_private_file(tmp_path):
    path, config = tmp_path / "t.trace", tmp_path / "chargecard.toml"
    (tmp_path / "tariff.toml").write_text(FLAT_TARIFF)
    config.write_text(
        'reader.port = "tty"\ntariff.file = "tariff.toml"\napi.listen = "127.0.0.1:0"'
    )
    command = [sys.executable, "-m", "chargecard", "serve", "--config", config, "--trace", path]
    with live_reader("dcp", tmp_path / "tty"), subprocess.Popen(command) as process:
        try:
            wait_for(lambda: path.exists() and "tx 02 00 04 32 24" in path.read_text())
        finally:
            process.terminate()
    assert read_trace(path).events[0].hex() == "02 00 02 31 11 20 03"
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.sampled
@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8", "pcsc"])
def test_decode_reads_a_trace_of_any_driver(cli, tmp_path, driver):
    path = tmp_path / "t.trace"
    record(path, driver=driver)
    frames = [json.loads(line) for line in cli("decode", path, "--json").out.splitlines()]
    assert [frame["line"] for frame in frames] == read_trace(path).lines
    assert frames and all(frame["valid"] for frame in frames)


def test_decode_needs_a_protocol_for_anything_else(cli, tmp_path):
    (tmp_path / "hex").write_text("02 00 02 31 11 20 03")
    assert "--protocol" in cli("decode", tmp_path / "hex").err


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("02 00 02 31 11 20 03", "not a trace"),
        ("# chargecard-trace 2 driver=dcp\n", "upgrade"),
        (HEADER + "0.1 tx 0\n0.2 rx 02\n", "line 2"),
        (HEADER, "no command"),
        ("# chargecard-trace 1 driver=sam8\n0.1 tx 02\n", "only dcp"),
    ],
)
def test_a_file_that_cannot_be_replayed_is_refused(cli, tmp_path, text, said):
    (tmp_path / "t").write_text(text)
    outcome = cli("rig", "replay", tmp_path / "t", "--link", tmp_path / "reader")
    assert (outcome.status, said in outcome.err) == (2, True)


@pytest.mark.parametrize("name", ["ledger.db", "ledger.db.1"])
def test_another_file_is_never_written_to(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(UsageError, match="is not a trace"):
        TraceFile(tmp_path / "ledger.db", "dcp")


def test_a_restart_appends_after_dropping_a_torn_line(tmp_path):
    path = tmp_path / "t.trace"
    path.write_text(HEADER + "0.1 tx 01\n0.2 rx 0")
    assert len(read_trace(path).events) == 1
    with closing(TraceFile(path, "dcp", SimClock())) as trace:
        trace(TraceEvent(0, "tx", b"\x02"))
    assert [event.data for event in read_trace(path).events] == [b"\x01", b"\x02"]


@pytest.mark.parametrize("how", ["nearly", "refused", "short"])
def test_a_full_disk_pauses_the_trace_and_nothing_else(tmp_path, monkeypatch, caplog, how):
    path, write = tmp_path / "t.trace", os.write

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with closing(TraceFile(path, "dcp", SimClock())) as trace:
        trace(TraceEvent(0, "tx", b"\x01"))
        with monkeypatch.context() as full:
            if how == "nearly":
                full.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
            else:
                short = how == "short"
                full.setattr(os, "write", (lambda f, data: write(f, data[:9])) if short else refuse)
            for at_s in range(10, 40):
                trace(TraceEvent(at_s, "tx", b"\x02"))
        trace(TraceEvent(60, "tx", b"\x03"))
    assert [event.data for event in read_trace(path).events] == [b"\x01", b"\x03"]
    assert (len(caplog.records), "frames are missing" in path.read_text()) == (1, True)
