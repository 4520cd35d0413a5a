import json

import pytest

from chargecard.rig.conformance import check_reader
from chargecard.rig.conformance.probe import framed
from chargecard.rig.live import live_reader
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam

WRITES = {"write", "increment", "decrement", "restore", "transfer"}


def bench_with(card=None, **options):
    bench = Bench(options=options, sams={1: make_sam()})
    if card:
        bench.bay.present(make_card(card))
    return bench


def check(bench, port=None, **how):
    return list(check_reader(port or bench.open_port(baud=57600), bench.clock, **how))


def named(results, verdict):
    return {result.name for result in results if result.verdict == verdict}


class Altered:
    """A port behind which the reader takes or gives other bytes."""

    def __init__(self, port, command=lambda data: data, reply=lambda data: data):
        self.write = lambda data: port.write(command(data))
        self.read = lambda timeout_s: (data := port.read(timeout_s)) and reply(data)
        self.set_baud = port.set_baud


def swap(old, new):
    return lambda data: framed(new) if data == framed(old) else data


@pytest.mark.parametrize(
    "printed",
    [
        "02 00 02 31 91 A0 03",
        "02 00 0E 02 46 60 47 AD 0E 5F FF FF FF FF FF FF 04 9B 03",
        "02 00 09 02 4A C1 05 02 00 00 00 05 8B 03",
    ],
)
def test_frames_are_the_manuals(printed):
    assert framed(printed[9:-6]) == bytes.fromhex(printed)


def test_the_emulator_passes_every_clause_in_three_runs():
    runs = [check(bench_with(card), scrap=True) for card in (None, "purse", "m1-blank")]
    results = [result for run in runs for result in run]
    assert [result for result in results if result.verdict == "failed"] == []
    assert named(results, "passed") == {result.name for result in results}


@pytest.mark.parametrize(
    ("options", "card", "clauses"),
    [
        ({"baud": 9600}, None, {"3.1"}),
        ({"bad_checksum": "status"}, None, {"3.3.2"}),
        ({"gap_ms": 100}, None, {"3.3.3a"}),
        ({"gap_ms": 1}, None, {"3.3.3b"}),
        ({"buzzer": False}, None, {"4.1.2", "4.1.3"}),
        ({"leds": False}, None, {"4.1.2", "4.1.4"}),
        ({"no_card_status": 0x3009}, None, {"4.2.3a", "4.2.3b"}),
        ({"waits": False}, None, {"4.2.3b", "4.2.3c"}),
        ({"short_mifare_reply": True}, "m1-blank", {"4.2.3d"}),
        ({"not_active_status": 0x3004}, "purse", {"4.2.4b"}),
        ({"dialect": "c2"}, "m1-blank", {"4.3.1"}),
        ({"latency_ms": 1200}, None, {"3.3.3c"}),
    ],
)
def test_a_reader_with_a_wrong_habit_fails_that_clause(options, card, clauses):
    assert named(check(bench_with(card, **options), scrap=True), "failed") == clauses


@pytest.mark.parametrize(
    ("wrong", "clause"),
    [
        ({"reply": lambda data: data[:-1] + b"\x04"}, "3.2.2"),
        ({"reply": lambda data: data + b"\r\n"}, "3.2.2"),
        ({"reply": swap("00 01", "00 00")}, "4.1.1b"),
        ({"command": swap("30 01 04", "30 01 02")}, "4.1.1a"),
        ({"reply": swap("20 03", "20 02")}, "4.2.1b"),
        ({"reply": swap("20 04", "20 06")}, "4.2.4a"),
        ({"command": swap("02 50 05 03000000", "02 50 05 00000003")}, "4.3.4"),
        ({"command": swap("02 4A C1 05 02000000 05", "02 4A C0 05 02000000 05")}, "4.3.6"),
    ],
)
def test_a_reader_with_wrong_firmware_fails_that_clause_and_is_left_at_57600(wrong, clause):
    bench = bench_with("m1-blank")
    results = check(bench, Altered(bench.open_port(), **wrong), scrap=True)
    assert (named(results, "failed"), bench.device.baud) == ({clause}, 57600)


def test_an_interrupt_leaves_the_default_baud_rate():
    bench, struck = bench_with(), []

    def interrupt(data):
        if bench.device.baud == 19200 and not struck:
            struck.append(data)
            raise KeyboardInterrupt
        return data

    with pytest.raises(KeyboardInterrupt):
        check(bench, Altered(bench.open_port(), command=interrupt))
    assert bench.device.baud == 57600


@pytest.mark.parametrize("scrap", [False, True])
def test_only_a_scrap_card_is_written_to_and_it_is_put_back(scrap):
    bench, seen = bench_with("m1-blank"), set()
    before = bench.bay.card.dump()
    bench.bay.before.append(lambda operation: seen.add(operation.name))
    check(bench, scrap=scrap)
    assert (bool(seen & WRITES), bench.bay.card.dump()) == (scrap, before)


def test_a_silent_or_unplugged_reader_fails_once():
    bench = bench_with()
    silent = check(bench, Altered(bench.open_port(), reply=lambda data: b""))
    assert (named(silent, "failed"), named(silent, "passed")) == ({"3.1"}, set())
    bench.clock.call_later(2, bench.cable.unplug)
    assert len(named(check(bench), "failed")) == 1


def test_the_command_passes_over_a_pseudo_terminal(cli, tmp_path):
    with live_reader("dcp", tmp_path / "reader") as reader:
        reader.control.present("m1-blank")
        outcome = cli("rig", "conform", "--port", reader.port, "--scrap-card", "--json")
    results = json.loads(outcome.out)["results"]
    # A loaded machine can make any reader look slow; the simulated clock tests the timing.
    untimed = [each for each in results if not each["name"].startswith("3.3.3")]
    assert [each for each in untimed if each["verdict"] == "failed"] == []
    assert sum(each["verdict"] == "passed" for each in untimed) == 23


def test_a_missing_port_is_one_line(cli, tmp_path):
    outcome = cli("rig", "conform", "--port", tmp_path / "absent")
    assert (outcome.status, "no such port" in outcome.err) == (1, True)
