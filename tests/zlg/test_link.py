"""Finding a module, sharing a bus, and what the frames leave to the host."""

import errno
import random
from dataclasses import replace

import pytest

from chargecard.errors import UsageError
from chargecard.readers.contract import (
    OutcomeUnknown,
    ReaderConfig,
    ReaderOffline,
    SamNotPowered,
    Unsupported,
)
from chargecard.readers.registry import check_reader, open_reader
from chargecard.readers.zlg import Framing, Interface, WorkMode, Zlg600a, frames, i2c
from chargecard.sim.bench import Bench, Emulator
from chargecard.sim.clock import SimClock
from chargecard.sim.contract import Silent
from chargecard.sim.faults import Fault, FaultKind
from chargecard.sim.line import SimPort
from chargecard.sim.zlg.buses import I2cBus, Rs485Bus
from dcp_protocol import errors
from tests.readers.test_link_rules import Host
from tests.sim.chips import Echo, answer, apdu, echo_sam
from tests.zlg.benches import Script, attach, on_i2c

h = bytes.fromhex
VERSION = h("06 01 41 00 B9 03")


def test_a_factory_module_is_deaf_until_it_has_measured_the_rate():
    port = Bench("zlg600a").open_port(baud=115200)
    for sent, reply in [(VERSION, b""), (b"\x20", b""), (b"\x20", b"\x06")]:
        port.write(sent)
        assert port.read(0.1) == reply
    port.write(VERSION)
    assert b"ZLG600A" in port.read(0.1)


def test_the_driver_sends_a_factory_module_nothing_before_the_two_probes():
    events = []
    Bench("zlg600a", trace=events.append).open()
    assert [(e.direction, e.data) for e in events[:2]] == [("tx", b"\x20")] * 2


def test_the_driver_sets_up_a_factory_module_once():
    bench = Bench("zlg600a")
    bench.config = replace(bench.config, baud=115200)
    bench.open().close()
    bench.restart()
    device, exchanges = bench.device, bench.faults.exchanges
    assert (device.framing, device.mode, device.baud) == (Framing.ADDRESSED, Interface.UART, 115200)
    bench.open()
    assert bench.faults.exchanges - exchanges == 5  # two probes, version, work mode, configure


@pytest.mark.parametrize("kind", [FaultKind.REPLY_LOST, FaultKind.COMMAND_LOST])
@pytest.mark.parametrize("exchange", range(1, 11))
def test_setting_up_survives_a_lost_frame_anywhere(kind, exchange):
    bench = Bench("zlg600a")
    bench.faults.inject(Fault(kind, exchange=exchange))
    assert bench.open().version() == "ZLG600A V1.00"
    assert (bench.device.framing, bench.device.mode) == (Framing.ADDRESSED, Interface.UART)


def test_keep_settings_changes_nothing_and_teaches_the_rate_again_after_a_restart():
    bench = Bench("zlg600a", reader_options={"keep_settings": True})
    reader = bench.open()
    bench.restart()
    assert reader.version()
    assert (bench.device.framing, bench.device.mode) == (Framing.CLASSIC, Interface.AUTOMATIC)


@pytest.mark.parametrize(
    ("driver", "options"),
    [
        *[("zlg600a", {"baud": baud}) for baud in Zlg600a.model.bauds],
        ("zlg600a", {"baud": 172800, "frame": "addressed"}),
        ("zsn603", {"baud": 2400}),
    ],
)
def test_a_module_at_any_stored_rate_is_found_and_moved_only_if_asked(driver, options):
    bench = Bench(driver, options=options)
    bench.open().close()
    assert bench.device.baud == options["baud"]
    with open_reader(replace(bench.config, baud=9600), bench.wiring) as reader:
        assert reader.version()
        assert bench.device.baud == 9600


@pytest.mark.parametrize("on_bus", [False, True])
def test_the_frame_switches_both_ways_and_the_address_moves(on_bus):
    bench, module = attach(i2c=on_bus)
    for framing in (Framing.CLASSIC, Framing.ADDRESSED, Framing.CLASSIC, Framing.ADDRESSED):
        module.set_framing(framing)
        assert module.version() and bench.device.framing == framing
    module.set_work_mode(WorkMode(Interface.UART, 0x04))
    assert module.work_mode() == WorkMode(Interface.UART, 0x04)


def two_modules():
    emulators = [
        Emulator("zlg600a", options={"frame": "addressed", "baud": 19200, "address": address})
        for address in (2, 4)
    ]
    for number, emulator in enumerate(emulators):
        emulator.bay.present(Echo(bytes([number] * 4)))
    return emulators


@pytest.mark.parametrize("bus", ["rs485", "i2c"])
def test_modules_on_one_bus_answer_only_for_themselves_even_when_late(bus):
    clock, emulators = SimClock(), two_modules()
    cables = [emulator.cable for emulator in emulators]
    if bus == "i2c":
        port = i2c.I2cPort(I2cBus(clock, *cables), clock)
    else:
        port = SimPort(Rs485Bus(*cables), clock, 19200)
    first = Zlg600a(port, address=2, clock=clock)
    second = first.at(4)
    for number, module in enumerate((first, second)):
        assert module.iso14443.activate().uid == bytes([number] * 4)
        module.iso14443.rats()
    emulators[0].faults.inject(Fault(FaultKind.REPLY_LATE, apdu=apdu(1), delay_ms=1100))
    emulators[1].faults.inject(Fault(FaultKind.REPLY_LATE, apdu=apdu(2), delay_ms=500))
    with pytest.raises(errors.OutcomeUnknown):
        first.iso14443.apdu(apdu(1))
    assert second.iso14443.apdu(apdu(2)) == answer(2)
    assert first.iso14443.apdu(apdu(3)) == answer(3)
    assert [e.bay.card.ran for e in emulators] == [[apdu(1), apdu(3)], [apdu(2)]]
    with pytest.raises(errors.NoReply):
        first.at(6).version()


def test_the_driver_reaches_its_address_and_no_other():
    options = {"frame": "addressed", "baud": 19200, "address": 4}
    assert Bench("zlg600a", options=options, reader_options={"address": 4}).open().version()
    with pytest.raises(ReaderOffline, match="0x06"):
        Bench("zlg600a", reader_options={"address": 6}).open()


def test_address_0_finds_out_a_forgotten_address():
    bench = Bench("zlg600a", options={"frame": "addressed", "baud": 19200, "address": 0x42})
    assert Zlg600a(bench.open_port(), address=0, clock=bench.clock).work_mode().address == 0x42


@pytest.mark.parametrize("frame", ["classic", "addressed"])
@pytest.mark.parametrize("seed", range(4))
def test_runs_of_late_and_repeated_replies_never_answer_another_command(frame, seed):
    rng = random.Random(seed)
    bench = Bench("zlg600a", reader_options={"frame": frame}, sams={1: echo_sam()})
    host, answered = Host(bench), 0
    for tag in range(120):
        if not bench.faults.pending:
            kind = rng.choice([FaultKind.REPLY_LATE, FaultKind.REPLY_REPEATED])
            delay_ms = rng.choice([3, 8, 20, 600, 1030, 1500, 2600])
            fault = Fault(kind, exchange=rng.randint(1, 6), times=rng.randint(1, 4))
            bench.faults.inject(replace(fault, delay_ms=delay_ms))
        answered += host.send(tag, rng.choice(["card", "card", "sam"]))
    assert host.most_runs() == 1
    assert answered > 60


def classic(*replies):
    clock = SimClock()
    return Zlg600a(Script(clock, *replies), framing=Framing.CLASSIC, clock=clock)


def test_card_data_that_looks_like_a_frame_is_not_taken_from_a_damaged_reply():
    inner = h("08 06 00 02 90 00 63 03")
    assert classic(inner).iso14443.apdu(apdu(1)) == h("9000")
    outer = frames.encode(Framing.CLASSIC, frames.Frame(6, 0, inner + h("6985")))
    with pytest.raises(errors.OutcomeUnknown):
        classic(b"\x55" + outer[1:]).iso14443.apdu(apdu(1))


def test_an_adapter_s_echo_is_not_a_reply():
    echo_and_reply = h("07 01 47 01 12 AD 03") + h("07 01 00 01 3F C7 03")
    assert classic(echo_and_reply).read_register(0x12) == 0x3F


def test_an_undocumented_status_is_kept_as_it_came():
    with pytest.raises(errors.StatusError, match="0x0a") as failure:
        classic(h("06 02 0A 00 F1 03")).mifare.read_block(4)
    assert failure.value.status == 0x0A
    assert [event.direction for event in failure.value.frames] == ["tx", "rx"]


def test_a_long_apdu_needs_the_addressed_frame():
    for frame in ("addressed", "classic"):
        reader = Bench("zlg600a", reader_options={"frame": frame}, sams={1: echo_sam()}).open()
        reader.sam_power_on(1)
        assert reader.sam_apdu(1, apdu(1, 58)) == answer(1, 58)
        if frame == "addressed":
            assert reader.sam_apdu(1, apdu(1, 255)) == answer(1, 255)
    with pytest.raises(Unsupported, match="addressed"):
        reader.sam_apdu(1, apdu(1, 59))


def test_the_longest_apdu_has_time_to_travel_at_2400_baud():
    reader = Bench("zsn603", options={"baud": 2400}, sams={1: echo_sam()}).open()
    reader.sam_power_on(1)
    assert reader.sam_apdu(1, apdu(1, 255)) == answer(1, 255)


def test_a_sam_that_is_still_there_after_a_failure_may_have_run_the_command():
    bench = Bench("zsn603", sams={1: echo_sam()})
    reader = bench.open()
    with pytest.raises(SamNotPowered):
        reader.sam_apdu(1, apdu(1))
    reader.sam_power_on(1)

    def garble(operation):
        if operation.data == apdu(1):
            raise Silent

    bench.bay.after.append(garble)
    with pytest.raises(OutcomeUnknown):
        reader.sam_apdu(1, apdu(1))


@pytest.mark.parametrize("kind", [FaultKind.REPLY_LOST, FaultKind.REPLY_DAMAGED])
def test_a_resting_card_is_found_though_the_reply_to_its_activation_is_lost(kind):
    bench = Bench("zlg600a")
    reader = bench.open()
    bench.bay.present(Echo())
    bench.faults.inject(Fault(kind, operation="activate"))
    assert reader.find_card() and bench.faults.fired[kind] == 1


@pytest.mark.parametrize(("type_b", "exchanges"), [(True, 5), (False, 2)])
def test_what_an_idle_poll_costs(type_b, exchanges):
    bench = Bench("zsn603", reader_options={"type_b": type_b})
    reader = bench.open()
    reader.find_card()
    before = bench.faults.exchanges
    reader.find_card()
    assert bench.faults.exchanges - before == exchanges


@pytest.mark.parametrize(
    ("driver", "settings", "named"),
    [
        ("zlg600a", {"options": {"address": 0x59}}, "reader.address"),
        ("zlg600a", {"options": {"address": "B2"}}, "reader.address"),
        ("zlg600a", {"options": {"frame": "new"}}, "reader.frame"),
        ("zlg600a", {"options": {"frame": "classic", "address": 2}}, "reader.address"),
        ("zlg600a", {"baud": 2400}, "reader.baud"),
        ("zsn603", {"baud": 57600}, "reader.baud"),
        ("zsn603", {"options": {"frame": "classic"}}, "frame"),
        ("zsn603", {"options": {"type_b": "no"}}, "reader.type_b"),
        ("zsn603", {"port": "/dev/i2c-1", "baud": 9600}, "reader.baud"),
    ],
)
def test_a_wrong_setting_is_named(driver, settings, named):
    with pytest.raises(UsageError, match=named):
        check_reader(ReaderConfig(**{"port": "/dev/ttyS1", "driver": driver, **settings}))


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setattr(i2c, "find_spec", lambda name: None)
    check_reader(ReaderConfig("/dev/ttyS1", "zsn603"))
    with pytest.raises(UsageError, match="pip install smbus2"):
        check_reader(ReaderConfig("/dev/i2c-1", "zsn603"))


def test_a_missing_bus_and_a_file_that_is_no_bus_are_told_apart(tmp_path):
    with pytest.raises(errors.PortMissing, match="i2c-dev"):
        i2c.I2cPort.open(str(tmp_path / "bus"), 0xB2, SimClock())
    (tmp_path / "bus").touch()
    with pytest.raises(errors.PortError, match="not a usable I²C bus"):
        i2c.I2cPort.open(str(tmp_path / "bus"), 0xB2, SimClock())


def test_the_transfers_of_one_command_on_i2c():
    bench = Bench("zsn603")
    bus, transfers = I2cBus(bench.clock, bench.cable), []

    class Spy:
        def i2c_rdwr(self, *messages):
            bus.i2c_rdwr(*messages)
            transfers.append([(m.addr, m.flags, bytes(m).hex().upper()) for m in messages])

    port = i2c.I2cPort(Spy(), bench.clock)
    port.write(h("B2 00 00 01 42 00 00 00 0A FF"))
    assert port.read(1) == h("B3 00 00 01 00 00 00 00 4B FF")
    assert transfers == [
        [(0x59, 0, "0101"), (0x59, 1, "8A")],
        [(0x59, 0, "01020A00B2000001420000000AFF")],
        [(0x59, 0, "01018D")],
        [(0x59, 0, "0101"), (0x59, 1, "000A00")],
        [(0x59, 0, "0104"), (0x59, 1, "B3000001000000004BFF")],
    ]


@pytest.mark.parametrize("took_effect", [False, True])
@pytest.mark.parametrize("failing", range(5))
def test_an_unacknowledged_i2c_transfer_never_runs_an_apdu_twice(monkeypatch, failing, took_effect):
    host = Host(on_i2c(Bench("zsn603", sams={1: echo_sam()})))
    transfer, numbers = I2cBus.i2c_rdwr, iter(range(10_000))

    def flaky(bus, *messages):
        fails = next(numbers) == failing
        if took_effect or not fails:
            transfer(bus, *messages)
        if fails:
            raise OSError(errno.EIO, "no acknowledgement")

    monkeypatch.setattr(I2cBus, "i2c_rdwr", flaky)
    assert host.send(1) == (apdu(1) in host.card.ran)
    assert host.send(2)
    assert host.most_runs() == 1
