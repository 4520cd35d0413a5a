"""`chargecard init`, in this process."""

import io
import json
import os
import re
import shutil
import stat
import subprocess
import sys
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from serial.tools.list_ports_common import ListPortInfo

from billing.tariff import load_tariff
from chargecard.cards.keys import KEY_NAMES, Keys
from chargecard.readers.contract import Wiring
from chargecard.rig.live import live_reader
from chargecard.settings import load_settings
from chargecard.sim.bench import Bench
from chargecard.sim.builtin import TEST_KEYS
from chargecard.starter import machine, roles

CHINESE = re.compile("[\u4e00-\u9fff]")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LC_ALL", "C.UTF-8")


@pytest.fixture
def init(cli):
    def run(*options, folder="new"):
        outcome = cli("init", folder, "--yes", "--json", *options)
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out), load_settings(Path(folder, "chargecard.toml"))

    return run


@pytest.fixture
def type_in(monkeypatch):
    def lines(*answers):
        keyboard = io.StringIO("".join(f"{answer}\n" for answer in answers))
        keyboard.isatty = lambda: True
        monkeypatch.setattr(sys, "stdin", keyboard)

    return lines


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def test_a_pile_gets_the_safe_choices(init):
    said, settings = init("--role", "pile", "--max-power-kw", "120", "--connectors", 2)
    pile, account = settings.pile, settings.cards.account
    assert (pile.max_power_kw, pile.connectors, pile.pairing) == (120, 2, "strict")
    assert (account.limit, account.offline) == (200, "refuse")
    assert settings.ledger.reading_interval_s == 15
    assert load_tariff(settings.tariff.file).zone.key == "Asia/Shanghai"
    assert sorted(said["files"]) == sorted(path.name for path in Path("new").iterdir())
    assert "rating" not in str(said["notes"])
    assert "No rating was given" in str(init("--role", "pile", folder="other")[0]["notes"])


@pytest.mark.parametrize("driver", ["dcp", "zlg600a", "zsn603", "sam8"])
def test_the_reader_is_found_and_the_settings_reach_it(init, cli, tmp_path, driver):
    with live_reader(driver, tmp_path / "tty") as reader:
        said, settings = init("--port", "tty")
        reader.control.present("m1-blank")
        assert cli("card", "inspect", "--config", "new/chargecard.toml").status == 0
    assert (said["role"], settings.reader.driver) == ("pile", driver)
    assert settings.reader.port == str(tmp_path / "tty")


def test_a_reader_at_another_rate_and_address_is_found_on_that_port_alone():
    module = {"frame": "addressed", "baud": 57600, "address": 0xB4}
    bench, opened = Bench("zlg600a", options=module), []

    def open_port(name, baud):
        opened.append(name)
        return bench.open_port(name, baud)

    wiring = Wiring(bench.clock, open_port=open_port)
    found, _ = machine.find_reader("/absent/tty", None, wiring)
    assert (found.driver, found.baud, found.options) == ("zlg600a", 57600, {"address": 0xB4})
    assert opened == ["/absent/tty"]


def test_an_absent_reader_is_reported_and_the_files_are_written(init, tmp_path):
    said, settings = init("--port", 'no "such\\ port', "--driver", "SAM8")
    assert settings.reader.port == str(tmp_path / 'no "such\\ port')
    assert settings.reader.driver == "sam8"
    assert "There is no port" in said["notes"][0]
    assert "unchecked" in said["notes"][0]


def test_each_desk_gets_keys_of_its_own_that_only_its_owner_reads(init):
    old = os.umask(0)
    try:
        said = [init("--role", "desk", folder=name)[0] for name in "ab"]
    finally:
        os.umask(old)
    sets = [Keys.load(Path(name, "keys.toml")) for name in "ab"]
    keys = {each[name] for each in (*sets, TEST_KEYS) for name in KEY_NAMES}
    assert len(keys) == 3 * len(KEY_NAMES)
    assert (mode("a/keys.toml"), mode("a/chargecard.toml"), mode("a")) == (0o600, 0o644, 0o755)
    assert not any(key.hex() in str(said).lower() for key in keys)


@pytest.mark.parametrize("name", ["chargecard.toml", "tariff.toml", "keys.toml"])
@pytest.mark.parametrize("link", [False, True])
def test_nothing_is_overwritten(cli, tmp_path, name, link):
    Path(name).symlink_to("elsewhere") if link else Path(name).write_text("mine")
    outcome = cli("init", ".", "--role", "desk", "--yes")
    assert (outcome.status, f"has {name} already" in outcome.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert link or Path(name).read_text() == "mine"


def test_a_file_that_comes_while_the_port_is_probed_is_kept(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "require_free", lambda *_: Path(roles.SETTINGS).write_text("mine"))
    assert cli("init", ".", "--port", "absent", "--yes").status == 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {roles.SETTINGS: "mine"}


@pytest.mark.parametrize("written", [0, 1, 2])
def test_a_full_disk_leaves_nothing(cli, tmp_path, monkeypatch, written):
    room = iter(range(written))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    outcome = cli("init", "deep/er", "--role", "desk", "--yes")
    assert (outcome.status, "No space left" in outcome.err) == (1, True)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("new", "add --yes"),
        ("new --yes --max-power-kw 120000", "--max-power-kw: give kilowatts"),
        ("new --yes --max-power-kw 0", "--max-power-kw: give kilowatts"),
        ("new --yes --max-power-kw nan", "--max-power-kw: give kilowatts"),
        ("new --yes --connectors 17", "--connectors: give a number from 1 to 16"),
        ("new --yes --id 一号桩", "--id: use up to 40 English letters"),
        ("new --yes --driver acr122", "--driver: 'acr122' is unknown"),
        ("new --yes --driver pcsc", "needs the reader's name"),
        ("new --yes --port=", "--port is empty"),
        ("new --yes --port a\x7fb", "control character"),
        ("new --yes --role desk --systemd", "--systemd is for a pile"),
        ("new --yes --role desk --connectors 2", "a desk has no connectors"),
        ("100% --yes --systemd", "a unit cannot name"),
        (f"{__file__}/new --yes", "is not a folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, tmp_path, monkeypatch, options, named):
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    outcome = cli("init", *options.split(" "))
    assert (outcome.status, named in outcome.err) == (2, True), outcome.err
    assert list(tmp_path.iterdir()) == []


def test_it_asks_until_each_answer_is_right(cli, type_in):
    type_in("piel", "Pile", "n", "一号", "Ｐ７", "", "", "lots", "7.4 kW", "")
    outcome = cli("init", ".")
    assert outcome.status == 0, outcome.err
    pile = load_settings(Path("chargecard.toml")).pile
    assert (pile.id, pile.connectors, pile.max_power_kw) == ("P7", 1, Decimal("7.4"))
    assert "give kilowatts" in outcome.err


def test_without_a_folder_it_writes_here(cli):
    assert cli("init", "--yes").status == 0
    assert sorted(each.name for each in Path().iterdir()) == ["chargecard.toml", "tariff.toml"]


@pytest.mark.parametrize(
    ("answer", "unit"), [("是", True), ("ｙ", True), ("否", False), ("", False)]
)
def test_yes_and_no_come_from_a_chinese_keyboard_too(cli, type_in, answer, unit):
    type_in("充电桩", "也许", answer, "", "", "7", "")
    outcome = cli("init", "--lang", "zh")
    assert outcome.status == 0, outcome.err
    assert "可选 y, n" in outcome.err
    assert Path(roles.UNIT).exists() == unit


def test_a_trial_takes_one_question_and_breaking_off_writes_nothing(cli, type_in):
    type_in("pile", "y")
    assert cli("init", "new").status == 1
    assert not Path("new").exists()
    type_in("")
    assert "chargecard sim charge" in cli("init", "new").out


@pytest.mark.parametrize("options", [["--systemd"], ["--role", "desk"]])
def test_chinese_changes_the_comments_and_no_setting(cli, options):
    for language in ("en", "zh"):
        said = cli("init", language, "--yes", "--lang", language, *options).out
        assert bool(CHINESE.search(said)) == (language == "zh")
    for english in Path("en").glob("*.toml"):
        texts = [path.read_text("utf-8") for path in (english, Path("zh", english.name))]
        assert not CHINESE.search(texts[0])
        assert all(map(CHINESE.search, re.findall("^#.*", texts[1], re.M)))
        assert english.name == roles.KEYS or tomllib.loads(texts[0]) == tomllib.loads(texts[1])


@pytest.mark.parametrize(
    ("location", "also"), [("1-1.4", ""), ("1-1.4:1.1", ' ENV{ID_USB_INTERFACE_NUM}=="01",')]
)
def test_the_udev_rule_names_the_adapter_on_that_port(init, tmp_path, monkeypatch, location, also):
    meter, reader = (ListPortInfo(str(tmp_path / name)) for name in ("ttyUSB0", "ttyUSB1"))
    meter.vid, meter.pid, meter.location = 0x1A86, 0x7523, "1-1.3"
    reader.vid, reader.pid, reader.location = 0x0403, 0x6010, location
    monkeypatch.setattr(machine, "comports", lambda: [meter, reader])
    Path("by-id").symlink_to("ttyUSB1")
    said, settings = init("--port", "by-id", "--systemd")
    match = f'KERNELS=="1-1.4", ATTRS{{idVendor}}=="0403", ATTRS{{idProduct}}=="6010",{also} \\\n'
    assert match in Path("new", roles.RULE).read_text()
    assert settings.reader.port == "/dev/chargecard-reader"
    assert [line.split()[0] for line in said["next"]] == ["useradd", "cp", "udevadm", "systemctl"]


def test_under_systemd_the_service_writes_only_where_it_may(init, tmp_path):
    said, settings = init("--port", "ttyS1", "--systemd", folder="a pile")
    assert settings.ledger.url == "sqlite:////var/lib/chargecard/ledger.db"
    assert settings.api.token_file == Path("/var/lib/chargecard/api.token")
    assert settings.reader.port == str(tmp_path / "ttyS1")
    assert [line.split()[0] for line in said["next"]] == ["useradd", "systemctl"]
    unit = Path("a pile", roles.UNIT).read_text()
    assert f' serve --config "{tmp_path}/a pile/chargecard.toml"\n' in unit


@pytest.mark.parametrize("role", ["trial", "desk"])
def test_the_next_commands_do_not_act_on_another_ledger(init, monkeypatch, role):
    monkeypatch.setenv("CHARGECARD_CONFIG", "real/chargecard.toml")
    assert init("--role", role)[0]["next"][0] == "unset CHARGECARD_CONFIG"
    assert "unset" not in str(init("--role", role, folder="real")[0]["next"])


def test_a_relative_port_cannot_bring_a_control_character_into_the_settings(cli, monkeypatch):
    Path("a\x7fb").mkdir()
    monkeypatch.chdir("a\x7fb")
    outcome = cli("init", ".", "--port", "absent", "--yes")
    assert (outcome.status, "control character" in outcome.err) == (2, True)


def test_a_folder_that_the_unit_hides_is_named():
    assert Path("/home/li/pile") in machine.hidden_from_the_unit(Path("/home/li/pile"))
    assert Path("/etc/chargecard") not in machine.hidden_from_the_unit(Path("/etc/chargecard"))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(init):
    init("--systemd", folder="a pile")
    command = ["systemd-analyze", "verify", "--man=no", f"a pile/{roles.UNIT}"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert (verdict.returncode, "chargecard" in verdict.stderr) == (0, False), verdict.stderr
