"""The link rules, on every serial driver, under every line fault."""

import random
from collections import Counter
from contextlib import suppress

import pytest

from chargecard.readers.contract import ReaderError, ReaderOffline
from chargecard.sim.faults import LINE_FAULTS, Fault, FaultKind
from chargecard.sim.judge import Judge
from chargecard.sim.mifare import FACTORY_KEY, MifareClassic
from chargecard.sim.registry import SERIAL_DRIVERS
from tests.sim.chips import Echo, answer, apdu


@pytest.fixture(params=SERIAL_DRIVERS)
def driver(request):
    return request.param


class Host:
    """Sends numbered APDUs, recovers as the service would, and checks each answer."""

    def __init__(self, bench):
        self.bench = bench
        self.card = Echo()
        self.sam = bench.bay.sams[1]
        bench.bay.present(self.card)
        self.reader = bench.open()
        self.prepare()

    def prepare(self):
        self.reader.sam_power_on(1)
        self.reader.find_card()

    def send(self, tag, to="card", *, harmless=False):
        try:
            if to == "card":
                got = self.reader.card_apdu(apdu(tag), harmless=harmless)
            else:
                got = self.reader.sam_apdu(1, apdu(tag), harmless=harmless)
        except ReaderError:
            return False
        assert got == answer(tag), "this answer belongs to another command"
        return True

    def recover(self):
        for _ in range(8):
            try:
                return self.prepare()
            except ReaderError:
                self.reader.close()
                self.bench.clock.sleep(1)
                with suppress(ReaderOffline):
                    self.reader = self.bench.open()
        raise AssertionError("the reader never came back")

    def most_runs(self):
        return max(Counter(self.card.ran + self.sam.ran).values(), default=0)


@pytest.mark.sampled
@pytest.mark.parametrize("to", ["card", "sam"])
@pytest.mark.parametrize("kind", LINE_FAULTS)
def test_an_apdu_never_runs_twice_nor_gets_another_s_answer(bench, kind, to):
    judge = Judge(bench, bench.clock)
    host = Host(bench)
    bench.faults.inject(Fault(kind, apdu=apdu(1), target=to))
    for tag in (1, 2, 3):
        host.send(tag, to)
    host.recover()
    assert host.send(4, to)
    assert bench.faults.fired == {kind: 1}
    assert host.most_runs() == 1
    assert judge.findings() == []


@pytest.mark.parametrize(
    "kind", [FaultKind.COMMAND_LOST, FaultKind.REPLY_LOST, FaultKind.REPLY_DAMAGED, FaultKind.NAK]
)
def test_a_harmless_apdu_survives_one_fault(bench, kind):
    host = Host(bench)
    bench.faults.inject(Fault(kind, apdu=apdu(1)))
    assert host.send(1, harmless=True)
    assert bench.faults.fired[kind] == 1


@pytest.mark.parametrize("kind", [FaultKind.REPLY_LOST, FaultKind.NAK])
def test_resends_stop_after_three(bench, kind):
    host = Host(bench)
    bench.faults.inject(Fault(kind, apdu=apdu(1), times=50))
    assert not host.send(1, harmless=True)
    assert 1 <= bench.faults.fired[kind] <= 4


def test_field_case_10_a_reply_split_at_any_offset_is_joined(bench):
    host = Host(bench)
    for at in range(1, 30):
        bench.faults.inject(Fault(FaultKind.REPLY_SPLIT, apdu=apdu(at), at_byte=at, delay_ms=16))
        assert host.send(at)
    assert bench.faults.fired[FaultKind.REPLY_SPLIT] == 29
    assert host.most_runs() == 1


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [FaultKind.REPLY_LATE, FaultKind.COMMAND_LATE])
@pytest.mark.parametrize("delay_ms", [990, 1010, 1100, 2050, 3500, 5200, 9000])
def test_field_case_10_a_late_reply_is_never_credited_to_another_command(bench, kind, delay_ms):
    host = Host(bench)
    bench.faults.inject(Fault(kind, apdu=apdu(1), delay_ms=delay_ms))
    outcomes = [host.send(tag) for tag in range(1, 15)]
    assert outcomes[-1]
    assert host.most_runs() == 1


@pytest.mark.parametrize("kind", [k for k in LINE_FAULTS if k.endswith(("lost", "damaged", "ted"))])
def test_a_fault_at_any_byte_gives_no_wrong_answer_and_no_second_run(bench, kind):
    host = Host(bench)
    for at in range(30):
        bench.faults.inject(Fault(kind, apdu=apdu(at), at_byte=at))
        host.send(at)
        assert host.send(at + 100) or host.send(at + 200)
    assert host.most_runs() == 1


def test_a_late_block_is_never_taken_for_the_next_one(bench, reader):
    card = MifareClassic(b"\1\2\3\4")
    card.blocks[4:6] = [b"4" * 16, b"5" * 16]
    bench.bay.present(card)
    reader.find_card()
    reader.authenticate(4, FACTORY_KEY)
    bench.faults.inject(Fault(FaultKind.REPLY_LATE, operation="read", delay_ms=1200))
    with suppress(ReaderError):
        assert reader.read_block(4) == b"4" * 16
    assert reader.read_block(5) == b"5" * 16
    assert bench.faults.fired[FaultKind.REPLY_LATE] == 1


def test_a_silent_reader_is_offline_in_bounded_time(bench):
    bench.faults.inject(Fault(FaultKind.IGNORED, times=10_000))
    with pytest.raises(ReaderOffline):
        bench.open()
    assert bench.clock.monotonic() < 60


def test_field_case_8_an_unplugged_reader_is_offline_until_it_returns(bench, reader):
    bench.cable.unplug()
    with pytest.raises(ReaderOffline):
        reader.find_card()
    reader.close()
    with pytest.raises(ReaderOffline):
        bench.open()
    bench.cable.plug()
    with bench.open() as again:
        assert again.version()


def test_field_case_13_a_reader_that_ignores_its_first_commands_opens(bench):
    bench.faults.inject(Fault(FaultKind.IGNORED, times=2))
    with bench.open() as reader:
        assert reader.version()


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(5))
def test_the_rules_hold_under_a_storm_of_faults(bench, seed):
    rng = random.Random(seed)
    host = Host(bench)
    answered = 0
    for tag in range(250):
        if not bench.faults.pending and rng.random() < 0.5:
            for _ in range(rng.randint(1, 2)):
                at_byte = rng.choice([None, rng.randrange(30)])
                kind = rng.choice(LINE_FAULTS)
                bench.faults.inject(Fault(kind, exchange=rng.randint(1, 3), at_byte=at_byte))
        if host.send(tag, rng.choice(["card", "sam"])):
            answered += 1
        else:
            host.recover()
    assert host.most_runs() == 1
    assert answered > 100
