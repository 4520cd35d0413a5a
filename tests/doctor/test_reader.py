import errno
import os
from itertools import count

import pytest
import serial

from chargecard.diagnose import ports
from chargecard.diagnose.doctor import diagnose_port
from chargecard.readers.contract import Wiring
from chargecard.readers.zlg.values import Interface
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_card, make_sam
from chargecard.sim.clock import SimClock
from chargecard.sim.faults import Fault
from dcp_protocol.errors import PortBusy
from tests.doctor.support import (
    PORT,
    bench_of,
    by_port,
    by_settings,
    codes,
    failures,
    settings_in,
    values,
    worded,
)

pytestmark = pytest.mark.sampled

DRIVERS = ["dcp", "zlg600a", "zsn603", "sam8", "pcsc"]


class Wires:
    """A port with no reader behind it, which answers each write with `answer(data)`."""

    def __init__(self, answer):
        self.clock, self.answer, self.unread, self.written = SimClock(), answer, b"", []

    def write(self, data):
        self.written.append(data)
        self.unread += self.answer(data)

    def read(self, timeout_s):
        data, self.unread = self.unread, b""
        self.clock.sleep(0.001 if data else timeout_s)
        return data

    def set_baud(self, baud):
        pass

    def close(self):
        pass

    def diagnose(self):
        return worded(diagnose_port(PORT, Wiring(self.clock, open_port=lambda *_: self)))


def refusing_open(monkeypatch, number):
    def refuse(*_, **__):
        raise serial.SerialException(number, os.strerror(number))

    monkeypatch.setattr(serial, "serial_for_url", refuse)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", ["purse", "purse-b", "purse-pin", "purse-locked", "m1-value"])
def test_a_sound_reader_passes_and_no_chip_changes(driver, kind):
    bench, card, sam = Bench(driver), make_card(kind), make_sam()
    bench.bay.insert_sam(1, sam)
    bench.bay.present(card)
    before, operations = (card.dump(), sam.dump()), []
    bench.bay.before.append(operations.append)

    report = by_port(bench)

    assert failures(report) == []
    assert [each.values["driver"] for each in report.findings[:1]] == [driver]
    assert values(report, "sam_ok") == {"slot": 1, "terminal": "110000000001"}
    assert values(report, "line_ok")["errors"] == 0
    read = values(report, "card_value" if kind == "m1-value" else "card_purse")
    assert read["balance"] == "200.00" or kind == "purse-pin"
    assert (card.dump(), sam.dump()) == before
    to_card = {op.data[1] for op in operations if op.target == "card" and op.name == "apdu"}
    assert to_card <= {0xA4, 0xB0, 0x5C, 0xCA}  # SELECT, READ BINARY, balance, lock proof


@pytest.mark.parametrize(
    ("driver", "options"),
    [("dcp", {"baud": baud}) for baud in (9600, 19200, 38400, 115200)]
    + [("zlg600a", {"baud": 172800}), ("zlg600a", {"baud": 9600, "frame": "addressed"})]
    + [("zsn603", {"baud": 2400}), ("zsn603", {"baud": 9600, "address": 0xFE})],
)
def test_family_and_rate_are_found_and_left_as_they_were(driver, options):
    bench = bench_of(driver, **options)
    report = by_port(bench)
    assert failures(report) == []
    assert values(report, "reader_found_at") == {
        "port": PORT,
        "driver": driver,
        "baud": options["baud"],
    }
    assert bench.device.baud == options["baud"]


def test_a_sam8_that_was_moved_to_another_rate_is_found():
    bench = bench_of("sam8")
    bench.device.baud = 460800
    assert values(by_port(bench), "reader_found_at")["baud"] == 460800


def test_a_new_zlg600a_keeps_its_stored_settings(tmp_path):
    bench = bench_of("zlg600a")
    reader = {"driver": "zlg600a", "baud": 115200, "frame": "addressed"}
    assert failures(by_settings(bench, settings_in(tmp_path, reader))) == []
    device = bench.device
    assert (device.framing.name, device.mode) == ("CLASSIC", Interface.AUTOMATIC)
    assert device.default_baud == 19200


def test_only_the_manuals_version_queries_go_out_and_the_baud_probe_comes_first():
    wires = Wires(lambda data: b"")
    wires.diagnose()
    assert wires.written[:2] == [b"\x20", b"\x20"]
    sent = {data.hex(" ").upper() for data in wires.written[2:]}
    assert {frame for frame in sent if not frame.startswith("10 02 30 03 10 04 00")} == {
        "02 00 02 31 11 20 03",
        "06 01 41 00 B9 03",
        "B2 00 00 01 41 00 00 00 0B FF",
        "00 00 00 01 41 00 00 00 BD FF",
    }


@pytest.mark.parametrize("driver", DRIVERS[:4])
def test_each_family_ignores_the_queries_of_the_others(driver):
    wires, bench, operations = Wires(lambda data: b""), bench_of(driver), []
    wires.diagnose()
    bench.bay.present(make_card("purse"))
    bench.bay.before.append(operations.append)
    port, baud = bench.open_port(), bench.device.baud
    for query in wires.written:
        port.write(query)
        port.read(0.1)
    assert (operations, bench.device.baud) == ([], baud)
    assert failures(by_port(bench)) == []


def test_a_silent_port_is_diagnosed_within_15_seconds():
    wires = Wires(lambda data: b"")
    assert codes(wires.diagnose()) == ["reader_silent"]
    assert wires.clock.monotonic() < 8  # leaves time to start, and to watch for the service


def test_tx_joined_to_rx():
    assert codes(Wires(lambda data: data).diagnose()) == ["reader_echo"]


def test_another_device_on_the_port():
    assert codes(Wires(lambda data: b"\xfe\xfe\x68\x16" * 400).diagnose()) == ["reader_garbled"]


def test_a_missing_port(tmp_path):
    assert codes(worded(diagnose_port(str(tmp_path / "tty"), Wiring(SimClock())))) == [
        "port_missing"
    ]


def test_an_unplugged_adapter_behind_its_link(tmp_path):
    (link := tmp_path / "reader").symlink_to(tmp_path / "ttyUSB0")
    assert codes(worded(diagnose_port(str(link), Wiring(SimClock())))) == ["port_dangling"]


def test_a_file_that_is_no_port_is_not_written(tmp_path):
    (file := tmp_path / "notes").write_text("mine")
    assert codes(worded(diagnose_port(str(file), Wiring(SimClock())))) == ["port_unusable"]
    assert file.read_text() == "mine"


def test_a_user_outside_the_ports_group(tmp_path, monkeypatch):
    (port := tmp_path / "tty").touch()
    refusing_open(monkeypatch, errno.EACCES)
    (finding,) = diagnose_port(str(port), Wiring(SimClock())).findings
    assert finding.code == "port_forbidden"
    assert f"usermod -aG {port.group()} " in finding.view("zh")["cure"]


def test_a_port_whose_holder_cannot_be_seen():
    def busy(*_):
        raise PortBusy("in use")

    assert codes(by_port(bench_of(), open_port=busy)) == ["port_busy"]


def test_a_reader_that_ignores_its_first_commands_is_still_found():
    bench = bench_of()
    bench.faults.inject(Fault("ignored", times=4))
    assert values(by_port(bench), "reader_found_at")["driver"] == "dcp"


def test_an_adapter_that_drops_out_during_the_checks():
    bench = bench_of()
    bench.faults.inject(Fault("unplug_before", exchange=30))
    assert failures(by_port(bench)) == ["reader_dropped"]


@pytest.mark.parametrize("driver", ["zlg600a", "zsn603"])
def test_the_cure_for_a_slow_card_names_the_reply_timeout(driver):
    bench = bench_of(driver, card_ms=1200)
    bench.bay.present(make_card("purse"))
    failed = [each.view("en") for each in by_port(bench).findings if each.level == "failed"]
    assert ["reader.reply_timeout_ms" in each["cure"] for each in failed] == [True], failed


@pytest.mark.parametrize("driver", DRIVERS[:4])
@pytest.mark.parametrize("kind", ["reply_damaged", "reply_lost", "nak"])
def test_errors_that_the_driver_mends_are_still_counted(driver, kind):
    bench = bench_of(driver)
    bench.faults.inject(Fault(kind, exchange=40))
    report = by_port(bench)
    assert values(report, "line_noisy")["errors"] == 1
    assert failures(report) == []


def test_a_bad_cable():
    bench = bench_of()
    for exchange in range(10, 100, 7):
        bench.faults.inject(Fault("reply_damaged", exchange=exchange))
    assert failures(by_port(bench)) == ["line_bad"]


def test_a_slow_line():
    assert values(by_port(bench_of(latency_ms=400)), "line_slow")["median_ms"] >= 400


def test_lights_and_buzzer_are_tried_and_the_lights_left_off():
    bench, seen = bench_of(), set()
    for step in range(100):
        bench.clock.call_at(step / 10, lambda: seen.add((bench.bay.green, bench.bay.red)))
    assert {"lights_shown", "buzzer_sounded"} <= set(codes(by_port(bench)))
    assert seen == {(False, False), (True, False), (False, True)}
    assert (len(bench.bay.beeps), bench.bay.green, bench.bay.red) == (1, False, False)


@pytest.mark.parametrize("driver", DRIVERS)
def test_no_sam(driver):
    assert failures(by_port(bench_of(driver, slots=()))) == ["sam_missing"]


def test_the_sam_in_the_wrong_slot():
    assert values(by_port(bench_of(slots=[2])), "sam_wrong_slot") == {"slot": 1, "other": 2}


def test_another_issuers_sam():
    bench = Bench(sams={1: make_sam(profile={"sam_application": "DF02"})})
    assert failures(by_port(bench)) == ["sam_foreign"]


def test_a_sam_that_answers_wrongly():
    bench = bench_of()
    bench.faults.inject(Fault("no_status_word", target="sam", times=9))
    assert failures(by_port(bench)) == ["sam_faulty"]


@pytest.mark.parametrize(
    ("driver", "options"), [(driver, {}) for driver in DRIVERS] + [("pcsc", {"model": "MR881"})]
)
def test_a_powered_sam_is_never_reset(driver, options):
    bench, resets = bench_of(driver, **options), count()
    with bench.open() as reader:
        reader.sam_power_on(1)
    bench.bay.after.append(lambda op: (op.name, op.slot) == ("power_on", 1) and next(resets))
    assert failures(by_port(bench)) == []
    assert next(resets) == 0


@pytest.mark.parametrize(
    ("driver", "options", "reader", "cause"),
    [
        ("sam8", {}, {}, "driver_mismatch"),
        ("zlg600a", {}, {"driver": "dcp"}, "driver_mismatch"),
        ("zsn603", {}, {"driver": "zlg600a"}, "driver_mismatch"),
        ("dcp", {"baud": 19200}, {}, "baud_mismatch"),
        ("zsn603", {"address": 4}, {"driver": "zsn603"}, "address_mismatch"),
        ("dcp", {}, {"baud": 1200}, "settings_wrong"),
    ],
)
def test_settings_that_do_not_fit_the_reader(tmp_path, driver, options, reader, cause):
    report = by_settings(bench_of(driver, **options), settings_in(tmp_path, reader))
    assert failures(report) == [cause]


def test_a_rate_that_the_service_will_set_itself_is_no_mismatch(tmp_path):
    bench = bench_of()
    assert failures(by_settings(bench, settings_in(tmp_path, {"baud": 115200}))) == []
    assert bench.device.baud == 57600


def test_a_slot_that_the_reader_lacks(tmp_path):
    settings = settings_in(tmp_path, {"driver": "zsn603"}, cards={"purse": {"sam_slot": 2}})
    assert failures(by_settings(bench_of("zsn603"), settings)) == ["sam_no_slot"]


def test_a_pcsc_name_that_matches_nothing():
    report = worded(diagnose_port("Other Maker", bench_of("pcsc").wiring))
    assert codes(report) == ["pcsc_unavailable"]


def test_without_a_port_they_are_listed_and_none_is_opened(monkeypatch):
    adapter = serial.tools.list_ports_common.ListPortInfo("/dev/ttyUSB7", True)
    monkeypatch.setattr(ports, "comports", lambda: [adapter])
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: pytest.fail("opened"))
    report = worded(diagnose_port(None, bench_of("pcsc").wiring))
    names = [each.values["port"] for each in report.findings[:-1]]
    assert names[0] == "/dev/ttyUSB7"
    assert any("Contactless" in name for name in names)


@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8"])
def test_field_case_43_an_echo_is_mentioned_and_is_no_fault(driver):
    plain, echoing = (by_port(bench_of(driver, echo=echo)) for echo in (False, True))
    assert (failures(echoing), "line_echo" in codes(echoing)) == ([], True)
    assert [code for code in codes(echoing) if code != "line_echo"] == codes(plain)
